"""Backward Euler with adaptive steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...stepping.loop import Stepper
from ...support import checks, parallel
from ...support.reporting import log
from ...support.types import Array
from ..boussinesq.problem import Boussinesq
from .budget import ORIGINS
from .checkpoint import Checkpoint, FlowHistory, MassBalance, accumulated, mass_balance
from .flow_state import FlowState, StepError, flow_of
from .forcing import Forcing
from .gauge import HeadGauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver
from .medium import Medium
from .pace import Pace
from .safeguards import CUT, GROWTH, approach, solve_step
from .saturated import water_table
from .schedule import Schedule
from .sites import Water

_FIRST, _SHORTEST = 1e-3, 1e-10  # of the interval between two results
_RESOLVED = 16  # units in the last place of the time, below which no step is cut
_SLIVER = 1e-9  # of a step, by which it may be stretched to reach the end
_SAFETY, _LEAST_FACTOR = 0.85, 0.1  # of the length that would just meet step_tol; of the last one
_NOISE = 1e-6  # less water than this fraction of the domain's volume counts as none


class StepControl:
    """The checked arguments ``step_tol``, ``min_step`` and ``max_step`` of a run."""

    def __init__(self, step_tol: object, min_step: object, max_step: object) -> None:
        given = {"step_tol": step_tol, "min_step": min_step, "max_step": max_step}
        tol, low, high = (None if v is None else checks.positive(v, k) for k, v in given.items())
        parallel.require_same(parallel.current(), given)
        if low and high and low > high:
            raise ValueError(f"min_step = {low:g} must not exceed max_step = {high:g}")
        self.tol, self.shortest, self.longest = tol, low, high or np.inf


def initial_state(medium: Medium, head: Array, time: float) -> FlowState:
    """Return the state from which a run starts."""
    balance = MassBalance(0.0, dict.fromkeys(ORIGINS, 0.0), 0.0)
    zeros = medium.by_layer(np.zeros(medium.volumes.shape))
    table = water_table(medium, head, medium.points[0][:, 0])
    history = FlowHistory(np.zeros(head.shape), zeros, zeros, table)
    return FlowState(medium, Checkpoint(Outcome(head, head, None), balance, time, 0, history))


class FlowStepper(Stepper[FlowState]):
    """Takes a state forward in time, with the solver that ``create`` gives at the first step.

    Attributes:
        head: The nodal head from which the next step starts.
        water: Its water at all sites.
        best: The head from which the guess of that step is extrapolated.
        history: That of the present state, with what has been learnt from failed steps since.
    """

    label = "times"

    def __init__(
        self,
        schedule: Schedule,
        create: Callable[[Medium], StepSolver],
        control: StepControl,
        aquifer: Boussinesq | None,
        start: FlowState,
    ) -> None:
        self.schedule, self.control, self.aquifer = schedule, control, aquifer
        self.medium, self._create = schedule.medium, create
        self._solver: StepSolver | None = None
        self._state = start
        self._unfinished: ImplicitStep | None = None
        self._go_on_from(flow_of(start).checkpoint)
        self.water = self.medium.all_water(self.head)
        self._watch, self._widest = schedule.watch(), HeadGauge(self.medium, self.head)
        self._warned_of_rounding = self._warned_of_soil = self._warned_of_front = False
        self._volumes = self.medium.by_layer(self.medium.volumes)

    def _go_on_from(self, checkpoint: Checkpoint) -> None:
        self.last = checkpoint
        assert self.last.time is not None and self.last.history is not None
        self.time, self.history, outcome = self.last.time, self.last.history, self.last.outcome
        self.head, self.best, self.least_modes = outcome.carried, outcome.best, outcome.least_modes

    def close(self) -> None:
        if self._solver:
            self._solver.close()

    def state(self) -> FlowState:
        return self._state

    def _finish(self) -> None:
        """Make a state of the last step. Those between two results are never shown."""
        step, self._unfinished = self._unfinished, None
        if self._solver is None or step is None:
            return
        try:
            outcome = self._solver.finished(step, self.last.outcome)
        except StepFailedError as failure:  # rounding can forbid a tiny tolerance
            cause = f"at t = {self.time:.9g}, {failure}"
            raise StepError(
                f"{cause}. The error's `state` is an earlier one", self._state
            ) from None
        self._state = FlowState(self.medium, replace(self.last, outcome=outcome))

    def advance(self, time: float) -> None:
        self._solver = solver = self._solver or self._create(self.medium)
        control, span, solver.credit = self.control, time - self.time, self.history.credit
        rounding = _RESOLVED * float(np.spacing(max(abs(time), abs(self.time))))
        shortest = max(control.shortest or _SHORTEST * span, rounding)
        pace = Pace(self.time, time)
        while self.time < time:
            wanted = self.history.length or (np.inf if control.tol is None else _FIRST * span)
            wanted = max(min(wanted, control.longest), shortest)
            # Equal steps up to the end leave no sliver.
            count = max(np.ceil((time - self.time) / wanted - _SLIVER), 1)
            end = time if count == 1 else float(self.time + (time - self.time) / count)
            trouble = None
            try:
                accurate = self._step(solver, end, must_take=wanted <= shortest)
                if not accurate and wanted <= shortest and not control.shortest:
                    trouble = "the shortest step misses step_tol"
            except StepFailedError as failure:
                self._cut(end - self.time, failure, last=wanted <= shortest)
                trouble = str(failure)
            if stall := pace.note(self.time, trouble, chosen=wanted >= control.longest):
                raise self._error(stall)
        self._finish()
        self._warn(solver.tol)

    def _warn(self, tol: float | None) -> None:
        # A flow that has died down to rounding is no cause for a warning.
        gauges = self._widest, HeadGauge(self.medium, self.head)
        self._widest = max(gauges, key=lambda gauge: gauge.range)
        self._warned_of_rounding = self._warned_of_rounding or self._widest.warn_of_rounding(tol)
        self._watch.check()
        self._warned_of_soil = self._warned_of_soil or self.medium.warn_of_changes()

    def _error(self, cause: str) -> StepError:
        self._finish()
        kept = "The error's attribute `state` holds the state at that time"
        return StepError(f"{cause}.{self.medium.advice(self.head)} {kept}", self._state)

    def _cut(self, length: float, failure: StepFailedError, last: bool) -> None:
        if last:
            cause = f"no step from t = {self.time:.9g} succeeds, down to a length of {length:.3g}"
            raise self._error(f"{cause}: {failure}") from None
        log(self.medium.lattice.comm, "a step of %.3g failed: %s", length, failure)
        self.best, still = self.head, np.zeros(self.head.shape)
        self.history = replace(self.history, length=CUT * length, head_rate=still)

    def _step(self, solver: StepSolver, time: float, must_take: bool) -> bool:
        """Try a step, and choose the length of the next. Return whether it is accurate enough."""
        medium, last, history, length = self.medium, self.last, self.history, time - self.time
        forcing, table = self.schedule.at(time), self._water_table(time)
        lifting = 0.0 if self.aquifer is None else table[:, None] - medium.points[1]
        step = ImplicitStep(self.water, 1 / length, forcing, lifting, self.head, self.least_modes)
        # A cut would change steps that the user has chosen, and the error in time with them.
        solve = approach if self.control.tol is None and not history.length else solve_step
        outcome = solve(solver, step, self._guess(length))
        # With the correction, a change of the modes is not mistaken for a change in time.
        water = medium.all_water(outcome.best)
        water_rate = self._gains(water) / (length * self._volumes)
        accurate, proposal = self._judge(length, water_rate, forcing)
        if not accurate and not must_take:
            self.history = replace(history, length=proposal)
            return False
        log(medium.lattice.comm, "t = %.9g after a step of %.3g", time, length)
        # The first step also makes the head fit the conditions, which is no trend.
        head_rate = (outcome.best - self.head) / length if last.steps else history.head_rate
        if outcome.carried is not outcome.best:
            water = medium.all_water(outcome.carried)
        assert outcome.budget is not None
        gains = history.gains + self._gains(water)
        totals = accumulated(last.balance, length, outcome.budget)
        balance = mass_balance(gains, totals, _NOISE * medium.volumes.sum())
        history = FlowHistory(head_rate, water_rate, gains, table, proposal, solver.credit)
        self._go_on_from(Checkpoint(outcome, balance, time, last.steps + 1, history))
        self.water, self._unfinished = water, step
        self._warned_of_front = self._warned_of_front or medium.warn_of_fronts(self.head)
        return accurate

    def _guess(self, length: float) -> Array:
        """Extrapolate the head. Its trend is no guide through a front, or in an abrupt soil."""
        medium, head = self.medium, self.best
        limit = np.abs(head) / 2 + ~medium.abrupt * medium.lattice.y.widths.max()
        return head + np.clip(length * self.history.head_rate, -limit, limit)

    def _gains(self, water: Water) -> Array:
        return self.medium.by_layer(self.medium.volumes * (water - self.water))

    def _judge(self, length: float, water_rate: Array, forcing: Forcing) -> tuple[bool, float]:
        """Return whether a step meets ``step_tol``, and the length that the next should have."""
        volumes, tol, proposed = self._volumes, self.control.tol, self.history.length
        if tol is None:
            return True, GROWTH * proposed if proposed < GROWTH * length else 0.0
        # Half the difference from a forward step is the local error of a backward one.
        squares = volumes * (water_rate - self.history.water_rate) ** 2
        given = self.medium.sites.of(forcing.prescribed.mask())  # they may jump, and are exact
        squares[self.medium.by_layer(given) > 0] = 0
        error = length / 2 * float(np.sqrt(squares.sum() / volumes.sum()))
        factor = max(_SAFETY * (tol / error) ** 0.5, _LEAST_FACTOR) if error else np.inf
        return error <= tol, min(factor * length, GROWTH * max(length, proposed))

    def _water_table(self, time: float) -> Array:
        """Return the lifting's water table at the axial nodes, after a step to this time."""
        x, heights = self.medium.points[0].ravel(), self.history.table
        if self.aquifer is None:
            return heights
        *_, table = self.aquifer.evolve(lambda at: np.interp(at, x, heights), [self.time, time])
        return table(x)
