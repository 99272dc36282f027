"""Newton's update, taken along the curves of the soils and not along their tangents.

The head is a poor unknown at both ends of its range. In a dry soil the tangent of the storage is
flat, and the head overshoots by kilometres. Next to saturation, the conductivity of a clay changes
by a quarter within a nanometre. So each node has an unknown of its own, the water

    F(h) = storage / step + outlet K(h) + conductance h

that it would store and give to its neighbours if these stood still. Newton's update d changes F by
F'(h) d, and the new head is the one that has this F. That is the water content in a dry soil, the
conductivity in a wet clay, and the head in an aquifer, with no switch to tune.
"""

from __future__ import annotations

import numpy as np

from ...support import parallel
from ...support.types import Array
from .linearisation import Linearisation
from .tables import WET

_SMALL_CHANGE = 0.1  # of the head or of K, up to which the tangent serves
_MOST_CHANGE = 10.0  # the factor by which an iteration may change a suction


class NodalCurves:
    """The functions F of this rank's nodes, with their coefficients at one iterate."""

    def __init__(self, at: Linearisation) -> None:
        self.medium, self.forcing = medium, forcing = at.medium, at.step.forcing
        own, rows, darcy = medium.own, at.assembly.rows, at.darcy
        self._conductance = (
            at.assembly.conductance(darcy) + forcing.stiffness(at.head)[medium.owned]
        )
        self._volumes = at.step.rate * own.volumes
        self._outlets = at.assembly.at_sites(darcy.outlets())
        self._outlets[:, 0] += forcing.drained()[own.rows]
        resolved = self._conductance + at.capacity
        self._slopes = resolved + own.join(self._outlets * darcy.k_slopes[rows])
        self._steepness = own.join(darcy.k_slopes[rows] / darcy.k[rows], np.maximum)
        self._magnification = parallel.stack(medium.lattice.comm, self._slopes / resolved)

    def effect(self, update: Array) -> Array:
        """Return the change of the head that would move as much water as an update does."""
        return self._magnification * update

    def follow(self, head: Array, update: Array) -> Array:
        """Return the nodal head that Newton's update leads to."""
        owned = self.medium.owned
        h, d = head[owned], update[owned]
        new = h + d
        large = (np.abs(d) > _SMALL_CHANGE * np.abs(h)) | (
            np.abs(d) * self._steepness > _SMALL_CHANGE
        )
        curved = large & (np.minimum(h, new) < 0) & self.forcing.free[owned]
        if curved.any():
            new[curved] = self._solve(curved, h[curved], d[curved])
        new = parallel.stack(self.medium.lattice.comm, new)
        self.forcing.stop(head, new)
        return new

    def _sites(self, nodes: Array) -> tuple[tuple[Array, Array], Array]:
        """Return the sites of some nodes, shape (most sites, nodes), and which are no repeats."""
        (i, j), (along, across) = np.nonzero(nodes), self.medium.own.starts
        counts = along[i + 1] - along[i], across[j + 1] - across[j]
        a, b = np.indices([int(count.max()) for count in counts]).reshape(2, -1, 1)
        counted = (a < counts[0]) & (b < counts[1])
        return (along[i] + a * counted, across[j] + b * counted), counted

    def _solve(self, nodes: Array, h: Array, d: Array) -> Array:
        """Return the heads at which F has changed by ``F'(h) d``, as the tables have it."""
        own, tables = self.medium.own, self.medium.tables
        # A node that dries may go further than the tangent, but only by a cell.
        cell = self.medium.lattice.y.widths.mean()
        lowest = np.clip(h + np.minimum(d, 0), _MOST_CHANGE * (np.minimum(h, 0) - cell), -cell)
        tables.cover(lowest.min())
        sites, counted = self._sites(nodes)
        soils, heads, conductance = own.numbers[sites], tables.heads, self._conductance[nodes]
        volumes, outlets = counted * self._volumes[sites], counted * self._outlets[sites]
        beyond = conductance + (volumes * own.specific_storage[sites]).sum(axis=0)

        def f(index: Array) -> Array:
            soil = (
                volumes * tables.storage[soils, index] + outlets * tables.conductivity[soils, index]
            )
            return soil.sum(axis=0) + conductance * heads[index]

        last = np.full(len(h), len(heads) - 1)
        i = np.clip(np.searchsorted(heads, h), tables.first + 1, last)
        fraction = np.clip((heads[i] - h) / (heads[i] - heads[i - 1]), 0, 1)
        upper = f(i)
        start = upper - fraction * (upper - f(i - 1)) + beyond * np.maximum(h, 0)
        target = start + self._slopes[nodes] * d

        low: Array = np.full(len(h), tables.first)
        high: Array = last
        for _ in range((len(heads) - tables.first).bit_length()):
            middle = (low + high) // 2
            above = f(middle) > target
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        below, above = f(low), f(high)
        fraction = np.clip((above - target) / np.where(above > below, above - below, np.inf), 0, 1)
        new = heads[high] - fraction * (heads[high] - heads[low])
        new = np.where(target > above, (target - above) / beyond, new)

        # On one side of saturation, the tangents know nothing of the other.
        draining = tables.draining[soils]
        leaving = np.where(h >= tables.saturated[soils], draining, -np.inf).max(axis=0)
        highest = np.where((h < draining).any(axis=0), WET * self.medium.lattice.y.length, np.inf)
        highest = np.where(h < -cell, h / _MOST_CHANGE, highest)
        return np.where(
            d > 0, np.clip(new, h, highest), np.clip(new, np.maximum(lowest, leaving), h)
        )
