"""Tuned assembly without a 2D mesh.

On a tensor grid of quadrature points, integrating a coefficient against pairs of basis functions
is one sparse matrix from the left and one from the right. Factored data stay factored; other data
are sampled in slabs, which the ranks share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from ..algebra.operator import Operator
from ..algebra.two_way import Dense, Factored, TwoWay, Values, in_factors, merged, product
from ..problem.equation import Bilinear, Equation, Linear, pull_back, pull_back_linear
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..spaces.lattice import Lattice
from ..support.memory import require_memory
from ..support.types import Array, Sparse


class Accumulator:
    """A load vector, or with ``stencil`` a matrix, that is summed up grid by grid."""

    def __init__(self, lattice: Lattice, stencil: bool = False) -> None:
        self.lattice, self.stencil = lattice, stencil
        x, y = lattice.factors
        self.shape = (len(x.pattern), len(y.pattern)) if stencil else lattice.shape
        ends = np.append(lattice.offsets, lattice.reach)
        ends = x.pattern.starts[ends] if stencil else ends
        self.offsets, self.start, self.stop = ends[:-1], ends[lattice.comm.rank], ends[-1]
        self.factors = [Factored.constant(0, self.shape)]
        self.block: Array | None = None

    def use_slabs(self) -> None:
        """Prepare for slabs. All ranks do, also those that have none."""
        x, y = self.lattice.factors
        size = 8.0 * self.shape[0] * self.shape[1] / self.lattice.comm.size
        require_memory(2 * size, f"data of high rank on {x.cells} x {y.cells} cells")
        self.block = np.zeros((self.stop - self.start, self.shape[1]))

    def add(self, grid: Grid, terms: Bilinear | Linear) -> None:
        """Add terms in reference derivatives: of a side, of the whole grid, or of an own slab."""
        shared = isinstance(grid, SideGrid | GaussGrid)
        key: Any
        for key, values in terms.items():
            if self.stencil:
                left, right = (
                    rule.pairs(key[0][d], key[1][d]) for d, rule in enumerate(grid.rules)
                )
            else:
                left, right = grid.x.tests(key[0]), grid.y.tests(key[1])
            if shared:
                factors = in_factors(values, grid.shape)
                self.factors.append(Factored(left @ factors.left, right @ factors.right))
            else:
                self._add_slab(left, values, right)

    def _add_slab(self, left: Sparse, values: Values, right: Sparse) -> None:
        assert self.block is not None
        first, last = left.indices.min(), left.indices.max()
        left = scipy.sparse.csc_array((left.data, left.indices - first, left.indptr))
        target = self.block[first - self.start : last + 1 - self.start]
        if isinstance(values, np.ndarray):
            target += (right @ (left @ values).T).T
        else:
            factors = in_factors(values, (left.shape[1], right.shape[1]))
            target += (left @ factors.left) @ (right @ factors.right).T

    def result(self) -> TwoWay:
        """Return the sum."""
        factored = merged(Factored.join(self.factors))
        if self.block is None:
            return factored
        dense = Dense.accumulate(self.block, self.offsets, self.lattice.comm)
        return dense + factored if factored.rank else dense


def _assemble(
    grid: GaussGrid,
    terms: Callable[[Grid], Bilinear | Linear],
    sides: Iterable[SideGrid],
    stencil: bool,
) -> TwoWay:
    accumulator = Accumulator(grid.lattice, stencil)
    whole, parts = grid.visit(terms)
    if not whole:
        accumulator.use_slabs()
    for part, values in parts:
        accumulator.add(part, values)
    for side in sides:
        accumulator.add(side, terms(side))
    return accumulator.result()


def assemble_load(
    grid: GaussGrid, terms: Callable[[Grid], Linear], sides: Iterable[SideGrid] = ()
) -> TwoWay:
    """Assemble a linear form, given in physical derivatives, on all nodes."""
    return _assemble(grid, lambda part: pull_back_linear(part, terms(part)), sides, False)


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
    return merged(Factored.join(accumulator.factors))


def assemble_operator(
    equation: Equation, grid: GaussGrid, terms: Callable[[Grid], Bilinear], symmetric: bool
) -> Operator:
    """Assemble a bilinear form, given in physical derivatives, with the equation's sides."""
    lattice = equation.lattice
    stencil = _assemble(grid, lambda part: pull_back(part, terms(part)), equation.sides(), True)
    patterns = lattice.x.pattern, lattice.y.pattern
    return Operator(stencil, patterns, equation.free, symmetric, lattice.offsets, lattice.comm)
