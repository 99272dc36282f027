"""Alternating enrichment: the default where modes pay. ``sweep_policy.py`` has its tuning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..results.basis import Basis, values_on
from ..support import checks
from ..support.errors import TooLargeError
from ..support.reporting import log
from ..support.types import Array
from .iterate import Iterate
from .method import Method
from .sweep_policy import SweepPolicy, Verdict
from .system import Approximation, Goal, System, approximation_of, engine_of

_NEW_WAVE = 1e-4  # the share of a cosine that must be new for it to complete a basis


def alternate(system: GalerkinSystem, p: Expansion, policy: SweepPolicy, sweeps: int) -> Expansion:
    """Improve ``p = U Phi^T`` for ``A p = F``, sweep by sweep, and return its best truncation.

    1. Measure. The residual ``F - A p`` has the Riesz representative Z, whose norm bounds the
       error. ``Z^T Omega``, for random columns Omega, are the directions that Phi lacks most.
    2. Stop if the bound is a fraction of the tolerance; else add those directions to Phi.
    3. Solve both ways: for U with Phi as the basis, then for Phi with U as the basis.
    """
    for number in range(sweeps + 1):
        now = Iterate(system, policy.goal, p, policy.dual_norm(p), policy.probes(p))
        log(system.comm, "sweep %d: %d modes, error bound %.3e", number, now.modes, now.bound)

        verdict = policy.judge(now)
        if verdict is Verdict.STOP:
            break
        if verdict is Verdict.MEASURE_AGAIN:
            continue
        basis = system.transverse.orthonormalised(policy.enriched(now, verdict))

        try:
            p = Expansion(system.solve(basis, axis=0), basis)
            if verdict is Verdict.ALTERNATE and p.modes < system.max_modes:
                along = system.axial.svd(p.coefficients)[0]
                basis, mixing = system.transverse.svd(system.solve(along, axis=1))
                p = Expansion(along @ mixing.T, basis)
        except TooLargeError:  # the last iterate is then the best that fits
            if not now.modes:
                raise
            break
    return now.truncated.expansion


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
        engine = engine_of(system)
        best = engine.zero()
        if goal.tol is not None or goal.modes < engine.max_modes:
            if self.start is not None:
                best = engine.galerkin(values_on(self.start, engine.transverse.factor))
            best = alternate(engine, best, self._policy(engine, goal), self.max_sweeps)
        if goal.tol is None and best.modes < goal.modes:
            best = _completed(engine, best, goal.modes)
        best = best if engine.coercive else best.with_bound(np.inf)
        return approximation_of(engine.ordered(best))

    def _policy(self, system: GalerkinSystem, goal: Goal) -> SweepPolicy:
        return SweepPolicy(system, goal, self.enrichment, self.seed)

    def __repr__(self) -> str:
        return f"Alternating(enrichment={self.enrichment}, max_sweeps={self.max_sweeps})"


def _completed(system: GalerkinSystem, best: Expansion, modes: int) -> Expansion:
    """Add cosines to a basis that the solution has no more modes for."""
    space = system.transverse
    waves = np.cos(np.pi * np.outer(np.arange(space.size) + 0.5, np.arange(modes)) / space.size)
    basis = space.orthonormalised(np.hstack([best.basis, space.extended(waves)]), _NEW_WAVE)
    return system.certified_if_possible(system.galerkin(basis[:, :modes]))
