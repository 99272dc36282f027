"""The level of the head in a full domain that no head holds, which Newton's method cannot see.

Without specific storage, its Jacobian is singular. If water leaves, the level falls until the pores
yield that water. If as much enters as leaves, any level will do, and the mean head stays what it
was, as it would with the least specific storage.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.optimize

from ...support.types import Array
from .balance import Balance
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver

_SHIFTS = 10.0 ** np.arange(-9, 7)  # in heights of the domain; they bracket a level


def floats(step: ImplicitStep) -> bool:
    """Tell whether a step starts from a full domain without elastic storage or prescribed head."""
    medium = step.forcing.medium
    return (
        step.rate > 0
        and not any(soil.specific_storage for soil in medium.soils)
        and not step.forcing.prescribed().any()
        and medium.is_full(step.water)
    )


def solve_floating(solver: StepSolver, step: ImplicitStep, guess: Array) -> Outcome:
    """Solve a step that :func:`floats`."""
    start = guess if step.previous is None else step.previous
    if not _balance(step, start).exact:
        return solver.solve(step, _levelled(step, start))
    try:
        outcome = solver.solve(replace(step, forcing=replace(step.forcing, pinned=True)), start)
    except StepFailedError:  # the level has to move, as for a pore that would otherwise drain
        return solver.solve(step, start)
    best = outcome.head + outcome.correction
    shift = float(np.vdot(step.forcing.medium.shares, start - best))
    if all(_balance(step, head).exact for head in (best, best + shift)):
        return replace(outcome, head=outcome.head + shift)
    return outcome


def _balance(step: ImplicitStep, head: Array) -> Balance:
    return Balance(step, head, np.zeros(head.shape))


def _levelled(step: ImplicitStep, head: Array) -> Array:
    """Add to a head the constant with which the domain as a whole conserves water."""

    def surplus(shift: float) -> float:
        return _balance(step, head + shift).surplus

    sign = np.sign(surplus(0.0))
    for far in sign * step.forcing.medium.lattice.y.length * _SHIFTS:
        if sign * surplus(far) < 0:
            return head + scipy.optimize.brentq(surplus, 0, far, xtol=1e-9 * abs(far), disp=False)
    raise StepFailedError(
        "water is forced into a full domain that has no specific storage"
        if sign > 0
        else "more water is taken than the soil holds"
    )
