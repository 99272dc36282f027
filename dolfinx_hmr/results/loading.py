"""Solutions from files, and files that carry more than a solution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from ..storage.paths import as_path
from ..support import parallel
from ..support.types import Array
from .record import Record
from .solution import BaseSolution, Reference, Solution


def load(path: Any, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution | Reference:
    """Return the solution that ``save`` wrote, on any number of ranks.

    It has no problem, so ``flux`` and :func:`estimate` are not available. Its attribute
    ``lifting_error`` tells how far its values are from those of the original.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is truncated, damaged, of another kind or of a newer version.
    """
    return restore(path, comm)[0]


def store(
    solution: BaseSolution,
    path: Any,
    arrays: Mapping[str, Any] | None = None,
    metadata: Mapping[str, Any] | None = None,
    accuracy: float = 1e-6,
) -> None:
    """Save a solution with named arrays of real numbers, and metadata that JSON can hold."""
    solution._save(path, accuracy, arrays or {}, metadata or {})


def restore(
    path: Any, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Solution | Reference, dict[str, Array], dict[str, Any]]:
    """Return the solution, the arrays and the metadata that :func:`store` wrote."""
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an MPI communicator that holds this rank, not {comm!r}")
    with parallel.collective(comm):
        record = Record.read(as_path(path), comm)
    function, reduced = record.function, record.approximation
    solution = Reference(function) if reduced is None else Solution(function, reduced)
    solution._saved_norms = record.norms
    return solution, record.arrays, record.metadata
