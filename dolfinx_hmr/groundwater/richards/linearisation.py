"""The residual and the Jacobian of a step on the lattice, assembled without a 2D mesh."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...algebra.operator import Operator
from ...algebra.two_way import Dense, TwoWay, product, slabs
from ...galerkin.assembly import Accumulator
from ...problem.equation import Bilinear, Linear, pull_back, pull_back_linear
from ...spaces.grid import Grid
from ...support import parallel
from ...support.types import DX, DY, VALUE, Array
from .implicit_step import ImplicitStep
from .medium import Medium, Water, conductivity


class Assembler:
    """This rank's slabs of the quadrature points.

    Attributes:
        rows: The axial nodes of this rank's cells.
        slabs: The grids, each with the index of its points in an array of (rows, sites).
    """

    def __init__(self, medium: Medium) -> None:
        self.medium, lattice, (x, y) = medium, medium.lattice, medium.rules
        cells, count = parallel.share(lattice.x.cells, lattice.comm), lattice.x.degree + 1
        self.rows = slice(medium.owned.start, min(medium.owned.stop + 1, lattice.x.size))
        self.slabs = []
        for part in slabs(cells, count * len(y)):
            points = slice(part.start * count, part.stop * count)
            index = np.ix_(medium.rows[points] - self.rows.start, medium.sites)
            self.slabs.append((Grid(lattice, x[points], y), index))

    def accumulator(self, stencil: bool = False) -> Accumulator:
        """Return an empty sum that takes the slabs."""
        accumulator = Accumulator(self.medium.lattice, stencil)
        accumulator.use_slabs()
        return accumulator


class Linearisation:
    """A step at one nodal head. Newton's correction d solves ``jacobian d = deficit``.

    Attributes:
        water: The water at this rank's nodes.
    """

    def __init__(self, assembler: Assembler, step: ImplicitStep, head: Array) -> None:
        self.assembler, self.step, self.head = assembler, step, head
        self.medium = medium = assembler.medium
        self.water = medium.water(head[medium.owned])

    @cached_property
    def _k(self) -> Array:
        return self.medium.evaluate(conductivity, self.head[self.assembler.rows])

    @cached_property
    def _gradients(self) -> list[Linear]:
        total, slabs = Dense.whole(self.medium.potential(self.head)), self.assembler.slabs
        return [{d: grid.derivative(total, d) for d in (DX, DY)} for grid, _ in slabs]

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
        assembler, step = self.assembler, self.step
        accumulator = assembler.accumulator()
        for (grid, index), gradient in zip(assembler.slabs, self._gradients, strict=True):
            k = -self._k[index]
            flux: Linear = {d: product(k, values) for d, values in gradient.items()}
            accumulator.add(grid, pull_back_linear(grid, flux))
        deficit, owned = _dense(accumulator.result()), self.medium.owned
        deficit.block[:] += step.forcing.inflow(self.head)[owned] - self.gain(step.water[owned])
        return deficit

    @cached_property
    def flow(self) -> Operator:
        """The derivative of the flow between the nodes."""
        assembler, lattice = self.assembler, self.medium.lattice
        accumulator = assembler.accumulator(stencil=True)
        slopes = self.medium.slope(conductivity, self.head[assembler.rows], self._k)
        for (grid, index), gradient in zip(assembler.slabs, self._gradients, strict=True):
            k, slope = self._k[index], slopes[index]
            terms: Bilinear = {(d, d): k for d in gradient}
            terms |= {(d, VALUE): product(slope, values) for d, values in gradient.items()}
            accumulator.add(grid, pull_back(grid, terms))
        (x, y), stencil = lattice.axes, accumulator.result()
        free = slice(0, x.size), slice(0, y.size)
        return Operator(stencil, (x.pattern, y.pattern), free, False, lattice.offsets, lattice.comm)

    def jacobian(self, boundary_head: Array, capacity: Array | None = None) -> Operator:
        """Return the residual's derivative, with the conditions linearised at their own head."""
        (x, y), stencil, owned = self.flow.patterns, _dense(self.flow.stencil), self.medium.owned
        i, j = np.r_[owned], np.arange(y.size)
        stencil = replace(stencil, block=stencil.block.copy())
        diagonal = np.ix_(x.index(i, i) - stencil.owned.start, y.index(j, j))
        resistance = self.step.forcing.resistance(boundary_head)[owned]
        stencil.block[diagonal] += resistance + (self.capacity if capacity is None else capacity)
        return replace(self.flow, stencil=stencil)


def _dense(array: TwoWay) -> Dense:
    assert isinstance(array, Dense)
    return array
