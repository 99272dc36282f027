"""The basis that goes from step to step."""

from __future__ import annotations

from dataclasses import replace

from ..bounds.assessment import Approximation
from ..galerkin.system import System
from ..methods.method import Goal, Method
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
        self._age, self._patience = 0, 4

    def approximate(self, system: System, goal: Goal) -> Approximation:
        if goal.tol is None:
            last = None if self.kept is None else self._galerkin(system, self.kept)
            return _measured(system, super()._enrich(system, goal, last))
        self._tol, self._age = goal.tol, self._age + 1
        result = super().approximate(system, goal)
        if self._age < self._patience or self.kept is None:
            return result
        # Now and then the basis is found anew, which drops what the solution has outgrown.
        before = self.kept.shape[1]
        result = self._enrich(system, replace(goal, tol=goal.tol / 2), result)
        self._needed = max(result.modes, 1)
        self.kept, self._factorised = self.kept[:, : int(self.history * self._needed)], None
        self._patience = 4 if self.kept.shape[1] < 0.8 * before else min(2 * self._patience, 64)
        return result

    def _enrich(self, system: System, goal: Goal, candidate: Approximation | None) -> Approximation:
        assert goal.tol is not None
        self._strictness, self._age = min(1.1 * self._strictness, 1.0), 0
        for _ in range(8):
            tol = max(self._strictness * goal.tol, system._certifier.round_off)
            found = super()._enrich(system, replace(goal, tol=tol), candidate)
            candidate = result = _measured(system, found)
            excess = max(Goal(self._tol, goal.modes)._excess(system, result))
            if excess <= 1 or not Goal(tol, goal.modes).is_met(system, found):
                break
            self._strictness *= min(max(0.7 / excess, 0.01), 0.5)
        return result


def _measured(system: System, approximation: Approximation) -> Approximation:
    if not system._certifier.coercive:
        return approximation
    return system._certified(approximation)
