"""The basis that goes from step to step."""

from __future__ import annotations

from dataclasses import replace

from ..galerkin.system import Approximation, System
from ..methods.method import Goal, Method, shortest
from ..methods.recycling import Recycling
from ..support.types import Array


class CarriedBasis(Recycling):
    """Keeps, enriches and truncates a basis so that each step's residual meets the goal.

    The bound of every result is the dual norm of its residual. A method may certify the error in
    the norm of the step's matrix instead, which is less; then it is asked for more.
    """

    def __init__(self, method: Method, kept: Array | None) -> None:
        super().__init__(method, history=1.5, kept=kept)
        self._strictness, self._tol = 1.0, 0.0
        self._waited, self._patience = 0, 4

    def approximate(self, system: System, goal: Goal) -> Approximation:
        if goal.tol is None:
            last = None if self.kept is None else self._galerkin(system, self.kept)
            return _measured(system, super()._enrich(system, goal, last))
        self._tol, enrichments = goal.tol, self.enrichments
        result = super().approximate(system, goal)
        self._waited = self._waited + 1 if enrichments == self.enrichments else 0
        return self._truncated(system, result, goal) if self._waited >= self._patience else result

    def _enrich(self, system: System, goal: Goal, candidate: Approximation | None) -> Approximation:
        assert goal.tol is not None
        self._strictness, self._patience = min(1.1 * self._strictness, 1.0), 4
        for _ in range(8):
            tol = max(self._strictness * goal.tol, system._certifier.round_off)
            found = super()._enrich(system, replace(goal, tol=tol), candidate)
            candidate = result = _measured(system, found)
            allowed = self._tol * system.norm(result)
            if result.bound <= allowed or not Goal(tol, goal.modes).is_met(system, found):
                break
            self._strictness *= min(max(0.7 * allowed / result.bound, 0.01), 0.5)
        return result

    def _truncated(self, system: System, result: Approximation, goal: Goal) -> Approximation:
        """Drop the modes that the solution has outgrown; wait longer each time there are none."""
        short = shortest(system, system._ordered(result), replace(goal, tol=self._tol / 3))
        self._waited = 0
        if not 0 < short.modes < result.modes:
            self._patience *= 2
            return result
        self.kept, self._needed, self._factorised = short.basis, short.modes, None
        return short


def _measured(system: System, approximation: Approximation) -> Approximation:
    if not system._certifier.coercive:
        return approximation
    return replace(approximation, bound=system.bound(approximation))
