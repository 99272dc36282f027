"""Backward Euler with adaptive steps, and the search for a steady state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...spaces.lattice import SIDES
from ...support.errors import ConvergenceError
from ...support.reporting import log
from ...support.types import Array
from ..boussinesq.problem import Boussinesq
from .flow_state import FlowState, MassBalance, Memory, StepError
from .forcing import Forcing, Schedule
from .gauge import Gauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver
from .level import floats, solve_floating
from .medium import Medium

_GROWTH, _CUT = 2.0, 0.25
_SETBACKS = 8  # on the way to a step whose length is given
_FIRST, _SHORTEST = 1e-3, 1e-10  # of the interval between two results
_RUNAWAY = 1e10  # heights of the domain. If all heads are above that, gravity is lost in rounding.
_ELASTIC = 0.01  # the water content lent for a head of the domain's height
_NOISE = 1e-6  # less water than this fraction of the domain's volume counts as none


@dataclass(frozen=True)
class StepControl:
    """The arguments ``step_tol``, ``min_step`` and ``max_step`` of a run."""

    tol: float | None
    shortest: float | None
    longest: float


def initial_state(medium: Medium, head: Array, time: float) -> FlowState:
    """Return the state from which a run starts."""
    balance = MassBalance(0.0, dict.fromkeys([*SIDES, "source"], 0.0), 0.0)
    state, zeros = FlowState(medium, head, balance, time=time), np.zeros(medium.volumes.shape)
    table = state.water_table(medium.points[0].ravel())
    state._memory = Memory(head, np.zeros(head.shape), zeros, zeros, table)
    return state


def _solve(solver: StepSolver, step: ImplicitStep, guess: Array) -> Outcome:
    """Solve a step, and refuse a solution that only the mesh or rounding allows."""
    medium = step.forcing.medium
    outcome = solve_floating(solver, step, guess) if floats(step) else solver.solve(step, guess)
    if outcome.head.min() > _RUNAWAY * medium.lattice.y.length:
        raise StepFailedError("the head grows without bound")
    medium.require_physical(outcome.head)
    if where := step.forcing.dried_out(outcome.head):
        raise StepFailedError(f"the soil has dried out {where}, where water is still taken")
    return outcome


def _approach(solver: StepSolver, step: ImplicitStep, guess: Array) -> Outcome:
    """Solve a step; if need be, with the solutions of shorter ones from its start as guesses."""
    assert step.previous is not None
    reached, fraction, failures = 0.0, 1.0, 0
    while True:
        try:
            outcome = _solve(solver, replace(step, rate=step.rate / fraction), guess)
        except StepFailedError:
            if (failures := failures + 1) > _SETBACKS:
                raise
            guess = guess if reached else step.previous
            fraction = reached + _CUT * (fraction - reached)
            continue
        if fraction == 1:
            return outcome
        guess = outcome.head + outcome.correction
        step = replace(step, least_modes=outcome.least_modes)
        reached, fraction = fraction, min(fraction + _GROWTH * (fraction - reached), 1)


class Run:
    """Takes a :attr:`state` forward in time."""

    def __init__(
        self,
        schedule: Schedule,
        solver: StepSolver,
        control: StepControl,
        aquifer: Boussinesq | None,
        state: FlowState,
    ) -> None:
        assert state._memory is not None and state.time is not None
        self.schedule, self.solver, self.control, self.aquifer = schedule, solver, control, aquifer
        self.medium, self.state = schedule.medium, state
        self.time, self.memory = state.time, state._memory
        self.head = self.memory.best_head if self.memory.corrected else state._head
        self.water = self.medium.all_water(self.head)
        self._widest, self._warned = Gauge(self.medium, self.head), False
        self._failed_at: float | None = None

    def advance(self, end: float) -> FlowState:
        """Take steps up to exactly the time ``end``."""
        control, span = self.control, end - self.time
        rounding = 16 * float(np.spacing(max(abs(end), abs(self.time))))
        shortest = max(control.shortest or _SHORTEST * span, rounding)
        while self.time < end:
            wanted = self.memory.length or (np.inf if control.tol is None else _FIRST * span)
            wanted = max(min(wanted, control.longest), shortest)
            # Equal steps up to the end leave no sliver.
            count = max(np.ceil((end - self.time) / wanted - 1e-9), 1)
            time = end if count == 1 else float(self.time + (end - self.time) / count)
            try:
                self._step(time, must_take=wanted <= shortest)
            except StepFailedError as failure:
                self._cut(time - self.time, failure, wanted <= shortest)
        # A flow that has died down to rounding is no cause for a warning.
        gauges = self._widest, Gauge(self.medium, self.head)
        self._widest = max(gauges, key=lambda gauge: gauge.range)
        self._warned = self._warned or self._widest.warn_of_rounding(self.solver.tol)
        return self.state

    def _cut(self, length: float, failure: StepFailedError, last: bool) -> None:
        if last:
            raise StepError(
                f"no step from t = {self.time:.9g} succeeds, down to a length of {length:.3g}: "
                f"{failure}. The error's attribute `state` holds the state at that time",
                self.state,
            ) from None
        log(self.medium.lattice.comm, "a step of %.3g failed: %s", length, failure)
        # If a cut has not helped, the modes may be at fault: in a dry soil they cannot always hold
        # the water of the corrected head.
        again, self._failed_at = self._failed_at == self.time, self.time
        least = max(self.memory.least_modes, self.state.num_modes or 1)
        self.memory = replace(
            self.memory,
            length=_CUT * length,
            best_head=self.head,
            head_rate=np.zeros(self.head.shape),
            least_modes=min(least + again * (1 + least // 2), self.head.shape[1]),
        )

    def _step(self, time: float, must_take: bool) -> None:
        """Try a step, take it if it is accurate enough, and choose the length of the next."""
        medium, last, memory, length = self.medium, self.state, self.memory, time - self.time
        forcing, table = self.schedule.at(time), self._water_table(time)
        lifting = 0.0 if self.aquifer is None else table[:, None] - medium.points[1]
        step = ImplicitStep(self.water, 1 / length, forcing, lifting, self.head, memory.least_modes)
        # A cut would change steps that the user has chosen, and the error in time with them.
        solve = _approach if self.control.tol is None and not memory.length else _solve
        outcome = solve(self.solver, step, memory.best_head + length * memory.head_rate)
        # With the correction, a change of the modes is not mistaken for a change in time.
        best = head = outcome.head + outcome.correction
        water = medium.all_water(best)
        water_rate = (water - self.water) / length
        accurate, proposal = self._judge(length, water_rate, forcing)
        if not accurate and not must_take:
            self.memory = replace(memory, length=proposal)
            return
        log(medium.lattice.comm, "t = %.9g after a step of %.3g", time, length)
        # The first step also makes the head fit the conditions, which is no trend.
        head_rate = (best - self.head) / length if last.steps else memory.head_rate
        if np.any(outcome.correction) and not outcome.corrected:
            head, water = outcome.head, medium.all_water(outcome.head)
        gains = memory.gains + medium.volumes * (water - self.water)
        self.memory = Memory(
            best,
            head_rate,
            water_rate,
            gains,
            table,
            proposal,
            outcome.least_modes,
            outcome.corrected,
        )
        rates = outcome.rates
        inflow = {name: last._balance.inflow[name] + length * rates[name] for name in rates}
        self.time, self.head, self.water = time, head, water
        self.state = FlowState(
            medium,
            outcome.head,
            MassBalance._of(gains, inflow, _NOISE * medium.volumes.sum()),
            modes=outcome.basis,
            time=time,
            steps=last.steps + 1,
            error_indicator=outcome.indicator,
            rates=rates,
            memory=self.memory,
        )

    def _judge(self, length: float, water_rate: Array, forcing: Forcing) -> tuple[bool, float]:
        """Return whether a step meets ``step_tol``, and the length that the next should have."""
        volumes, tol, proposed = self.medium.volumes, self.control.tol, self.memory.length
        if tol is None:
            return True, _GROWTH * proposed if proposed < _GROWTH * length else 0.0
        # Half the difference from a forward step is the local error of a backward one.
        squares = volumes * (water_rate - self.memory.water_rate) ** 2
        squares[forcing.prescribed()[:, self.medium.nodes]] = 0  # they may jump, and are exact
        error = length / 2 * float(np.sqrt(squares.sum() / volumes.sum()))
        factor = max(0.85 * (tol / error) ** 0.5, 0.1) if error else np.inf
        return error <= tol, min(factor * length, _GROWTH * max(length, proposed))

    def _water_table(self, time: float) -> Array:
        """Return the lifting's water table at the axial nodes, after a step to this time."""
        x, heights = self.medium.points[0].ravel(), self.memory.table
        if self.aquifer is None:
            return heights
        *_, table = self.aquifer.evolve(lambda at: np.interp(at, x, heights), [self.time, time])
        return table(x)


