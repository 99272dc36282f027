"""Galerkin solves through UFL and PETSc: in the full space, or in the span of some modes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from ..algebra import petsc
from ..algebra.operator import Operator
from ..algebra.two_way import Dense, Factored, in_factors
from ..problem.equation import Equation
from ..spaces.mesh import mesh_of
from ..support import parallel
from ..support.memory import require_memory
from ..support.types import Array, Options, Sparse
from .assembly import assemble_on_sides
from .forms import weak_form

_BYTES_PER_ENTRY = 60.0  # of the matrix, with its projection and the scaled copy of that


@contextmanager
def galerkin_system(
    equation: Equation, basis: Array | Sparse, weights: Array | None = None
) -> Iterator[tuple[PETSc.Mat, Array]]:
    """Assemble the UFL forms, and project them on the free axial nodes times a transverse basis.

    ``basis`` holds nodal values in its columns. Yields the PETSc matrix, numbered with the
    transverse index fastest, and this rank's part of the right-hand side. Pinned nodes are cut
    loose with these ``weights``, which do not matter if the basis is complete.
    """
    with ExitStack() as stack:
        if not equation.shared:
            yield _projected(equation, basis, stack)
            return
        lattice = equation.lattice
        matrix, rhs = _projected(equation, _all_nodes(equation), stack)
        _add_robin_parts(equation, matrix)
        rhs = _pin(equation, matrix, rhs, weights)
        across = scipy.sparse.csr_array(basis)[equation.free[1]]
        lines = scipy.sparse.identity(len(lattice.x.nodes[equation.free[0]]), format="csr")
        lines = lines[parallel.share(lines.shape[0], lattice.comm)]
        rows, columns = scipy.sparse.kron(lines, across), lines.shape[0] * across.shape[1]
        embedding = petsc.own(stack, petsc.matrix(rows, columns, lattice.comm))
        projected = petsc.own(stack, matrix.ptap(embedding))
        matrix.destroy()
        yield projected, (rhs.reshape(-1, across.shape[0]) @ across).ravel()


def _projected(
    equation: Equation, basis: Array | Sparse, stack: ExitStack
) -> tuple[PETSc.Mat, Array]:
    """Return the matrix of the UFL form, which lives as long as the stack, and the whole load."""
    lattice, temporary = equation.lattice, partial(petsc.own, stack)
    mesh = mesh_of(lattice)
    forms = weak_form(equation)
    blend, beyond = mesh.function(equation.lifting.blend), _load_beyond_forms(equation)
    parallel.checkpoint(lattice.comm)
    a, load = fem.form(list(forms))
    with mesh.at_origin():
        matrix, vector = temporary(assemble_matrix(a)), temporary(assemble_vector(load))
    matrix.assemble()
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    lifted = temporary(matrix.createVecRight())
    lifted.array[:] = -blend.x.array[: lifted.local_size]
    matrix.multAdd(lifted, vector, vector)

    free = scipy.sparse.identity(lattice.x.size, format="csc")[:, equation.free[0]]
    embedding = temporary(mesh.embedding(free, basis))
    projected, rhs = temporary(matrix.ptap(embedding)), temporary(embedding.createVecRight())
    embedding.multTranspose(vector, rhs)
    matrix.destroy()
    along = beyond.left[equation.free[0]][parallel.share(free.shape[1], lattice.comm)]
    return projected, rhs.array + (along @ (basis.T @ beyond.right).T).ravel()


def _all_nodes(equation: Equation) -> Sparse:
    return scipy.sparse.identity(equation.lattice.y.size, format="csc")[:, equation.free[1]]


def _robin_parts(equation: Equation) -> Operator:
    """Return the matrix of the shared sides, whose rows the ranks share as they do the unknowns."""
    lattice, sides = equation.lattice, map(equation.side, equation.shared)
    stencil = assemble_on_sides(lattice, equation.energy, sides, stencil=True)
    free = np.append(np.arange(lattice.x.size)[equation.free[0]], lattice.x.size)
    offsets = free[parallel.offsets(len(free) - 1, lattice.comm)]
    patterns = lattice.x.pattern, lattice.y.pattern
    return Operator(stencil, patterns, equation.free, True, offsets, lattice.comm)


def _load_beyond_forms(equation: Equation) -> Factored:
    """Return the nodal load of the point sources and the shared sides."""
    load = assemble_on_sides(equation.lattice, equation.load, map(equation.side, equation.shared))
    if points := equation.point_loads():
        load += points.load
    if equation.shared:
        alone = replace(
            _robin_parts(equation), offsets=np.array([0, len(load.left)]), comm=MPI.COMM_SELF
        )
        lifted = alone.apply(equation.lifting.blend)
        load -= in_factors(lifted.block, load.shape) if isinstance(lifted, Dense) else lifted
    return load


def _add_robin_parts(equation: Equation, matrix: PETSc.Mat) -> None:
    robin = _robin_parts(equation)
    if isinstance(robin.stencil, Factored) and robin.stencil.rank:
        rows = robin.owned_rows()
        rows.eliminate_zeros()
        with ExitStack() as stack:
            matrix.axpy(1.0, petsc.own(stack, petsc.matrix(rows, rows.shape[0], robin.comm)))


def _pin(equation: Equation, matrix: PETSc.Mat, rhs: Array, weights: Array | None) -> Array:
    """Cut the pinned nodes loose in the matrix on the free nodes, and return the new load."""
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


def solve_galerkin(
    equation: Equation,
    basis: Array | Sparse,
    options: Options | None = None,
    weights: Array | None = None,
) -> Array:
    """Return the axial coefficients of a basis on all ranks, shape (axial nodes, modes).

    The solver is direct, unless ``options`` name a ``ksp_type`` or a ``pc_type``. ``weights`` are
    those of :func:`galerkin_system`.
    """
    lattice, free = equation.lattice, equation.free[0]
    if not lattice.x.nodes[free].size or basis.shape[1] == 0:
        return np.zeros((lattice.x.size, basis.shape[1]))
    options = {key.lstrip("-"): value for key, value in (options or {}).items()}
    direct = not {"ksp_type", "pc_type"} & set(options)
    nodes = lattice.x.size * lattice.y.size
    what = f"a full solve on {lattice.x.cells} x {lattice.y.cells} cells"
    if direct:
        petsc.require_direct_solver(lattice.comm, f"{what} with no pc_type in petsc_options")
    factor = petsc.factor_size(nodes, equation.symmetric) if direct else 0
    entries = nodes * (max(lattice.x.degree, lattice.y.degree) + 2) ** 2
    require_memory((factor + _BYTES_PER_ENTRY * entries) / lattice.comm.size, what, lattice.comm)
    defaults = petsc.direct_options(equation.symmetric) if direct else {}
    with galerkin_system(equation, basis, weights) as (matrix, rhs):
        ksp = petsc.solver(matrix, defaults | options)
        matrix.destroy()
        try:
            local = petsc.solve(ksp, rhs)
        finally:
            ksp.destroy()
    coefficients = np.zeros((lattice.x.size, basis.shape[1]))
    coefficients[free] = parallel.stack(lattice.comm, local.reshape(-1, basis.shape[1]))
    return coefficients


def solve_full(equation: Equation, options: Options | None = None) -> Array:
    """Return the nodal values of p in the full space, on all ranks."""
    basis, pins = _all_nodes(equation), equation.lifting.pins
    nodal = (basis @ solve_galerkin(equation, basis, options).T).T
    nodal[pins.nodes] = pins.values
    return nodal
