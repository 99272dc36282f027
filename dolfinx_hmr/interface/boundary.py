"""The profile of a front from the Dirichlet data, or from a function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PPoly

from ..problem.equation import Equation
from ..spaces.lattice import Lattice
from ..support.types import VALUE, Array
from . import splines
from .fronts import Front
from .lifting import Band, Frame
from .scan import extent

_ROUND = ("left", "top", "right", "bottom")
_STEPS = 1024


def boundary_points(lattice: Lattice, way: Array) -> tuple[Array, Array]:
    """Return the points at a way round the boundary: clockwise, one unit a side, from the left."""
    corners = np.arange(5)
    x = lattice.box[0, 0] + lattice.x.length * np.interp(way % 4, corners, [0, 0, 1, 1, 0])
    bottom, top = extent(lattice, x)
    return x, bottom + (top - bottom) * np.interp(way % 4, corners, [0, 1, 1, 0, 0])


def boundary_values(equation: Equation, way: Array) -> Array:
    """Return the Dirichlet data at :func:`boundary_points`, and NaN on the other sides."""
    (x, y), values = boundary_points(equation.lattice, way), np.full(way.shape, np.nan)
    for number, side in enumerate(_ROUND):
        if side in equation.dirichlet:
            on = np.floor(way) % 4 == number
            values[on] = equation.dirichlet[side](x[on], y[on])
    return values


def range_of(frame: Frame, lattice: Lattice) -> tuple[float, float]:
    """Return a range of s that covers the domain."""
    x = splines.even(lattice.box[0], 2049)
    s = frame.coordinate(x, np.array(extent(lattice, x)))[VALUE]
    return s.min() - 1e-3 * np.ptp(s), s.max() + 1e-3 * np.ptp(s)


def given_band(front: Front, profile: Callable[[Array], Array], lattice: Lattice) -> Band | None:
    """Return the band of a profile that is a function of s, or None if that jumps."""
    spline = _table(profile, *range_of(front.frame, lattice))
    return None if spline is None else _band(front.frame, spline)


def boundary_band(equation: Equation, front: Front) -> Band | None:
    """Carry the Dirichlet data along a front. None if they show no continuous profile there."""
    frame, lattice = front.frame, equation.lattice
    whole = range_of(frame, lattice)
    stretch = _best_stretch(equation, frame, front.support or whole)
    if stretch is None:
        return None
    way, s = stretch

    def profile(wanted: Array) -> Array:
        at = first = np.interp(wanted, s, way)
        for _ in range(3):
            reached = frame.coordinate(*boundary_points(lattice, at))[VALUE]
            at = np.clip(at + first - np.interp(reached, s, way), way.min(), way.max())
        return boundary_values(equation, at)

    low, high = np.clip(front.support or whole, s[0], s[-1])
    spline = _table(profile, low, high)
    if spline is None:
        return None
    if front.support is None:
        tangents = splines.continued(spline, 1)
        breaks = np.union1d(spline.x, whole)
        return _band(frame, PPoly([tangents(breaks[:-1], n) / f for n, f in _TAYLOR], breaks))
    closed = np.array([low > s[0], high < s[-1]])
    front_part = _without_trend(spline, closed * spline([low, high], 1))
    shown = np.ptp(front_part(spline.x)) > 0.2 * np.ptp(spline(spline.x))
    return _band(frame, front_part) if shown else None


_TAYLOR = ((3, 6), (2, 2), (1, 1), (0, 1))


def _best_stretch(
    equation: Equation, frame: Frame, support: tuple[float, float]
) -> tuple[Array, Array] | None:
    """Return the way and the ascending s of the piece of boundary that shows most of the front.

    Along it s is monotone and the data are given and continuous; it may turn corners.
    """
    side = np.linspace(1e-9, 1 - 1e-9, _STEPS)
    way = (np.arange(8)[:, None] + side).ravel()  # twice round, so that no piece is cut in two
    s = frame.coordinate(*boundary_points(equation.lattice, way))[VALUE]
    values = boundary_values(equation, way)
    known = values[np.isfinite(values)]
    if not known.size or np.ptp(known) <= 1e-12 * np.abs(known).max():
        return None
    changes, trend = np.abs(np.diff(values)), np.sign(np.diff(s))
    corners = np.arange(1, 8) * _STEPS - 1
    trend[corners] = np.where(changes[corners] < 1e-5 * np.ptp(known), trend[corners - 1], 0)
    trend[np.isnan(changes)] = 0
    inside = (s[1:] > support[0]) & (s[1:] < support[1])
    pieces = np.split(np.arange(len(trend)), np.flatnonzero(np.diff(trend)) + 1)
    pieces = [piece for piece in pieces if trend[piece[0]] and inside[piece].sum() > 2]
    if not pieces:
        return None
    shown = np.array([np.ptp(values[piece[inside[piece]]]) for piece in pieces])
    if shown.max() <= 1e-6 * np.ptp(known):
        return None
    # Where two pieces show the front alike, the one that crosses it more squarely is surer.
    rivals = [piece for piece, seen in zip(pieces, shown, strict=True) if seen > 0.95 * shown.max()]
    best = max(rivals, key=lambda p: np.isin(p[inside[p]] // _STEPS % 4, (0, 2)).mean())
    best = best[:: int(trend[best[0]])]
    return way[best], s[best]


def _table(profile: Callable[[Array], Array], low: float, high: float) -> splines.Spline | None:
    """Return the spline of a function, or None if it jumps."""
    spline = splines.tabulated(profile, np.linspace(low, high, 257), 14)
    values = spline(spline.x)
    steep = (np.abs(np.diff(values)) > 0.02 * np.ptp(values)) & (
        np.diff(spline.x) < 1e-6 * (high - low)
    )
    return None if steep.any() else spline


def _without_trend(spline: splines.Spline, slopes: Array) -> splines.Spline:
    """Subtract the parabola with these slopes at the ends: it is the trace of the smooth rest."""
    bend, starts = np.diff(slopes)[0] / np.ptp(spline.x), spline.x[:-1] - spline.x[0]
    coefficients = spline.c.copy()
    coefficients[1] -= bend / 2
    coefficients[2] -= slopes[0] + bend * starts
    coefficients[3] -= (slopes[0] + bend * starts / 2) * starts
    return PPoly(coefficients, spline.x)


def _band(frame: Frame, spline: splines.Spline) -> Band:
    """Return the band of a profile, without the pieces at its ends in which nothing happens."""
    values = spline(spline.x)
    noise = 1e-10 * np.ptp(values)
    start = max(int(np.argmax(np.abs(values - values[0]) > noise)) - 1, 0)
    stop = len(values) - max(int(np.argmax(np.abs(values[::-1] - values[-1]) > noise)) - 1, 0)
    trimmed = PPoly(spline.c[:, start : stop - 1, None], spline.x[start:stop])
    return Band(frame, splines.continued(trimmed, 0))
