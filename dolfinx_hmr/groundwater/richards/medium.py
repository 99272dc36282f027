"""The soils on a lattice."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...algebra.two_way import expand
from ...spaces.grid import Grid
from ...spaces.lattice import Lattice
from ...support import parallel
from ...support.reporting import warn
from ...support.types import DX, DY, Array, Data, Order
from ..soils import KeptSoil, anisotropy, storage
from .sites import AxisSites, Placement, Sites, Water
from .tables import DRY, SoilTables, conductivity
from .zones import Zones

DIRECTIONS = (DX, DY)

_MOST_CONTRAST = 1e13  # between the soils' conductivities, for double precision
_FRONT = 100.0  # the ratio of the conductivities in a cell that a higher degree cannot follow
_FULL = 1 - 1e-12  # of the pores
_SLOPE_STEP, _LEAST_SLOPE_STEP = 1e-7, 1e-10  # of the head, and of the domain's height
_WIDEST_SLOPE_STEP = 1e-3  # of the head, next to saturation


class Medium:
    """The soil of each cell of a lattice, and the sites at which its properties are given.

    Attributes:
        soils: Copies of the soils, which no later change reaches.
        axes: The sites along x and along y.
        sites: All sites.
        own: Those of this rank's axial nodes, ``owned``.
    """

    def __init__(self, lattice: Lattice, soil: object, zones: Data = None) -> None:
        self.lattice, self.zones = lattice, Zones(lattice, soil, zones)
        self._kept = [KeptSoil(each, name, lattice) for name, each in self.zones.soils.items()]
        self.soils = [kept.soil for kept in self._kept]
        cells, y = self.zones.of_cells, lattice.y
        layers = lattice.map.layer_of(y.gauss(1)) if lattice.map else np.zeros(y.cells)
        interfaces = np.diff(layers) != 0
        self.axes = along, across = (
            AxisSites(lattice.x, np.asarray(np.diff(cells, axis=0).any(axis=1))),
            AxisSites(y, np.diff(cells, axis=1).any(axis=0) | interfaces),
        )
        self._layer_sites = across.of_points[
            np.unique(AxisSites(y, interfaces).of_points, return_index=True)[1]
        ]
        grid = Grid(lattice, along.rule, across.rule)
        self._numbers = cells[np.ix_(along.rule.cells, across.rule.cells)]
        self.volumes = np.outer(grid.x.weights, grid.y.weights) * expand(grid.measure, grid.shape)
        self.owned = slice(*lattice.offsets[lattice.comm.rank : lattice.comm.rank + 2].tolist())
        self.sites = self.sites_of(slice(0, lattice.x.size))
        self.own = self.sites if lattice.comm.size == 1 else self.sites_of(self.owned)

    def sites_of(self, nodes: slice) -> Sites:
        """Return the sites of a run of axial nodes."""
        return Sites(self.axes, self.soils, self._numbers, self.volumes, nodes)

    @cached_property
    def tables(self) -> SoilTables:
        return SoilTables(self.soils, self.lattice.y.length)

    # Geometry

    @cached_property
    def shares(self) -> Array:
        """The fraction of the domain that each node stands for."""
        return self.sites.join(self.volumes) / self.volumes.sum()

    @cached_property
    def elevation(self) -> Array:
        """The height of the nodes above the origin of the transverse axis."""
        lattice = self.lattice
        if lattice.map is None:
            return np.tile(lattice.y.nodes, (lattice.x.size, 1))
        x, y = (axis.rule[axis.starts[:-1]] for axis in self.axes)
        return lattice.map.height(x, y).rows()

    @cached_property
    def highest(self) -> float:
        """The largest size of the :attr:`elevation`."""
        return float(np.abs(self.elevation).max())

    @property
    def points(self) -> tuple[Array, Array]:
        """The physical x and y of the nodes, as arrays that broadcast."""
        x, y = self.lattice.axes
        return x.origin + x.nodes[:, None], y.origin + self.elevation

    @cached_property
    def hats(self) -> Array:
        """The transverse functions that are linear in each layer, and 1 on one of their bounds."""
        y, fibres = self.lattice.y, self.lattice.map
        breaks = fibres.breaks if fibres else y.vertices[[0, -1]]
        return np.column_stack([np.interp(y.nodes, breaks, one) for one in np.eye(len(breaks))])

    @property
    def in_layers(self) -> bool:
        """Whether the soil changes at the interfaces only."""
        return self.volumes.shape == (self.lattice.x.size, len(self._layer_sites))

    def by_layer(self, values: Array) -> Array:
        """Add up the sites of each node in each layer: an array that no choice of soils changes."""
        if self.in_layers:
            return values
        return np.add.reduceat(
            np.add.reduceat(values, self.axes[0].starts[:-1]), self._layer_sites, 1
        )

    def potential(self, head: Array) -> Array:
        """Return the total head less its largest value, so that no datum enters a gradient."""
        total = head + self.elevation
        total -= total.max()
        return total

    def size(self, nodal: Array) -> float:
        """Return the root mean square of a nodal array over the domain."""
        return float(np.sqrt(np.vdot(self.shares * nodal, nodal)))

    # Properties of the soils

    @cached_property
    def anisotropy(self) -> Array:
        """The factors on each soil's conductivity, shape (soils, 2, 2)."""
        return np.array([anisotropy(soil) for soil in self.soils])

    @property
    def anisotropy_terms(self) -> dict[tuple[Order, Order], Array]:
        """The same by two directions. Those that vanish in all soils are left out."""
        return {
            (DIRECTIONS[i], DIRECTIONS[j]): factors
            for i, j in np.ndindex(2, 2)
            if (factors := self.anisotropy[:, i, j]).any()
        }

    @cached_property
    def saturated_conductivity(self) -> Array:
        """At each node the largest K_s, of all its soils and in all directions."""
        factors = np.linalg.eigvalsh(self.anisotropy)[self._numbers, -1]
        return self.sites.join(factors * self.sites.parameter("saturated_conductivity"), np.maximum)

    @cached_property
    def abrupt(self) -> Array:
        """Whether a node has a soil whose conductivity falls abruptly from saturation."""
        return self.sites.join(self.tables.abrupt[self._numbers], np.logical_or)

    @cached_property
    def contrast(self) -> float:
        """The ratio of the largest and the least K_s."""
        values = self.sites.parameter("saturated_conductivity")
        return float(values.max() / values.min())

    def all_water(self, head: Array) -> Water:
        """Return the water at all sites, on all ranks, which share the work."""
        own, comm = self.own.water(head), self.lattice.comm
        return Water(parallel.stack(comm, own.pores), parallel.stack(comm, own.elastic))

    def is_full(self, water: Water) -> bool:
        """Tell whether the water at all sites fills the pores, up to rounding."""
        return bool((water.pores >= _FULL * self._pores).all())

    @cached_property
    def _pores(self) -> Array:
        return self.sites.parameter("porosity") - self.sites.parameter("residual_water_content")

    def _slope_step(self, heads: Array) -> Array:
        return _SLOPE_STEP * np.abs(heads) + _LEAST_SLOPE_STEP * self.lattice.y.length

    def capacity(self, sites: Sites, head: Array, water: Water) -> Array:
        """Return the derivative of the ``water`` that a nodal head has; at zero, from below."""
        heads = sites.of(head)
        step = self._slope_step(heads)
        pores = (water.pores - sites.evaluate(storage, heads - step)) / step
        return np.where(heads > 0, sites.specific_storage, pores)

    def conductivity_slope(self, soils: Placement, heads: Array, values: Array) -> Array:
        """Return the derivative of K at some heads. It may be infinite at zero, so steps shrink."""
        near = np.maximum(-_WIDEST_SLOPE_STEP * heads, -self.tables.saturated[soils.numbers])
        step = np.minimum(self._slope_step(heads), near)
        return (heads <= 0) * (values - soils.evaluate(conductivity, heads - step)) / step

    # Checks

    def require_physical(self, head: Array) -> None:
        """Check the curves of a user's own soils at all the values of a nodal head."""
        for number, kept in enumerate(self._kept):
            if kept.users_methods:
                kept.require_physical(np.unique(self.own.of(head)[self.own.numbers == number]))

    def warn_of_contrast(self) -> None:
        """Warn if the rounding of one soil's conductance can exceed all of another's."""
        if self.contrast > _MOST_CONTRAST:
            warn(
                f"the soils' conductivities differ by a factor of {self.contrast:.1g}. Beyond "
                f"{_MOST_CONTRAST:g}, rounding can decide the head in an aquifer that only tight "
                f"soils connect to the boundary, whatever the tolerance",
                RuntimeWarning,
            )

    def warn_of_fronts(self, head: Array) -> bool:
        """Warn if K has a front inside a cell of a higher degree. Return whether it has.

        The dry nodes inside such a cell can hold the front back, and nothing weights it upstream.
        """
        for axis, (sites, factor) in enumerate(zip(self.axes, self.lattice.axes, strict=True)):
            if factor.degree == 1:
                continue
            k = self.sites.relative_conductivity(head)
            cells = np.moveaxis(k, axis, 0)[sites.of_points.reshape(factor.cells, -1)]
            high, low = cells.max(axis=1), cells.min(axis=1)
            if (fronts := (high > _FRONT * low) & (high > k.max() / _FRONT)).any():
                warn(
                    f"the conductivity changes by a factor of {(high / low)[fronts].max():.1g} "
                    f"within a cell of degree {factor.degree} in {'xy'[axis]}. That can hold a "
                    f"wetting front back on any mesh, and the result may be far off: use degree 1",
                    RuntimeWarning,
                )
                return True
        return False

    def advice(self, head: Array) -> str:
        """Return sentences on what may have made a solver fail that started from a nodal head."""
        text, heads, water = "", self.sites.of(head), self.sites.water(head)
        if any(axis.degree > 1 for axis in self.lattice.axes):
            text += " A degree above 1 cannot follow fronts and fine soils: try degree 1."
        relative = self.sites.relative_conductivity(head)
        flat = (self.capacity(self.sites, head, water) == 0) & (water.pores < self._pores / 2)
        if (flat := flat & (relative > 2 * DRY)).any():
            text += (
                f" At the head {heads[flat][0]:.3g} a soil conducts, but its water content does "
                f"not change, as beyond the end of a table: extend its curves."
            )
        return text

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
