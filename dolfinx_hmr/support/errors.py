"""The errors and warnings that callers may want to tell apart."""

from typing import Any


class ToleranceError(ValueError):
    """The tolerance cannot be certified. ``solution`` is the best solution that was found."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class NotCoerciveError(ValueError):
    """The symmetric part of the form is not positive definite, so there is no error bound."""


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than the machine has."""


class ConvergenceError(RuntimeError):
    """A linear or nonlinear solver did not converge."""


class PecletWarning(UserWarning):
    """The mesh is too coarse for the advection, and the solution may oscillate."""
