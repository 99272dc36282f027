"""What PETSc's and MUMPS's codes of failure mean."""

from petsc4py import PETSc

from ..support.errors import ConvergenceError, TooLargeError
from ..support.types import Options

# Values of INFOG(1), from the section "Error diagnostics" of MUMPS's manual.
_MUMPS_SINGULAR = (-6, -10, -40)
_MUMPS_ALLOCATION = (-5, -7, -13, -19)
_MUMPS_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
# PETSc's errors of the numerics: floating point, a library, zero pivots of LU
# and Cholesky, and two kinds of divergence.
_NUMERICAL_ERRORS = (72, 76, 71, 81, 82, 91)


def set_up_failure(error: PETSc.Error, options: Options) -> Exception:
    """Return what a ``PETSc.Error`` in the set-up of a solver means."""
    if error.ierr in _NUMERICAL_ERRORS:
        return RuntimeError(f"the set-up of PETSc's solver failed on this matrix: {error}")
    return ValueError(f"PETSc refused the petsc_options {dict(options)}: {error}")


def factorisation_failure(pc: PETSc.PC) -> Exception | None:
    """Return why a preconditioner could not be set up, the same on all ranks; None if it was.

    It is a ConvergenceError only if the matrix is to blame.
    """
    reasons, code = PETSc.PC.FailedReason, 0
    reason = max(pc.comm.tompi4py().allgather(pc.getFailedReason()), key=abs)
    if reason == reasons.NOERROR:
        return None
    what, complete = f"PETSc's {pc.getType()} preconditioner", is_factorisation(pc)
    if complete:
        what = f"the {pc.getType()} factorisation by {pc.getFactorSolverType()}"
        if pc.getFactorSolverType() == "mumps":
            code = pc.getFactorMatrix().getMumpsInfog(1)
            what = f"the {pc.getType()} factorisation by MUMPS (INFOG(1) = {code})"
    if code in _MUMPS_WORKSPACE:
        return TooLargeError(
            f"{what} ran out of the working memory that it had set aside: mat_mumps_icntl_14 "
            f"is the margin, in per cent"
        )
    if code in _MUMPS_ALLOCATION or reason == reasons.FACTOR_OUTMEMORY:
        return TooLargeError(f"{what} ran out of memory")
    pivots = reasons.FACTOR_NUMERIC_ZEROPIVOT, reasons.FACTOR_STRUCT_ZEROPIVOT
    if code in _MUMPS_SINGULAR or reason in pivots:
        meaning = "the matrix is singular to working precision, or needs a solver that pivots"
        return ConvergenceError(
            f"{what} met a zero pivot: {meaning if complete else 'try another pc_type'}"
        )
    kind = RuntimeError if complete else ConvergenceError
    return kind(f"{what} failed: {_name(reasons, reason)}")


def divergence(ksp: PETSc.KSP) -> Exception:
    """Return the error of a solver that reports no convergence."""
    reasons, reason = PETSc.KSP.ConvergedReason, ksp.getConvergedReason()
    return factorisation_failure(ksp.getPC()) or ConvergenceError(
        f"PETSc's {ksp.getType()} solver did not converge: {_name(reasons, reason)} "
        f"after {ksp.getIterationNumber()} iterations"
    )


def is_factorisation(pc: PETSc.PC) -> bool:
    """Tell whether a preconditioner is a complete factorisation."""
    return pc.getType() in ("lu", "cholesky")


def _name(enumeration: type, code: int) -> str:
    names = (name for name, value in vars(enumeration).items() if name.isupper() and value == code)
    return max(names, key=len, default=f"reason {code}")
