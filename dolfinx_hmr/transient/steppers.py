"""One time step: reduced with its bound, or in the full space."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

from ..algebra.two_way import Dense, Factored
from ..bounds.budget import Budget
from ..bounds.certificate import Sizes
from ..galerkin.expansion import Expansion
from ..galerkin.full import solve_full
from ..galerkin.gauge import Gauge
from ..galerkin.system import GalerkinSystem
from ..methods.driver import Request
from ..methods.recycling import CarriedBasis
from ..stepping.loop import Stepper
from ..stepping.steps import Step
from ..support.types import Options
from .equation import ParabolicEquation
from .run_data import RunData, naming
from .semidiscretisation import Semidiscretisation
from .states import TimeLevel, TransientReference, TransientSolution, level_of

S = TypeVar("S", TransientSolution, TransientReference)


@dataclass(eq=False)
class LinearStepper(Stepper[S]):
    """Takes the given steps of a parabolic problem, one to each time."""

    data: RunData
    present: S
    steps: list[Step]

    def __post_init__(self) -> None:
        self.label, self._remaining = "time steps", iter(self.steps)
        self.times = [step.time for step in self.steps]
        self.storage = self.data.survey_storage([self.present.time, *self.times])

    def state(self) -> S:
        return self.present

    def advance(self, time: float) -> None:
        step = next(self._remaining)
        with naming(time):
            now = self.data.at(time).for_step(step.length)
            self.present = self.take(step, now, level_of(self.present))

    @abstractmethod
    def take(self, step: Step, now: ParabolicEquation, last: TimeLevel) -> S:
        """Return the solution at the end of a step, where the equation ``now`` holds."""


@dataclass(eq=False)
class ReferenceStepper(LinearStepper[TransientReference]):
    """Steps through the UFL forms and PETSc."""

    options: Options | None

    def take(self, step: Step, now: ParabolicEquation, last: TimeLevel) -> TransientReference:
        nodal = solve_full(now.adding(step.rate, last.history.source(step)), self.options)
        return TransientReference(last.then(step, now, Dense.whole(nodal)))


@dataclass(eq=False)
class ReducedStepper(LinearStepper[TransientSolution]):
    """Steps in a basis that is carried along, within the budget of the tolerance."""

    request: Request

    def __post_init__(self) -> None:
        super().__post_init__()
        first = level_of(self.present)
        last = first.expansion
        assert last is not None and first.ledger is not None
        resumed = first.history.length is not None and last.modes and last.route == "modes"
        kept = last.basis if resumed else None
        self._search = self.request.search(lambda method: CarriedBasis(method, kept), steps=True)
        self._budget = Budget(self.request.tol, first.ledger, self.steps, *self.storage)
        self._matrices: Semidiscretisation | None = None

    def take(self, step: Step, now: ParabolicEquation, last: TimeLevel) -> TransientSolution:
        budget, matrices = self._budget, self._matrices_for(now, step.length)
        system = matrices.step_system(now, last.history, step)
        reduced, norm = self._solve(system)
        bounded = reduced.with_bound(budget.book(reduced.bound, norm))
        level = last.then(step, now, system.imposed(reduced), bounded, budget.ledger)
        if matrices.shifted_energy is None:
            level.known_norms["energy"] = norm
        solution = TransientSolution(level)
        if budget.tol is not None and not system.is_trivial:
            certificate, v_norm = system.certificate(reduced), system.galerkin_norm(reduced)
            budget.require_promise(system.certifier, certificate, v_norm, reduced.modes, solution)
        return solution

    def _matrices_for(self, now: ParabolicEquation, length: float) -> Semidiscretisation:
        """Return the kept matrices if they still hold, or new ones."""
        kept, upwinded = self._matrices, now.steady.tau is not None
        if not (kept and self.data.fixed_operator and (kept.length == length or not upwinded)):
            self._matrices = kept = None  # frees the old ones first
            self._matrices = kept = Semidiscretisation(now, length, self._budget)
        return kept

    def _solve(self, system: GalerkinSystem) -> tuple[Expansion, float]:
        """Return a solution within the step's share of the tolerance, and its energy norm."""
        if system.is_trivial:
            return system.zero().with_bound(0.0), system.energy_norm(system.zero())
        tol, floor = self._budget.allowance(system.certifier.round_off, self.present)
        eased = replace(system, gauge=_Eased(system.gauge, floor))
        reduced = self._search(eased, replace(self.request.goal(system), tol=tol))
        norm = eased.energy_norm(reduced)
        return reduced, norm if norm > floor else system.gauge.energy(reduced.nodal)


@dataclass(frozen=True, eq=False)
class _Eased(Gauge):
    """A gauge whose energy norm does not fall below a floor."""

    gauge: Gauge
    floor: float

    def energy(self, nodal: Factored) -> float:
        return max(self.gauge.energy(nodal), self.floor)

    def sizes(self, nodal: Factored) -> Sizes:
        sizes = self.gauge.sizes(nodal)
        return sizes._replace(energy=max(sizes.energy, self.floor))
