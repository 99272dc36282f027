"""Where the curves of a domain meet: layers may pinch out, and the domain may close at its ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ..support.reporting import warn
from ..support.search import first_change
from ..support.types import Array
from .axis import Axis
from .curves import Curve, corners_of

Gap = Callable[[Array], Array]
"""The height of one curve above another, at offsets along the axis."""

_SAMPLES = 2001  # on which curves are compared, beside the corners, nodes and Gauss points
_TOUCHING = 1e-9  # of the height
_NARROW, _MOST_DIPS = 0.05, 256  # gaps below this share of the widest are searched between samples
_PARTS, _ROUNDS = 32, 9  # a search cuts its interval into so many parts, so many times
_SAME = 1e-6  # of the length: places that are closer are one
_LOST = 2.0  # the factor by which a thickness may leave its range at the nodes of a cell
_GRAZING = 1e-2  # of the length: the longest stretch that can be a tangent's point of contact


def least_thickness(heights: Array, axis: Axis) -> float:
    """Return the gap up to which curves touch, from their heights, shape (points, curves)."""
    height = np.abs(heights[:, -1] - heights[:, 0]).max()
    # Map coordinates round both the argument and the value of a curve.
    along = np.spacing(abs(axis.origin) + axis.length) / axis.length
    return float((_TOUCHING + 16 * along) * height + 4 * np.spacing(np.abs(heights).max()))


class Survey:
    """The curves of a domain, sorted from the bottom up and compared on many points.

    Attributes:
        at: The offsets of those points.
        heights: The curves there, shape (points, curves).
        height: The greatest height of the domain.
        touching: The :func:`least_thickness`.
    """

    def __init__(self, curves: Sequence[Curve], names: Sequence[str], axis: Axis) -> None:
        self.axis = axis
        at = [
            np.linspace(0, axis.length, _SAMPLES),
            axis.gauss(axis.degree + 2).offsets,
            axis.nodes,
        ]
        self.at = np.unique(np.hstack(at + [corners_of(curve, axis)[0] for curve in curves]))
        heights = np.column_stack([curve(axis.origin + self.at) for curve in curves])
        means = (heights - heights[:, :1]).mean(axis=0)
        order = [0, *(1 + np.argsort(means[1:-1], kind="stable")), len(curves) - 1]
        self.curves, self.names = [curves[i] for i in order], [names[i] for i in order]
        self.heights = heights[:, order]
        self.height = float((heights[:, -1] - heights[:, 0]).max())
        self.touching = least_thickness(self.heights, axis)

    def contacts(self) -> list[Array]:
        """Return for each layer where it has no thickness, as rows (start, stop) of offsets.

        Refuses curves that cross, and a domain that closes anywhere but in a point at an end.
        """
        last = len(self.curves) - 1
        # The outer curves come first, so that an interface that leaves is reported as such.
        pairs = [(0, last), *((0, i) for i in range(1, last)), *((i, last) for i in range(1, last))]
        layers = list(pairwise(range(last + 1)))
        found = {pair: self._contacts(*pair) for pair in dict.fromkeys(pairs + layers)}
        for start, stop in found[0, last]:
            if stop > 0 and start < self.axis.length:
                raise ValueError(
                    f"{self._must(0, last)}, but they touch or cross at x = {self._x(start)}"
                    + (f" and on to x = {self._x(stop)}" if stop > start else "")
                    + ": the domain may close only in a point at either end"
                )
        return [found[pair] for pair in layers]

    def require_resolved(self, axis: Axis, heights: Array) -> None:
        """Refuse a mesh on which the interpolants of these nodal heights cross."""
        at = np.union1d(self.at, axis.nodes)
        gaps = axis.at(at).values() @ np.diff(heights)
        point, layer = np.unravel_index(gaps.argmin(), gaps.shape)
        if gaps[point, layer] <= self.touching / 4:
            raise ValueError(
                f"the mesh is too coarse for {self.names[layer]} and {self.names[layer + 1]}: "
                f"their interpolants cross at x = {self._x(at[point])}; use more cells in x"
            )

    def warn_of_lost_features(self, axis: Axis) -> None:
        """Warn of a layer that is far thinner or thicker inside a cell than at all of its nodes."""
        nodal = np.diff(np.column_stack([curve(axis.origin + axis.nodes) for curve in self.curves]))
        seen, true = nodal[axis.at(self.at).nodes], np.diff(self.heights)
        low, high = seen.min(axis=1), seen.max(axis=1)
        lost = np.maximum(low - _LOST * true, true - _LOST * high) / true.max(
            axis=0, initial=self.touching
        )
        point, layer = np.unravel_index(lost.argmax(), lost.shape)
        if lost[point, layer] > _NARROW:
            warn(
                f"the mesh misses a feature of {self.names[layer]} or {self.names[layer + 1]}: "
                f"they are {true[point, layer]:.3g} apart at x = {self._x(self.at[point])}, but "
                f"{seen[point, 0, layer]:.3g} at the node before. Use more cells there, or a "
                f"Polyline, whose corners become mesh lines"
            )

    def _must(self, low: int, high: int) -> str:
        return f"{self.names[high]} must lie above {self.names[low]}"

    def _x(self, offset: float) -> str:
        return f"{self.axis.origin + offset:.9g}"

    def _gap(self, low: int, high: int, offsets: Array) -> Array:
        x = self.axis.origin + offsets
        return self.curves[high](x) - self.curves[low](x)

    def _contacts(self, low: int, high: int) -> Array:
        gap, touching = partial(self._gap, low, high), self.touching
        at, gaps = _with_dips(gap, self.at, self.heights[:, high] - self.heights[:, low], touching)
        if gaps.min() < -touching:
            first = int((gaps < -touching).argmax())
            where = _edges(gap, -touching, at[[first]], at[[max(first - 1, 0)]])[0]
            leaves = (low == 0) != (high == len(self.curves) - 1)
            raise ValueError(
                f"{self._must(low, high)}, but they cross at x = {self._x(where)}"
                + (", where the interface leaves the domain" if leaves else "")
                + f". They overlap by up to {-gaps.min():.3g}; curves may meet, but not cross. "
                f"Surveyed points are joined by cubics, and those of a Polyline straight"
            )
        changes = np.flatnonzero(np.diff(gaps <= touching, prepend=False, append=False))
        if not changes.size:
            return np.empty((0, 2))
        closed = changes.reshape(-1, 2) - np.array([0, 1])
        beside = np.clip(closed + np.array([-1, 1]), 0, len(at) - 1)
        ends: Array = _edges(gap, touching, at[closed].ravel(), at[beside].ravel()).reshape(-1, 2)
        # A corner or a node that is the tip is more exact than the search.
        ends = np.where(np.abs(ends - at[closed]) < _SAME * self.axis.length, at[closed], ends)
        return self._shrunk(gap, ends)

    def _shrunk(self, gap: Gap, ends: Array) -> Array:
        """Make points of the stretches over which curves only graze each other."""
        length, widths = self.axis.length, np.diff(ends)[:, 0]
        outer = ends == [0, length]
        opening = gap(ends + np.outer(widths, [1, -1]) / 8) > self.touching / 8
        grazing = (opening | outer).all(axis=1) & (widths < _GRAZING * length)
        points = np.select(list(outer.T), [0.0, length], ends.mean(axis=1))
        return np.where((grazing | (widths < _SAME * length))[:, None], points[:, None], ends)


def _with_dips(gap: Gap, at: Array, gaps: Array, touching: float) -> tuple[Array, Array]:
    """Add to the samples of a gap its narrow minima between them."""
    dips = 1 + np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    dips = dips[(gaps[dips] > touching) & (gaps[dips] < _NARROW * gaps.max())][:_MOST_DIPS]
    if not dips.size:
        return at, gaps
    # Two samples each way, since the next one may be the same point but for rounding.
    start, stop = at[np.maximum(dips - 2, 0)], at[np.minimum(dips + 2, len(at) - 1)]
    each = np.arange(len(dips))
    for _ in range(_ROUNDS):
        points = np.linspace(start, stop, _PARTS + 1)
        least = gap(points).argmin(axis=0).clip(1, _PARTS - 1)
        start, stop = points[least - 1, each], points[least + 1, each]
    at, first = np.unique(np.append(at, start), return_index=True)
    return at, np.append(gaps, gap(start))[first]


def _edges(gap: Gap, level: float, below: Array, above: Array) -> Array:
    """Return the last places, on the ways from ``below`` to ``above``, with a gap up to a level."""
    return first_change(lambda points: gap(points) > level, below, above, _PARTS, _ROUNDS)[0]
