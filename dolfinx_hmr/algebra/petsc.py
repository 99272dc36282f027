"""PETSc matrices, and solvers that work in any units and whose results are checked."""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support import parallel
from ..support.errors import ConvergenceError, TooLargeError, naming_exhaustion
from ..support.memory import address_room, memory_limit
from ..support.types import Array, Options, Sparse
from .petsc_failures import factorisation_failure, set_up_failure
from .refinement import checked_solve

_RTOL = 1e-10
"""The tolerance of a solver whose options give none."""

_DIVTOL = 1e10
"""The growth of a residual that counts as divergence. CG's can grow by the condition's root."""

_BLAS_BUFFER = 135e6
"""The bytes of address space that OpenBLAS maps at its first use."""

Object = TypeVar("Object", bound=PETSc.Object)
_numbers = itertools.count()
_lasting_comms = [MPI.COMM_SELF, MPI.COMM_WORLD]


class _Scaling(NamedTuple):
    """A solver's matrix is the given one times ``2**exponent``; ``rows`` are its rows' 1-norms."""

    exponent: int
    rows: Array


def own(stack: ExitStack, item: Object) -> Object:
    """Return an object of PETSc, which is destroyed when the stack closes."""
    stack.callback(item.destroy)
    return item


@contextmanager
def options_held(prefix: str, options: Options) -> Iterator[None]:
    """Put options into PETSc's database for a while."""
    database = PETSc.Options(prefix)
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            del database[key]


def matrix(rows: Sparse, columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix with this rank's SciPy ``rows``; it owns ``columns`` of the columns."""
    rows = rows.tocsr()
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    parallel.checkpoint(comm)
    sizes = (rows.shape[0], None), (columns, rows.shape[1])
    result = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    result.assemble()
    return result


def has_package(name: str) -> bool:
    """Tell whether PETSc was built with an external package."""
    return PETSc.Sys.hasExternalPackage(name)


def direct_options(symmetric: bool) -> dict[str, str | int]:
    """Return the options of a sparse direct solver: MUMPS, SuperLU_DIST or PETSc's own."""
    options: dict[str, str | int]
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if has_package("mumps"):
        # ICNTL(13) keeps the count of negative pivots exact in parallel; ICNTL(14) is headroom.
        mumps = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 100}
        return options | {"pc_factor_mat_solver_type": "mumps"} | mumps
    if has_package("superlu_dist") and MPI.COMM_WORLD.size > 1:
        # Its pivots tell the inertia only if it leaves the rows in their places.
        in_place = {"mat_superlu_dist_rowperm": "NOROWPERM"} if symmetric else {}
        return options | {"pc_factor_mat_solver_type": "superlu_dist"} | in_place
    return options | {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}


def has_direct_solver(comm: MPI.Comm) -> bool:
    """Tell whether :func:`direct_options` serve on these ranks: PETSc's own solver is serial."""
    package = direct_options(symmetric=True).get("pc_factor_mat_solver_type", "petsc")
    return comm.size == 1 or package != "petsc"


def require_direct_solver(comm: MPI.Comm, what: str) -> None:
    """Refuse ``what`` unless there is a direct solver for these ranks. Guard memory after it."""
    if not has_direct_solver(comm):
        raise ValueError(
            f"{what} needs a parallel direct solver on {comm.size} ranks, but this PETSc is built "
            f"without MUMPS and without SuperLU_DIST. Run on one rank, or use a PETSc with MUMPS"
        )
    _wake_blas()


@functools.cache
def _wake_blas() -> None:
    """Let PETSc's BLAS take its work space now: OpenBLAS ends the process if none is left."""
    if address_room() < _BLAS_BUFFER:
        raise TooLargeError(
            f"a direct solver needs {_BLAS_BUFFER / 1e9:.2g} GB of memory for BLAS alone, and "
            f"ulimit leaves {address_room() / 1e9:.2g} GB"
        )
    dense = PETSc.Mat().createDense(2, array=np.eye(2), comm=PETSc.COMM_SELF)
    dense.assemble()
    dense.setOption(PETSc.Mat.Option.SPD, True)
    order = PETSc.IS().createStride(2, step=1, comm=PETSc.COMM_SELF)
    dense.factorCholesky(order)
    dense.destroy()
    order.destroy()


def room_for_factor(comm: MPI.Comm) -> float:
    """Return the bytes that a factorisation can take on every rank; none without a solver."""
    room = min(memory_limit(), address_room() - _BLAS_BUFFER) if has_direct_solver(comm) else 0.0
    return float(parallel.reduce(comm, room, MPI.MIN))


def factor_size(unknowns: int, symmetric: bool) -> float:
    """Estimate the bytes of a sparse direct factorisation on a 2D mesh."""
    return (40.0 if symmetric else 75.0) * unknowns * math.log2(unknowns + 1)


