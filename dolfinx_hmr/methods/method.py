"""The base class of the methods, and the search that turns any ordered basis into one."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, singledispatch

import numpy as np

from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support.reporting import log
from ..support.types import Array
from .system import (
    Approximation,
    Goal,
    System,
    approximation_of,
    bounded,
    checked_basis,
    engine_of,
)

DEFAULT_TOL = 1e-3

Search = Callable[[GalerkinSystem, Goal], Expansion]

_FIRST_COUNT = 8  # of the functions that a search asks for; then it doubles


class Method:
    """The base class of the methods. A new one needs only :meth:`basis`."""

    def basis(self, system: System, modes: int) -> Array:
        """Return up to ``modes`` functions, the most important first, at ``system.nodes``.

        The shape is (nodes, functions). They need not be orthonormal.
        """
        raise NotImplementedError(f"{type(self).__name__} must define basis(system, modes)")

    def approximate(self, system: System, goal: Goal) -> Approximation:
        """Return the approximation with its bound; if the goal is out of reach, the best one.

        For a tolerance, ever more functions are asked for, and the fewest leading ones are kept.
        """
        return approximation_of(search(engine_of(system), goal, partial(self.basis, system)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def expand(method: Method, system: GalerkinSystem, goal: Goal) -> Expansion:
    """Call a method, the package's or a user's, on the engine."""
    return bounded(system, method.approximate(System(system), goal))


@singledispatch
def default_goal(method: Method, system: GalerkinSystem) -> Goal:
    """Return the goal when the caller gives neither a tolerance nor a number of modes."""
    return Goal(DEFAULT_TOL, system.max_modes)


def search(system: GalerkinSystem, goal: Goal, leading: Callable[[int], Array]) -> Expansion:
    """Return the solution in the fewest ``leading`` functions that meet the goal, or the best."""
    count = goal.modes if goal.tol is None else min(_FIRST_COUNT, goal.modes)
    while True:
        basis = np.asarray(leading(count))
        best = solve_in(system, checked_basis(system, basis[..., :count]), goal)
        if goal.tol is None:
            return best
        if system.meets(best, goal.tol):
            break
        if count == goal.modes or basis.shape[1] < count:
            return best
        count = min(2 * count, goal.modes)

    basis, failing = best.basis, -1
    while best.modes - failing > 1:
        candidate = solve_in(system, basis[:, : (failing + best.modes + 1) // 2], goal)
        if system.meets(candidate, goal.tol):
            best = candidate
        else:
            failing = candidate.modes
    return best


def solve_in(system: GalerkinSystem, basis: Array, goal: Goal) -> Expansion:
    """Return the Galerkin solution in a basis with its bound, which only a tolerance insists on."""
    expansion = system.galerkin(basis)
    if goal.tol is None and not system.coercive:
        return expansion
    expansion = system.certified(expansion)
    log(system.comm, "%d modes: error bound %.3e", expansion.modes, expansion.bound)
    return expansion
