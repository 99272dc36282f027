"""Curves y = c(x): the bottom, the top and the interfaces of a domain."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..support import checks
from ..support.kept import KeptOfCoordinate
from ..support.types import Array, Data

Curve = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Polyline:
    """The curve of straight segments through the points ``(xs[i], ys[i])``."""

    xs: Array
    ys: Array

    def __call__(self, x: Array) -> Array:
        """Return the heights at some x."""
        return np.interp(x, self.xs, self.ys)


def as_curve(data: Data, name: str, span: tuple[float, float]) -> Curve:
    """Return a checked function for a number, a function of an array of x, or surveyed points.

    Surveyed points are a pair ``(xs, ys)`` or rows ``(x, y)``. They must cover ``span``, and are
    joined by a piecewise cubic that does not overshoot between them. A function is kept as it is
    now.
    """
    if isinstance(data, numbers.Real):
        height = float(checks.finite_array(data, name))
        return lambda x: np.full(np.shape(x), height)
    if callable(data):
        return KeptOfCoordinate(data, name)
    spline = _through_points(checks.finite_array(data, name), name, span)
    return lambda x: checks.call_1d(spline, x, name)


def _through_points(points: Array, name: str, span: tuple[float, float]) -> Curve:
    if points.ndim != 2 or min(points.shape) != 2:
        raise ValueError(
            f"{name} must be a number, a function of x, or at least two surveyed points as "
            f"(xs, ys) or as rows (x, y), not an array of shape {points.shape}"
        )
    slack = 1e-7 * (span[1] - span[0]) + 4 * np.spacing(np.abs(span).max())
    readings = [table for table in (points, points.T) if len(table) == 2]
    covering = [
        t for t in readings if t[0].min() <= span[0] + slack and t[0].max() >= span[1] - slack
    ]
    if not covering:
        xs = readings[0][0]
        raise ValueError(
            f"the points of {name} run from x = {xs.min():.9g} to x = {xs.max():.9g} and do not "
            f"cover the domain, which runs from x = {span[0]:.9g} to x = {span[1]:.9g}"
        )
    if len(covering) == 2 and not np.array_equal(points, points.T):
        raise ValueError(
            f"the two points of {name} can be read as (xs, ys) and as rows (x, y): add a third"
        )
    xs, ys = covering[0][:, np.argsort(covering[0][0], kind="stable")]
    if not np.diff(xs).all():
        raise ValueError(f"{name} has two points at x = {xs[np.diff(xs).argmin()]:.9g}")
    return PchipInterpolator(xs, ys)
