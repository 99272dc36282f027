"""Alternating enrichment: the default method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..bounds.assessment import Approximation
from ..bounds.minorant import Minorant
from ..bounds.riesz import Riesz, SeparableRiesz
from ..galerkin.system import System
from ..results.basis import Basis
from ..support import checks
from ..support.errors import TooLargeError
from ..support.reporting import log
from ..support.types import Array
from .method import Goal, Method
from .truncation import Rich

_SLOW = 0.8  # a sweep that leaves more than this part of the error has gained little
_PATIENCE = 4  # so many of those in a row are a stall


@dataclass(frozen=True, eq=False)
class Alternating(Method):
    """Alternate between the two directions, enrich from the residual, and truncate at the end.

    A sweep adds transverse directions of the residual's Riesz representative to the basis, solves
    for the axial coefficients, and with those as a basis solves the transposed Galerkin problem for
    better modes. Sweeps go on until the bound is a fraction of the tolerance. The result is the
    shortest truncation of that rich solution whose distance from it, which is known exactly, fits
    into the rest. So the final bound is sharp even where the cheap dual norm is not.

    Args:
        enrichment: The number of directions that the first sweep adds. Later sweeps add what the
            rate of convergence so far predicts.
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
        if not isinstance(self.start, Basis | None):
            raise TypeError(f"start must be a solution's basis, not {type(self.start).__name__}")

    def basis(self, system: System, modes: int) -> Array:
        return self.approximate(system, Goal(None, min(modes, system.max_modes))).basis

    def approximate(self, system: System, goal: Goal) -> Approximation:
        if goal.tol is None and goal.modes == system.max_modes:
            return system._ordered(_completed(system, system._empty(), goal.modes))
        best, spare = None, 2
        for rich, enough in self._sweeps(system, goal):
            best = None
            if enough:
                best, distance = rich.truncated()
                # More sweeps make a loose bound sharp, and improve a fixed number of modes.
                sharp = rich.bound <= 2 * distance or (rich.tight and goal.tol is not None)
                if sharp or not spare:
                    break
                spare -= 1
        best = best or rich.truncated()[0]
        if goal.tol is None and best.modes < goal.modes:
            best = _completed(system, best, goal.modes)
        return system._ordered(best if system._certifier.coercive else replace(best, bound=np.inf))

    def _sweeps(self, system: System, goal: Goal) -> Iterator[tuple[Rich, bool]]:
        """Yield ever richer solutions, each with whether it is rich enough to be truncated."""
        random = np.random.default_rng(self.seed)
        weights = np.sqrt(system._axes[0].mass.diagonal()[system._operator.free[0], None])
        oversampled = goal.modes + max(4, goal.modes // 4)
        now = system._empty() if self.start is None else system.galerkin(self.start(system.nodes))
        before, watch = None, _Watch()
        for number in range(self.max_sweeps + 1):
            most = max(self.enrichment, now.modes * 2 // 3, 0 if goal.tol else goal.modes // 2)
            probes = weights * random.standard_normal((len(weights), most))
            now, riesz = system._balanced(now), _riesz(system, now.modes, goal)
            residual = system._residual(now._nodal)
            now, directions = system._measure(now, riesz, residual, probes)
            log(system.comm, "sweep %d: %d modes, error bound %.3e", number, now.modes, now.bound)
            rich = Rich(system, goal, now, residual, riesz)
            if goal.tol is None:
                enough, lacking = now.modes >= oversampled, float(oversampled - now.modes)
            else:
                enough = rich.excess <= 1 or now.modes >= 2 * oversampled
                lacking = _predict(before, rich)
            yield rich, enough
            directions = directions[:, : most if enough else int(np.clip(lacking, 4, most))]
            if now.modes == system.max_modes or watch.has_stalled(rich, enough):
                if enough or goal.is_met(system, now):
                    return
                if system._certifier.riesz(2.0) is not riesz:  # a loose dual norm may be to blame
                    before, watch = None, _Watch()
                    continue
                if now.modes == system.max_modes or rich.is_rounding:
                    return
                # The contrast spoils solves in modes. In the nodes' own basis it does not.
                now, directions = system._empty(), np.eye(len(system.nodes))
            slow = before is not None and now.bound > _SLOW * before.bound
            try:
                before, now = rich, sweep(system, now, directions, keep=slow)
            except TooLargeError:
                if not rich.modes:
                    raise
                return

    def __repr__(self) -> str:
        return f"Alternating(enrichment={self.enrichment}, max_sweeps={self.max_sweeps})"


class _Watch:
    """Tells when sweeps have ceased to gain."""

    def __init__(self) -> None:
        self.least: Array = np.full(2, np.inf)
        self.idle = 0

    def has_stalled(self, rich: Rich, enough: bool) -> bool:
        """Take note of a sweep's result."""
        errors, rounding = np.array(rich.errors.reduction), rich.errors.rounding
        if errors[0] <= rounding.energy and (enough or rich.goal.tol is None):
            return True
        self.idle = 0 if (errors < _SLOW * self.least).any() else self.idle + 1
        self.least = np.where(errors < _SLOW * self.least, errors, self.least)
        if rich.goal.tol is None or not self.idle:
            return False
        return self.idle >= _PATIENCE or (errors[0] <= rounding.energy and rich.is_rounding)


def sweep(system: System, now: Approximation, directions: Array, keep: bool) -> Approximation:
    """Enrich the basis, and improve it through the transposed problem.

    With ``keep`` the enriched basis stays as it is: growing spans are sure to converge.
    """
    basis = system._orthonormalise(np.hstack([now.basis, directions]))
    coefficients = system._solve(basis)
    if keep or basis.shape[1] == system.max_modes:
        return Approximation(coefficients, basis)
    along = system._orthogonal_factor(coefficients, axis=0)[0]
    basis, mixing = system._orthogonal_factor(system._solve(along, axis=1), axis=1)
    return Approximation(along @ mixing.T, basis)


def _predict(before: Rich | None, now: Rich) -> float:
    """Return the further modes that make a solution rich enough, if convergence slows a little."""
    if before is None or not 0 < before.modes < now.modes or not 1 < now.excess < before.excess:
        return np.inf
    rate = np.log(before.excess / now.excess) / (now.modes - before.modes)
    return 1.5 * np.log(now.excess) / rate + 2 if np.isfinite(rate) else np.inf


def _riesz(system: System, modes: int, goal: Goal) -> Riesz:
    """Use the cheap dual norm until the sweeps that it needs cost as much as the exact one."""
    certifier = system._certifier
    if goal.tol is None and not certifier.coercive:  # there is no bound, but a guide is needed
        return SeparableRiesz(system._operator, Minorant(system._laplace_pencils, np.inf))
    costly = modes > 1.5 * system.max_modes ** (2 / 3)
    return certifier.riesz(9.0) if costly else certifier.at_hand()


def _completed(system: System, best: Approximation, modes: int) -> Approximation:
    """Add cosines to a basis that the solution has no more modes for."""
    free, size = system._operator.free[1], system.max_modes
    waves = np.zeros((len(system.nodes), modes))
    waves[free] = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(modes)) / size)
    basis = system._orthonormalise(np.hstack([best.basis, waves]), drop=1e-4)
    full = system.galerkin(basis[:, :modes])
    return system._certified(full) if system._certifier.coercive else full
