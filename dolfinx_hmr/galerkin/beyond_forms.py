"""What the UFL forms cannot say: point sources, terms that end inside a facet, and pinned nodes.

The matrices here are PETSc's on the free nodes, numbered with the transverse index fastest.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..algebra import petsc
from ..algebra.operator import Operator
from ..algebra.two_way import Factored, product
from ..problem.equation import Equation, Linear, collect
from ..spaces.grid import SideGrid
from ..support import parallel
from ..support.types import VALUE, Array
from .assembly import assemble_on_sides


def nodal_load(equation: Equation) -> Factored:
    """Return the load of the point sources and of the shared sides, the blend's part included."""

    def terms(side: SideGrid) -> Linear:
        alpha = side.sample(equation.flux[side.side][0])
        lifted = product(-1.0, alpha, side.derivative(equation.lifting.blend))
        return collect([*equation.load(side).items(), (VALUE, lifted)])

    load = assemble_on_sides(equation.lattice, terms, map(equation.side, equation.shared))
    return load + points.load if (points := equation.point_loads()) else load


def add_robin_parts(equation: Equation, matrix: PETSc.Mat) -> None:
    """Add the terms of the shared sides to a matrix."""
    lattice, sides = equation.lattice, map(equation.side, equation.shared)
    stencil = assemble_on_sides(lattice, equation.energy, sides, stencil=True)
    if not stencil.rank:
        return
    free = np.append(np.arange(lattice.x.size)[equation.free[0]], lattice.x.size)
    offsets = free[parallel.offsets(len(free) - 1, lattice.comm)]  # as the matrix has its rows
    patterns = lattice.x.pattern, lattice.y.pattern
    rows = Operator(stencil, patterns, equation.free, True, offsets, lattice.comm).owned_rows()
    rows.eliminate_zeros()
    with ExitStack() as stack:
        matrix.axpy(1.0, petsc.own(stack, petsc.matrix(rows, rows.shape[0], lattice.comm)))


def pin(equation: Equation, matrix: PETSc.Mat, rhs: Array, weights: Array | None) -> Array:
    """Cut the pinned nodes loose in a matrix, and return the new load. See ``algebra/pins.py``."""
    lattice, pins = equation.lattice, equation.lifting.pins
    x, y = (np.arange(size)[free] for size, free in zip(lattice.shape, equation.free, strict=True))
    rows = np.searchsorted(x, pins.nodes[0]) * len(y) + np.searchsorted(y, pins.nodes[1])
    start, stop = matrix.getOwnershipRange()
    own = (rows >= start) & (rows < stop)
    rows, values = rows[own] - start, pins.values[own]
    with ExitStack() as stack:
        given, result = (petsc.own(stack, vector) for vector in matrix.createVecs())
        given.array[:] = 0
        given.array[rows] = values
        matrix.mult(given, result)
        rhs = rhs - result.array
        matrix.getDiagonal(result)
        typical = result.norm(PETSc.NormType.NORM_1) / result.size
        sizes = np.abs(result.array[rows]) if weights is None else weights[own]
        sizes = np.where(sizes > 0, sizes, typical or 1.0)
        given.array[:] = 1
        given.array[rows] = 0
        matrix.diagonalScale(given, given)
        result.array[rows], rhs[rows] = sizes, sizes * values
        matrix.setDiagonal(result)
    return rhs
