"""Solutions from files, and files that carry more than a solution."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from ..storage.paths import as_path
from ..support import checks, parallel
from ..support.types import Array, PathLike
from .record import Record
from .result import Result
from .solution import Reference, Solution


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution | Reference:
    """Return the solution that ``save`` wrote, on any number of ranks.

    It has no problem, so ``flux`` and :func:`estimate` are not available. Its attribute
    ``lifting_error`` tells how far its values are from those of the original.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is truncated, damaged, of another kind or of a newer version.
    """
    result = restore(path, comm)[0]
    return Reference(result) if result.expansion is None else Solution(result)


def restore(
    path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Result, dict[str, Array], dict[str, Any]]:
    """Return the result in a file, and the arrays and the metadata beside it."""
    with parallel.collective(checks.communicator(comm)):
        record = Record.read(as_path(path), comm)
    result = Result(record.function, expansion=record.approximation)
    result.known_norms = record.norms
    return result, record.arrays, record.metadata
