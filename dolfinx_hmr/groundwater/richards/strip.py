"""The points at which Darcy's law is evaluated: those of the quadrature, or the ends of edges."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...algebra.two_way import Values, as_index, expand
from ...problem.equation import pull_back
from ...spaces.grid import Grid
from ...support.types import Array, Order, Sparse
from .medium import DIRECTIONS, Medium
from .sites import Lobatto

_SLOPES_PER_OCTAVE = 4  # to which the limits of the slope are rounded, so that there are few
_ENDS = np.array([-1.0, 1.0])[:, None, None]


class SteepRange(NamedTuple):
    """For each point, the heads between which log K is steeper than ``slope``, and log K there."""

    slope: Array
    heads: Array
    logs: Array


def between(left: Sparse, values: Array, right: Sparse) -> Array:
    """Return ``left @ values @ right.T``."""
    return (right @ (left @ values).T).T


class Points(ABC):
    """Points in a run of axial cells, which carry the flux in one reference direction or in both.

    Attributes:
        spacings: For each of its directions, the distance of the nodes in the points' measure.
        ends: For those of degree 1, whether a point starts (-1) or ends (1) its edge.
        steep: None if the mesh resolves all soils.
    """

    spacings: dict[Order, Array | float]
    ends: dict[Order, Array]
    steep: SteepRange | None

    @abstractmethod
    def at_points(self, values: Array) -> Array:
        """Return the values at the points, for those at the sites of the cells."""

    @abstractmethod
    def across_edge(self, values: Array, d: Order) -> Array:
        """Return the values at the other end of each point's edge in a direction."""

    @abstractmethod
    def drives(self, potential: Array) -> dict[Order, Array]:
        """Return minus the flux per unit of K in its directions, for the nodal total head."""


