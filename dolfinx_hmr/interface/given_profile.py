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
from .lifting import Band, FrontCoordinate, unsettled
from .scan import extent

_ROUND = ("left", "top", "right", "bottom")
_STEPS = 1024  # the samples on each side
_FRONT_SHARE = 0.2  # data that keep less of their range without their trend show no front
_CORNER = 1e-5  # the data turn a corner continuously if they step by less of their range
_ALIKE = 0.95  # two pieces of boundary show a front alike if their ranges are this close
_LEVEL = 1e-10  # a profile has ended where it stays within this part of its range


def boundary_points(lattice: Lattice, way: Array) -> tuple[Array, Array]:
    """Return the points at a way round the boundary: clockwise, one unit a side, from the left."""
    corners = np.arange(5)
    x = lattice.box[0, 0] + lattice.x.length * np.interp(way % 4, corners, [0, 0, 1, 1, 0])
    bottom, top = extent(lattice, x)
    return x, bottom + (top - bottom) * np.interp(way % 4, corners, [0, 1, 1, 0, 0])


def boundary_values(equation: Equation, way: Array) -> Array:
    """Return the Dirichlet data at :func:`boundary_points`, and NaN where there are none."""
    (x, y), values = boundary_points(equation.lattice, way), np.full(way.shape, np.nan)
    for number, side in enumerate(_ROUND):
        on = np.floor(way) % 4 == number
        if side in equation.dirichlet:
            values[on] = equation.dirichlet[side](x[on], y[on])
        elif side in equation.shared:
            values[on] = equation.shared[side].values(x[on], y[on])
    return values


def runs(labels: Array) -> list[Array]:
    """Return the indices of each run of equal labels."""
    return np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels)) + 1)


def _range_of(coordinate: FrontCoordinate, lattice: Lattice) -> tuple[float, float]:
    """Return a range of s that covers the domain."""
    x = splines.even(lattice.box[0], 2049)
    s = coordinate(x, extent(lattice, x))[VALUE]
    return s.min() - 1e-3 * np.ptp(s), s.max() + 1e-3 * np.ptp(s)


def given_band(front: Front, profile: Callable[[Array], Array], lattice: Lattice) -> Band:
    """Return the band of a profile that is a function of s."""
    spline = _table(profile, *_range_of(front.coordinate, lattice))
    if spline is None:
        raise ValueError("profile must be continuous, but it jumps")
    return _band(front.coordinate, spline)


def boundary_band(equation: Equation, front: Front) -> Band | None:
    """Carry the Dirichlet data along a front. None if they show no continuous profile there."""
    coordinate, lattice = front.coordinate, equation.lattice
    whole = _range_of(coordinate, lattice)
    stretch = _best_stretch(equation, coordinate, front.support or whole)
    if stretch is None:
        return None
    way, s = stretch

    def profile(wanted: Array) -> Array:
        at = first = np.interp(wanted, s, way)
        for _ in range(3):  # invert s along the boundary, by correcting the interpolant's defect
            reached = coordinate(*boundary_points(lattice, at))[VALUE]
            at = np.clip(at + first - np.interp(reached, s, way), way.min(), way.max())
        return boundary_values(equation, at)

    low, high = np.clip(front.support or whole, s[0], s[-1])
    spline = _table(profile, low, high)
    if spline is None:
        return None
    if front.support is None:
        tangents = splines.continued(spline, 1)
        return _band(coordinate, splines.piecewise(tangents, np.union1d(spline.x, whole), 3))
    # The slopes at the ends of the support belong to the smooth rest: take off a parabola.
    slopes = np.array([low > s[0], high < s[-1]]) * spline([low, high], 1)
    trend = PPoly([np.diff(slopes) / (high - low), slopes[:1]], [low, high]).antiderivative()
    front_part = splines.piecewise(lambda at, n: spline(at, n) - trend(at, n), spline.x, 3)
    shown = np.ptp(front_part(spline.x)) > _FRONT_SHARE * np.ptp(spline(spline.x))
    return _band(coordinate, front_part) if shown else None


def _best_stretch(
    equation: Equation, coordinate: FrontCoordinate, support: tuple[float, float]
) -> tuple[Array, Array] | None:
    """Return the way and the ascending s of the piece of boundary that shows most of the front.

    Along it s is monotone and the data are given and continuous; it may turn corners.
    """
    side = np.linspace(1e-9, 1 - 1e-9, _STEPS)
    way = (np.arange(8)[:, None] + side).ravel()  # twice round, so that no piece is cut in two
    s = coordinate(*boundary_points(equation.lattice, way))[VALUE]
    values = boundary_values(equation, way)
    known = values[np.isfinite(values)]
    if not known.size or np.ptp(known) <= 1e-12 * np.abs(known).max():  # constant to rounding
        return None
    changes, trend = np.abs(np.diff(values)), np.sign(np.diff(s))
    corners = np.arange(1, 8) * _STEPS - 1
    trend[corners] = np.where(changes[corners] < _CORNER * np.ptp(known), trend[corners - 1], 0)
    trend[np.isnan(changes)] = 0
    inside = (s[1:] > support[0]) & (s[1:] < support[1])
    pieces = [piece for piece in runs(trend) if trend[piece[0]] and inside[piece].sum() > 2]
    shown = np.array([np.ptp(values[piece[inside[piece]]]) for piece in pieces])
    if shown.max(initial=0) <= 1e-6 * np.ptp(known):
        return None
    # Where two pieces show the front alike, the one that crosses it more squarely is surer.
    rivals = [pieces[i] for i in np.flatnonzero(shown > _ALIKE * shown.max())]
    best = max(rivals, key=lambda p: np.isin(p[inside[p]] // _STEPS % 4, (0, 2)).mean())
    best = best[:: int(trend[best[0]])]
    return way[best], s[best]


def _table(profile: Callable[[Array], Array], low: float, high: float) -> PPoly | None:
    """Return the spline of a function, or None if refining ends at a step that does not shrink."""
    spline = splines.tabulated(profile, np.linspace(low, high, 257), 14)
    values, tiny = spline(spline.x), np.diff(spline.x) < 1e-6 * (high - low)
    return None if (np.abs(np.diff(values))[tiny] > 0.02 * np.ptp(values)).any() else spline


def _band(coordinate: FrontCoordinate, spline: PPoly) -> Band:
    """Return the band of a profile, without the pieces at its ends in which nothing happens."""
    values = spline(spline.x)
    part = unsettled(*(np.abs(values - end) <= _LEVEL * np.ptp(values) for end in values[[0, -1]]))
    trimmed = PPoly(spline.c[:, part.start : part.stop - 1, None], spline.x[part])
    return Band(coordinate, splines.continued(trimmed, 0))
