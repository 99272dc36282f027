"""Run a method on a system, and hold it to the promise of the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..results.solution import Solution, solution_of
from ..support import checks, parallel
from ..support.errors import ToleranceError
from ..support.reporting import warn
from .alternating import Alternating
from .finish import Finish
from .method import Method, Search, default_goal, expand
from .routing import Router
from .system import Goal

_REQUESTS = 6  # how often a user's own method is asked for more
_LAST_RESORT = 32
"""The modes of the solution that goes with the refusal of a tolerance below round-off."""


class Request(NamedTuple):
    """The arguments that all solvers share. Without a method and modes, it is ``routed``."""

    tol: float | None
    modes: int | None
    method: Method
    routed: bool = False

    def search(self, in_modes: Callable[[Method], Search] = lambda m: partial(expand, m)) -> Search:
        """Return what solves a series of systems; ``in_modes`` makes that of a method."""
        return Router(in_modes) if self.routed else in_modes(self.method)

    def goal(self, system: GalerkinSystem) -> Goal:
        if self.tol is None and self.modes is None:
            return default_goal(self.method, system)
        return Goal(self.tol, min(self.modes or system.max_modes, system.max_modes))


def check_request(tol: object, modes: object, method: object) -> Request:
    """Check the arguments, also among the ranks, and fill in the method."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance of Method, such as Alternating(), not {method!r}"
        )
    tol = None if tol is None else checks.positive(tol, "tol")
    modes = None if modes is None else checks.integer(modes, "modes")
    comm, routed = parallel.current(), method is None and modes is None
    parallel.require_same(comm, {"tol": tol, "modes": modes, "method": type(method).__name__})
    method = Alternating() if method is None else method
    if is_dataclass(method):
        options = (field.name for field in fields(method) if field.name != "progress")
        parallel.require_same(comm, {f"{o} of method": getattr(method, o) for o in options})
    return Request(tol, modes, method, routed)


def run(
    system: GalerkinSystem,
    request: Request,
    search: Search | None = None,
    wrap: Callable[[GalerkinSystem, Expansion], Solution] = solution_of,
) -> Expansion:
    """Return an expansion that meets the request, or raise a ToleranceError.

    ``search`` stands in for the request's method, and ``wrap`` gives the error its solution.
    """
    if system.is_trivial:
        return system.zero().with_bound(0.0)
    goal, round_off = request.goal(system), system.certifier.round_off
    search = search or request.search()
    if goal.tol is None:
        if request.modes is not None:
            system.operator.require_room(goal.modes)
        best = search(system, goal)
        if not np.isfinite(best.bound):
            warn(
                "the symmetric part of the form is not positive definite, so there is no error "
                "bound: error_bound is infinite",
                RuntimeWarning,
            )
        return best

    if goal.tol < round_off:
        raise ToleranceError(
            f"tol = {goal.tol:g} cannot be met: on this mesh, round-off allows no guarantee "
            f"below {round_off:.1e}",
            wrap(system, expand(Alternating(), system, Goal(None, min(goal.modes, _LAST_RESORT)))),
        )
    best = _insist(system, goal.tol, lambda tol: search(system, replace(goal, tol=tol)))
    if missed := _shortfall(system, best, goal.tol):
        if request.routed and not Finish.fits(system, None):
            missed += ", and the whole lattice does not fit into the memory of these ranks"
        raise ToleranceError(
            f"tol = {goal.tol:g} cannot be met: {request.method!r} reached, with {best.modes} "
            f"modes, {missed}. The error's attribute `solution` holds that solution",
            wrap(system, best),
        )
    system.certifier.warn_of_rounding(system.certificate(best), goal.tol)
    return best


def _insist(system: GalerkinSystem, tol: float, search: Callable[[float], Expansion]) -> Expansion:
    """Ask a method that looks only at its bound for smaller ones, until the whole goal is met."""
    best, asked = search(tol), tol
    for _ in range(_REQUESTS):
        if best.certificate or not best.bound <= asked * (norm := system.energy_norm(best)):
            break
        certificate = system.certificate(best)
        if (excess := max(certificate.excess(tol))) <= 1 or best.bound <= 0:
            return best.certified_by(certificate)
        asked = max(best.bound / norm / (2 * excess), system.certifier.round_off)
        best = search(asked)
    return best


def _shortfall(system: GalerkinSystem, best: Expansion, tol: float) -> str | None:
    """Describe how the tolerance is missed, if it is."""
    norm = system.energy_norm(best)
    if best.bound <= tol * norm:
        return system.certificate(best).shortfall(tol)
    text = f"a relative error bound of {best.bound / norm if norm else np.inf:.2e}"
    if system.load_error > tol * norm / 2:
        return f"{text}, which the lifting's difference quotients cause: give it in UFL"
    if best.certificate and best.certificate.rounding.energy > tol * norm / 2:
        return f"{text}, which rounding in the ill-conditioned matrix keeps from falling"
    return text
