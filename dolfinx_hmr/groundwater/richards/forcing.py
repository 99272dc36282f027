"""The source and the boundary conditions at one time, as inflows into the nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...data.fields import place
from ...spaces.boundary import Prescribed
from ...support.types import Array
from .budget import WaterBudget
from .exchanges import Drainage, Exchange, Leak, Seepage, Supply
from .medium import Medium
from .tables import DRY

Kind = TypeVar("Kind", bound=Exchange)

_ALONE = 1e3  # the factor by which a grading sets the bottom and the top apart


@dataclass(frozen=True, eq=False)
class Forcing:
    """All that adds or takes water at one time. Nodal arrays are whole on every rank.

    Attributes:
        pinned: Whether one node resists Newton's updates, to fix a level that nothing else does.
            It takes no water, so the equations stay what they are.
        tether: A conductance for each node, and the nodal head towards which it pulls.
    """

    medium: Medium
    source: Array
    prescribed: Prescribed
    exchanges: Sequence[Exchange]
    pinned: bool = False
    tether: tuple[Array, Array] | None = None

    def of_kind(self, *kinds: type[Kind]) -> list[Kind]:
        """Return the exchanges of some kinds that are not zero throughout."""
        return [e for e in self.exchanges if isinstance(e, kinds) and e.coefficients.any()]

    def _added(self, nodal: Array | float, values: Callable[[Exchange], Array | float]) -> Array:
        total = np.full(self.source.shape, nodal)
        for exchange in self.exchanges:
            np.add.at(total.reshape(-1), exchange.nodes, values(exchange))
        return total

    @staticmethod
    def _inflow(exchange: Exchange, head: Array, update: Array | None) -> Array:
        nodes = exchange.nodes
        return exchange.inflow(head.take(nodes), 0.0 if update is None else update.take(nodes))

    def inflow(self, head: Array, update: Array | None = None) -> Array:
        """Return the inflow into each node, for the nodal ``head + update``."""
        total = self._added(self.source, lambda exchange: self._inflow(exchange, head, update))
        if self.tether:
            conductance, anchor = self.tether
            total += conductance * (anchor - head - (0.0 if update is None else update))
        return total

    def budget(self, head: Array, update: Array | None = None) -> WaterBudget:
        """Return the same by its origins."""
        inflows = [(each, self._inflow(each, head, update)) for each in self.exchanges]
        return WaterBudget.of(inflows, float(self.source.sum()))

    def resistance(self, head: Array) -> Array:
        """Return minus the derivative of each node's inflow by its head."""
        return self._added(self._restraint, lambda each: each.resistance(head.take(each.nodes)))

    def stiffness(self, head: Array) -> Array:
        """Return the part of it that does not come from the soil."""
        return self._added(self._restraint, lambda each: each.stiffness(head.take(each.nodes)))

    @cached_property
    def _restraint(self) -> Array | float:
        total = self.tether[0] if self.tether else 0.0
        if self.pinned:
            k = self.medium.saturated_conductivity
            total = total + k.max() * (np.arange(k.size) == k.argmax()).reshape(k.shape)
        return total

    def stop(self, head: Array, new: Array) -> None:
        """Keep a ``new`` head of Newton's method from jumping over the kinks of the conditions."""
        for each in self.exchanges:
            new.put(each.nodes, each.stopped(head.take(each.nodes), new.take(each.nodes)))

    @cached_property
    def has_level(self) -> bool:
        """Whether open water, behind a leaky bed or not, fixes the level of the head."""
        return bool(self.of_kind(Leak))

    @cached_property
    def free(self) -> Array:
        """Whether a node has no prescribed head."""
        return ~self.prescribed.mask()

    def held(self, head: Array) -> Array:
        """Tell for each node whether a condition pulls at its head."""
        return self._added(0.0, lambda each: each.stiffness(head.take(each.nodes))) > 0

    def held_ends(self) -> list[int]:
        """Return the ends of the axis on which a penalty can act."""
        return self.medium.lattice.ends([each.part.side for each in self.of_kind(Leak, Seepage)], 0)

    def imposed(self, head: Array) -> Array:
        """Return the nodal head with the prescribed values written into it."""
        head = head.copy()
        head.put(self.prescribed.nodes, self.prescribed.values)
        return head

    def wetted(self, head: Array) -> Array:
        """Return the nodal head without the suction by which a penalty misses a head of zero."""
        head, wet = head.copy(), self.prescribed.nodes[self.prescribed.values >= 0]
        head.put(wet, np.maximum(head.take(wet), 0))
        return head

    def at_rest(self) -> Array:
        """Return a hydrostatic head with the mean level of the open water, or the bottom's."""
        elevation = self.medium.elevation
        levels = [each.targets + elevation.take(each.nodes) for each in self.of_kind(Leak)]
        return (np.concatenate(levels).mean() if levels else elevation.min()) - elevation

    def graded(self, basis: Array) -> Array:
        """Rotate orthonormal transverse vectors, so that they go from stiff nodes to soft ones.

        The rounding of a penalty can exceed the conductance of a tight layer. In a reduced matrix
        it must stay with the few vectors that feel the penalty.
        """
        stiffness = self.medium.saturated_conductivity.max(axis=0)
        for each in self.of_kind(Leak):
            axis, end = self.medium.lattice.sides[each.part.side]
            if axis == 0:
                stiffness[each.nodes % len(stiffness)] += np.abs(each.coefficients)
            else:
                stiffness[end] += _ALONE**2 * each.coefficients.max()
        weighted = np.sqrt(stiffness / stiffness.max())[:, None] * basis
        return basis @ np.linalg.svd(weighted, full_matrices=False)[2].T

    def drained(self) -> Array:
        """Return the outflow per unit of K from each axial site of the bottom."""
        total = np.zeros(len(self.medium.volumes))
        for each in self.of_kind(Drainage):
            total[each.sites] += np.abs(each.coefficients)
        return total

    @cached_property
    def _taken(self) -> Array:
        supply = self._added(self.source, lambda e: e.coefficients * isinstance(e, Supply))
        return supply < 0

    def dried_out(self, head: Array) -> str | None:
        """Describe a place at which water is taken from a soil that has none to give."""
        if not self._taken.any():
            return None
        sites = self.medium.sites
        relative = sites.evaluate(
            lambda soil, h: soil.conductivity(h) / soil.saturated_conductivity, sites.of(head)
        )
        dry = (sites.join(relative) < DRY) & self._taken
        return place(dry, *self.medium.points) if dry.any() else None
