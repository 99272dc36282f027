"""The residual and the Jacobian of a step on the lattice, assembled without a 2D mesh."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from ...algebra.operator import Operator
from ...algebra.two_way import Dense, TwoWay, product
from ...galerkin.assembly import Accumulator
from ...problem.equation import Bilinear, Linear, pull_back, pull_back_linear
from ...spaces.grid import Grid
from ...support.types import DX, DY, VALUE, Array
from .implicit_step import ImplicitStep
from .medium import Water, conductivity


class Linearisation:
    """A step at one nodal head. Newton's correction d solves ``jacobian d = deficit``."""

    def __init__(self, step: ImplicitStep, head: Array) -> None:
        self.step, self.head, self.medium = step, head, step.medium

    @cached_property
    def water(self) -> Water:
        """The water at this rank's nodes."""
        return self.medium.water(self.head[self.medium.owned])

    @cached_property
    def _k(self) -> Array:
        return self.medium.evaluate(conductivity, self.head[self.medium.touched])

    @cached_property
    def _slabs(self) -> list[tuple[Grid, tuple[Array, ...], Linear]]:
        """The medium's slabs, each with the gradient of the total head."""
        total = Dense.whole(self.medium.potential(self.head))
        return [
            (grid, index, {d: grid.derivative(total, d) for d in (DX, DY)})
            for grid, index in self.medium.slabs
        ]

    def _stored(self, density: Array) -> Array:
        """Integrate a density over this rank's nodes, and divide by the length of the step."""
        medium = self.medium
        return self.step.rate * medium.join(medium.volumes[medium.owned] * density)

    def gain(self, before: Water) -> Array:
        """Return the rate at which this rank's nodes store water, if they had this ``before``."""
        return self._stored(self.water - before)

    @cached_property
    def capacity(self) -> Array:
        """The derivative of the :meth:`gain`."""
        return self._stored(self.medium.capacity(self.head[self.medium.owned], self.water))

    @cached_property
    def deficit(self) -> Dense:
        """Minus the residual: the water that each node receives and does not store."""
        step, accumulator = self.step, Accumulator(self.medium.lattice)
        accumulator.use_slabs()
        for grid, index, gradient in self._slabs:
            k = -self._k[index]
            flux: Linear = {d: product(k, values) for d, values in gradient.items()}
            accumulator.add(grid, pull_back_linear(grid, flux))
        deficit, owned = _dense(accumulator.result()), self.medium.owned
        deficit.block[:] += step.forcing.inflow(self.head)[owned] - self.gain(step.water[owned])
        return deficit

    @cached_property
    def flow(self) -> Operator:
        """The derivative of the flow between the nodes."""
        medium, lattice = self.medium, self.medium.lattice
        accumulator = Accumulator(lattice, stencil=True)
        accumulator.use_slabs()
        slopes = medium.slope(conductivity, self.head[medium.touched], self._k)
        for grid, index, gradient in self._slabs:
            k, slope = self._k[index], slopes[index]
            terms: Bilinear = {(d, d): k for d in gradient}
            terms |= {(d, VALUE): product(slope, values) for d, values in gradient.items()}
            accumulator.add(grid, pull_back(grid, terms))
        (x, y), stencil, free = lattice.axes, accumulator.result(), (slice(None), slice(None))
        return Operator(stencil, (x.pattern, y.pattern), free, False, lattice.offsets, lattice.comm)

    def jacobian(self, boundary_head: Array, capacity: Array | None = None) -> Operator:
        """Return the residual's derivative, with the conditions linearised at their own head."""
        capacity = self.capacity if capacity is None else capacity
        resistance = self.step.forcing.resistance(boundary_head)[self.medium.owned]
        stencil = _dense(self.flow.stencil)
        block = stencil.block.copy()
        block[self.flow.diagonal_index] += resistance + capacity
        return replace(self.flow, stencil=replace(stencil, block=block))


def _dense(array: TwoWay) -> Dense:
    assert isinstance(array, Dense)
    return array
