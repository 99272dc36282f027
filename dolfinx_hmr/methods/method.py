"""What a method is asked for, and the search that turns any ordered basis into a method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..bounds.assessment import Approximation, Assessment, Errors
from ..galerkin.system import System
from ..support.reporting import log
from ..support.types import Array

DEFAULT_TOL = 1e-3

NODAL_PROMISE = 5.0
"""The largest nodal error is within this multiple of ``tol`` times the solution's range."""

_NODAL_MARGIN = 2.0  # by which its estimate stays below that
_DIGITS = 16 * float(np.finfo(float).eps)  # the relative accuracy of a sum of a few stored terms


class Limits(NamedTuple):
    """What a tolerance allows an approximation: for its bound, and for the error of reduction."""

    bound: float
    reduction: Errors


@dataclass(frozen=True)
class Goal:
    """The arguments of :func:`solve`.

    Attributes:
        tol: The relative accuracy to reach, as :meth:`is_met` tests it; None for no test.
        modes: With ``tol``, the most modes that may be used; without, the number wanted. It does
            not exceed ``system.max_modes``.
    """

    tol: float | None
    modes: int

    def is_met(self, system: System, approximation: Approximation) -> bool:
        """Tell whether an approximation with a bound is within the tolerance.

        Its bound is within ``tol`` of the solution's energy norm and, but for rounding, of the part
        of that norm which no datum and no penalty inflates; and its estimated nodal error is within
        a small multiple of ``tol`` times the solution's range.
        """
        if self.tol is None:
            return True
        if not approximation.bound <= self.tol * system._sizes(approximation).energy:
            return False
        return max(self._excess(system, approximation)) <= 1

    def _limits(self, system: System, approximation: Approximation) -> Limits:
        assert self.tol is not None
        sizes, noise = system._sizes(approximation), assessment(system, approximation).noise
        share = NODAL_PROMISE / _NODAL_MARGIN * self.tol
        # The error itself may have widened the range, at both ends.
        nodal = share / (1 + 2 * share) * min(sizes.range, sizes.change)
        # Of a shape that is small beside the datum, only some digits are stored.
        stored, shape = _DIGITS * sizes.magnitude, np.inf
        if sizes.range:
            shape = max(self.tol, stored / sizes.range) * sizes.shape
        energy = max(shape, noise.energy, _DIGITS * sizes.energy)
        return Limits(self.tol * sizes.energy, Errors(energy, max(nodal, noise.nodal, stored)))

    def _excess(self, system: System, approximation: Approximation) -> Errors:
        """Return the errors as multiples of what is allowed."""
        approximation = replace(approximation, _assessment=assessment(system, approximation))
        limits, errors = self._limits(system, approximation), assessment(system, approximation)
        energy, nodal = map(_ratio, errors.reduction, limits.reduction)
        return Errors(max(energy, _ratio(approximation.bound, limits.bound)), nodal)


def _ratio(value: float, limit: float) -> float:
    return value / limit if limit else np.inf if value else 0.0


def assessment(system: System, approximation: Approximation) -> Assessment:
    """Return what is known of the error. A user's own method brings only a bound."""
    if approximation._assessment is not None:
        return approximation._assessment
    found = system._certified(approximation)._assessment
    assert found is not None
    energy = min(found.reduction.energy, approximation.bound)
    return found._replace(reduction=found.reduction._replace(energy=energy))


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
    approximation = system._certified(approximation)
    log(system.comm, "%d modes: error bound %.3e", approximation.modes, approximation.bound)
    return approximation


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
