"""The soils on a lattice, and the quadrature at the nodes with which both solvers integrate.

Lobatto's rule lumps the storage and, for degree 1, gives each edge the mean of its nodes'
conductivities. Gauss's rule would let the head undershoot ahead of a wetting front.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...algebra.two_way import expand, slabs
from ...data.structured import Layered
from ...spaces.axis import Axis, reference_nodes
from ...spaces.factor import Rule
from ...spaces.grid import Grid
from ...spaces.lattice import Lattice
from ...support import parallel
from ...support.reporting import warn
from ...support.types import Array
from ..soils import KeptSoil, Soil, storage

DRY = 1e-30
"""The relative conductivity of a soil that has dried out."""

_MOST_CONTRAST = 1e13  # between the layers' conductivities, for double precision
_FULL = 1 - 1e-12  # of the pores
_SLOPE_STEP, _LEAST_SLOPE_STEP = 1e-7, 1e-10  # of the head, and of the domain's height

Law = Callable[[Soil, Array], Array]
"""A property of a soil as a function of the pressure head."""


def conductivity(soil: Soil, head: Array) -> Array:
    """K, kept above zero where it would underflow and leave the matrix singular."""
    return np.maximum(soil.conductivity(head), DRY * soil.saturated_conductivity)


def lobatto(axis: Axis) -> Rule:
    """Return the rule whose points are the nodes, with each inner vertex once for either cell."""
    nodes = reference_nodes(axis.degree)
    weights = Axis(0.0, np.array([0.0, 1.0]), axis.degree).mass.sum(axis=0)
    cells = np.repeat(np.arange(axis.cells), len(nodes))
    return Rule(axis, cells, np.tile(nodes, axis.cells), np.outer(axis.widths, weights).ravel())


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


class Medium:
    """The soil of each layer of a lattice.

    A node on an interface has two water contents, so properties are given at *sites*: the
    transverse nodes, with those on an interface once for either layer.

    Attributes:
        soils: Copies of the soils, which no later change reaches.
        rules: Lobatto's rules on the two axes.
        nodes: The transverse node of each site.
        rows: The axial node of each point of ``rules[0]``.
        sites: The site of each point of ``rules[1]``.
        layers: The sites of each layer.
        owned: This rank's axial nodes.
        touched: Those of its cells, of which the last may be another rank's.
    """

    def __init__(self, lattice: Lattice, soil: object) -> None:
        self.lattice = lattice
        count = lattice.map.layers if lattice.map else 1
        given = [("soil", soil)] * count
        if isinstance(soil, Layered):
            given = [(f"soil in layer {i}", each) for i, each in enumerate(soil.values)]
        if len(given) != count:
            raise ValueError(f"soil has {len(given)} layers, but the space has {count}")
        self._kept = [KeptSoil(each, name, lattice) for name, each in given]
        self.soils = [kept.soil for kept in self._kept]
        start, stop = lattice.offsets[lattice.comm.rank : lattice.comm.rank + 2].tolist()
        self.owned, self.touched = slice(start, stop), slice(start, lattice.reach)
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
        across = Rule(lattice.y, y.cells[first], y.local[first], weights[1])
        self._site_grid = Grid(lattice, along, across)
        self._first_sites = np.unique(self.nodes, return_index=True)[1]

    @cached_property
    def slabs(self) -> list[tuple[Grid, tuple[Array, ...]]]:
        """This rank's quadrature points, and their index in an array of (touched, sites)."""
        lattice, (x, y), result = self.lattice, self.rules, []
        cells, count = parallel.share(lattice.x.cells, lattice.comm), lattice.x.degree + 1
        for part in slabs(cells, count * len(y)):
            points = slice(part.start * count, part.stop * count)
            index = np.ix_(self.rows[points] - self.touched.start, self.sites)
            result.append((Grid(lattice, x[points], y), index))
        return result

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

    @cached_property
    def hats(self) -> Array:
        """The transverse functions that are linear in each layer, and 1 on one of their bounds."""
        y, fibres = self.lattice.y, self.lattice.map
        breaks = fibres.breaks if fibres else y.vertices[[0, -1]]
        return np.column_stack([np.interp(y.nodes, breaks, one) for one in np.eye(len(breaks))])

    @cached_property
    def saturated_conductivity(self) -> Array:
        """K_s at the transverse nodes; on an interface, the larger of the two."""
        return np.maximum.reduceat(self._at_sites("saturated_conductivity"), self._first_sites)

    @cached_property
    def _specific_storage(self) -> Array:
        return self._at_sites("specific_storage")

    def _at_sites(self, parameter: str) -> Array:
        counts = [sites.stop - sites.start for sites in self.layers]
        return np.repeat([float(getattr(soil, parameter)) for soil in self.soils], counts)

    @property
    def points(self) -> tuple[Array, Array]:
        """The physical x and y of the nodes, as arrays that broadcast."""
        x, y = self.lattice.axes
        return x.origin + x.nodes[:, None], y.origin + self.elevation

    def evaluate(self, law: Law, head: Array) -> Array:
        """Return a property at the sites, for some rows of the nodal head."""
        parts = zip(self.soils, self.layers, strict=True)
        return np.hstack([law(soil, head[:, self.nodes[sites]]) for soil, sites in parts])

    def require_physical(self, head: Array) -> None:
        """Check the curves of a user's own soils at all the values of a nodal head."""
        for kept, sites in zip(self._kept, self.layers, strict=True):
            if kept.users_methods:
                kept.require_physical(np.unique(head[self.owned, self.nodes[sites]]))

    def warn_of_contrast(self) -> None:
        """Warn if the rounding of one layer's conductance can exceed all of another's."""
        values = [soil.saturated_conductivity for soil in self.soils]
        if max(values) > _MOST_CONTRAST * min(values):
            warn(
                f"the layers' conductivities differ by a factor of {max(values) / min(values):.1g}."
                f" Beyond {_MOST_CONTRAST:g}, rounding can decide the head in an aquifer that only "
                f"tight layers connect to the boundary, whatever the tolerance",
                RuntimeWarning,
            )

    def warn_of_changes(self) -> bool:
        """Warn if a user's own soil differs from the copy in use. Return whether one does."""
        names = [kept.name for kept in self._kept if kept.has_changed()]
        if names:
            warn(
                f"{' and '.join(names)} changed during the run, and the change is ignored: a run "
                f"keeps the soil that it started with. Go on with another in a new run, by start=",
                RuntimeWarning,
            )
        return bool(names)

    def step_for_slopes(self, head: Array) -> Array:
        """Return the step of a difference quotient. It keeps to its side of the kink at zero."""
        size = _SLOPE_STEP * np.abs(head) + _LEAST_SLOPE_STEP * self.lattice.y.length
        return np.where(head > 0, size, -size)

    def slope(self, law: Law, head: Array, values: Array) -> Array:
        """Return the derivative of a property whose ``values`` at that head are known."""
        step = self.step_for_slopes(head)
        return (self.evaluate(law, head + step) - values) / step[:, self.nodes]

    def water(self, head: Array) -> Water:
        """Return the water for some rows of the nodal head."""
        return Water(self.evaluate(storage, head), self._elastic(head))

    def all_water(self, head: Array) -> Water:
        """Return the water at all sites, on all ranks, which share the work."""
        pores = parallel.stack(self.lattice.comm, self.evaluate(storage, head[self.owned]))
        return Water(pores, self._elastic(head))

    def is_full(self, water: Water) -> bool:
        """Tell whether the water at all sites fills the pores, up to rounding."""
        pores = self._at_sites("porosity") - self._at_sites("residual_water_content")
        return bool((water.pores >= _FULL * pores).all())

    def _elastic(self, head: Array) -> Array:
        return self._specific_storage * np.maximum(head, 0)[:, self.nodes]

    def capacity(self, head: Array, water: Water) -> Array:
        """Return the derivative of the ``water`` that some rows of the nodal head have."""
        elastic = self._specific_storage * (head > 0)[:, self.nodes]
        return self.slope(storage, head, water.pores) + elastic

    def potential(self, head: Array) -> Array:
        """Return the total head less its largest value, so that no datum enters a gradient."""
        total = head + self.elevation
        return total - total.max()

    def join(self, values: Array) -> Array:
        """Add up the sites of each node."""
        return values if len(self.soils) == 1 else np.add.reduceat(values, self._first_sites, 1)

    def size(self, nodal: Array) -> float:
        """Return the root mean square of a nodal array over the domain."""
        return float(np.sqrt(np.vdot(self.shares * nodal, nodal)))
