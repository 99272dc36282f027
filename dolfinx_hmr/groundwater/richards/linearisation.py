"""The residual and the Jacobian of a step on the lattice, assembled without a 2D mesh."""

from __future__ import annotations

from functools import cached_property

from ...support.types import Array
from .assembly import Assembly
from .flow import Flow
from .implicit_step import ImplicitStep
from .jacobian import Jacobian
from .sites import Water


class Linearisation:
    """A step at one nodal head. Newton's correction d solves ``jacobian d = deficit``.

    Attributes:
        cautious: Whether the Jacobian is that of :meth:`Flow.drifts` for a distant solution.
    """

    def __init__(
        self, assembly: Assembly, step: ImplicitStep, head: Array, cautious: bool = False
    ) -> None:
        self.assembly, self.step, self.head, self.medium = assembly, step, head, step.medium
        self.cautious = cautious

    def at(self, head: Array, cautious: bool = False) -> Linearisation:
        """Return the same step at another head."""
        return Linearisation(self.assembly, self.step, head, cautious)

    @cached_property
    def water(self) -> Water:
        """The water at this rank's sites."""
        return self.medium.own.water(self.head)

    @cached_property
    def darcy(self) -> Flow:
        """The flow around this rank's nodes."""
        return Flow(self.assembly.sites, self.assembly.families, self.head, self.step.forcing)

    def _stored(self, density: Array) -> Array:
        """Integrate a density over this rank's nodes, and divide by the length of the step."""
        own = self.medium.own
        return self.step.rate * own.join(own.volumes * density)

    def gain(self, before: Water) -> Array:
        """Return the rate at which this rank's nodes store water, if they had this ``before``."""
        return self._stored(self.water - before)

    @cached_property
    def water_slopes(self) -> Array:
        """The derivative of the :attr:`water`."""
        return self.medium.capacity(self.medium.own, self.head, self.water)

    @cached_property
    def capacity(self) -> Array:
        """The derivative of the :meth:`gain`."""
        return self._stored(self.water_slopes)

    @cached_property
    def deficit(self) -> Array:
        """Minus the residual: the water that this rank's nodes receive and do not store."""
        step, medium = self.step, self.medium
        received = step.forcing.inflow(self.head)[medium.owned]
        received -= self.gain(step.water[medium.own.rows])
        received -= self.assembly.outflow(self.darcy)
        return received

    @cached_property
    def flow(self) -> Jacobian:
        """The derivative of the flow between the nodes."""
        return Jacobian(self.medium.lattice, self.assembly.diagonals(self.darcy, self.cautious))

    @cached_property
    def jacobian(self) -> Jacobian:
        """The derivative of the residual."""
        return self.flow.plus(self._resistance + self.capacity)

    @cached_property
    def _resistance(self) -> Array:
        return self.step.forcing.resistance(self.head)[self.medium.owned]

    def jacobian_with(self, boundary_head: Array, capacity: Array) -> Jacobian:
        """Return it with another capacity, and with the conditions linearised at their own head."""
        resistance = self.step.forcing.resistance(boundary_head)[self.medium.owned]
        if capacity is self.capacity and (resistance == self._resistance).all():
            return self.jacobian  # whose fibres may be factorised
        return self.flow.plus(resistance + capacity)
