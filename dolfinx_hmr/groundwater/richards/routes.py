"""Decides for each step whether to solve it in modes or on the whole lattice.

Neither needs a 2D mesh, and both ways a result has no more modes than its tolerance calls for.

Unless the user has given ``modes``, a run keeps an account, in the cost of a step on the lattice.
A step in modes adds what it has saved, and a failure takes what it has cost. The modes are tried
while the debt is small, and a step on the lattice pays off a small share of its own cost. So a run
is never much dearer than on the lattice alone, and finds back to the modes when they work again.
"""

from __future__ import annotations

import math
from dataclasses import replace

from mpi4py import MPI

from ...support import parallel
from ...support.memory import has_room
from ...support.reporting import log
from ...support.types import Array, Route
from .costs import Tally
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver
from .medium import Medium
from .modes import Modes
from .newton import WholeLattice
from .reduced import InModes

_NARROW = 48  # the bandwidth up to which solving for all nodes costs less than finding the modes
_PLAIN = 100.0  # the contrast up to which the estimate needs no modes that tell the soils apart
_SHARE = 0.04  # of the work on the lattice, which may go into further tries of the modes
_MOST_SAVED = 3.0  # steps on the lattice: what was saved long ago says nothing of the next steps
_GRACE = 1.0  # the debt that is overlooked, since the first step of a run is often the hardest
_ADVANCE = 0.5  # what a try may cost beyond the lattice and the savings, before it is given up


class ReducedStepSolver(StepSolver):
    """Solves steps to a tolerance, or in a number of modes.

    Args:
        tol: The tolerance to meet; None for a fixed number of modes.
        modes: That number, or with ``tol`` a limit.
    """

    def __init__(self, medium: Medium, tol: float | None, modes: int | None) -> None:
        self.medium, self.tol, self._given = medium, tol, modes is not None
        self._whole, self._modes = WholeLattice(medium), Modes(medium, tol, modes)
        self._tally = Tally(medium.lattice, self._whole.solver)
        self._reduced = InModes(self._whole.assembly, self._modes, self._tally)
        hidden = not medium.in_layers and medium.contrast > _PLAIN
        self._may_pay = tol is None or (self._whole.solver.bandwidth > _NARROW and not hidden)
        self._route: Route | None = None
        room = has_room(self._whole.solver.size(definite=False))
        self._at_any_cost = self._given or not parallel.reduce(medium.lattice.comm, room, MPI.MIN)

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        guess = step.forcing.imposed(guess)
        if self._may_pay and (self._at_any_cost or self.credit >= -_GRACE):
            self._begin(step)
            try:
                outcome = self._reduced.solve(step, guess)
                guess = outcome.best
                self._reduced.require_conductivity(outcome)
                self._book(self._tally.saved)
                return self._noted(outcome, "modes")
            except StepFailedError as failure:
                log(self.medium.lattice.comm, "going on with the whole lattice: %s", failure)
                self._book(-self._tally.spent)
                # A run tries again in a later step, as it would if it were continued from there.
                self._may_pay = step.previous is not None or self.tol is None
        return self._noted(self._on_lattice(step, guess), "lattice")

    def _begin(self, step: ImplicitStep) -> None:
        """Limit a try. A steady solve has no later steps to make up for it, however hard it is."""
        if self._at_any_cost:
            self._tally.begin()
        else:
            most = 1 + _ADVANCE if step.previous is None else math.inf
            self._tally.begin(max(self.credit, 0) + _ADVANCE, most)

    def _on_lattice(self, step: ImplicitStep, guess: Array) -> Outcome:
        before = self._whole.factorisations
        outcome = self._whole.solve(step, guess)
        self._book(_SHARE * self._tally.on_lattice(self._whole.factorisations - before))
        if not self._given:
            return replace(outcome, least_modes=step.least_modes)
        outcome = self._modes.truncated(step, outcome)  # the modes may not suffice for the step
        return replace(outcome, least_modes=outcome.modes)

    def _book(self, amount: float) -> None:
        if not self._given:
            self.credit = min(self.credit + amount, _MOST_SAVED)

    def _noted(self, outcome: Outcome, route: Route) -> Outcome:
        if route != self._route:
            log(self.medium.lattice.comm, "route: %s", route)
        self._route = route
        return replace(outcome, route=route)

    def finished(self, step: ImplicitStep, outcome: Outcome) -> Outcome:
        if self.tol is None or (self._given and outcome.route == "lattice"):
            return outcome
        return self._modes.truncated(step, outcome)