def _elastic(forcing: Forcing, head: Array, rate: float) -> Forcing:
    """Lend the saturated nodes a storage for a step. Without one, no step is short for them."""
    medium = forcing.medium
    storage = _ELASTIC / medium.lattice.y.length * medium.join(medium.volumes) * (head >= 0)
    return replace(forcing, tether=(rate * storage, head))


def steady_state(
    forcing: Forcing, solver: StepSolver, aquifer: Boussinesq | None, head: Array
) -> FlowState:
    """Solve from a nodal head. Where Newton's method fails, time steps lead closer first."""
    medium, height = forcing.medium, forcing.medium.lattice.y.length
    lifting = 0.0 if aquifer is None else aquifer.steady()(medium.points[0]) - medium.points[1]
    speed = max(soil.saturated_conductivity for soil in medium.soils)
    rate = first_rate = 100 * speed / height
    stuck = False
    for attempt in range(90):
        water = medium.all_water(head)
        if attempt % 3 == 0:
            try:
                outcome = _solve(solver, ImplicitStep(water, 0.0, forcing, lifting), head)
            except StepFailedError as error:
                failure = str(error)
            else:
                rates, gauge = outcome.rates, Gauge(medium, outcome.head)
                gauge.warn_of_rounding(solver.tol)
                balance = MassBalance._of(np.zeros(1), rates, speed * gauge.rounding)
                return FlowState(
                    medium,
                    outcome.head,
                    balance,
                    modes=outcome.basis,
                    error_indicator=outcome.indicator,
                    rates=rates,
                )
        try:
            eased = _elastic(forcing, head, rate) if stuck else forcing
            head = _solve(solver, ImplicitStep(water, rate, eased, lifting), head).head
            rate /= _GROWTH
        except StepFailedError:
            rate, stuck = rate / _CUT, True
        if rate > 1e8 * first_rate:
            break
    raise ConvergenceError(
        f"no steady state was found ({failure}). There may be none, as when more water is taken "
        f"than the soil can conduct; else give a better initial head"
    )
