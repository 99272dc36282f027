"""One time step: reduced with its bound, or in the full space."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..algebra.two_way import Dense, Factored, merged
from ..bounds.certificate import Sizes
from ..bounds.ledger import Entry, Ledger
from ..data.fields import Field
from ..galerkin.expansion import Expansion
from ..galerkin.full import solve_full
from ..galerkin.gauge import Gauge
from ..galerkin.system import GalerkinSystem
from ..methods.method import Method
from ..methods.recycling import CarriedBasis
from ..methods.system import Goal
from ..problem.equation import Equation
from ..results.discrete_function import DiscreteField, DiscreteFunction
from ..results.result import reduced_result
from ..stepping.steps import Step
from ..support.errors import NotCoerciveError, ToleranceError
from ..support.reporting import warn
from .frames import Frame, Frames
from .matrices import Matrices
from .states import Past, TimeLevel, TransientSolution

_SHIFT = 0.05
"""gamma times the length of the run, unless a needs more. It costs the bound five per cent."""


def _earlier(past: Past, step: Step, factor: float) -> list[tuple[float, Field | None]]:
    """Return a multiple of the combination of earlier levels in the step's time derivative."""
    return [
        (factor * weight, DiscreteField(level, "the solution", level.lattice))
        for weight, level in zip(step.past, past.levels, strict=True)
    ]


def _solved(frame: Frame, past: Past, step: Step, new: DiscreteFunction) -> Equation:
    """Return the steady equation that a new level solves, which gives its fluxes."""
    itself = -step.rate, DiscreteField(new, "the solution", new.lattice)
    return frame.adding(source=[itself, *_earlier(past, step, step.rate)])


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


def _true_norm(system: GalerkinSystem, reduced: Expansion) -> float:
    eased, norm = system.gauge, system.energy_norm(reduced)
    assert isinstance(eased, _Eased)
    return norm if norm > eased.floor else eased.gauge.energy(reduced.nodal)


def reference_step(
    frames: Frames, past: Past, step: Step, options: Mapping[str, Any] | None
) -> TimeLevel:
    """Take a step through the UFL forms and PETSc."""
    frame = frames(step.time).for_step(step.length)
    lifting = frame.equation.lifting
    nodal = solve_full(frame.adding(step.rate, _earlier(past, step, step.rate)), options)
    new = DiscreteFunction(
        frames.lattice, Dense.whole(nodal) + lifting.blend, lifting.profile, lifting.offset
    )
    return TimeLevel(past.then(step.time, new, step.length), _solved(frame, past, step, new))


