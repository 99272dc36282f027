"""The source and the boundary conditions at one time, as inflows into the nodes.

A head is imposed by a penalty at the nodes. That needs no node to be removed, so it keeps the
tensor structure on any part of a side, and its force is the flux that the mass balance needs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.fields import place
from ...spaces.boundary import Prescribed
from ...spaces.lattice import SIDES
from ...support.types import Array
from .medium import DRY, Medium, conductivity

_ALONE = 1e3  # the factor by which a grading sets the bottom and the top apart


@dataclass(frozen=True, eq=False)
class Forcing:
    """All that adds or takes water at one time. Nodal arrays are whole on every rank.

    The *rim* is the ``nodes`` of the four sides in a row, with a corner once for either. They take
    in water at the rate ``supply + penalty (target - h) - seepage max(h, 0) - drainage K(h)``.

    Attributes:
        prescribed: The targets. Both sides of a corner have the same: two penalties that disagree
            would drive any amount of water through that node.
        pinned: Whether one node resists Newton's updates, to fix a level that nothing else does.
            It takes no water, so the equations stay what they are.
        tether: A conductance for each node, and the nodal head towards which it pulls.
    """

    medium: Medium
    source: Array
    prescribed: Prescribed
    nodes: Array
    supply: Array
    penalty: Array
    seepage: Array
    drainage: Array
    pinned: bool = False
    tether: tuple[Array, Array] | None = None

    @cached_property
    def _target(self) -> Array:
        return self.imposed(np.zeros(self.source.shape)).take(self.nodes)

    def _by_side(self, rim: Array) -> dict[str, Array]:
        nx, ny = self.source.shape
        return dict(zip(SIDES, np.split(rim, [ny, 2 * ny, 2 * ny + nx]), strict=True))

    def _added(self, nodal: Array, rim: Array) -> Array:
        total = nodal.flatten()
        np.add.at(total, self.nodes, rim)
        return total.reshape(nodal.shape)

    def _rim_inflow(self, head: Array, update: Array | None) -> Array:
        """The penalty would magnify the rounding of ``head + update``, so it takes them apart."""
        h, more = head.take(self.nodes), 0.0 if update is None else update.take(self.nodes)
        held, h = self.penalty * (self._target - h - more), h + more
        return self.supply + held - self.seepage * np.maximum(h, 0) - self._drained(h)

    def _drained(self, h: Array) -> Array:
        drained, drains = self.drainage.copy(), self.drainage != 0
        if drains.any():
            drained[drains] *= conductivity(self.medium.soils[0], h[drains])
        return drained

    def inflow(self, head: Array, update: Array | None = None) -> Array:
        """Return the inflow into each node, for the nodal ``head + update``."""
        total = self._added(self.source, self._rim_inflow(head, update))
        if self.tether:
            conductance, anchor = self.tether
            total += conductance * (anchor - head - (0.0 if update is None else update))
        return total

    def resistance(self, head: Array) -> Array:
        """Return minus the derivative of each node's inflow by its head."""
        h = head.take(self.nodes)
        step = self.medium.step_for_slopes(h)
        draining = (self._drained(h + step) - self._drained(h)) / step
        total = self._added(np.zeros(head.shape), self.penalty + self.seepage * (h > 0) + draining)
        if self.tether:
            total += self.tether[0]
        if self.pinned:
            k = self.medium.saturated_conductivity
            total[0, k.argmax()] += k.max()
        return total

    def rates(self, head: Array, update: Array | None = None) -> dict[str, float]:
        """Return the inflow through each side and from the source, for ``head + update``."""
        inflows = self._by_side(self._rim_inflow(head, update)) | {"source": self.source}
        return {origin: float(inflow.sum()) for origin, inflow in inflows.items()}

    def held_ends(self) -> list[int]:
        """Return the ends of the axis on which a penalty can act."""
        sides = self._by_side(self.penalty + self.seepage)
        return self.medium.lattice.ends([side for side in sides if sides[side].any()], 0)

    def held(self, head: Array) -> Array:
        """Return the nodes at which a penalty acts, for a nodal head."""
        return self.nodes[(self.penalty > 0) | (self.seepage * head.take(self.nodes) > 0)]

    def imposed(self, head: Array) -> Array:
        """Return the nodal head with the prescribed values written into it."""
        head = head.copy()
        head.put(self.prescribed.nodes, self.prescribed.values)
        return head

    def at_rest(self) -> Array:
        """Return a hydrostatic head with the mean level of the prescribed ones, or the bottom's."""
        elevation = self.medium.elevation
        levels = (self._target + elevation.take(self.nodes))[self.penalty > 0]
        return (levels.mean() if levels.size else elevation.min()) - elevation

    def graded(self, basis: Array) -> Array:
        """Rotate orthonormal transverse vectors, so that they go from stiff nodes to soft ones.

        The rounding of a penalty can exceed the conductance of a tight layer. In a reduced matrix
        it must stay with the few vectors that feel the penalty.
        """
        left, right, bottom, top = self._by_side(self.penalty).values()
        stiffness = self.medium.saturated_conductivity + left + right
        stiffness[[0, -1]] += _ALONE**2 * np.array([bottom.max(), top.max()])
        weighted = np.sqrt(stiffness / stiffness.max())[:, None] * basis
        return basis @ np.linalg.svd(weighted, full_matrices=False)[2].T

    def dried_out(self, head: Array) -> str | None:
        """Describe a place at which water is taken from a soil that has none to give."""
        medium, supply = self.medium, self._added(self.source, self.supply)
        rows, dry = (supply < 0).any(axis=1), np.zeros(head.shape, dtype=bool)
        relative = medium.evaluate(
            lambda soil, h: soil.conductivity(h) / soil.saturated_conductivity, head[rows]
        )
        dry[rows] = (medium.join(relative) < DRY) & (supply[rows] < 0)
        return place(dry, *medium.points) if dry.any() else None
