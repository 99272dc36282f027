"""The quadrature at the nodes with which both solvers integrate, and the soils at its points.

Lobatto's rule lumps the storage and, for degree 1, gives each edge the mean of its nodes'
conductivities. Gauss's rule would let the head undershoot ahead of a wetting front.

A node between two soils has two water contents. So properties are given at *sites*: along each
axis the nodes, with a vertex at which the soil changes once for either side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...spaces.axis import Axis, reference_nodes
from ...spaces.factor import Rule
from ...support.types import Array
from ..soils import Soil, storage
from .tables import conductivity

Law = Callable[[Soil, Array], Array]
"""A property of a soil as a function of the pressure head."""


class Lobatto(Rule[Axis]):
    """The rule whose points are the nodes of some cells, with an inner vertex once for either."""

    @classmethod
    def on(cls, axis: Axis, cells: slice) -> Lobatto:
        nodes, numbers = reference_nodes(axis.degree), np.arange(axis.cells)[cells]
        weights = np.outer(axis.widths[cells], Axis(0.0, np.arange(2.0), axis.degree).mass.sum(0))
        return cls(axis, numbers.repeat(len(nodes)), np.tile(nodes, len(numbers)), weights.ravel())

    def table(self, derivative: int = 0) -> Array:
        """The values are exactly 0 and 1: a slope of K of 1e100 must not leak to another node."""
        return super().table(derivative) if derivative else super().table().round()


class AxisSites:
    """The sites of one axis.

    Args:
        splits: For each inner vertex, whether it has two.

    Attributes:
        of_points: The site of each point of Lobatto's rule.
        nodes: The node of each site.
        starts: The first site of each node, and then the number of sites.
        rule: The sites, each in one of its cells, with the length that it stands for.
    """

    def __init__(self, axis: Axis, splits: Array) -> None:
        points = Lobatto.on(axis, slice(None))
        nodes = np.arange(len(points)) - points.cells
        self.of_points = nodes + np.append(0, np.cumsum(splits))[points.cells]
        first = np.unique(self.of_points, return_index=True)[1]
        self.nodes = nodes[first]
        self.starts = np.searchsorted(self.nodes, np.arange(axis.size + 1))
        weights = np.bincount(self.of_points, points.weights)
        self.rule = Rule(axis, points.cells[first], points.local[first], weights)


class Placement:
    """Soils at the entries of an array, for which ``numbers`` holds their places in the list."""

    def __init__(self, soils: Sequence[Soil], numbers: Array) -> None:
        self.soils, self.numbers = soils, numbers
        self._groups = [(soils[i], np.flatnonzero(numbers == i)) for i in np.unique(numbers)]

    def evaluate(self, law: Law, heads: Array) -> Array:
        """Return a property at heads in the shape of the numbers."""
        if len(self._groups) == 1:
            return law(self._groups[0][0], heads)
        values = np.empty(heads.size)
        for soil, where in self._groups:
            values[where] = law(soil, heads.take(where))
        return values.reshape(heads.shape)

    def parameter(self, name: str) -> Array:
        """Return a number that all soils have."""
        return np.array([float(getattr(soil, name)) for soil in self.soils])[self.numbers]


@dataclass(frozen=True, eq=False)
class Water:
    """The water per volume at the sites, in two parts: in a sum, the second would lose its digits.

    Attributes:
        pores: The :func:`storage`.
        elastic: What the specific storage adds to it.
    """

    pores: Array
    elastic: Array

    def __getitem__(self, rows: slice | Array) -> Water:
        return Water(self.pores[rows], self.elastic[rows])

    def __sub__(self, other: Water) -> Array:
        return (self.pores - other.pores) + (self.elastic - other.elastic)


class Sites(Placement):
    """The sites of a run of axial ``nodes``, in an array of (axial sites, transverse sites).

    Args:
        numbers: The soils of all sites of the lattice.
        volumes: The areas that these stand for.

    Attributes:
        rows: Its rows in an array of all sites.
    """

    def __init__(
        self,
        axes: tuple[AxisSites, AxisSites],
        soils: Sequence[Soil],
        numbers: Array,
        volumes: Array,
        nodes: slice,
    ) -> None:
        along, across = axes
        self.nodes, self.rows = nodes, slice(*map(int, along.starts[[nodes.start, nodes.stop]]))
        super().__init__(soils, numbers[self.rows])
        self.volumes = volumes[self.rows]
        self.starts = along.starts[nodes.start : nodes.stop + 1] - self.rows.start, across.starts
        # An axis on which no node has two sites needs no copy.
        doubled = len(across.nodes) >= len(across.starts)
        split = self.rows.stop - self.rows.start > nodes.stop - nodes.start
        self._nodes = along.nodes[self.rows] if split else nodes, across.nodes if doubled else None

    def of(self, nodal: Array) -> Array:
        """Return the values at the sites, for those at all nodes of the lattice; maybe a view."""
        along, across = self._nodes
        return nodal[along] if across is None else nodal[along].take(across, axis=1)

    def join(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Combine the sites of each node."""
        for axis, starts in enumerate(self.starts):
            if len(starts) <= values.shape[axis]:
                values = operation.reduceat(values, starts[:-1], axis)
        return values

    def conductivity(self, head: Array) -> Array:
        """Return K for a nodal head."""
        return self.evaluate(conductivity, self.of(head))

    def relative_conductivity(self, head: Array) -> Array:
        """Return K / K_s for a nodal head."""
        return self.conductivity(head) / self.parameter("saturated_conductivity")

    def water(self, head: Array) -> Water:
        """Return the water for a nodal head."""
        heads = self.of(head)
        return Water(self.evaluate(storage, heads), self.specific_storage * np.maximum(heads, 0))

    @cached_property
    def specific_storage(self) -> Array:
        return self.parameter("specific_storage")