class ReducedStepper:
    """Takes the steps of a run, one call for each, and keeps what they share."""

    def __init__(
        self,
        frames: Frames,
        state: TimeLevel,
        steps: list[Step],
        request: tuple[float | None, int | None, Method],
    ) -> None:
        self.frames, self.state, self.steps, self.taken = frames, state, steps, 0
        self.tol, self.modes, method = request
        assert state.expansion is not None and state.ledger is not None
        self.ledger: Ledger = state.ledger
        resumed = state.past.length is not None and state.expansion.modes
        self.basis = CarriedBasis(method, state.expansion.basis if resumed else None)
        times = [state.time, *(step.time for step in steps)]
        self.least_storage, self.storage_growth = frames.survey_storage(times)
        self.shift = self.least_shift = _SHIFT / (times[-1] - self.ledger.origin)
        self._credit, self._duration = 0.0, times[-1] - times[0]
        self._widest, self._warned = 0.0, False
        self.entries: dict[int, Entry] = {}
        self.bounded = math.isfinite(self.ledger.accumulated_bound)
        self._matrices: tuple[float, Matrices] | None = None
        self._steady: tuple[Frame, GalerkinSystem] | None = None
        if not self.bounded:
            self._give_up_bound("the run that is continued has none")

    def __call__(self) -> TimeLevel:
        step, past = self.steps[self.taken], self.state.past
        frame = self.frames(step.time)
        matrices = self._matrices_for(frame, step)
        adopted = replace(frame, equation=matrices.adopt(frame.equation))
        system = self._system(matrices, frame, adopted, step)
        reduced = self._approximate(system)
        new, norm = reduced_result(system, reduced).function, _true_norm(system, reduced)

        ledger, entry = self.ledger, self.entries.get(self.taken)
        if entry is None:
            bound, ledger = math.inf, ledger.without_bound(step, norm)
        else:
            bound = ledger.step_bound(entry, reduced.bound)
            ledger = ledger.after(entry, reduced.bound, norm)
        self.ledger, self.state = (
            ledger,
            TimeLevel(
                past.then(step.time, new, step.length),
                _solved(adopted, past, step, new),
                reduced.with_bound(bound),
                ledger,
                ledger.storage_bound() / math.sqrt(self.least_storage[self.taken]),
            ),
        )
        if matrices.norm_of(self.shift, self.least_shift) is None:
            self.state.known_norms["energy"] = norm
        if entry is not None and self.tol is not None:
            self._settle(system, reduced, norm, entry)
            self._require_shape(system, reduced)
        self.taken += 1
        return self.state

    def _matrices_for(self, frame: Frame, step: Step) -> Matrices:
        """Return the kept matrices if they still hold, or new ones that are proved stable."""
        upwinded = frame.equation.tau is not None
        kept = self._matrices
        if kept and self.frames.fixed_operator and (not upwinded or kept[0] == step.length):
            return kept[1]
        self._matrices = self._steady = kept = None
        matrices = Matrices(frame.for_step(step.length))
        self._matrices = step.length, matrices
        if self.bounded:
            self._plan(matrices, step, upwinded)
        return matrices

    def _plan(self, matrices: Matrices, step: Step, upwinded: bool) -> None:
        """Find a shift that makes a coercive, and share the tolerance among the remaining steps."""
        rest, planned = self.steps[self.taken :], self.entries.get(self.taken)
        most = 0.4 / max(later.length for later in rest)
        while not matrices.is_stable(self.shift, step.length):
            if self.shift >= most:
                return self._give_up_bound(
                    "the solution may grow too fast for these time steps, through a negative "
                    "reaction, div b > 0 or advection that enters by a flux side. Use shorter steps"
                )
            self.shift = min(max(1.5 * self.shift, 6 * self.least_shift), most)
        if planned is not None and (planned.shift, planned.upwinded) == (self.shift, upwinded):
            return None
        growth = self.storage_growth[self.taken :]
        entries = self.ledger.plan(rest, growth, self.shift, upwinded)
        if entries is None:
            cause = "stabilization='supg'" if upwinded else "these times"
            return self._give_up_bound(f"scheme='bdf2' has none with {cause}. Use scheme='euler'")
        self.entries = dict(enumerate(entries, self.taken))
        return None

    def _give_up_bound(self, reason: str) -> None:
        if self.tol is not None:
            raise NotCoerciveError(
                f"tol needs an error bound, but {reason}; or give modes in place of tol"
            )
        warn(f"the error bounds are infinite: {reason}", RuntimeWarning)
        self.bounded, self.entries = False, {}

    def _system(
        self, matrices: Matrices, frame: Frame, adopted: Frame, step: Step
    ) -> GalerkinSystem:
        """Return the system of a step.

        Its load is the steady one plus ``rate * M (earlier levels - lifting)``. Parts of the
        lifting that do not move are left out of that difference, in which they would cancel.
        """
        (last, before), lifting = self.state.past.levels, frame.equation.lifting
        moved: dict[Field | None, float] = {}
        for weight, profile in zip(
            (*step.past, -1.0), (last.profile, before.profile, lifting.profile), strict=True
        ):
            if weight and profile is not None:
                moved[profile] = moved.get(profile, 0.0) + weight
        terms = [(step.rate * w, profile) for profile, w in moved.items() if abs(w) > 1e-15]
        if terms or self._steady is None or self._steady[0] is not frame:
            steady = matrices.system(adopted.adding(source=terms))
            self._steady = None if terms else (frame, steady)
        else:
            steady = self._steady[1]

        rise = last.offset - lifting.offset + step.past[1] * (before.offset - last.offset)
        change = last.nodal * step.past[0] + before.nodal * step.past[1] - lifting.blend
        change = merged(change + Factored.constant(rise, self.frames.lattice.shape))
        assert isinstance(change, Factored)
        load = steady.load + matrices.mass.apply(change * step.rate)
        gauge = steady.gauge
        if (shifted := matrices.norm_of(self.shift, self.least_shift)) is not None:
            gauge = shifted.system(adopted.adding(self.shift)).gauge
        equation = adopted.adding(step.rate, _earlier(self.state.past, step, step.rate))
        # A solution that has faded lives on a little of what earlier steps left of their shares.
        eased = _Eased(gauge, 0.01 * math.sqrt(max(self._credit, 0.0) / self._duration))
        operator, certifier = matrices.stepping(step.rate, self.shift)
        return GalerkinSystem(
            steady.lattice, operator, load, certifier, eased, equation, None, steady.load_error
        )

    def _approximate(self, system: GalerkinSystem) -> Expansion:
        if system.is_trivial:
            return system.zero().with_bound(0.0)
        modes = min(self.modes or system.max_modes, system.max_modes)
        if self.tol is None:
            return self.basis(system, Goal(None, modes))
        tol, round_off = self.tol * self.entries[self.taken].share, system.certifier.round_off
        if tol < round_off:
            raise ToleranceError(
                f"tol = {self.tol:g} cannot be met: with this mesh, these steps and the growth "
                f"that they allow, round-off leaves no guarantee below "
                f"{round_off * self.tol / tol:.1e}. BDF2 allows some growth for each step that is "
                f"longer than the last; scheme='euler' allows none",
                TransientSolution(self.state),
            )
        return self.basis(system, Goal(tol, modes))

    def _settle(
        self, system: GalerkinSystem, reduced: Expansion, norm: float, entry: Entry
    ) -> None:
        """Book a step's use of the tolerance. It may miss its share while the promise holds."""
        bound, size = self.ledger.accumulated_bound, math.sqrt(self.ledger.norm_square)
        assert self.tol is not None
        used = reduced.bound / (self.tol * entry.share)
        self._credit += entry.step.length * (norm**2 - used**2)
        if used <= norm or bound <= self.tol * size:
            return
        round_off, sizes = system.certifier.round_off, system.certificate(reduced).sizes
        noise = round_off * system.galerkin_norm(reduced)
        if sizes.range <= round_off * sizes.magnitude or (
            reduced.bound <= 10 * noise and norm <= noise / math.sqrt(round_off)
        ):
            return  # the solution is constant in space, and its energy norm is round-off
        if self._credit < 0:
            raise ToleranceError(
                f"tol = {self.tol:g} cannot be met: with {reduced.modes} modes the accumulated "
                f"bound is {bound:.2e}, and the accumulated norm "
                f"{size:.2e}. The error's attribute `solution` holds that step",
                TransientSolution(self.state),
            )

    def _require_shape(self, system: GalerkinSystem, reduced: Expansion) -> None:
        """Hold a step to the parts of the tolerance that no datum and no penalty inflates."""
        assert self.tol is not None
        if system.is_trivial:
            return
        certificate = system.certificate(reduced)
        if missed := certificate.shortfall(self.tol):
            raise ToleranceError(
                f"tol = {self.tol:g} cannot be met: with {reduced.modes} modes the step reached "
                f"{missed}. The error's attribute `solution` holds that step",
                TransientSolution(self.state),
            )
        self._widest = max(self._widest, certificate.sizes.range)
        self._warned = self._warned or system.certifier.warn_of_rounding(
            certificate, self.tol, self._widest
        )
