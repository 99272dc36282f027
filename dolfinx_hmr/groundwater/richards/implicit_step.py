"""The nonlinear problem of one step, as the reference and the reduced solver both see it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ...support.types import Array, Route
from .budget import WaterBudget
from .forcing import Forcing
from .medium import Medium
from .sites import Water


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

    @property
    def medium(self) -> Medium:
        return self.forcing.medium


@dataclass(frozen=True, eq=False)
class Outcome:
    """The solution of a step.

    Attributes:
        head: Its nodal values, whole on every rank.
        best: The head with its correction, about what the full space would add to it.
        budget: Where water enters and leaves. An initial state has none.
        basis: The modes of ``head - lifting``; None unless it is expanded in any.
        indicator: The root mean square of the correction in the gauge.
        corrected: Whether the budget is that of ``best``, and the run has to go on from it.
        least_modes: The fewest modes with which the next step should begin.
        route: The way in which the reduced solver has found it.
    """

    head: Array
    best: Array
    budget: WaterBudget | None
    basis: Array | None = None
    indicator: float = 0.0
    corrected: bool = False
    least_modes: float = 1
    route: Route | None = None

    @property
    def modes(self) -> int:
        """The number of modes; 0 in the full space."""
        return 0 if self.basis is None else self.basis.shape[1]

    @property
    def carried(self) -> Array:
        """The head from which the next step starts."""
        return self.best if self.corrected else self.head


class StepFailedError(Exception):
    """The step has no solution that could be found; a shorter one may have."""


class StepSolver(ABC):
    """Solves steps, on all ranks together.

    Attributes:
        tol: The tolerance that it meets, if it was given one.
        credit: What its choice of a route remembers of earlier steps. A run saves it.
    """

    tol: float | None = None
    credit: float = 0.0

    @abstractmethod
    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        """Return the solution near a nodal head, or raise a StepFailedError."""

    def finished(self, step: ImplicitStep, outcome: Outcome) -> Outcome:
        """Return a solution as the user gets it. The head that it carries stays the same."""
        return outcome

    def close(self) -> None:  # noqa: B027
        """Free what PETSc holds."""
