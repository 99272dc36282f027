"""When Newton's method has converged: its updates are negligible, and water is conserved.

An iterate that runs away inflates every measure of the head, but not the water that moves.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...support import parallel
from ...support.types import Array
from .gauge import HeadGauge
from .implicit_step import ImplicitStep
from .linearisation import Linearisation
from .medium import Medium
from .sites import Water

NEWTON_TOL = 1e-7
"""The largest error, in the gauge, with which Newton's method goes into its last iteration."""

BALANCE_TOL = 1e-4
"""The most water that a step may lose or invent, relative to the water that moves."""

_ROUNDING = 1e-14  # of the water that a soil holds


class StepBalance:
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
        self.step, self.head, self.medium = step, head, step.medium
        medium, own = self.medium, self.medium.own
        water = water or own.water(head + update)
        self._inflow, volumes = step.forcing.inflow(head, update), step.rate * own.volumes
        gain = volumes * (water - step.water[own.rows])
        held = volumes * (water.pores + water.elastic)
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
        k = medium.sites.join(medium.sites.conductivity(self.head))
        return k * (aspect + 1 / aspect) * HeadGauge(medium, self.head).noise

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
        return excess <= self._flow_noise[self.step.forcing.held(self.head)].sum()

    @classmethod
    def closes_in_strips(cls, at: Linearisation, update: Array) -> bool:
        """Tell whether water is conserved in all, and in each vertical strip."""
        self, medium = cls(at.step, at.head, update, at.water), at.medium
        strips = parallel.stack(medium.lattice.comm, at.deficit.sum(axis=1, keepdims=True))
        strips = strips.ravel() + (self._inflow - at.step.forcing.inflow(at.head)).sum(axis=1)
        excess = np.abs(strips) - BALANCE_TOL * self._moved - self._noise
        return self.closes and bool(
            (excess <= 0).all() or (excess <= self._flow_noise.sum(axis=1)).all()
        )


class Contraction:
    """Watches the sizes of Newton's updates, to tell when to stop and when to factorise.

    Attributes:
        size: The root mean square of the last update.
        largest: Its largest value in the gauge.
        rate: The ratio of its size to the one before.
        tiny: Whether it is so near rounding that the next need not be smaller.
    """

    FAST, SLOW = 0.1, 0.5  # rates below which a Jacobian is kept, and the rest is extrapolated
    _NEAR = 1e-3  # after a first update of this size in the gauge, the Jacobian has hardly changed
    _TINY = 1e3  # roundings. The water of a nearly saturated soil resolves its head no better.

    def __init__(self) -> None:
        self.size = self.rate = self.largest = np.nan
        self.tiny = False

    def record(self, update: Array, gauge: HeadGauge) -> None:
        """Note an update, with the gauge of the head that it gives."""
        size = gauge.medium.size(update)
        self.size, self.rate = size, size / self.size if self.size else 0.0
        self.largest = gauge.largest(update)
        self.tiny = gauge.in_roundings(update) <= self._TINY

    def rate_of(self, following: Array, medium: Medium) -> float:
        """Return the :attr:`rate` that the next update would have."""
        return medium.size(following) / self.size if self.size else 0.0

    @property
    def converged(self) -> bool:
        """Whether this update, or the sum of all that would follow it, is negligible."""
        if self.rate < self.SLOW:
            return 2 * self.rate * self.largest <= NEWTON_TOL
        return self.largest <= NEWTON_TOL or (self.tiny and self.rate >= self.SLOW)

    def confirmed_by(self, following: Array, gauge: HeadGauge) -> bool:
        """Tell whether the next update is as small as foreseen, which at a kink it need not be."""
        return gauge.largest(following) <= NEWTON_TOL or gauge.in_roundings(following) <= self._TINY

    def settles(self, following: Array, gauge: HeadGauge) -> bool:
        """Tell whether the iteration has come to rest, given the update that would follow."""
        return self.converged and self.confirmed_by(following, gauge)

    @property
    def fast(self) -> bool:
        """Whether the last Jacobian is good enough for another iteration."""
        return self.largest < self._NEAR if np.isnan(self.rate) else self.rate < self.FAST
