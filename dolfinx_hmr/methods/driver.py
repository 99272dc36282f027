"""Run a method on a system, and hold it to the promise of the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..bounds.assessment import Approximation
from ..galerkin.system import System
from ..support import checks, parallel
from ..support.errors import ToleranceError
from ..support.reporting import warn
from .alternating import Alternating
from .method import NODAL_PROMISE, Goal, Method, assessment

Result = TypeVar("Result")

_REQUESTS = 6  # how often a user's own method is asked for more

_LAST_RESORT = 32
"""The modes of the solution that goes with the refusal of a tolerance below round-off."""


def check_request(tol: Any, modes: Any, method: Any) -> tuple[float | None, int | None, Method]:
    """Check the arguments that all solvers share, also among the ranks. Fill in the method."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance of Method, such as Alternating(), not {method!r}"
        )
    tol = None if tol is None else checks.positive(tol, "tol")
    modes = None if modes is None else checks.integer(modes, "modes")
    method, comm = Alternating() if method is None else method, parallel.current()
    parallel.require_same(comm, {"tol": tol, "modes": modes, "method": type(method).__name__})
    if is_dataclass(method):
        options = (field.name for field in fields(method) if field.name != "progress")
        parallel.require_same(comm, {f"{o} of method": getattr(method, o) for o in options})
    return tol, modes, method


def goal_of(system: System, tol: float | None, modes: int | None, method: Method) -> Goal:
    """Return the goal of a checked request."""
    if tol is None and modes is None:
        return method._own_goal(system)
    return Goal(tol, min(modes or system.max_modes, system.max_modes))


def run(
    system: System,
    tol: float | None,
    modes: int | None,
    method: Method,
    wrap: Callable[[Approximation], Result],
) -> Result:
    """Return ``wrap`` of an approximation that meets the request, or raise a ToleranceError."""
    if system._is_trivial:
        return wrap(replace(system._empty(), bound=0.0))
    goal = goal_of(system, tol, modes, method)
    if tol is None and modes is not None:
        system._operator.require_room(goal.modes)
    round_off = system._certifier.round_off
    if goal.tol is not None and goal.tol < round_off:
        raise ToleranceError(
            f"tol = {goal.tol:g} cannot be met: on this mesh, round-off allows no guarantee "
            f"below {round_off:.1e}",
            wrap(Alternating().approximate(system, Goal(None, min(goal.modes, _LAST_RESORT)))),
        )
    best = _insist(system, goal, method)
    if goal.tol is not None:
        if missed := bound_shortfall(system, goal, best) or shortfall(system, goal, best):
            raise ToleranceError(
                f"tol = {goal.tol:g} cannot be met: {method!r} reached, with {best.modes} modes, "
                f"{missed}. The error's attribute `solution` holds that solution",
                wrap(best),
            )
        warn_of_rounding(system, goal.tol, best)
    elif not np.isfinite(best.bound):
        warn(
            "the symmetric part of the form is not positive definite, so there is no error bound: "
            "error_bound is infinite",
            RuntimeWarning,
        )
    return wrap(best)


def _insist(system: System, goal: Goal, method: Method) -> Approximation:
    """Ask a method that looks only at its bound for smaller ones, until the whole goal is met."""
    best, asked = method.approximate(system, goal), goal.tol
    for _ in range(_REQUESTS):
        if asked is None or best._assessment or best.bound > asked * system.norm(best):
            break
        if (excess := max(goal._excess(system, best))) <= 1 or not 0 < best.bound < np.inf:
            break
        asked = max(best.bound / system.norm(best) / (2 * excess), system._certifier.round_off)
        best = method.approximate(system, replace(goal, tol=asked))
    return best


def bound_shortfall(system: System, goal: Goal, best: Approximation) -> str | None:
    """Describe how the bound misses the tolerance, if it does."""
    assert goal.tol is not None
    norm = system.norm(best)
    if best.bound <= goal.tol * norm:
        return None
    text = f"a relative error bound of {best.bound / norm if norm else np.inf:.2e}"
    if system._quotient_error > goal.tol * norm / 2:
        return f"{text}, which the lifting's difference quotients cause: give it in UFL"
    if best._assessment and best._assessment.rounding.energy > goal.tol * norm / 2:
        return f"{text}, which rounding in the ill-conditioned matrix keeps from falling"
    return text


def shortfall(system: System, goal: Goal, best: Approximation) -> str | None:
    """Describe how the rest of the goal is missed by more than rounding explains, if it is."""
    reduction, rounding, _ = assessment(system, best)
    sizes, limits = system._sizes(best), goal._limits(system, best).reduction
    if reduction.energy > max(limits.energy, rounding.energy):
        return f"an error bound of {reduction.energy:.2e} for a shape of norm {sizes.shape:.2e}"
    if reduction.nodal > max(limits.nodal, rounding.nodal):
        return f"an estimated nodal error of {reduction.nodal:.2e} in place of {limits.nodal:.2e}"
    return None


def warn_of_rounding(system: System, tol: float, best: Approximation, widest: float = 0.0) -> bool:
    """Warn if rounding may spoil the nodal values, and tell whether it may.

    ``widest`` is the largest range of earlier time levels.
    """
    sizes, certifier = system._sizes(best), system._certifier
    span = max(sizes.range, widest)
    if span <= certifier.round_off * sizes.magnitude:  # constant, as far as can be told
        return False
    reduction, rounding, _ = assessment(system, best)
    allowed = NODAL_PROMISE * tol * span - reduction.nodal
    if rounding.nodal <= allowed:
        return False
    for riesz in certifier.at_hand, certifier.sharp:  # a loose dual norm exaggerates the noise
        if (noise := riesz().noise.nodal * sizes.height) <= allowed:
            return False
    error = reduction.nodal + noise
    warn(
        f"rounding may leave nodal errors of {error:.1e}, more than tol = {tol:g} allows for a "
        f"solution whose range is {span:.1e}. The matrix is too ill-conditioned, through its "
        f"contrast or flat cells, and a full solve suffers from that too",
        RuntimeWarning,
    )
    return True
