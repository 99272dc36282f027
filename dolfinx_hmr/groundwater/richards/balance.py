"""The water balance of a step: the judge of a head that owes nothing to Newton's updates.

An iterate that runs away inflates every measure of the head, but not the water that moves.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...support import parallel
from ...support.types import Array
from .gauge import Gauge
from .implicit_step import ImplicitStep
from .linearisation import Linearisation
from .medium import Water, conductivity

BALANCE_TOL = 1e-4
"""The most water that a step may lose or invent, relative to the water that moves."""

_ROUNDING = 1e-14  # of the water that a soil holds


class Balance:
    """What the nodes receive and store at a nodal head. It is the same on all ranks.

    Args:
        update: What the conditions see beyond the head, since a penalty magnifies its rounding.
        water: The water at this rank's nodes, if it is not to be that of ``head + update``.

    Attributes:
        surplus: The rate at which the domain receives water that it does not store.
    """

    def __init__(
        self, step: ImplicitStep, head: Array, update: Array, water: Water | None = None
    ) -> None:
        self.step, self.head, self.medium = step, head, step.forcing.medium
        medium, owned = self.medium, self.medium.owned
        water = water or medium.water((head + update)[owned])
        self._inflow, volumes = step.forcing.inflow(head, update), step.rate * medium.volumes[owned]
        gain, held = volumes * (water - step.water[owned]), volumes * (water.pores + water.elastic)
        sums = np.column_stack([part.sum(axis=1) for part in (gain, np.abs(gain), held)])
        stored, exchanged, holding = parallel.stack(medium.lattice.comm, sums).sum(axis=0)
        self.surplus = float(self._inflow.sum() - stored)
        self._moved = float(np.abs(self._inflow).sum() + exchanged) / 2
        self._noise = _ROUNDING * (holding + self._moved)

    @cached_property
    def _flow_noise(self) -> Array:
        """The flow that the rounding of its head causes at each node."""
        medium, x = self.medium, self.medium.lattice.x
        aspect = np.gradient(x.nodes)[:, None] / np.gradient(medium.elevation, axis=1)
        k = medium.join(medium.evaluate(conductivity, self.head))
        return k * (aspect + 1 / aspect) * Gauge(medium, self.head).noise

    @property
    def exact(self) -> bool:
        """Whether the surplus is no more than the rounding of its sum."""
        return abs(self.surplus) <= self._noise

    @property
    def closes(self) -> bool:
        """Whether the surplus is negligible. The head's rounding counts only where it is held."""
        excess = abs(self.surplus) - BALANCE_TOL * self._moved - self._noise
        if excess <= 0:
            return True
        sides = self.step.forcing.sides.values()
        held = [(s.index, (s.penalty > 0) | (s.seepage * self.head[s.index] > 0)) for s in sides]
        return excess <= sum(self._flow_noise[index][nodes].sum() for index, nodes in held)

    @classmethod
    def closes_in_strips(cls, at: Linearisation, update: Array) -> bool:
        """Tell whether water is conserved in all, and in each vertical strip."""
        self, medium = cls(at.step, at.head, update, at.water), at.medium
        strips = parallel.stack(medium.lattice.comm, at.deficit.block.sum(axis=1, keepdims=True))
        strips = strips.ravel() + (self._inflow - at.step.forcing.inflow(at.head)).sum(axis=1)
        excess = np.abs(strips) - BALANCE_TOL * self._moved - self._noise
        return self.closes and bool(
            (excess <= 0).all() or (excess <= self._flow_noise.sum(axis=1)).all()
        )
