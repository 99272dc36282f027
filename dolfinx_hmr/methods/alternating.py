"""Alternating enrichment: the default method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.planes import Factored, Plane
from ..galerkin.basis import Basis
from ..galerkin.minorant import Minorant
from ..galerkin.riesz import Riesz, SeparableRiesz
from ..galerkin.system import Approximation, System
from ..support import checks
from ..support.errors import TooLargeError
from ..support.reporting import log
from ..support.types import Array
from .method import Goal, Method
from .truncation import Truncation


@dataclass(frozen=True, eq=False)
class _Sweep:
    """A rich solution with its residual; ``tight`` tells whether its bound is the error."""

    rich: Approximation
    residual: Plane
    tight: bool


@dataclass(frozen=True, eq=False)
class Alternating(Method):
    """Alternate between the two directions, enrich from the residual, and truncate at the end.

    A sweep adds transverse directions of the residual's Riesz representative to the basis, solves
    for the axial coefficients, and with those as a basis solves the transposed Galerkin problem for
    better modes. Sweeps go on until the bound is a fraction of the tolerance. The result is the
    shortest truncation of that rich solution whose distance from it, which is known exactly, fits
    into the rest. So the final bound is sharp even where the cheap dual norm is not.

    Args:
        enrichment: The least number of directions that a sweep adds.
        max_sweeps: The most sweeps.
        seed: The seed of the randomised range finder.
        start: A basis to begin with, such as that of a similar problem's solution.
    """

    enrichment: int = 8
    max_sweeps: int = 40
    seed: int = 0
    start: Basis | None = None

    def __post_init__(self) -> None:
        checks.integer(self.enrichment, "enrichment")
        checks.integer(self.max_sweeps, "max_sweeps")
        checks.integer(self.seed, "seed", 0)
        if self.start is not None and not isinstance(self.start, Basis):
            raise TypeError(
                f"start must be the basis of a solution, not {type(self.start).__name__}"
            )

    def basis(self, system: System, modes: int) -> Array:
        return self.approximate(system, Goal(None, min(modes, system.max_modes))).basis

    def approximate(self, system: System, goal: Goal) -> Approximation:
        if goal.tol is None:
            return system._ordered(self._for_modes(system, goal.modes))
        return system._ordered(self._for_tolerance(system, goal, goal.tol))

    def _for_tolerance(self, system: System, goal: Goal, tol: float) -> Approximation:
        best, spare = None, 2
        for sweep in self._sweeps(system, goal):
            rich, target = sweep.rich, tol * system.norm(sweep.rich)
            if rich.bound <= (0.6 if sweep.tight else 0.3) * target:
                best, distance = _truncate(system, sweep, goal, target)
                if sweep.tight or rich.bound <= 2 * distance or not spare:
                    break
                spare -= 1  # one more sweep makes the bound sharp
            elif rich.modes >= 1.5 * goal.modes + self.enrichment:
                break
        if best is None and rich.bound <= target:
            best = _truncate(system, sweep, goal, target)[0]
        if best is None or best.modes > goal.modes:
            return (
                _cut(system, sweep, Truncation(system, rich), goal.modes)[0]
                if rich.modes > goal.modes
                else rich
            )
        return best

    def _for_modes(self, system: System, modes: int) -> Approximation:
        best, spare = system._empty(), 3
        if modes == system.max_modes:
            best = system.galerkin(_waves(system, modes))
        else:
            wanted = min(modes + max(self.enrichment // 2, modes // 4), system.max_modes)
            for sweep in self._sweeps(system, Goal(None, wanted)):
                best = sweep.rich
                if best.modes >= wanted:
                    best, distance = _cut(system, sweep, Truncation(system, sweep.rich), modes)
                    if sweep.rich.bound <= (2 if sweep.tight else 1) * distance or not spare:
                        break
                    spare -= 1
            if best.modes > modes:
                best = _cut(system, sweep, Truncation(system, sweep.rich), modes)[0]
            if best.modes == modes:
                return best if system._certifier.coercive else replace(best, bound=np.inf)
            # The solution has fewer modes than were asked for; any others complete the basis.
            padded = system._orthonormalise(
                np.hstack([best.basis, _waves(system, modes)]), drop=1e-4
            )
            best = system.galerkin(padded[:, :modes])
        return replace(best, bound=system.bound(best)) if system._certifier.coercive else best

    def _sweeps(self, system: System, goal: Goal) -> Iterator[_Sweep]:
        """Yield ever richer solutions with their bounds, until nothing more can be gained."""
        random = np.random.default_rng(self.seed)
        operator, certifier = system._operator, system._certifier
        weights = np.sqrt(system._axes[0].mass.diagonal()[operator.free[0], None])
        rich = system._empty() if self.start is None else system.galerkin(self.start(system.nodes))
        previous = np.inf
        for number in range(self.max_sweeps + 1):
            count = max(self.enrichment, rich.modes // 2)
            if goal.tol is None and rich.modes < goal.modes:
                count = min(max(count, rich.modes, goal.modes // 2), goal.modes - rich.modes + 2)
            riesz = _riesz(system, rich.modes, goal)
            residual = system._residual(rich._nodal)
            probes = weights * random.standard_normal((len(weights), count))
            bound, directions = system._measure(rich._nodal, riesz, probes, residual)
            log(system.comm, "sweep %d: %d modes, error bound %.3e", number, rich.modes, bound)
            yield _Sweep(
                replace(rich, bound=bound), residual, operator.symmetric and riesz.contrast < 1.2
            )
            if rich.modes == system.max_modes or bound <= 2 * certifier.round_off * system._norm(
                rich._nodal
            ):
                return
            try:
                rich = _sweep(system, rich, directions, keep=bound > 0.8 * previous)
            except TooLargeError:
                if not rich.modes:
                    raise
                return
            previous = bound

    def __repr__(self) -> str:
        return f"Alternating(enrichment={self.enrichment}, max_sweeps={self.max_sweeps})"


def _sweep(system: System, rich: Approximation, directions: Array, keep: bool) -> Approximation:
    """Enrich the basis, and improve it through the transposed problem.

    With ``keep`` the enriched basis stays as it is: growing spans are sure to converge.
    """
    basis = system._orthonormalise(np.hstack([rich.basis, directions]))
    coefficients = system._solve(basis)
    if keep or basis.shape[1] == system.max_modes:
        return Approximation(coefficients, basis)
    along = system._principal(Factored(coefficients, basis), 0, drop=1e-15)
    basis = system._principal(Factored(along, system._solve(along, axis=1)), 1, drop=1e-15)
    return Approximation(system._solve(basis), basis)


def _riesz(system: System, modes: int, goal: Goal) -> Riesz:
    """Use the cheap dual norm until the sweeps that it needs cost as much as the exact one."""
    certifier = system._certifier
    if goal.tol is None and not system._certifier.coercive:
        return SeparableRiesz(
            system._operator, Minorant(system._laplace_pencils, np.inf)
        )  # a guide, no bound
    return certifier.riesz(9.0 if modes > 1.5 * system.max_modes ** (2 / 3) else np.inf)


def _cut(
    system: System, sweep: _Sweep, truncation: Truncation, modes: int
) -> tuple[Approximation, float]:
    """Return the Galerkin solution with fewer modes, and its distance d from the rich one.

    If a is symmetric, ``error^2 = d^2 + 2 r(rich - short) + rich error^2`` for the rich residual r;
    otherwise the triangle inequality serves.
    """
    rich = sweep.rich
    if modes >= rich.modes:
        return rich, 0.0
    short = system.galerkin(truncation.basis(modes))
    overlap = rich.basis.T @ (system._axes[1].mass @ short.basis)
    gap = Factored(rich.coefficients - short.coefficients @ overlap.T, rich.basis)
    distance = system._norm(gap)
    bound = distance + rich.bound
    if system._operator.symmetric:
        square = distance**2 + 2 * abs(sweep.residual.dot(gap)) + rich.bound**2
        bound = min(
            bound, np.sqrt(square) + system._certifier.round_off * system._norm(rich._nodal)
        )
    return replace(short, bound=float(bound)), distance


def _truncate(
    system: System, sweep: _Sweep, goal: Goal, target: float
) -> tuple[Approximation, float]:
    """Return the fewest modes that meet the goal, and their distance from the rich solution."""
    rich, best = sweep.rich, (sweep.rich, 0.0)
    if not rich.modes:
        return best
    room = np.sqrt(target**2 - rich.bound**2) if system._operator.symmetric else target - rich.bound
    truncation = Truncation(system, rich)
    # The model norm proposes a count; each true distance corrects its scale.
    failing, meeting = -1, rich.modes
    scale = system._norm(rich._nodal) / truncation.error(0)
    while meeting - failing > 1:
        modes = max(truncation.fewest(room / scale), failing + 1)
        if modes >= meeting:
            modes = meeting - 1
            if scale * truncation.error(modes) > 1.1 * room and meeting < rich.modes:
                break
        short, distance = _cut(system, sweep, truncation, modes)
        if goal.is_met(system, short):
            best, meeting = (short, distance), modes
        else:
            failing = modes
        if distance > 0 and truncation.error(modes) > 0:
            scale = distance / truncation.error(modes)
    return best


def _waves(system: System, count: int) -> Array:
    """Return cosines that are independent on the free nodes, the smoothest first."""
    free, size = system._operator.free[1], system.max_modes
    waves = np.zeros((len(system.nodes), count))
    waves[free] = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(count)) / size)
    return waves