def _lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator of the same ranks that is never freed.

    petsc4py only sets a dropped parallel object aside, until all ranks clean up its communicator.
    On that of a mesh which is gone they never would, and MPI has only some thousand to give.
    """
    for kept in _lasting_comms:
        if MPI.Comm.Compare(comm, kept) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _lasting_comms.append(comm.Dup())
    return _lasting_comms[-1]


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the solvers that all these ranks have let go of."""
    if comm.size > 1:
        PETSc.garbage_cleanup(_lasting(comm))


def solver(operator: PETSc.Mat, options: Options) -> PETSc.KSP:
    """Return a KSP for :func:`solve`, set up with the options; none stay in PETSc's database.

    It has a scaled copy of the matrix. It may be destroyed by all ranks together, or just dropped.
    A zero pivot is left for :func:`solve` and :func:`is_positive_definite` to report.

    Raises:
        TooLargeError: The factorisation ran out of memory.
        ValueError: PETSc refuses the options.
    """
    comm = _lasting(operator.comm.tompi4py())
    collect_garbage(comm)
    with naming_exhaustion(), ExitStack() as on_failure:
        ksp = PETSc.KSP().create(comm)
        on_failure.callback(ksp.destroy)
        scaled, scaling = _scaled(operator, comm)
        if options.get("pc_type") == "cholesky":  # or SuperLU_DIST gives no inertia
            scaled.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        ksp.setOperators(scaled)
        ksp.setAttr("scaling", scaling)
        scaled.destroy()
        _set_up(ksp, options)
        failure = factorisation_failure(ksp.getPC())
        if failure is not None and not isinstance(failure, ConvergenceError):
            raise failure
        on_failure.pop_all()
    return ksp


def _scaled(operator: PETSc.Mat, comm: MPI.Comm) -> tuple[PETSc.Mat, _Scaling]:
    """Return the matrix times the power of two that gives its smallest row a size of about one.

    PETSc's tests for a zero pivot are absolute. One common factor changes no digit, and leaves
    the constants in the near-kernel, where multigrid expects them.
    """
    starts, columns, values = operator.getValuesCSR()
    rows, filled = np.zeros(len(starts) - 1), np.diff(starts) > 0
    rows[filled] = np.add.reduceat(np.abs(values), starts[:-1][filled])
    exponent = -math.frexp(comm.allreduce(rows[rows > 0].min(initial=np.inf), MPI.MIN))[1]
    csr = starts, columns, np.ldexp(values, exponent, out=values)
    scaled = PETSc.Mat().createAIJ(operator.getSizes(), csr=csr, comm=comm)
    scaled.assemble()
    return scaled, _Scaling(exponent, np.where(rows > 0, np.ldexp(rows, exponent), 1.0))


def _set_up(ksp: PETSc.KSP, options: Options) -> None:
    prefix = f"dolfinx_hmr_{next(_numbers)}_"
    settings = {key.lstrip("-"): value for key, value in options.items()}
    settings.pop("ksp_error_if_not_converged", None)  # that always raises, and names the cause
    if "ksp_diagonal_scale" in settings:
        settings["ksp_diagonal_scale_fix"] = True  # the residual is checked with this matrix
    try:
        with options_held(prefix, settings), naming_exhaustion():
            ksp.setOptionsPrefix(prefix)
            ksp.setTolerances(rtol=_RTOL, divtol=_DIVTOL)
            ksp.setFromOptions()
            ksp.setUp()
    except PETSc.Error as error:
        raise set_up_failure(error, options) from error


def is_positive_definite(ksp: PETSc.KSP) -> bool:
    """Tell whether a Cholesky solver has found positive pivots only."""
    pc = ksp.getPC()
    if factorisation_failure(pc) is not None:
        return False
    factor = pc.getFactorMatrix()
    if pc.getFactorSolverType() == "mumps":
        return factor.getMumpsInfog(12) == 0
    return not pc.comm.tompi4py().allreduce(any(factor.getInertia()[:2]), MPI.LOR)


def solve(ksp: PETSc.KSP, rhs: Array, residual: float = 1e-6) -> Array:
    """Solve for this rank's part of a right-hand side; raise unless the solver converged.

    ``residual`` is the relative residual up to which a solver that reports success is believed.
    """
    scaling, comm = ksp.getAttr("scaling"), ksp.comm.tompi4py()
    # At this size, an absolute tolerance means no more than a relative one, in any of KSP's norms.
    size = comm.allreduce(np.abs(rhs / scaling.rows).max(initial=0), MPI.MAX)
    exponent = 1 - math.frexp(size)[1]
    with naming_exhaustion():
        x = checked_solve(ksp, np.ldexp(rhs, exponent), scaling.rows, residual)
    return np.ldexp(x, scaling.exponent - exponent)
