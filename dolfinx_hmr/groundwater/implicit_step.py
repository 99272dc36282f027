"""The nonlinear problem of one step, as the reference and the reduced solver both see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..support.types import Array
from .forcing import Forcing
from .medium import Medium

NEWTON_TOL = 1e-8
"""The error that Newton's method leaves in the head, relative to the medium's scale."""

MAX_ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class ImplicitStep:
    """Find h with ``rate (W(h) - water) - div(K(h) grad(h + y)) = forcing`` for the storage W.

    Attributes:
        water: W at the start of the step, at the sites.
        rate: One over the length of the step; zero for a steady state.
        lifting: The nodal values of the part of h that a reduced solver does not expand.
        previous: The nodal head at the start of the step, unless only the end of the path matters.
        least_modes: The fewest modes to begin with.
    """

    water: Array
    rate: float
    forcing: Forcing
    lifting: Array | float = 0.0
    previous: Array | None = None
    least_modes: int = 1


@dataclass(frozen=True, eq=False)
class Outcome:
    """The solution of a step.

    Attributes:
        head: Its nodal values, whole on every rank.
        basis: The modes of ``head - lifting``; None in the full space.
        correction: An approximation of what the full space would add to the head.
        least_modes: The fewest modes with which the next step should begin.
    """

    head: Array
    basis: Array | None = None
    correction: Array | float = 0.0
    least_modes: int = 1

    def indicator(self, medium: Medium) -> float:
        """Return the size of the correction, relative to the medium's scale."""
        correction = np.broadcast_to(self.correction, self.head.shape)
        return medium.size(correction) / medium.scale(self.head)


class StepFailedError(Exception):
    """The step has no solution that could be found; a shorter one may have."""


class StepSolver(Protocol):
    """Solves steps, on all ranks together."""

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        """Return the solution near a nodal head, or raise a StepFailedError."""

    def close(self) -> None:
        """Free what PETSc holds."""


class Contraction:
    """Watches the sizes of Newton's corrections, to tell when to stop and when to factorise."""

    FAST = 0.1

    def __init__(self, scale: float) -> None:
        self.scale, self.size, self.rate = scale, np.nan, np.nan

    def record(self, size: float) -> None:
        """Note the size of a correction."""
        self.size, self.rate = size, size / self.size if self.size else 0.0

    @property
    def converged(self) -> bool:
        """Whether this correction, or the sum of all that would follow it, is negligible."""
        tol = NEWTON_TOL * self.scale
        return self.size <= tol or (self.rate < 0.5 and 2 * self.rate * self.size <= tol)

    @property
    def fast(self) -> bool:
        """Whether the last Jacobian is good enough for another iteration."""
        return self.size < 1e-3 * self.scale if np.isnan(self.rate) else self.rate < self.FAST
