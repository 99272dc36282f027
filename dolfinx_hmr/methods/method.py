"""What a method is asked for, and the search that turns any ordered basis into a method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..galerkin.system import Approximation, System
from ..support.reporting import log
from ..support.types import Array

DEFAULT_TOL = 1e-3


@dataclass(frozen=True)
class Goal:
    """The arguments of :func:`solve`.

    Attributes:
        tol: The bound to reach, relative to the energy norm of the solution; None for no bound.
        modes: With ``tol``, the most modes that may be used; without, the number wanted. It does
            not exceed ``system.max_modes``.
    """

    tol: float | None
    modes: int

    def is_met(self, system: System, approximation: Approximation) -> bool:
        """Tell whether the bound of an approximation is within the tolerance."""
        return self.tol is None or approximation.bound <= self.tol * system.norm(approximation)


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
        count = goal.modes if goal.tol is None else min(8, goal.modes)
        while True:
            basis = np.asarray(self.basis(system, count))
            best = certified(system, basis[..., :count], goal)
            if goal.tol is None:
                return best
            if goal.is_met(system, best):
                return shortest(system, best, goal)
            if count == goal.modes or basis.shape[1] < count:
                return best
            count = min(2 * count, goal.modes)

    def _own_goal(self, system: System) -> Goal:
        """Return the goal when the caller gives neither a tolerance nor a number of modes."""
        return Goal(DEFAULT_TOL, system.max_modes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def certified(system: System, basis: Array, goal: Goal) -> Approximation:
    """Return the Galerkin solution in a basis with its bound, which only a tolerance insists on."""
    approximation = system.galerkin(basis)
    if goal.tol is None and not system._certifier.coercive:
        return approximation
    bound = system.bound(approximation)
    log(system.comm, "%d modes: error bound %.3e", approximation.modes, bound)
    return replace(approximation, bound=bound)


def shortest(system: System, best: Approximation, goal: Goal) -> Approximation:
    """Return the fewest leading modes that still meet the goal, as ``best`` does."""
    basis, failing = best.basis, -1
    while best.modes - failing > 1:
        candidate = certified(system, basis[:, : (failing + best.modes + 1) // 2], goal)
        if goal.is_met(system, candidate):
            best = candidate
        else:
            failing = candidate.modes
    return best
