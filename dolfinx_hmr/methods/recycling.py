"""Bases that are kept from one right-hand side to the next, and from step to step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.reduced import ReducedSolver
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..results.basis import Basis
from ..support.reporting import log
from ..support.types import Array
from .alternating import Alternating
from .method import Method, expand
from .system import Goal

_NEW = 1e-3  # the share of an old mode that must be new for it to stay
_MARGIN, _LEAST_MARGIN = 0.5, 0.1  # of the tolerance, so that a basis serves the next solve too
_ABOVE_ROUND_OFF = 100  # the factor by which that margin stays clear of round-off

_PATIENCE = 4, 64  # the fewest and the most steps after which a carried basis is found anew
_SHRUNK = 0.8  # if that leaves less than this share, it is soon done again
_ATTEMPTS = 8  # to find a basis whose residual meets the goal
_RELAXING = 1.1  # the growth of what a method is allowed, from one enrichment to the next
_AIM = 0.7  # the excess that is aimed at after a miss


class Recycling:
    """Try the modes of earlier solves first, and call a method when they fall short.

    While the operator stays the same the reduced matrix stays factorised, so a solve that needs no
    new modes costs one back substitution and one bound. New modes go to the front of the basis,
    and the oldest leave it when it is ``history`` times as long as the newest solution needs.

    Attributes:
        kept: The modes, shape (nodes, m); None before the first solve.
    """

    history = 3.0

    def __init__(self, method: Method, kept: Array | None = None) -> None:
        self.method, self.kept = method, kept
        self._needed = 0 if kept is None else kept.shape[1]
        self._factorised: ReducedSolver | None = None

    def __call__(self, system: GalerkinSystem, goal: Goal) -> Expansion:
        if goal.tol is None:
            return self._enrich(system, goal, None)
        riesz, candidate = system.certifier.at_hand(), None
        if self.kept is not None:
            candidate = system.certified(self._galerkin(system, self.kept), riesz)
            log(system.comm, "%d kept modes: error bound %.3e", candidate.modes, candidate.bound)
            if candidate.modes <= goal.modes and system.meets(candidate, goal.tol):
                return candidate
        margin = max(_MARGIN / np.sqrt(riesz.contrast), _LEAST_MARGIN)
        tol = max(margin * goal.tol, _ABOVE_ROUND_OFF * system.certifier.round_off)
        if tol > goal.tol or goal.modes < system.max_modes:  # there is no room for a margin
            tol = goal.tol
        return self._enrich(system, Goal(tol, goal.modes), candidate)

    def _galerkin(self, system: GalerkinSystem, basis: Array) -> Expansion:
        if self._factorised is None or self._factorised.operator is not system.operator:
            self._factorised = ReducedSolver(system.operator, basis)
        return system.balanced(Expansion(self._factorised(system.load), basis))

    def _enrich(self, system: GalerkinSystem, goal: Goal, candidate: Expansion | None) -> Expansion:
        method = self.method
        if candidate is not None and isinstance(method, Alternating):
            leading = system.ordered(candidate).basis[:, : self._needed]
            method = replace(method, start=Basis(system.lattice.y, leading))
        result = expand(method, system, goal)
        if result.modes:
            joined = result.basis if self.kept is None else np.hstack([result.basis, self.kept])
            needed = max(result.modes, self._needed - 1)
            self._keep(system.transverse.orthonormalised(joined, _NEW), needed)
        return result

    def _keep(self, basis: Array, needed: int) -> None:
        self.kept, self._needed = basis[:, : int(self.history * needed)], needed
        self._factorised = None


class CarriedBasis(Recycling):
    """Keeps, enriches and truncates a basis so that each time step's residual meets the goal.

    The bound of every result is the dual norm of its residual. A method may certify the error in
    the norm of the step's matrix instead, which is less; then it is asked for more.
    """

    history = 1.5

    def __init__(self, method: Method, kept: Array | None) -> None:
        super().__init__(method, kept)
        self._strictness, self._tol = 1.0, 0.0
        self._age, self._patience = 0, _PATIENCE[0]

    def __call__(self, system: GalerkinSystem, goal: Goal) -> Expansion:
        if goal.tol is None:
            last = None if self.kept is None else self._galerkin(system, self.kept)
            return system.certified_if_possible(super()._enrich(system, goal, last))
        self._tol, self._age = goal.tol, self._age + 1
        result = super().__call__(system, goal)
        if self._age < self._patience or self.kept is None:
            return result
        # Now and then the basis is found anew, which drops what the solution has outgrown.
        before = self.kept.shape[1]
        result = self._enrich(system, replace(goal, tol=_MARGIN * goal.tol), result)
        self._keep(self.kept, max(result.modes, 1))
        shrunk = self.kept.shape[1] < _SHRUNK * before
        self._patience = _PATIENCE[0] if shrunk else min(2 * self._patience, _PATIENCE[1])
        return result

    def _enrich(self, system: GalerkinSystem, goal: Goal, candidate: Expansion | None) -> Expansion:
        assert goal.tol is not None
        self._strictness, self._age = min(_RELAXING * self._strictness, 1.0), 0
        for _ in range(_ATTEMPTS):
            tol = max(self._strictness * goal.tol, system.certifier.round_off)
            found = super()._enrich(system, replace(goal, tol=tol), candidate)
            candidate = result = system.certified_if_possible(found)
            excess = max(system.certificate(result).excess(self._tol))
            if excess <= 1 or not system.meets(found, tol):
                break
            self._strictness *= min(max(_AIM / excess, 0.01), 0.5)
        return result
