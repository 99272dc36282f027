"""Judge the result of a KSP by its true residual, whatever the KSP reports.

A residual above the tolerance has one of three causes. The solver has stopped without a test; or
its own norm has misled it; or the matrix is ill-conditioned, and this is rounding. Iterative
refinement mends the second, and shows the third by a small correction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..support.errors import ConvergenceError
from ..support.types import Array
from .petsc_failures import divergence, factorisation_failure, is_factorisation

_SLACK = 2.0
"""The factor by which a true residual may exceed the tolerance."""

_ROUNDING = 1e-14
"""A backward error that rounding alone explains."""

_CORRECTIONS, _CORRECTION_RTOL = 3, 1e-6
"""The most steps of refinement, and the tightest tolerance that one needs."""

_SETTLED = 1e-2
"""A correction below this share of the solution ends the refinement."""

_MEANINGLESS = 0.5
"""A relative residual that is hardly better than that of zero, even if rounding explains it."""


class _Residual(NamedTuple):
    """Sizes of a residual r of x. With S the rows' sizes, of which the least is about one:

    Attributes:
        relative: The larger of ``|r| / |b|`` and ``|r / S| / |b / S|``. Stiff rows, such as those
            of a Robin side, hide the others in the first, and are hidden in the second.
        strict: ``|r| / |b / S|``, in which no row hides.
        backward: ``|r / S| / (|x| + |b / S|)``, the change of the rows that would make x exact.
        step: The last change of x, relative to x.
    """

    relative: float
    strict: float
    backward: float
    step: float


def checked_solve(ksp: PETSc.KSP, b: Array, rows: Array, believed: float) -> Array:
    """Return this rank's part of the solution, or raise a ConvergenceError.

    Args:
        ksp: A solver that is set up.
        b: This rank's part of the right-hand side.
        rows: The 1-norms of its rows of the matrix.
        believed: The residual up to which a solver that has tested its result is believed.
    """
    if not any(_norms(ksp, b)) and factorisation_failure(ksp.getPC()) is None:
        return np.zeros_like(b)
    direct, (rtol, atol) = is_factorisation(ksp.getPC()), ksp.getTolerances()[:2]
    tolerance = _SLACK * max(rtol, atol)
    loose, stable = max(rtol, atol) >= _CORRECTION_RTOL, False
    x, r = np.zeros_like(b), b
    for attempt in range(1 + _CORRECTIONS):
        change = _iterate(ksp, r, max(rtol, _CORRECTION_RTOL) if attempt else rtol)
        reason = ksp.getConvergedReason()
        if reason <= 0:
            if loose and stable:  # x has met the user's own tolerance, in the solver's own norm
                return x
            raise divergence(ksp)
        # CONVERGED_ITS says only that the iterations are used up.
        tested = direct or reason != PETSc.KSP.ConvergedReason.CONVERGED_ITS
        x = x + change
        r = b - _apply(ksp, ksp.getOperators()[0].mult, x)
        left = _measure(ksp, b, rows, x, r, change)
        # An iteration can miss the level of a stiff inclusion, and still have a small `relative`.
        wary = tested and not (direct or loose or attempt == _CORRECTIONS)
        if (left.strict if wary else left.relative) <= max(tolerance, believed if tested else 0):
            return x
        stable = left.backward <= max(tolerance if tested else 0, _ROUNDING)
        settled = attempt > 0 and left.step <= max(tolerance, _SETTLED)
        if stable and settled and left.relative <= _MEANINGLESS:
            return x
        if not (tested or stable):
            break
    cause = ". The matrix is singular to working precision" if left.backward <= _ROUNDING else ""
    raise ConvergenceError(
        f"PETSc's {ksp.getType()} solver with pc_type {ksp.getPC().getType()} did not converge: "
        f"the true relative residual is {left.relative:.1e}, and the tolerance "
        f"{max(rtol, atol):.1e}{cause}"
    )


def _iterate(ksp: PETSc.KSP, rhs: Array, rtol: float) -> Array:
    """Return the solver's result for another tolerance than its own."""
    own = ksp.getTolerances()[0]
    ksp.setTolerances(rtol=rtol)
    try:
        return _apply(ksp, ksp.solve, rhs)
    finally:
        ksp.setTolerances(rtol=own)


def _apply(
    ksp: PETSc.KSP, operation: Callable[[PETSc.Vec, PETSc.Vec], None], values: Array
) -> Array:
    """Return the result of PETSc's ``operation(given, result)`` on vectors of a solver."""
    result, given = ksp.getOperators()[0].createVecs()
    try:
        given.array[:] = values
        operation(given, result)
        return result.array.copy()
    finally:
        given.destroy()
        result.destroy()


@np.errstate(all="ignore")  # a diverged iterate overflows, and then fails every test
def _measure(ksp: PETSc.KSP, b: Array, rows: Array, x: Array, r: Array, change: Array) -> _Residual:
    load, row_load, left, row_left, size, step = _norms(ksp, b, b / rows, r, r / rows, x, change)
    relative = np.maximum(left / load, row_left / row_load)
    backward = row_left / (size + row_load) if np.isfinite(size) else np.inf
    return _Residual(relative, left / row_load, backward, step / size)


def _norms(ksp: PETSc.KSP, *vectors: Array) -> Array:
    squares = np.array([v @ v for v in vectors])
    return np.sqrt(squares if ksp.comm.size == 1 else ksp.comm.tompi4py().allreduce(squares))
