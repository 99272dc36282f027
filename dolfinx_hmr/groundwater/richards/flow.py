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

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...support.types import Array, Order
from .forcing import Forcing
from .sites import Sites
from .strip import Points
from .tables import conductivity


class Flow:
    """The flow in a run of cells at a nodal head. All is by reference directions, with the measure.

    The flux is ``-conductivities[d] * drives[d]``, at the points that have the direction d.

    Attributes:
        heads: The heads that the soils see at the ``sites``, with the prescribed values: a
            penalty misses zero by enough for a clay to lose a quarter of its conductivity.
        k: The conductivities there.
    """

    def __init__(
        self, sites: Sites, families: Sequence[Points], head: Array, forcing: Forcing
    ) -> None:
        self._sites, self._forcing = sites, forcing
        self.heads, potential = sites.of(forcing.imposed(head)), forcing.medium.potential(head)
        self.k = sites.evaluate(conductivity, self.heads)
        self._families = [(points, points.at_points(self.k)) for points in families]
        self.drives = {d: v for points in families for d, v in points.drives(potential).items()}
        self.conductivities = {d: k for points, k in self._families for d in points.spacings}
        for points, k in self._families:
            if (steep := points.steep) is not None:
                excess = _clip(points.at_points(self._logs), steep.logs)
                excess -= steep.slope * _clip(points.at_points(self.heads), steep.heads)
                for d, downstream in self._edges(points):
                    borrowed = np.exp(points.across_edge(excess, d) - excess)
                    self.conductivities[d] = np.where(downstream, k * borrowed, k)

    @cached_property
    def _logs(self) -> Array:
        return np.log(self.k)

    @cached_property
    def _downstream(self) -> dict[Order, Array]:
        ends = (item for points, _ in self._families for item in points.ends.items())
        return {d: self.drives[d] * end < 0 for d, end in ends}

    def _edges(self, points: Points) -> Iterator[tuple[Order, Array]]:
        """Yield each direction in which the points have edges, and which are downstream."""
        return ((d, self._downstream[d]) for d in points.ends)

    @cached_property
    def _free(self) -> Array:
        return self._sites.of(self._forcing.free)

    @cached_property
    def k_slopes(self) -> Array:
        """The derivatives of :attr:`k` by the nodal head."""
        return self._free * self._forcing.medium.conductivity_slope(self._sites, self.heads, self.k)

    def drifts(self, cautious: bool) -> dict[Order, Array]:
        """What the head at each point adds, through K, to minus the flux of its cell.

        An edge's two points have one test function and one weight, so what a head does at the
        other point is counted at its own. No slope is ever subtracted: it may be 1e100.

        If ``cautious``, a steep soil's node draws no more water as it gets wetter. Far from the
        solution, under gradients well above 1, that would turn its update the wrong way.
        """
        drifts: dict[Order, Array] = {}
        for points, k in self._families:
            slopes = points.at_points(self.k_slopes)
            drifts |= {d: slopes * self.drives[d] for d in points.spacings}
            if (steep := points.steep) is None:
                continue
            heads, of_log = points.at_points(self.heads), slopes / k
            inside = (heads >= steep.heads[0]) & (heads <= steep.heads[1])
            limited = np.where(inside & points.at_points(self._free), steep.slope, of_log)
            for d, downstream in self._edges(points):
                flux = downstream * self.conductivities[d] * self.drives[d]
                lent = (of_log - limited) * points.across_edge(flux, d)
                drifts[d] = (
                    np.where(downstream, 0.0 if cautious else limited * flux, drifts[d]) + lent
                )
        return drifts

    def outlets(self) -> dict[Order, Array]:
        """Return about what leaves each point, per unit of K and of the quadrature's weight."""
        outlets = {}
        for points, _ in self._families:
            for d, spacing in points.spacings.items():
                leaving = 2.0 * ~self._downstream[d] if d in points.ends else 1.0
                outlets[d] = leaving * (np.abs(self.drives[d]) / spacing)
        return outlets


def _clip(values: Array, limits: Array) -> Array:
    """Clip in place. NumPy's own function spends longer on its arguments than on a column."""
    return np.minimum(np.maximum(values, limits[0], out=values), limits[1], out=values)
