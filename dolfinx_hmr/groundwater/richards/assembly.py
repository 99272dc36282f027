"""Integrates Darcy's law for this rank's nodes, over all cells that touch them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ...spaces.factor import Rule
from ...support.types import VALUE, Array, Order, Sparse
from .flow import Flow
from .jacobian import CENTRE, Diagonals
from .medium import Medium
from .strip import Edges, Points, Strip, between

_ALL, _FIRST, _LAST = slice(None), slice(None, -1), slice(1, None)
_STARTS, _STOPS = ((_FIRST, _ALL), (_ALL, _FIRST)), ((_LAST, _ALL), (_ALL, _LAST))  # by the axis


def strip_of(medium: Medium) -> Strip:
    """Return the cells that touch this rank's nodes. With them, no rank needs another."""
    x, owned = medium.lattice.x, medium.owned
    first = min(max(owned.start - 1, 0) // x.degree, x.cells - 1)
    stop = int(np.clip((owned.stop - 1) // x.degree + 1, first + 1, x.cells))
    return Strip(medium, slice(first, stop))


def assembly_of(medium: Medium) -> Assembly:
    """Return the fastest assembly for a medium."""
    strip = strip_of(medium)
    return EdgeAssembly(strip) if strip.is_orthogonal else CellAssembly(strip)


class Assembly(ABC):
    """The integrals of a :class:`Flow` on the ``families`` of points in a strip.

    Attributes:
        rows: This rank's own sites, among the ``sites`` of the strip.
    """

    def __init__(self, strip: Strip, families: Sequence[Points]) -> None:
        self.strip, self.sites, self.families = strip, strip.sites, families
        own, start = strip.medium.own.rows, strip.sites.rows.start
        self.rows = slice(own.start - start, own.stop - start)

    @abstractmethod
    def outflow(self, flow: Flow) -> Array:
        """Return the water that each node gives to its neighbours."""

    @abstractmethod
    def diagonals(self, flow: Flow, cautious: bool) -> Diagonals:
        """Return its derivative, with the :meth:`Flow.drifts`."""

    @abstractmethod
    def conductance(self, flow: Flow) -> Array:
        """Return its derivative by each node's own head, if K did not change."""

    @abstractmethod
    def at_sites(self, densities: dict[Order, Array]) -> Array:
        """Integrate the sum of a density for each direction over what each site stands for."""


class CellAssembly(Assembly):
    """For any cells and degrees: a sparse matrix from the left, and one from the right."""

    def __init__(self, strip: Strip) -> None:
        super().__init__(strip, [strip])
        self._owned = strip.medium.owned
        self._matrices: dict[object, tuple[Sparse, Sparse]] = {}
        along, across = (
            scipy.sparse.csr_array((rule.weights, (sites, np.arange(len(rule)))))
            for rule, sites in zip(strip.grid.rules, strip.site_index, strict=True)
        )
        self._to_sites = along[self.rows], across

    def outflow(self, flow: Flow) -> Array:
        return np.add(*(self._load(d, k * flow.drives[d]) for d, k in flow.conductivities.items()))

    def diagonals(self, flow: Flow, cautious: bool) -> Diagonals:
        terms = [(d, e, flow.conductivities[d] * a) for (d, e), a in self.strip.metric.items()]
        terms += [(d, VALUE, drift) for d, drift in flow.drifts(cautious).items()]
        p, q = reach = tuple(axis.degree for axis in self.strip.medium.lattice.axes)
        block = np.asarray(sum(self._pairs(*term, reach) for term in terms))
        rows = np.split(block, 2 * p + 1)
        return {
            (a - p, b - q): np.ascontiguousarray(diagonal)
            for a, row in enumerate(rows)
            for b, diagonal in enumerate(np.split(row, 2 * q + 1, axis=1))
        }

    def conductance(self, flow: Flow) -> Array:
        metric, terms = self.strip.metric, flow.conductivities.items()
        return np.add(*(self._pairs(d, d, k * metric[d, d], CENTRE) for d, k in terms))

    def at_sites(self, densities: dict[Order, Array]) -> Array:
        return between(self._to_sites[0], np.add(*densities.values()), self._to_sites[1])

    def _load(self, test: Order, density: Array) -> Array:
        """Integrate against a reference derivative of the basis functions."""
        if test not in self._matrices:
            x, y = self.strip.grid.rules
            self._matrices[test] = x.tests(test[0]).tocsr()[self._owned], y.tests(test[1]).tocsr()
        left, right = self._matrices[test]
        return between(left, density, right)

    def _pairs(self, test: Order, trial: Order, density: Array, reach: tuple[int, ...]) -> Array:
        """Integrate against pairs of them, whose nodes are within a reach along each axis."""
        if (key := (test, trial, reach)) not in self._matrices:
            x, y = self.strip.grid.rules
            self._matrices[key] = (
                _by_distance(x, test[0], trial[0], self._owned, reach[0]),
                _by_distance(y, test[1], trial[1], _ALL, reach[1]),
            )
        left, right = self._matrices[key]
        return between(left, density, right)


def _by_distance(rule: Rule, test: int, trial: int, nodes: slice, reach: int) -> Sparse:
    """Return :meth:`Rule.pairs` with a row for each distance within reach, and each node."""
    pattern = rule.factor.pattern
    rows = np.arange(pattern.size)[nodes]
    columns = rows + np.arange(-reach, reach + 1)[:, None]
    present = (columns >= 0) & (columns < pattern.size) & pattern.holds(rows, columns)
    entries = np.where(present, pattern.index(rows, columns), len(pattern))
    pairs = scipy.sparse.vstack([rule.pairs(test, trial), scipy.sparse.csr_array((1, len(rule)))])
    return pairs.tocsr()[entries.ravel()]


class EdgeAssembly(Assembly):
    """For an orthogonal strip, in which a node has four neighbours: sums of shifted arrays."""

    def __init__(self, strip: Strip) -> None:
        self._edges = Edges(strip, 0), Edges(strip, 1)
        super().__init__(strip, self._edges)
        owned, nodes = strip.medium.owned, strip.nodes
        self._owned = slice(owned.start - nodes.start, owned.stop - nodes.start)
        self._shape = nodes.stop - nodes.start, strip.medium.lattice.y.size

    def outflow(self, flow: Flow) -> Array:
        total = np.zeros(self._shape)
        for axis, edges in enumerate(self._edges):
            k = flow.conductivities[edges.direction]
            backwards = edges.joined((k[0] + k[1]) * flow.drives[edges.direction])
            total[_STARTS[axis]] -= backwards
            total[_STOPS[axis]] += backwards
        return total[self._owned]

    def diagonals(self, flow: Flow, cautious: bool) -> Diagonals:
        drifts, diagonals = flow.drifts(cautious), {CENTRE: np.zeros(self._shape)}
        for axis, edges in enumerate(self._edges):
            conductance, (first, last) = self._conductance(flow, edges), drifts[edges.direction]
            sides = (_STARTS[axis], _STOPS[axis], -1), (_STOPS[axis], _STARTS[axis], 1)
            slopes = conductance - first, conductance + last
            for (near, far, distance), slope in zip(sides, map(edges.joined, slopes), strict=True):
                diagonals[CENTRE][near] += slope
                diagonals[distance * (1 - axis), distance * axis] = other = np.zeros(self._shape)
                np.negative(slope, out=other[far])
        return {distances: diagonal[self._owned] for distances, diagonal in diagonals.items()}

    def conductance(self, flow: Flow) -> Array:
        total = np.zeros(self._shape)
        for axis, edges in enumerate(self._edges):
            conductance = edges.joined(self._conductance(flow, edges))
            total[_STARTS[axis]] += conductance
            total[_STOPS[axis]] += conductance
        return total[self._owned]

    def at_sites(self, densities: dict[Order, Array]) -> Array:
        numbers = self.sites.numbers
        along, across = (
            np.bincount(edges.sites.ravel(), densities[edges.direction].ravel(), numbers.size)
            for edges in self._edges
        )
        return (along + across).reshape(numbers.shape)[self.rows]

    @staticmethod
    def _conductance(flow: Flow, edges: Edges) -> Array:
        k = flow.conductivities[edges.direction]
        return (k[0] + k[1]) * edges.weights
