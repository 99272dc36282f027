"""Galerkin solves through UFL and PETSc: in the full space, or in the span of some modes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from ..algebra import petsc
from ..problem.equation import Equation
from ..spaces.mesh import mesh_of
from ..support import parallel
from ..support.memory import require_memory
from ..support.types import Array, Options, Sparse
from .beyond_forms import add_robin_parts, nodal_load, pin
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
        add_robin_parts(equation, matrix)
        rhs = pin(equation, matrix, rhs, weights)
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
    blend, beyond = mesh.function(equation.lifting.blend), nodal_load(equation)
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
