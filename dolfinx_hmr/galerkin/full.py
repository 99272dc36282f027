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
from .forms import weak_form

_BYTES_PER_ENTRY = 60.0  # of the matrix, with its projection and the scaled copy of that


@contextmanager
def galerkin_system(equation: Equation, basis: Array | Sparse) -> Iterator[tuple[PETSc.Mat, Array]]:
    """Assemble the UFL forms, and project them on the free axial nodes times a transverse basis.

    ``basis`` holds nodal values in its columns. Yields the PETSc matrix, numbered with the
    transverse index fastest, and this rank's part of the right-hand side.
    """
    lattice = equation.lattice
    mesh = mesh_of(lattice)
    forms = weak_form(equation)
    blend = mesh.function(equation.lifting.blend)
    parallel.checkpoint(lattice.comm)
    a, load = fem.form(list(forms))
    with ExitStack() as stack:
        temporary = partial(petsc.own, stack)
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
        yield projected, rhs.array.copy()


def solve_galerkin(
    equation: Equation, basis: Array | Sparse, options: Options | None = None
) -> Array:
    """Return the axial coefficients of a basis on all ranks, shape (axial nodes, modes).

    The solver is direct, unless ``options`` name a ``ksp_type`` or a ``pc_type``.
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
    with galerkin_system(equation, basis) as (matrix, rhs):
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
    basis = scipy.sparse.identity(equation.lattice.y.size, format="csc")[:, equation.free[1]]
    return (basis @ solve_galerkin(equation, basis, options).T).T
