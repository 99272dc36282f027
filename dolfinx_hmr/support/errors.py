"""The errors and warnings that callers may want to tell apart."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_PETSC_ERR_MEM = 55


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


@contextmanager
def naming_exhaustion() -> Iterator[None]:
    """Turn a failed allocation of Python, NumPy, DOLFINx or PETSc into a TooLargeError."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"out of memory: {str(error) or 'an allocation failed'}") from error
    except RuntimeError as error:
        if getattr(error, "ierr", None) != _PETSC_ERR_MEM:
            raise
        raise TooLargeError("out of memory: an allocation failed in PETSc") from error
