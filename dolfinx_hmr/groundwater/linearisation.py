"""The residual and the Jacobian of a step on the lattice, assembled without a 2D mesh."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..algebra.operator import Operator
from ..algebra.planes import Dense, Plane, product, slabs
from ..galerkin.assembly import Accumulator
from ..problem.equation import Bilinear, Linear, pull_back, pull_back_linear
from ..spaces.grid import Grid
from ..support import parallel
from ..support.types import DX, DY, VALUE, Array
from .implicit_step import ImplicitStep
from .medium import Medium, conductivity, storage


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
    """A step at one nodal head. Newton's correction d solves ``jacobian d = deficit``."""

    def __init__(self, assembler: Assembler, step: ImplicitStep, head: Array) -> None:
        self.assembler, self.step, self.head = assembler, step, head
        medium, self._head = assembler.medium, head[assembler.rows]
        self._water = medium.evaluate(storage, self._head)
        self._k = medium.evaluate(conductivity, self._head)
        total = Dense.whole(head + medium.elevation)
        self._gradients = [
            {d: grid.derivative(total, d) for d in (DX, DY)} for grid, _ in assembler.slabs
        ]

    def _lumped(self, density: Array) -> Array:
        """Integrate a density on the assembler's rows over this rank's nodes."""
        medium = self.assembler.medium
        volumes = medium.volumes[medium.owned]
        return medium.join(volumes * density[: len(volumes)])

    @cached_property
    def deficit(self) -> Dense:
        """Minus the residual: the water that each node receives and does not store."""
        assembler, step = self.assembler, self.step
        accumulator = assembler.accumulator()
        for (grid, index), gradient in zip(assembler.slabs, self._gradients, strict=True):
            k = -self._k[index]
            flux: Linear = {d: product(k, values) for d, values in gradient.items()}
            accumulator.add(grid, pull_back_linear(grid, flux))
        deficit = _dense(accumulator.result())
        gain = step.rate * self._lumped(self._water - step.water[assembler.rows])
        deficit.block[:] += step.forcing.inflow(self.head)[assembler.medium.owned] - gain
        return deficit

    @cached_property
    def _interior(self) -> tuple[Dense, Array]:
        """The stencil of the flux's derivative, and the diagonal that the storage adds to it."""
        assembler, step, medium = self.assembler, self.step, self.assembler.medium
        accumulator = assembler.accumulator(stencil=True)
        slopes = medium.slope(conductivity, self._head, self._k)
        for (grid, index), gradient in zip(assembler.slabs, self._gradients, strict=True):
            k, slope = self._k[index], slopes[index]
            terms: Bilinear = {(d, d): k for d in gradient}
            terms |= {(d, VALUE): product(slope, values) for d, values in gradient.items()}
            accumulator.add(grid, pull_back(grid, terms))
        capacity = self._lumped(medium.slope(storage, self._head, self._water))
        return _dense(accumulator.result()), step.rate * capacity

    def jacobian(self, boundary_head: Array) -> Operator:
        """Return the residual's derivative, with the conditions linearised at their own head."""
        (stencil, capacity), medium = self._interior, self.assembler.medium
        x, y = patterns = medium.lattice.x.pattern, medium.lattice.y.pattern
        i, j = np.r_[medium.owned], np.arange(y.size)
        stencil = replace(stencil, block=stencil.block.copy())
        diagonal = np.ix_(x.index(i, i) - stencil.owned.start, y.index(j, j))
        resistance = self.step.forcing.resistance(boundary_head)[medium.owned]
        stencil.block[diagonal] += capacity + resistance
        free = slice(0, x.size), slice(0, y.size)
        return Operator(stencil, patterns, free, False, medium.lattice.offsets, stencil.comm)


def _dense(plane: Plane) -> Dense:
    assert isinstance(plane, Dense)
    return plane
