"""Tuned assembly without a 2D mesh.

On a tensor grid of quadrature points, integrating a coefficient against pairs of basis functions
is one sparse matrix from the left and one from the right. Factored data stay factored; other data
are sampled in slabs, which the ranks share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..algebra.operator import Operator
from ..algebra.two_way import Dense, Factored, TwoWay, Values, in_factors, merged, product, slabs
from ..problem.equation import Bilinear, Equation, Linear, pull_back, pull_back_linear
from ..spaces.factor import Derivatives, by_point
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..spaces.lattice import Lattice
from ..support.memory import require_memory
from ..support.types import Array

_FEW_TERMS = 24  # of a stencil; each is a pair of sparse matrices, with their fixed cost


class Accumulator:
    """A load vector, or with ``stencil`` a matrix, that is summed up grid by grid."""

    def __init__(self, lattice: Lattice, stencil: bool = False) -> None:
        self.lattice, self.stencil = lattice, stencil
        x, y = lattice.factors
        self.shape = (len(x.pattern), len(y.pattern)) if stencil else lattice.shape
        self.offsets = x.pattern.starts[lattice.offsets] if stencil else lattice.offsets
        self.start = self.offsets[lattice.comm.rank]
        self.factors: list[Factored] = []
        self.block: Array | None = None

    def use_slabs(self) -> None:
        """Prepare for slabs. All ranks do, also those that have none."""
        (x, y), reach = self.lattice.factors, self.lattice.reach
        size = 8.0 * self.shape[0] * self.shape[1] / self.lattice.comm.size
        require_memory(2 * size, f"data of high rank on {x.cells} x {y.cells} cells")
        stop = x.pattern.starts[reach] if self.stencil else reach
        self.block = np.zeros((stop - self.start, self.shape[1]))

    def add(self, grid: Grid, terms: Bilinear | Linear) -> None:
        """Add terms in reference derivatives: of a side, of the whole grid, or of an own slab."""
        own: Any = terms.items()
        by_factor: list[Any] = [
            (*zip(*(key if self.stencil else [key]), strict=True), values) for key, values in own
        ]
        if isinstance(grid, SideGrid | GaussGrid):
            for along, across, values in by_factor:
                factors = in_factors(values, grid.shape)
                left = grid.x.integrate(along, factors.left)
                self.factors.append(Factored(left, grid.y.integrate(across, factors.right)))
        elif by_factor:
            self._add_slab(grid, by_factor)

    def _add_slab(self, slab: Grid, terms: list[tuple[Derivatives, Derivatives, Values]]) -> None:
        """Integrate across, term by term, and then along, all terms in one product per cell."""
        sums: dict[Derivatives, Array] = {}
        for along, across, values in terms:
            right = slab.y.integrals(across)
            if isinstance(values, np.ndarray):
                term = right @ values.T
            else:
                factors = in_factors(values, slab.shape)
                term = (right @ factors.right) @ factors.left.T
            sums[along] = np.add(sums[along], term, out=term) if along in sums else term
        x, count = slab.x, slab.x.cells[-1] + 1 - slab.x.cells[0]
        by_cell = count, len(x) // count, -1
        weights = np.hstack([x.products(along).reshape(by_cell) for along in sums])
        integrands = [each.T.reshape(by_cell) for each in sums.values()]
        rows = (x.entries if self.stencil else x.nodes)[:: by_cell[1]] - self.start
        for cells in slabs(slice(0, count), weights.shape[2] * self.shape[1]):
            joined = np.empty((*weights[cells].shape[:2], self.shape[1]))
            np.concatenate([each[cells] for each in integrands], axis=1, out=joined)
            self._add_rows(rows[cells], weights[cells].transpose(0, 2, 1) @ joined)

    def _add_rows(self, rows: Array, values: Array) -> None:
        """Add to some rows of the block, which may repeat."""
        assert self.block is not None
        first, stop = rows.min(), rows.max() + 1
        gather = by_point(np.ones(rows.size), rows.reshape(-1, 1) - first, stop - first)
        self.block[first:stop] += gather @ values.reshape(rows.size, -1)

    def factored(self, more: Iterable[Factored] = ()) -> Factored:
        """Return the sum of the terms that are not from slabs, and of some more."""
        parts = [*more, *self.factors]
        return merged(Factored.join(parts)) if parts else Factored.constant(0, self.shape)

    def result(self, start: TwoWay | None = None) -> TwoWay:
        """Return the sum, added to another."""
        factored = self.factored([start] if isinstance(start, Factored) else [])
        if self.block is None and self.stencil and _outgrows(factored):
            self.use_slabs()
        if self.block is None:
            return start + factored if isinstance(start, Dense) else factored
        dense = Dense.accumulate(self.block, self.offsets, self.lattice.comm)
        if isinstance(start, Dense):
            np.add(dense.block, start.block, out=dense.block)
        left = factored.left[dense.owned]
        for rows in slabs(slice(0, len(left) if factored.rank else 0), self.shape[1]):
            dense.block[rows] += left[rows] @ factored.right.T
        return dense


def _outgrows(stencil: Factored) -> bool:
    """Tell whether there are so many terms that the factors are larger than the array."""
    height, width = stencil.shape
    return stencil.rank > max(_FEW_TERMS, height * width / (height + width))


def _assemble(
    grid: GaussGrid,
    terms: Callable[[Grid], Bilinear | Linear],
    sides: Iterable[SideGrid],
    stencil: bool,
) -> Accumulator:
    accumulator = Accumulator(grid.lattice, stencil)
    whole, parts = grid.visit(terms)
    if not whole:
        accumulator.use_slabs()
    for part, values in parts:
        accumulator.add(part, values)
    for side in sides:
        accumulator.add(side, terms(side))
    return accumulator


def assemble_load(
    grid: GaussGrid, terms: Callable[[Grid], Linear], sides: Iterable[SideGrid] = ()
) -> TwoWay:
    """Assemble a linear form, given in physical derivatives, on all nodes."""
    return _assemble(grid, lambda part: pull_back_linear(part, terms(part)), sides, False).result()


def assemble_on_sides(
    lattice: Lattice,
    terms: Callable[[SideGrid], Bilinear | Linear],
    sides: Iterable[SideGrid],
    stencil: bool = False,
) -> Factored:
    """Assemble a form that has no derivatives over some sides alone: a load, or a ``stencil``."""
    accumulator = Accumulator(lattice, stencil)
    for side in sides:
        values: Any = {key: product(v, side.measure) for key, v in terms(side).items()}
        accumulator.add(side, values)
    return accumulator.factored()


def assemble_operator(
    equation: Equation,
    grid: GaussGrid,
    terms: Callable[[Grid], Bilinear],
    symmetric: bool,
    start: Operator | None = None,
) -> Operator:
    """Assemble a bilinear form, given in physical derivatives, with the equation's sides.

    It is added to the matrix ``start``.
    """
    lattice = equation.lattice
    summed = _assemble(grid, lambda part: pull_back(part, terms(part)), equation.sides(), True)
    stencil = summed.result(None if start is None else start.stencil)
    patterns = lattice.x.pattern, lattice.y.pattern
    return Operator(stencil, patterns, equation.free, symmetric, lattice.offsets, lattice.comm)
