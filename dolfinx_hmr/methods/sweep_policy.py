"""The choices of alternating enrichment. They decide its speed; no bound depends on them."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from ..bounds.dual_norms import LOOSE, SHARP
from ..bounds.minorant import Minorant
from ..bounds.riesz import Riesz
from ..bounds.separable import SeparableRiesz
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support.types import Array
from .iterate import Iterate
from .system import Goal

_LEAST_STEP = 4  # directions that a sweep adds, and modes beyond a fixed number that are wanted
_OVERSAMPLING = 1 / 4  # or this share of that number
_GROWTH = 2 / 3  # a sweep adds at most this share of the modes
_SLOWDOWN, _EXTRA = 1.5, 2  # the rate so far is trusted with this factor, and these modes to spare
_SLOW = 0.8  # a sweep that leaves more than this part of the error has gained little
_PATIENCE = 4  # so many of those in a row are a stall
_SHARPENINGS = 2  # sweeps after the goal is met, while the bound is twice the truncation's error
_COSTLY = 1.5  # times max_modes^(2/3): the modes whose sweep costs as much as a factorisation


class Verdict(Enum):
    """What follows a measurement."""

    STOP = auto()
    ALTERNATE = auto()
    """Enrich, and solve both ways."""
    GROW = auto()
    """Enrich, and keep that basis as it is: growing spans are sure to converge."""
    MEASURE_AGAIN = auto()
    """A loose dual norm may be to blame for a stall, and a sharp one is at hand now."""
    ALL_NODES = auto()
    """The contrast spoils solves in modes. In the nodes' own basis it does not."""


class SweepPolicy:
    """Decides, for one solve, how to measure, when to stop, and how much to add."""

    def __init__(self, system: GalerkinSystem, goal: Goal, enrichment: int, seed: int) -> None:
        self.system, self.goal, self._enrichment = system, goal, enrichment
        self._random = np.random.default_rng(seed)
        self._oversampled = goal.modes + max(_LEAST_STEP, int(_OVERSAMPLING * goal.modes))
        self._sharpenings = _SHARPENINGS
        self._forget()

    def _forget(self) -> None:
        self._before: Iterate | None = None
        self._least: Array = np.full(2, np.inf)
        self._idle = 0

    def dual_norm(self, p: Expansion) -> Riesz:
        """Use the cheap dual norm until the sweeps that it needs cost as much as the exact one."""
        system = self.system
        if self.goal.tol is None and not system.coercive:  # there is no bound, but a guide
            guide = Minorant((system.axial.h1_pencil, system.transverse.h1_pencil))
            return SeparableRiesz(system.operator, guide)
        if self.is_costly(p):
            return system.certifier.norms.within(LOOSE)
        return system.certifier.at_hand()

    def is_costly(self, p: Expansion) -> bool:
        """Tell whether a sweep with these modes costs as much as a factorisation."""
        return p.modes > _COSTLY * self.system.max_modes ** (2 / 3)

    def probes(self, p: Expansion) -> Array:
        """Return white noise in L2 on the free axial nodes: a column for each direction to come."""
        space, goal = self.system.axial, self.goal
        most = max(self._enrichment, int(_GROWTH * p.modes), 0 if goal.tol else goal.modes // 2)
        weights = np.sqrt(space.factor.mass.diagonal()[space.free, None])
        return weights * self._random.standard_normal((space.size, most))

    def judge(self, now: Iterate) -> Verdict:
        system, enough = self.system, self._is_enough(now)
        if enough:
            # More sweeps make a loose bound sharp, and improve a fixed number of modes.
            tight = now.is_tight and self.goal.tol is not None
            if now.bound <= 2 * now.truncated.distance or tight or not self._sharpenings:
                return Verdict.STOP
            self._sharpenings -= 1

        complete = now.modes == system.max_modes
        if not complete and not self._has_stalled(now, enough):
            slow = self._before is not None and now.bound > _SLOW * self._before.bound
            return Verdict.GROW if slow else Verdict.ALTERNATE
        if enough or system.meets(now.expansion, self.goal.tol):
            return Verdict.STOP
        return self.stalled(now)

    def stalled(self, now: Iterate) -> Verdict:
        """Return what is left to try when more sweeps would not meet the goal."""
        system = self.system
        if system.certifier.norms.within(SHARP) is not now.riesz:
            self._forget()
            return Verdict.MEASURE_AGAIN
        complete = now.modes == system.max_modes
        return Verdict.STOP if complete or now.is_rounding else Verdict.ALL_NODES

    def enriched(self, now: Iterate, verdict: Verdict) -> Array:
        """Return the functions of the next sweep."""
        lacking, self._before = self.lacking(now), now
        if verdict is Verdict.ALL_NODES:
            return np.eye(len(now.directions))
        count = int(np.clip(lacking, _LEAST_STEP, now.directions.shape[1]))
        return np.hstack([now.expansion.basis, now.directions[:, :count]])

    def _is_enough(self, now: Iterate) -> bool:
        """Tell whether an iterate is rich enough to be truncated."""
        if self.goal.tol is None:
            return now.modes >= self._oversampled
        return now.excess <= 1 or now.modes >= 2 * self._oversampled

    def lacking(self, now: Iterate) -> float:
        """Return the further modes that make an iterate rich enough; infinity if none are known."""
        before = self._before
        if self._is_enough(now):
            return np.inf
        if self.goal.tol is None:
            return self._oversampled - now.modes
        if not (before and 0 < before.modes < now.modes and 1 < now.excess < before.excess):
            return np.inf
        rate = np.log(before.excess / now.excess) / (now.modes - before.modes)
        return _SLOWDOWN * np.log(now.excess) / rate + _EXTRA if np.isfinite(rate) else np.inf

    def _has_stalled(self, now: Iterate, enough: bool) -> bool:
        """Take note of a sweep's errors, and tell whether they have ceased to fall."""
        errors, tol = np.array(now.certificate.reduction), self.goal.tol
        at_rounding = errors[0] <= now.certificate.rounding.energy
        if at_rounding and (enough or tol is None):
            return True
        gained = errors < _SLOW * self._least
        self._idle = 0 if gained.any() else self._idle + 1
        self._least = np.where(gained, errors, self._least)
        if tol is None or not self._idle:
            return False
        return self._idle >= _PATIENCE or (at_rounding and now.is_rounding)
