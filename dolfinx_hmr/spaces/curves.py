"""Curves y = c(x): the bottom, the top and the interfaces of a domain."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..support import checks
from ..support.kept import KeptOfCoordinate
from ..support.reporting import warn
from ..support.types import Array, ArrayLike, Data
from .axis import Axis

Curve = Callable[[Array], Array]

_NARROWEST, _LOW_STEP = 1e-5, 1e-3  # of the length, for a segment that rises more, of the height
_STEEP, _HIGH_STEP = 20.0, 0.05  # a slope, and a rise as a share of the height, worth a warning


@dataclass(frozen=True, eq=False)
class Polyline:
    """The curve of straight segments through some points. In a space, each becomes a mesh line.

    Args:
        xs: At least two positions, which ascend or descend strictly, and cover the domain.
        ys: The height at each.
    """

    xs: ArrayLike
    ys: ArrayLike

    def __post_init__(self) -> None:
        xs, ys = (checks.finite_array(getattr(self, n), f"{n} of a Polyline") for n in ("xs", "ys"))
        if xs.ndim != 1 or xs.shape != ys.shape or len(xs) < 2:
            raise ValueError(
                f"xs and ys of a Polyline must be two lists of one length, at least 2, not of the "
                f"shapes {xs.shape} and {ys.shape}"
            )
        way = -1 if xs[-1] < xs[0] else 1
        if (wrong := np.flatnonzero(way * np.diff(xs) <= 0)).size:
            raise ValueError(f"a Polyline {_fault(xs[wrong[0] :], ys[wrong[0] :])}")
        object.__setattr__(self, "xs", _fixed(xs[::way]))
        object.__setattr__(self, "ys", _fixed(ys[::way]))

    def __call__(self, x: ArrayLike) -> Array:
        """Return the heights at some x. Beyond its ends the curve is level."""
        return np.interp(np.asarray(x), np.asarray(self.xs), np.asarray(self.ys))


def _fault(xs: Array, ys: Array) -> str:
    """Describe what is wrong with the first segment."""
    if xs[0] != xs[1]:
        return f"must run one way in x, but turns back from x = {xs[0]:.9g} to x = {xs[1]:.9g}"
    if ys[0] == ys[1]:
        return f"has the point ({xs[0]:.9g}, {ys[0]:.9g}) twice"
    return f"has two points at x = {xs[0]:.9g}, but cannot be vertical: give the step a width"


def _fixed(values: Array) -> Array:
    values = values.copy()
    values.flags.writeable = False
    return values


def corners_of(curve: Curve, axis: Axis) -> Array:
    """Return the offsets of a curve's corners inside an axis and its changes of slope, as rows."""
    if not isinstance(curve, Polyline):
        return np.empty((2, 0))
    at = np.asarray(curve.xs)[1:-1] - axis.origin
    bends = np.abs(np.diff(np.diff(curve.ys) / np.diff(curve.xs)))
    return np.array([at, bends])[:, (at > 0) & (at < axis.length)]


def check_steps(curve: Curve, name: str, axis: Axis, height: float) -> None:
    """Object to segments so steep that mesh lines cannot follow them, in a domain of a height."""
    if not isinstance(curve, Polyline):
        return
    xs = np.unique(np.clip(curve.xs, axis.origin, axis.origin + axis.length))
    widths, rises = np.diff(xs), np.abs(np.diff(curve(xs)))
    narrow = (widths < _NARROWEST * axis.length) & (rises > _LOW_STEP * height)
    if narrow.any():
        raise ValueError(
            f"{name} is all but vertical at x = {xs[narrow.argmax()]:.9g}: give the step a width "
            f"of at least {_NARROWEST * axis.length:.2g}"
        )
    # The slope must be large in the user's units, and also in those of the domain.
    steep = rises / widths > _STEEP * max(1, height / axis.length)
    if (steep := steep & (rises > _HIGH_STEP * height)).any():
        i = steep.argmax()
        warn(
            f"{name} has a slope of {rises[i] / widths[i]:.3g} at x = {xs[i]:.9g}. The cells there "
            f"are so sheared that they conduct too well, which a finer mesh mends only slowly and "
            f"error_bound does not show: make the step wider"
        )


def as_curve(data: Data, name: str, span: tuple[float, float]) -> Curve:
    """Return a checked function for a number, a function of x, a Polyline or surveyed points.

    Surveyed points are a pair ``(xs, ys)`` or rows ``(x, y)``. They must cover ``span``, and are
    joined by a piecewise cubic that does not overshoot between them. A function is kept as it is
    now.
    """
    if isinstance(data, numbers.Real):
        height = float(checks.finite_array(data, name))
        return lambda x: np.full(np.shape(x), height)
    if isinstance(data, Polyline):
        _covering([np.array([data.xs, data.ys])], name, span)
        return data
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
    covering = _covering([table for table in (points, points.T) if len(table) == 2], name, span)
    if len(covering) == 2 and not np.array_equal(points, points.T):
        raise ValueError(
            f"the two points of {name} can be read as (xs, ys) and as rows (x, y): add a third"
        )
    xs, ys = covering[0][:, np.argsort(covering[0][0], kind="stable")]
    if not np.diff(xs).all():
        raise ValueError(f"{name} has two points at x = {xs[np.diff(xs).argmin()]:.9g}")
    return PchipInterpolator(xs, ys)


def _covering(readings: list[Array], name: str, span: tuple[float, float]) -> list[Array]:
    """Return those tables ``(xs, ys)`` that cover a span. There must be one."""
    slack = 1e-7 * (span[1] - span[0]) + 4 * np.spacing(np.abs(span).max())
    covering = [
        t for t in readings if t[0].min() <= span[0] + slack and t[0].max() >= span[1] - slack
    ]
    if not covering:
        xs = readings[0][0]
        raise ValueError(
            f"the points of {name} run from x = {xs.min():.9g} to x = {xs.max():.9g} and do not "
            f"cover the domain, which runs from x = {span[0]:.9g} to x = {span[1]:.9g}"
        )
    return covering
