"""PETSc matrices and solvers that are checked, and freed on all ranks at the same moment."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from ..support import parallel
from ..support.errors import ConvergenceError
from ..support.types import Array

_numbers = itertools.count()


def matrix(rows: Any, columns: int, comm: MPI.Comm) -> Any:
    """Return the matrix with this rank's SciPy ``rows``; it owns ``columns`` of the columns."""
    rows = rows.tocsr()
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    parallel.checkpoint(comm)
    sizes = (rows.shape[0], None), (columns, rows.shape[1])
    result = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    result.assemble()
    return result


def direct_options(symmetric: bool) -> dict[str, Any]:
    """Return the options of a sparse direct solver: MUMPS where PETSc has it."""
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # ICNTL(13) keeps the count of negative pivots exact in parallel; ICNTL(14) is headroom.
        mumps = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 100}
        return options | {"pc_factor_mat_solver_type": "mumps"} | mumps
    return options


def factor_size(unknowns: int, symmetric: bool) -> float:
    """Estimate the bytes of a sparse direct factorisation on a 2D mesh."""
    return (40.0 if symmetric else 75.0) * unknowns * math.log2(unknowns + 1)


def collect_garbage(comm: Any) -> None:
    """Free the parallel objects that all ranks have let go of; petsc4py only sets them aside."""
    PETSc.garbage_cleanup(comm)


def solver(operator: Any, options: Mapping[str, Any]) -> Any:
    """Return a KSP that is set up with the options, and leaves none in PETSc's database."""
    collect_garbage(operator.comm)
    ksp = PETSc.KSP().create(operator.comm)
    prefix = f"dolfinx_hmr_{next(_numbers)}_"
    database = PETSc.Options(prefix)
    try:
        for key, value in options.items():
            database[key.lstrip("-")] = value
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator)
        ksp.setFromOptions()
        ksp.setUp()
    except PETSc.Error as error:
        ksp.destroy()
        raise ValueError(f"PETSc refused the petsc_options {dict(options)}: {error}") from error
    finally:
        for key in options:
            del database[key.lstrip("-")]
    return ksp


def is_positive_definite(ksp: Any) -> bool:
    """Tell whether a Cholesky solver has found positive pivots only."""
    pc = ksp.getPC()
    if pc.getFailedReason():
        return False
    factor = pc.getFactorMatrix()
    if pc.getFactorSolverType() == "mumps":
        return factor.getMumpsInfog(12) == 0
    return not any(factor.getInertia()[:2])


def solve(ksp: Any, rhs: Array, residual: float = 1e-4) -> Array:
    """Solve for this rank's part of a right-hand side; raise unless the solver converged.

    ``residual`` is the largest relative residual that a direct solver may leave.
    """
    operator = ksp.getOperators()[0]
    x, b = operator.createVecs()
    try:
        b.array[:] = rhs
        ksp.solve(b, x)
        reason = ksp.getConvergedReason()
        if reason <= 0:
            names = {
                code: name
                for name, code in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise ConvergenceError(
                f"PETSc's {ksp.getType()} solver did not converge: {names.get(reason, reason)} "
                f"after {ksp.getIterationNumber()} iterations"
            )
        if ksp.getType() == "preonly":  # it reports success whatever the preconditioner did
            size = b.norm()
            b.scale(-1)
            operator.multAdd(x, b, b)
            if not b.norm() <= residual * size:
                raise ConvergenceError(
                    f"PETSc's preonly solver with pc_type {ksp.getPC().getType()} did not "
                    f"converge: the relative residual is {b.norm() / size:.1e}. After a direct "
                    f"solver this means a matrix that is singular to working precision"
                )
        return x.array.copy()
    finally:
        x.destroy()
        b.destroy()
        operator.destroy()
