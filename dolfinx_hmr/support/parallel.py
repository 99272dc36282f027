"""Communication that cannot hang when one rank fails.

Every public entry point runs inside :func:`collective`, and every exchange starts with a
:func:`checkpoint`. A rank that raises unwinds to its entry point and reports there; the other
ranks meet that report at their next checkpoint and raise the same error. Call ``checkpoint``
before any collective call of DOLFINx or PETSc that follows work which can fail on one rank.
"""

import dataclasses
import functools
import hashlib
import itertools
import numbers
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

from .errors import naming_exhaustion
from .types import Array

_SHARED = "_raised_on_all_ranks"

_LAST_BITS = 64 * np.finfo(float).eps
"""The part of its largest entry by which an array may differ among ranks, as libraries round."""


@dataclasses.dataclass
class _Entry:
    comm: MPI.Comm
    turn: object = dataclasses.field(default_factory=object)


_entry: ContextVar[_Entry | None] = ContextVar("entry", default=None)


def current() -> MPI.Comm:
    """Return the ranks that are inside the present entry point together."""
    entry = _entry.get()
    return entry.comm if entry else MPI.COMM_SELF


def turn() -> object | None:
    """Return a token that stays the same while the user cannot have changed any data.

    That is within one entry point, up to :func:`end_turn`. Outside of all there is none.
    """
    entry = _entry.get()
    return entry and entry.turn


def end_turn() -> None:
    """Note that data may change inside an entry point, as they do when the time is set."""
    if entry := _entry.get():
        entry.turn = object()


def checkpoint(comm: MPI.Comm, error: Exception | None = None) -> None:
    """Raise here the error of any rank that has failed."""
    if comm.size > 1:
        _meet(comm, error)
    elif error is not None:
        raise error


def _meet(
    comm: MPI.Comm, error: Exception | None = None, subject: str = "", item: Any = None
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


def require_same(comm: MPI.Comm, named: Mapping[str, Any]) -> None:
    """Raise a ValueError on all ranks, with its name, if a value differs between them.

    Values are numbers, strings, None, arrays, and lists, dicts and dataclasses of these; of other
    objects only the class counts. Differences in the last bits pass, since machines round ``exp``
    differently. Where all is the same, this costs one exchange of hashes.
    """
    if comm.size == 1:
        return
    flat = {name: _flatten(value) for name, value in named.items()}
    hashes = _meet(comm, None, ", ".join(flat), [_hash(parts) for parts in flat.values()])
    for (name, parts), column in zip(flat.items(), zip(*hashes, strict=True), strict=True):
        if len(set(column)) > 1:
            detail = _difference(comm.bcast(parts), parts, comm.rank)
            if detail := next(filter(None, comm.allgather(detail)), None):
                checkpoint(comm, _disagreement(name, detail))


def identical(comm: MPI.Comm, value: Any) -> bool:
    """Tell whether a value, as in :func:`require_same`, has the same bits on all ranks."""
    return comm.size == 1 or len(set(_meet(comm, item=_hash(_flatten(value))))) == 1


def _flatten(value: Any) -> list[str | Array]:
    if dataclasses.is_dataclass(value):
        value = (
            type(value).__name__,
            {f.name: getattr(value, f.name) for f in dataclasses.fields(value)},
        )
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return [part for item in value for part in _flatten(item)]
    if isinstance(value, numbers.Integral):  # exact, however large: it may be a seed
        return [str(int(value))]
    if isinstance(value, str | None):
        return [repr(value)]
    if isinstance(value, numbers.Real) or hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return [array.astype(np.float64, copy=False)]
    return [f"a {type(value).__name__}"]


def _hash(parts: list[str | Array]) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        digest.update(f"{_describe(part)};".encode())
        if not isinstance(part, str):
            digest.update(part.tobytes())
    return digest.digest()


def _describe(part: str | Array) -> str:
    if isinstance(part, str):
        return part
    return f"values of shape {part.shape}" if part.ndim else repr(float(part))


def _difference(first: list[str | Array], own: list[str | Array], rank: int) -> str | None:
    """Describe the first difference from rank 0 that is more than rounding."""
    for a, b in itertools.zip_longest(first, own, fillvalue="nothing"):
        if not (isinstance(a, str) or isinstance(b, str)) and a.shape == b.shape:
            slack = _LAST_BITS * np.abs(a[np.isfinite(a)]).max(initial=0)
            apart = ~np.isclose(a, b, rtol=0, atol=slack, equal_nan=True)
            if not apart.any():
                continue
            a, b = a[apart][0], b[apart][0]
        if _describe(a) != _describe(b):
            return f"where rank 0 has {_describe(a)}, rank {rank} has {_describe(b)}"
    return None


def _portable(error: Exception) -> Exception:
    """Return an error with the same message, and if possible type, that survives pickling."""
    try:
        return pickle.loads(pickle.dumps(type(error)(str(error))))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that fails on all ranks or on none, with one BLAS thread per rank.

    The matrices here are small, and the several OpenBLAS copies in one process would each start
    a thread per core.
    """
    token = _entry.set(_Entry(comm))
    try:
        with _thread_pools().limit(limits=1, user_api="blas"), naming_exhaustion():
            yield
    except Exception as error:
        if comm.size == 1 or getattr(error, _SHARED, False):
            raise
        checkpoint(comm, error)
    finally:
        _entry.reset(token)
    checkpoint(comm)


def offsets(count: int, comm: MPI.Comm) -> Array:
    """Split ``count`` items evenly: rank r gets ``offsets[r]:offsets[r + 1]``."""
    return np.arange(comm.size + 1) * count // comm.size


def share(count: int, comm: MPI.Comm) -> slice:
    """Return this rank's part of ``count`` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def reduce(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Combine an array (or a number) of doubles over the ranks."""
    if comm.size == 1:
        return np.asarray(local, dtype=np.float64)
    result = np.array(local, dtype=np.float64, order="C")
    checkpoint(comm)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def gather(comm: MPI.Comm, item: Any) -> list[Any]:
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
