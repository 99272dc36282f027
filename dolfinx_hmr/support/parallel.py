"""Communication that cannot hang when one rank fails.

Every public entry point runs inside :func:`collective`, and every exchange starts with a
:func:`checkpoint`. A rank that raises unwinds to its entry point and reports there; the other
ranks meet that report at their next checkpoint and raise the same error. Call ``checkpoint``
before any collective call of DOLFINx or PETSc that follows work which can fail on one rank.
"""

import functools
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from . import comparison
from .errors import naming_exhaustion
from .types import Array, ArrayLike

_SHARED = "_raised_on_all_ranks"

_comm: ContextVar[MPI.Comm] = ContextVar("comm", default=MPI.COMM_SELF)
_turn: ContextVar[object] = ContextVar("turn", default=None)


def current() -> MPI.Comm:
    """Return the ranks that are inside the present entry point together."""
    return _comm.get()


def turn() -> object | None:
    """Return a token that stays the same while the user cannot have changed any data.

    That is within one entry point, up to :func:`end_turn`. Outside of all there is none.
    """
    return _turn.get()


def end_turn() -> None:
    """Note that data may change inside an entry point, as they do when the time is set."""
    if turn() is not None:
        _turn.set(object())


def checkpoint(comm: MPI.Comm, error: Exception | None = None) -> None:
    """Raise here the error of any rank that has failed."""
    if comm.size > 1:
        _meet(comm, error)
    elif error is not None:
        raise error


def _meet(
    comm: MPI.Comm, error: Exception | None = None, subject: str = "", item: object = None
) -> list[Any]:
    """Return the items of all ranks, unless one has failed or has come about another subject."""
    reports = comm.allgather((None if error is None else _portable(error), subject, item))
    errors, subjects, items = zip(*reports, strict=True)
    error = error or next((report for report in errors if report is not None), None)
    if error is None and len(set(subjects)) > 1:
        rank = next(rank for rank, other in enumerate(subjects) if other != subjects[0])
        first, second = (subjects[r] or "no more" for r in (0, rank))
        error = _disagreement("the input", f"where rank 0 has {first}, rank {rank} has {second}")
    if error is not None:
        setattr(error, _SHARED, True)
        raise error
    return list(items)


def _disagreement(name: str, detail: str) -> ValueError:
    return ValueError(
        f"{name} differs between the ranks: {detail}. All ranks must give the same data and "
        f"arguments: seed random numbers alike, or send the values with comm.bcast. For a problem "
        f"of its own on each rank, make the space with comm=MPI.COMM_SELF"
    )


def require_same(comm: MPI.Comm, named: Mapping[str, object]) -> None:
    """Raise a ValueError on all ranks, with its name, if a value differs between them.

    See :mod:`comparison` for what counts. Where all is the same, this costs one exchange of hashes.
    """
    if comm.size == 1:
        return
    flat = {name: comparison.flatten(value) for name, value in named.items()}
    hashes = _meet(comm, None, ", ".join(flat), list(map(comparison.digest, flat.values())))
    for (name, parts), column in zip(flat.items(), zip(*hashes, strict=True), strict=True):
        if len(set(column)) > 1:
            detail = comparison.difference(comm.bcast(parts), parts, comm.rank)
            if detail := next(filter(None, comm.allgather(detail)), None):
                checkpoint(comm, _disagreement(name, detail))


def identical(comm: MPI.Comm, value: object) -> bool:
    """Tell whether a value, as in :func:`require_same`, has the same bits on all ranks."""
    digest = comparison.digest(comparison.flatten(value))
    return len(set(_meet(comm, item=digest))) == 1


def _portable(error: Exception) -> Exception:
    """Return an error with the same message, and if possible type, that survives pickling."""
    try:
        return pickle.loads(pickle.dumps(type(error)(str(error))))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@functools.cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def _one_thread() -> Iterator[None]:
    """Do what the controller's ``limit`` does, without its survey of the libraries each time."""
    counts = [(library, library.get_num_threads()) for library in _blas_libraries()]
    threaded = [(library, count) for library, count in counts if count not in (1, None)]
    try:
        for library, _ in threaded:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in threaded:
            library.set_num_threads(count)


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that fails on all ranks or on none, with one BLAS thread per rank.

    The matrices here are small, and the several OpenBLAS copies in one process would each start
    a thread per core.
    """
    outer_comm, outer_turn = _comm.set(comm), _turn.set(object())
    try:
        with _one_thread(), naming_exhaustion():
            yield
    except Exception as error:
        if comm.size == 1 or getattr(error, _SHARED, False):
            raise
        checkpoint(comm, error)
    finally:
        _comm.reset(outer_comm)
        _turn.reset(outer_turn)
    checkpoint(comm)


def offsets(count: int, comm: MPI.Comm) -> Array:
    """Split ``count`` items evenly: rank r gets ``offsets[r]:offsets[r + 1]``."""
    return np.arange(comm.size + 1) * count // comm.size


def share(count: int, comm: MPI.Comm) -> slice:
    """Return this rank's part of ``count`` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def reduce(comm: MPI.Comm, local: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Combine an array (or a number) of doubles over the ranks."""
    if comm.size == 1:
        return np.asarray(local, dtype=np.float64)
    result = np.array(local, dtype=np.float64, order="C")
    checkpoint(comm)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def gather(comm: MPI.Comm, item: object) -> list[Any]:
    """Return the items of all ranks, in rank order."""
    checkpoint(comm)
    return comm.allgather(item) if comm.size > 1 else [item]


def stack(comm: MPI.Comm, rows: Array) -> Array:
    """Join the ranks' arrays of doubles along their first axis."""
    if comm.size == 1:
        return rows
    counts = np.array(gather(comm, len(rows)))
    result = np.empty((counts.sum(), *rows.shape[1:]))
    sizes = counts * int(np.prod(rows.shape[1:]))
    comm.Allgatherv(np.ascontiguousarray(rows, dtype=np.float64), (result, sizes))
    return result


def collect(comm: MPI.Comm, rows: Array) -> Array:
    """Return what :func:`stack` does on the first rank, and no rows on the others."""
    if comm.size == 1:
        return rows
    counts = np.array(gather(comm, len(rows)))
    result = np.empty((0 if comm.rank else counts.sum(), *rows.shape[1:]))
    checkpoint(comm)
    sizes = counts * int(np.prod(rows.shape[1:]))
    comm.Gatherv(np.ascontiguousarray(rows), None if comm.rank else (result, sizes))
    return result


def transpose(comm: MPI.Comm, rows: Array) -> Array:
    """Turn this rank's rows of a matrix into its :func:`share` of the rows of the transpose."""
    if comm.size == 1:
        return rows.T
    counts = np.array(gather(comm, len(rows)))
    widths = np.diff(offsets(rows.shape[1], comm))
    outgoing = np.concatenate([part.ravel() for part in np.split(rows, widths.cumsum()[:-1], 1)])
    result = np.empty((counts.sum(), widths[comm.rank]))
    comm.Alltoallv((outgoing, len(rows) * widths), (result, counts * widths[comm.rank]))
    return result.T
