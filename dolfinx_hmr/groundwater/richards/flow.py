"""Darcy's law at the quadrature points, weighted upstream where the mesh cannot resolve K.

An edge with the mean of its nodes' conductivities carries *more* water as the node downstream gets
wetter, once log K rises faster than 2 per height of the cell. The equations then have several
solutions, which oscillate, and Newton's method finds none. Van Genuchten's curves with n below 2
are that steep on every mesh, because their slope at saturation is infinite.

So log K is split into a part whose slope is at most 1 per height of the cell, and an *excess*. The
node downstream enters the mean with the excess of the node upstream. Where the mesh resolves K
there is no excess, and the scheme is the central one of second order. The soil is not changed:
between equal heads, an edge has exactly their K. Only an axis of degree 1 has such edges.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...algebra.two_way import Values, expand
from ...problem.equation import pull_back
from ...spaces.grid import Grid
from ...support.types import Array, Order, Sparse
from .forcing import Forcing
from .medium import DIRECTIONS, Medium
from .sites import Lobatto
from .tables import conductivity

_SLOPES_PER_OCTAVE = 4  # to which the limits of the slope are rounded, so that there are few


class SteepRange(NamedTuple):
    """For each point, the heads between which log K is steeper than ``slope``, and log K there."""

    slope: Array
    heads: Array
    logs: Array


class Strip:
    """The quadrature points of a run of axial cells.

    Attributes:
        sites: Those of its nodes.
        anisotropy: The factors on K by two physical directions; those that vanish are left out.
        metric: The same by two reference directions, with the measure.
        steep: None if the mesh resolves all soils.
        edges: For each direction of degree 1, the other point of each point's edge, and whether
            it is at the start (-1) or the end (1).
    """

    def __init__(self, medium: Medium, cells: slice) -> None:
        lattice, degree = medium.lattice, medium.lattice.x.degree
        self.medium, (along, across) = medium, medium.axes
        self.grid = grid = Grid(
            lattice, Lobatto.on(lattice.x, cells), Lobatto.on(lattice.y, slice(None))
        )
        self.sites = medium.sites_of(slice(cells.start * degree, cells.stop * degree + 1))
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
        self.edges = {
            d: (np.arange(len(rule)) ^ 1, np.expand_dims(np.sign(rule.local - 0.5), 1 - axis))
            for axis, (d, rule) in enumerate(zip(DIRECTIONS, grid.rules, strict=True))
            if rule.factor.degree == 1
        }
        self.steep = self._steep_ranges(numbers) if self.edges else None

    def at_points(self, values: Array) -> Array:
        """Return the values at the points, for those at its sites."""
        return values[self.site_index[0]].take(self.site_index[1], axis=1)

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

    def across_edge(self, values: Array, d: Order) -> Array:
        """Return the values at the other end of each point's edge in a direction."""
        return values.take(self.edges[d][0], axis=DIRECTIONS.index(d))


def between(left: Sparse, values: Array, right: Sparse) -> Array:
    """Return ``left @ values @ right.T``."""
    return (right @ (left @ values).T).T


class Flow:
    """The flow in a strip at a nodal head. All is by reference directions, with the measure.

    The flux is ``-conductivities[d] * drives[d]``.

    Attributes:
        heads: The heads that the soils see at the strip's sites, with the prescribed values: a
            penalty misses zero by enough for a clay to lose a quarter of its conductivity.
        k: The conductivities there.
    """

    def __init__(self, strip: Strip, head: Array, forcing: Forcing) -> None:
        self.strip, (x, y) = strip, strip.grid.rules
        potential = strip.medium.potential(head)
        slopes = {d: between(x.values(d[0]), potential, y.values(d[1])) for d in DIRECTIONS}
        self.drives: dict[Order, Array] = {}
        for (d, e), factor in strip.metric.items():
            self.drives[d] = self.drives.get(d, 0.0) + factor * slopes[e]
        self._prescribed, self.heads = forcing.prescribed, strip.sites.of(forcing.imposed(head))
        self.k = strip.sites.evaluate(conductivity, self.heads)
        self._k = strip.at_points(self.k)
        self.conductivities = dict.fromkeys(DIRECTIONS, self._k)
        if (steep := strip.steep) is not None:
            excess = np.clip(strip.at_points(np.log(self.k)), *steep.logs)
            excess -= steep.slope * np.clip(strip.at_points(self.heads), *steep.heads)
            for d, downstream in self._downstream.items():
                borrowed = np.exp(strip.across_edge(excess, d) - excess)
                self.conductivities[d] = np.where(downstream, self._k * borrowed, self._k)

    @cached_property
    def _downstream(self) -> dict[Order, Array]:
        return {d: self.drives[d] * end < 0 for d, (_, end) in self.strip.edges.items()}

    @cached_property
    def _free(self) -> Array:
        return self.strip.sites.of(~self._prescribed.mask())

    @cached_property
    def k_slopes(self) -> Array:
        """The derivatives of :attr:`k` by the nodal head."""
        strip = self.strip
        return self._free * strip.medium.conductivity_slope(strip.sites, self.heads, self.k)

    def drifts(self, cautious: bool) -> dict[Order, Array]:
        """What the head at each point adds, through K, to minus the flux of its cell.

        An edge's two points have one test function and one weight, so what a head does at the
        other point is counted at its own. No slope is ever subtracted: it may be 1e100.

        If ``cautious``, a steep soil's node draws no more water as it gets wetter. Far from the
        solution, under gradients well above 1, that would turn its update the wrong way.
        """
        strip, slopes = self.strip, self.strip.at_points(self.k_slopes)
        drifts = {d: slopes * drive for d, drive in self.drives.items()}
        if (steep := strip.steep) is not None:
            heads, of_log = strip.at_points(self.heads), slopes / self._k
            inside = (heads >= steep.heads[0]) & (heads <= steep.heads[1])
            limited = np.where(inside & strip.at_points(self._free), steep.slope, of_log)
            for d, downstream in self._downstream.items():
                flux = downstream * self.conductivities[d] * self.drives[d]
                lent = (of_log - limited) * strip.across_edge(flux, d)
                drifts[d] = (
                    np.where(downstream, 0.0 if cautious else limited * flux, drifts[d]) + lent
                )
        return drifts

    def outlets(self) -> Array:
        """Return about what leaves each point, per unit of K and of the quadrature's weight."""
        total = np.zeros(self._k.shape)
        for axis, (d, drive) in enumerate(self.drives.items()):
            rule = self.strip.grid.rules[axis]
            spacing = np.expand_dims(rule.factor.widths[rule.cells] / rule.factor.degree, 1 - axis)
            leaving = 2.0 * ~self._downstream[d] if d in self._downstream else 1.0
            total += leaving * np.abs(drive) / spacing
        return total
