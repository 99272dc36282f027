"""Run a method on a system, and hold it to the promise of the tolerance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..galerkin.system import Approximation, System
from ..support import checks
from ..support.errors import ToleranceError
from .alternating import Alternating
from .method import Goal, Method

Result = TypeVar("Result")

_LAST_RESORT = 32
"""The modes of the solution that goes with the refusal of a tolerance below round-off."""


def check_request(tol: Any, modes: Any, method: Any) -> tuple[float | None, int | None, Method]:
    """Check the arguments that all solvers share, and fill in the default method."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance of Method, such as Alternating(), not {method!r}"
        )
    return (
        None if tol is None else checks.positive(tol, "tol"),
        None if modes is None else checks.integer(modes, "modes"),
        Alternating() if method is None else method,
    )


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
    if tol is None and modes is None:
        goal = method._own_goal(system)
    else:
        goal = Goal(tol, min(modes or system.max_modes, system.max_modes))
    if tol is None and modes is not None:
        system._operator.require_room(goal.modes)
    round_off = system._certifier.round_off
    if goal.tol is not None and goal.tol < round_off:
        raise ToleranceError(
            f"tol = {goal.tol:g} cannot be met: on this mesh, round-off allows no guarantee "
            f"below {round_off:.1e}",
            wrap(Alternating().approximate(system, Goal(None, min(goal.modes, _LAST_RESORT)))),
        )
    best = method.approximate(system, goal)
    if not goal.is_met(system, best):
        norm = system.norm(best)
        raise ToleranceError(
            f"tol = {goal.tol:g} cannot be met: {method!r} reached a relative error bound of "
            f"{best.bound / norm if norm else np.inf:.2e} with {best.modes} modes. "
            f"The error's attribute `solution` holds that solution",
            wrap(best),
        )
    if not np.isfinite(best.bound):
        warnings.warn(
            "the symmetric part of the form is not positive definite, so there is no error bound: "
            "error_bound is infinite",
            RuntimeWarning,
            stacklevel=3,
        )
    return wrap(best)
