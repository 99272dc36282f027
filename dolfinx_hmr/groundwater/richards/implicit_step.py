"""The nonlinear problem of one step, as the reference and the reduced solver both see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...support.types import Array
from .forcing import Forcing
from .gauge import Gauge
from .medium import Water

NEWTON_TOL = 1e-7
"""The largest error, in the gauge, with which Newton's method goes into its last iteration."""

MAX_ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class ImplicitStep:
    """Find h with ``rate (W(h) - water) - div(K(h) grad(h + y)) = forcing`` for the storage W.

    Attributes:
        water: W at the start of the step.
        rate: One over the length of the step; zero for a steady state.
        lifting: The nodal values of the part of h that a reduced solver does not expand.
        previous: The nodal head at the start of the step, unless only the end of the path matters.
        least_modes: The fewest modes to begin with.
    """

    water: Water
    rate: float
    forcing: Forcing
    lifting: Array | float = 0.0
    previous: Array | None = None
    least_modes: float = 1


@dataclass(frozen=True, eq=False)
class Outcome:
    """The solution of a step.

    Attributes:
        head: Its nodal values, whole on every rank.
        rates: The inflow through each side, and from the source.
        basis: The modes of ``head - lifting``; None in the full space.
        correction: An approximation of what the full space would add to the head.
        indicator: Its root mean square in the gauge.
        corrected: Whether the rates are those of the head with its correction, from which the
            next step then has to start.
        least_modes: The fewest modes with which the next step should begin.
    """

    head: Array
    rates: dict[str, float]
    basis: Array | None = None
    correction: Array | float = 0.0
    indicator: float = 0.0
    corrected: bool = False
    least_modes: float = 1


class StepFailedError(Exception):
    """The step has no solution that could be found; a shorter one may have."""


class StepSolver(Protocol):
    """Solves steps, on all ranks together.

    Attributes:
        tol: The tolerance that it meets, if it was given one.
    """

    tol: float | None

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        """Return the solution near a nodal head, or raise a StepFailedError."""

    def close(self) -> None:
        """Free what PETSc holds."""


class Contraction:
    """Watches the sizes of Newton's updates, to tell when to stop and when to factorise.

    Attributes:
        size: The root mean square of the last update.
        rate: Its ratio to the one before.
        tiny: Whether it is so near rounding that the next need not be smaller.
    """

    FAST, SLOW = 0.1, 0.5
    _NEAR = 1e-3  # after a first update of this size in the gauge, the Jacobian has hardly changed
    _TINY = 1e3  # roundings. The water of a nearly saturated soil resolves its head no better.

    def __init__(self) -> None:
        self.size = self.rate = self._largest = np.nan
        self.tiny = False

    def record(self, update: Array, gauge: Gauge) -> None:
        """Note an update, with the gauge of the head that it gives."""
        size = gauge.medium.size(update)
        self.size, self.rate = size, size / self.size if self.size else 0.0
        self._largest = gauge.largest(update)
        self.tiny = gauge.in_roundings(update) <= self._TINY

    @property
    def converged(self) -> bool:
        """Whether this update, or the sum of all that would follow it, is negligible."""
        if self.rate < self.SLOW:
            return 2 * self.rate * self._largest <= NEWTON_TOL
        return self._largest <= NEWTON_TOL or (self.tiny and self.rate >= self.SLOW)

    def confirmed_by(self, following: Array, gauge: Gauge) -> bool:
        """Tell whether the next update is as small as foreseen, which at a kink it need not be."""
        return gauge.largest(following) <= NEWTON_TOL or gauge.in_roundings(following) <= self._TINY

    @property
    def fast(self) -> bool:
        """Whether the last Jacobian is good enough for another iteration."""
        return self._largest < self._NEAR if np.isnan(self.rate) else self.rate < self.FAST