class Strip(Points):
    """The quadrature points of a run of axial cells.

    Attributes:
        nodes: Its axial nodes.
        sites: Those of its nodes.
        anisotropy: The factors on K by two physical directions; those that vanish are left out.
        metric: The same by two reference directions, with the measure.
    """

    def __init__(self, medium: Medium, cells: slice) -> None:
        lattice, degree = medium.lattice, medium.lattice.x.degree
        self.medium, (along, across) = medium, medium.axes
        self.grid = grid = Grid(
            lattice, Lobatto.on(lattice.x, cells), Lobatto.on(lattice.y, slice(None))
        )
        self.nodes = slice(cells.start * degree, cells.stop * degree + 1)
        self.sites = medium.sites_of(self.nodes)
        points = slice(cells.start * (degree + 1), cells.stop * (degree + 1))
        self.site_index = along.of_points[points] - self.sites.rows.start, across.of_points
        numbers = self.at_points(self.sites.numbers)
        self.anisotropy: dict[tuple[Order, Order], Values] = {
            key: factors[numbers] if np.ptp(factors) else float(factors[0])
            for key, factors in medium.anisotropy_terms.items()
        }
        self.metric = {
            key: values if isinstance(values, float) else expand(values, grid.shape)
            for key, values in pull_back(grid, self.anisotropy).items()
        }
        self.spacings, self.ends, self._others = {}, {}, {}
        for axis, (d, rule) in enumerate(zip(DIRECTIONS, grid.rules, strict=True)):
            spacing = rule.factor.widths[rule.cells] / rule.factor.degree
            self.spacings[d] = np.expand_dims(spacing, 1 - axis)
            if rule.factor.degree == 1:
                self.ends[d] = np.expand_dims(np.sign(rule.local - 0.5), 1 - axis)
                self._others[d] = np.arange(len(rule)) ^ 1
        self.steep = self._steep_ranges(numbers) if self.ends else None

    @property
    def is_orthogonal(self) -> bool:
        """Whether water flows along edges only, each driven by the heads of its own two nodes."""
        skew = (np.any(values) for (d, e), values in self.metric.items() if d != e)
        fibres = self.medium.lattice.map
        level = fibres is None or not np.diff(self.medium.elevation, axis=0).any()
        return len(self.ends) == len(DIRECTIONS) and level and not any(skew)

    def at_points(self, values: Array) -> Array:
        return values[self.site_index[0]].take(self.site_index[1], axis=1)

    def across_edge(self, values: Array, d: Order) -> Array:
        return values.take(self._others[d], axis=DIRECTIONS.index(d))

    def drives(self, potential: Array) -> dict[Order, Array]:
        x, y = self.grid.rules
        slopes = {d: between(x.values(d[0]), potential, y.values(d[1])) for d in DIRECTIONS}
        drives: dict[Order, Array] = {}
        for (d, e), factor in self.metric.items():
            drives[d] = drives.get(d, 0.0) + factor * slopes[e]
        return drives

    def _steep_ranges(self, numbers: Array) -> SteepRange | None:
        lattice, tables, (x, y) = self.medium.lattice, self.medium.tables, self.grid.rules
        centres = Grid(lattice, lattice.x.gauss(1)[x.cells], y)
        heights = expand(centres.measure, centres.shape) * lattice.y.widths[y.cells]
        levels = np.rint(_SLOPES_PER_OCTAVE * np.log2(lattice.y.length / heights)).astype(int)
        count = len(tables.soils)
        kinds, index = np.unique(levels * count + numbers, return_inverse=True)
        slopes = 2 ** (kinds // count / _SLOPES_PER_OCTAVE) / lattice.y.length
        ranges = np.array(list(map(tables.steep_range, kinds % count, slopes)))
        if not ranges[:, 0].any():
            return None
        index = index.reshape(numbers.shape)
        index = index[:1] if (index == index[0]).all() else index
        return SteepRange(slopes[index], *ranges.transpose(1, 2, 0)[:, :, index])


class Edges(Points):
    """The two ends of the edges along one axis of an orthogonal strip, in a leading axis.

    The cells on either side of an edge give it the same K, unless their soils or their steep
    ranges differ. So they share its two points, and the work is halved. The edges that lie in one
    line are a *lane*.

    Attributes:
        weights: The water that an edge carries for each unit of the head and of an end's K.
        sites: The place of each point among the strip's sites.
    """

    def __init__(self, strip: Strip, axis: int) -> None:
        self.axis, self.direction = axis, DIRECTIONS[axis]
        along, across = strip.grid.rules[axis], strip.grid.rules[1 - axis]
        shape, lanes = strip.grid.shape, self._lanes(strip)
        index = np.arange(len(along)).reshape(-1, 2).T[:, :, None], lanes
        index = (lanes[:, None], index[0].swapaxes(1, 2)) if axis else index

        def at_ends(values: Array) -> Array:
            if not np.ptp(values, axis=(-2, -1)).any():
                return values[..., :1, :1, None]
            return np.broadcast_to(values, (*values.shape[:-2], *shape))[..., index[0], index[1]]

        metric = expand(strip.metric[self.direction, self.direction], shape)
        weights = metric * np.expand_dims(across.weights, axis) / strip.spacings[self.direction] / 2
        self.weights = np.add.reduceat(weights, lanes, 1 - axis).take(np.r_[: len(along) : 2], axis)
        numbers = strip.sites.numbers
        self.sites = at_ends(strip.at_points(np.arange(numbers.size).reshape(numbers.shape)))
        self.spacings, self.ends = {self.direction: 1.0}, {self.direction: _ENDS}
        self.steep = strip.steep and SteepRange(*map(at_ends, strip.steep))
        nodes = (lanes + 1) // 2  # an inner node has two points
        self._nodes, self._starts = as_index(nodes), np.unique(nodes, return_index=True)[1]
        self._rows = strip.nodes

    def _lanes(self, strip: Strip) -> Array:
        """Return the first point of each lane, on the other axis."""
        differs = np.diff(strip.site_index[1 - self.axis]) != 0
        if strip.steep is not None:
            slopes = np.broadcast_to(strip.steep.slope, strip.grid.shape)
            differs |= np.diff(slopes, axis=1 - self.axis).any(axis=self.axis)
        return np.flatnonzero(np.append(True, differs))

    def at_points(self, values: Array) -> Array:
        return values.take(self.sites)

    def across_edge(self, values: Array, d: Order) -> Array:
        return values[::-1]

    def drives(self, potential: Array) -> dict[Order, Array]:
        rows = potential[self._rows]
        if self.axis:
            rises = (rows[:, 1:] - rows[:, :-1])[self._nodes]
        else:
            rises = (rows[1:] - rows[:-1])[:, self._nodes]
        return {self.direction: self.weights * rises}

    def joined(self, values: Array) -> Array:
        """Add up the values of the lanes that join the same nodes."""
        if len(self._starts) == values.shape[1 - self.axis]:
            return values
        return np.add.reduceat(values, self._starts, 1 - self.axis)
