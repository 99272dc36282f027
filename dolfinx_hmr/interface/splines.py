"""Piecewise polynomials for curves and profiles. ``spline(x, n)`` is the n-th derivative."""

from __future__ import annotations

from collections.abc import Callable
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, CubicSpline, PPoly, make_lsq_spline

from ..support.types import Array

_MOST_POINTS = 4000  # where refining ends, for data that are rough everywhere


def even(span: Array, count: int) -> Array:
    """Return evenly spaced points from one end of an interval to the other."""
    return np.linspace(span[0], span[1], count)


def constant(value: float) -> PPoly:
    """Return a constant as a spline."""
    return PPoly([[value]], [0.0, 1.0])


def piecewise(spline: Callable[[Array, int], Array], breaks: Array, degree: int) -> PPoly:
    """Return any spline, which may have several columns, in the form that is fast to evaluate."""
    return PPoly([spline(breaks[:-1], n) / factorial(n) for n in range(degree, -1, -1)], breaks)


def of_b_splines(knots: Array, coefficients: Array, degree: int) -> PPoly:
    """Return a sum of all B-splines on knots whose ends are yet to be repeated."""
    spline = BSpline(clamped(knots, degree), coefficients, degree)
    return piecewise(spline, np.unique(knots), degree)


def clamped(breaks: Array, degree: int) -> Array:
    """Return the knots of all splines on these breaks."""
    return np.pad(breaks, degree, "edge")


def continued(spline: PPoly, degree: int) -> PPoly:
    """Continue a spline beyond both ends: as a constant (degree 0) or along its tangent (1)."""
    (start, stop), length = spline.x[[0, -1]], np.ptp(spline.x)
    first, last = np.zeros((2, len(spline.c), 1, *spline.c.shape[2:]))
    first[-1], last[-1] = spline(start), spline(stop)
    if degree:
        first[-2], last[-2] = spline(start, 1), spline(stop, 1)
        first[-1] -= length * first[-2]
    breaks = np.concatenate([[start - length], spline.x, [stop + length]])
    return PPoly(np.concatenate([first, spline.c, last], axis=1), breaks)


def refined(
    measure: Callable[[Array, Array], Array], x: Array, y: Array, accuracy: float, rounds: int
) -> tuple[Array, Array]:
    """Halve intervals until the cubic spline through the points predicts their middles.

    ``measure(x, predicted)`` returns the true values, and NaN where it finds none.
    """
    unsure = np.ones(len(x) - 1, dtype=bool)
    for _ in range(rounds):
        unsure &= np.diff(x) > 64 * np.spacing(np.abs(x).max())
        middles = (x[:-1] + np.diff(x) / 2)[unsure]
        if not middles.size or len(x) + len(middles) > _MOST_POINTS:
            break
        predicted = CubicSpline(x, y)(middles)
        found = measure(middles, predicted)
        missed = np.abs(found - predicted) > accuracy
        # A new point disturbs the spline beside it, so all that were measured are kept.
        known = np.isfinite(found)
        order = np.argsort(np.append(x, middles[known]))
        marked = np.append(np.zeros(len(x), dtype=bool), missed[known])[order]
        x, y = np.append(x, middles[known])[order], np.append(y, found[known])[order]
        unsure = marked[:-1] | marked[1:]
    return x, y


def tabulated(function: Callable[[Array], Array], x: Array, rounds: int = 12) -> PPoly:
    """Return a cubic spline that follows a function to nine digits of its range, from points x."""
    y = function(x)
    accuracy = 1e-9 * np.ptp(y) + 16 * np.spacing(np.abs(y).max())
    accuracy += 4 * np.spacing(np.abs(x).max()) * np.abs(np.diff(y) / np.diff(x)).max()
    return CubicSpline(*refined(lambda at, _: function(at), x, y, accuracy, rounds))


def fitted(x: Array, y: Array, accuracy: float, most: int = 48) -> PPoly:
    """Return a least-squares cubic spline with few knots that passes within ``accuracy``.

    Intervals that miss a point are halved, the worst first, while they hold enough points.
    """
    if len(x) < 6:
        return CubicSpline(x, y)
    breaks = np.array([0, len(x) - 1])
    while True:
        spline = make_lsq_spline(x, y - y[0], clamped(x[breaks], 3))
        misses = np.maximum.reduceat(np.abs(spline(x) + y[0] - y), breaks[:-1])
        misses[np.diff(breaks) < 4] = 0
        split = misses > max(accuracy, misses.max() / 4)
        if not split.any() or len(breaks) > most:
            return of_b_splines(x[breaks], spline.c + y[0], 3)
        breaks = np.union1d(breaks, (breaks[:-1] + np.diff(breaks) // 2)[split])
