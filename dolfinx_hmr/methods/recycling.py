"""A basis that is kept from one right-hand side to the next."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.reduced import ReducedSolver
from ..bounds.assessment import Approximation
from ..galerkin.system import System
from ..results.basis import Basis
from ..support.reporting import log
from ..support.types import Array
from .alternating import Alternating
from .method import Goal, Method


class Recycling(Method):
    """Try the modes of earlier solves first, and call another method when they fall short.

    While the operator stays the same the reduced matrix stays factorised, so a solve that needs no
    new modes costs one back substitution and one bound. New modes go to the front of the basis,
    and the oldest leave it when it is ``history`` times as long as the newest solution needs.

    Attributes:
        kept: The modes, shape (nodes, m); None before the first solve.
        enrichments: How often the other method was called.
    """

    def __init__(self, method: Method, history: float = 3.0, kept: Array | None = None) -> None:
        self.method, self.history, self.kept = method, history, kept
        self.enrichments = 0
        self._needed = 0 if kept is None else kept.shape[1]
        self._factorised: ReducedSolver | None = None

    def approximate(self, system: System, goal: Goal) -> Approximation:
        if goal.tol is None:
            return self._enrich(system, goal, None)
        riesz, candidate = system._certifier.at_hand(), None
        if self.kept is not None:
            candidate = system._certified(self._galerkin(system, self.kept), riesz)
            log(system.comm, "%d kept modes: error bound %.3e", candidate.modes, candidate.bound)
            if candidate.modes <= goal.modes and goal.is_met(system, candidate):
                return candidate
        # A margin lets the basis serve the next, similar right-hand side, also under a loose bound.
        margin = 1.0 if goal.modes < system.max_modes else max(0.5 / np.sqrt(riesz.contrast), 0.1)
        tol = min(max(margin * goal.tol, 100 * system._certifier.round_off), goal.tol)
        return self._enrich(system, Goal(tol, goal.modes), candidate)

    def _galerkin(self, system: System, basis: Array) -> Approximation:
        if self._factorised is None or self._factorised.operator is not system._operator:
            self._factorised = ReducedSolver(system._operator, basis)
        return system._balanced(Approximation(self._factorised(system._load), basis))

    def _enrich(self, system: System, goal: Goal, candidate: Approximation | None) -> Approximation:
        method = self.method
        if candidate is not None and isinstance(method, Alternating):
            leading = system._ordered(candidate).basis[:, : self._needed]
            method = replace(method, start=Basis(system._axes[1], leading))
        result = method.approximate(system, goal)
        if result.modes:
            joined = result.basis if self.kept is None else np.hstack([result.basis, self.kept])
            self._needed = max(result.modes, self._needed - 1)
            self.kept = system._orthonormalise(joined, drop=1e-3)[
                :, : int(self.history * self._needed)
            ]
            self._factorised = None
        self.enrichments += 1
        return result

    def _own_goal(self, system: System) -> Goal:
        return self.method._own_goal(system)

    def __repr__(self) -> str:
        return repr(self.method)
