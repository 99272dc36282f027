"""What stands around either solver of a step, for where Newton's method alone goes astray."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ...support.errors import ConvergenceError
from ...support.types import Array
from .convergence import StepBalance
from .forcing import Forcing
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver

GROWTH, CUT = 2.0, 0.25
"""The factors for the length of a step after a success, at most, and after a failure."""

_SETBACKS = 8  # on the way to a step whose length is given
_STEPS, _STEPS_PER_TRY = 90, 3  # on the way to a steady state: in all, and between two tries
_STEPS_PER_CELL = 0.5  # in addition, since a wetting front passes only a few cells in each
_FIRST_RATE = 100  # steps in the time that water takes to fall through the most permeable soil
_SHORTEST = 1e-8  # of the first step
_ELASTIC = 0.01  # the water content lent for a head of the domain's height
_RUNAWAY = 1e10  # heights of the domain. If all heads are above that, gravity is lost in rounding.
_SHIFTS = 10.0 ** np.arange(-9, 7)  # in heights of the domain; they bracket a level
_PRECISION = 1e-9  # of the bracket; Newton's method does the rest


def solve_step(solver: StepSolver, step: ImplicitStep, guess: Array) -> Outcome:
    """Solve a step, and refuse a solution that only the mesh or rounding allows."""
    outcome = _solve_floating(solver, step, guess) if _floats(step) else solver.solve(step, guess)
    if outcome.carried.min() > _RUNAWAY * step.medium.lattice.y.length:
        raise StepFailedError("the head grows without bound")
    step.medium.require_physical(outcome.carried)
    if where := step.forcing.dried_out(outcome.carried):
        raise StepFailedError(f"the soil has dried out {where}, where water is still taken")
    return outcome


def approach(solver: StepSolver, step: ImplicitStep, guess: Array) -> Outcome:
    """Solve a step; if need be, with the solutions of shorter ones from its start as guesses."""
    assert step.previous is not None
    reached, fraction, failures = 0.0, 1.0, 0
    while True:
        try:
            outcome = solve_step(solver, replace(step, rate=step.rate / fraction), guess)
        except StepFailedError:
            if (failures := failures + 1) > _SETBACKS:
                raise
            guess = guess if reached else step.previous
            fraction = reached + CUT * (fraction - reached)
            continue
        if fraction == 1:
            return outcome
        guess, step = outcome.best, replace(step, least_modes=outcome.least_modes)
        reached, fraction = fraction, min(fraction + GROWTH * (fraction - reached), 1)


def approach_steady(
    solver: StepSolver, forcing: Forcing, lifting: Array | float, head: Array
) -> Outcome:
    """Solve from a nodal head. Where Newton's method fails, time steps lead closer first."""
    medium, stuck = forcing.medium, False
    rate = first_rate = _FIRST_RATE * medium.saturated_conductivity.max() / medium.lattice.y.length
    for count in range(_STEPS + int(_STEPS_PER_CELL * medium.lattice.y.cells)):
        water = medium.all_water(head)
        if count % _STEPS_PER_TRY == 0:
            try:
                steady = ImplicitStep(water, 0.0, forcing, lifting)
                return solver.finished(steady, solve_step(solver, steady, head))
            except StepFailedError as error:
                failure = str(error)
        try:
            eased = _elastic(forcing, head, rate) if stuck else forcing
            head = solve_step(solver, ImplicitStep(water, rate, eased, lifting), head).carried
            rate /= GROWTH
        except StepFailedError:
            rate, stuck = rate / CUT, True
        if rate > first_rate / _SHORTEST:
            break
    raise ConvergenceError(
        f"no steady state was found ({failure}).{medium.advice(head)} There may be none, as when "
        f"more water is taken than the soil can conduct; else give a better initial head"
    )


def _elastic(forcing: Forcing, head: Array, rate: float) -> Forcing:
    """Lend the saturated nodes a storage for a step. Without one, no step is short for them."""
    medium = forcing.medium
    storage = _ELASTIC / medium.lattice.y.length * medium.sites.join(medium.volumes) * (head >= 0)
    return replace(forcing, tether=(rate * storage, head))


def _floats(step: ImplicitStep) -> bool:
    """Tell whether a step starts from a full domain without elastic storage or prescribed head."""
    return (
        step.rate > 0
        and not step.medium.sites.specific_storage.any()
        and not step.forcing.has_level
        and step.medium.is_full(step.water)
    )


def _solve_floating(solver: StepSolver, step: ImplicitStep, guess: Array) -> Outcome:
    """Solve such a step. Its Jacobian is singular, so Newton's method cannot see the level.

    If water leaves, the level falls until the pores yield that water. If as much enters as leaves,
    any level will do, and the mean head stays what it was, as it would with the least
    specific storage.
    """
    start = guess if step.previous is None else step.previous
    if not _balance(step, start).exact:
        return solver.solve(step, _levelled(step, start))
    try:
        outcome = solver.solve(replace(step, forcing=replace(step.forcing, pinned=True)), start)
    except StepFailedError:  # the level has to move, as for a pore that would otherwise drain
        return solver.solve(step, start)
    best = outcome.best
    shift = float(np.vdot(step.medium.shares, start - best))
    if all(_balance(step, head).exact for head in (best, best + shift)):
        return replace(outcome, head=outcome.head + shift, best=best + shift)
    return outcome


def _balance(step: ImplicitStep, head: Array) -> StepBalance:
    return StepBalance(step, head, np.zeros(head.shape))


def _levelled(step: ImplicitStep, head: Array) -> Array:
    """Add to a head the constant with which the domain as a whole conserves water."""

    def surplus(shift: float) -> float:
        return _balance(step, head + shift).surplus

    sign = np.sign(surplus(0.0))
    for far in sign * step.medium.lattice.y.length * _SHIFTS:
        if sign * surplus(far) < 0:
            return head + brentq(surplus, 0, far, xtol=_PRECISION * abs(far), disp=False)
    raise StepFailedError(
        "water is forced into a full domain that has no specific storage"
        if sign > 0
        else "more water is taken than the soil holds"
    )
