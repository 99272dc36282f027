"""The soils on a lattice, and the quadrature at the nodes with which both solvers integrate.

Lobatto's rule lumps the storage and, for degree 1, gives each edge the mean of its nodes'
conductivities. Gauss's rule would let the head undershoot ahead of a wetting front.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.planes import expand
from ..problem.data import Layered
from ..spaces.axis import Axis, Rule, reference_nodes
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.types import Array
from .soils import Soil, require_physical

DRY = 1e-30
"""The relative conductivity of a soil that has dried out."""

Law = Callable[[Soil, Array], Array]
"""A property of a soil as a function of the pressure head."""


def storage(soil: Soil, head: Array) -> Array:
    """The water that a unit of volume holds beyond its residual content."""
    return soil._storage(head)


def conductivity(soil: Soil, head: Array) -> Array:
    """K, kept above zero where it would underflow and leave the matrix singular."""
    return np.maximum(soil.conductivity(head), DRY * soil.saturated_conductivity)


def lobatto(axis: Axis) -> Rule:
    """Return the rule whose points are the nodes, with each inner vertex once for either cell."""
    nodes = reference_nodes(axis.degree)
    weights = Axis(0.0, np.array([0.0, 1.0]), axis.degree).mass.sum(axis=0)
    cells = np.repeat(np.arange(axis.cells), len(nodes))
    return Rule(axis, cells, np.tile(nodes, axis.cells), np.outer(axis.widths, weights).ravel())


class Medium:
    """The soil of each layer of a lattice.

    A node on an interface has two water contents, so properties are given at *sites*: the
    transverse nodes, with those on an interface once for either layer.

    Attributes:
        rules: Lobatto's rules on the two axes.
        nodes: The transverse node of each site.
        rows: The axial node of each point of ``rules[0]``.
        sites: The site of each point of ``rules[1]``.
        layers: The sites of each layer.
    """

    def __init__(self, lattice: Lattice, soil: Any) -> None:
        self.lattice = lattice
        count = lattice.map.layers if lattice.map else 1
        layered = isinstance(soil, Layered)
        self.soils: tuple[Soil, ...] = tuple(soil.values) if layered else (soil,) * count
        if len(self.soils) != count:
            raise ValueError(f"soil has {len(self.soils)} layers, but the space has {count}")
        for i, each in enumerate(self.soils):
            require_physical(each, f"soil in layer {i}" if layered else "soil", lattice.y.length)
        self.rules = x, y = lobatto(lattice.x), lobatto(lattice.y)
        layer = lattice.map.layer_of(y) if lattice.map else np.zeros(len(y), dtype=int)
        self.rows, nodes = (np.arange(len(r)) - r.cells for r in self.rules)
        self.sites = nodes + layer
        first = np.unique(self.sites, return_index=True)[1]
        self.nodes = nodes[first]
        ends = np.searchsorted(layer[first], np.arange(count + 1))
        self.layers = [slice(ends[i], ends[i + 1]) for i in range(count)]
        weights = np.bincount(self.rows, x.weights), np.bincount(self.sites, y.weights)
        along = lattice.x.at(lattice.x.nodes, weights[0])
        self._site_grid = Grid(
            lattice, along, Rule(lattice.y, y.cells[first], y.local[first], weights[1])
        )
        self._first_sites = np.unique(self.nodes, return_index=True)[1]

    @cached_property
    def volumes(self) -> Array:
        """The area that each site stands for, shape (axial nodes, sites)."""
        grid = self._site_grid
        return np.outer(grid.x.weights, grid.y.weights) * expand(grid.measure, grid.shape)

    @cached_property
    def shares(self) -> Array:
        """The fraction of the domain that each node stands for."""
        return self.join(self.volumes) / self.volumes.sum()

    @cached_property
    def elevation(self) -> Array:
        """The height of the nodes above the origin of the transverse axis."""
        lattice, grid = self.lattice, self._site_grid
        if lattice.map is None:
            return np.broadcast_to(lattice.y.nodes, lattice.shape)
        return lattice.map.height(grid.x, grid.y[self._first_sites]).rows()

    @property
    def points(self) -> tuple[Array, Array]:
        """The physical x and y of the nodes, as arrays that broadcast."""
        x, y = self.lattice.axes
        return x.origin + x.nodes[:, None], y.origin + self.elevation

    @property
    def owned(self) -> slice:
        """This rank's axial nodes."""
        rank = self.lattice.comm.rank
        return slice(*self.lattice.offsets[rank : rank + 2].tolist())

    def evaluate(self, law: Law, head: Array) -> Array:
        """Return a property at the sites, for some rows of the nodal head."""
        parts = zip(self.soils, self.layers, strict=True)
        return np.hstack([law(soil, head[:, self.nodes[sites]]) for soil, sites in parts])

    def in_layers(self, name: str, head: Array, layer: Array | int) -> Array:
        """Return what a method of the soils gives for heads anywhere, each in the given layer."""
        values, layer = np.empty(head.shape), np.broadcast_to(layer, head.shape)
        for i, soil in enumerate(self.soils):
            values[layer == i] = getattr(soil, name)(head[layer == i])
        return values

    def step_for_slopes(self, head: Array) -> Array:
        """Return the step of a difference quotient. It keeps to its side of the kink at zero."""
        size = 1e-7 * np.abs(head) + 1e-10 * self.lattice.y.length
        return np.where(head > 0, size, -size)

    def slope(self, law: Law, head: Array, values: Array) -> Array:
        """Return the derivative of a property whose ``values`` at that head are known."""
        step = self.step_for_slopes(head)
        return (self.evaluate(law, head + step) - values) / step[:, self.nodes]

    def water(self, head: Array) -> Array:
        """Return the :func:`storage` at all sites, on all ranks, which share the work."""
        return parallel.stack(self.lattice.comm, self.evaluate(storage, head[self.owned]))

    def join(self, values: Array) -> Array:
        """Add up the sites of each node."""
        return values if len(self.soils) == 1 else np.add.reduceat(values, self._first_sites, 1)

    def size(self, nodal: Array) -> float:
        """Return the root mean square of a nodal array over the domain."""
        return float(np.sqrt(np.vdot(self.shares * nodal, nodal)))

    def scale(self, head: Array) -> float:
        """Return the length to which errors of the head are relative."""
        return max(self.size(head), self.lattice.y.length)
