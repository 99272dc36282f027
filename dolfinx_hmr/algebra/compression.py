"""Find out whether an array that is known only by its rows has low rank, to round-off."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ..support import parallel
from ..support.types import Array
from .planes import Factored, slabs

_ACCURACY = 2e-13
_PROBES = 64
_ATTEMPTS = 4


def compress(
    rows: Callable[[slice | Array], Array], shape: tuple[int, int], max_rank: int, comm: MPI.Comm
) -> Factored | None:
    """Return the array in factors, or None if its rank is above ``max_rank``.

    A few probe rows give an interpolative decomposition ``A = A[:, columns] @ weights``, which
    is then verified on every entry; rows that fail join the probes. The array is never stored,
    and the ranks share the verification.
    """
    # Golden-ratio positions are spread evenly, and in step with no periodic pattern.
    probes = np.unique((np.arange(_PROBES) * 0.6180339887498949 % 1 * shape[0]).astype(int))
    for _ in range(_ATTEMPTS):
        sample = rows(probes)
        found = _interpolate_columns(sample, max_rank)
        if found is None:
            return None
        columns, weights = found
        # Slabs are dealt in turn, since data cost more in some places than in others.
        mine = list(slabs(slice(0, shape[0]), shape[1]))[comm.rank :: comm.size]
        left = np.zeros((shape[0], len(columns)))
        misses = _verify(rows, mine, sample, columns, weights, left)
        missed = np.concatenate(parallel.gather(comm, misses))
        if missed.size == 0:
            return Factored(parallel.reduce(comm, left), np.ascontiguousarray(weights.T))
        probes = np.union1d(probes, missed[:: 1 + missed.size // _PROBES])
    return None


def _has_one_sign(sample: Array) -> bool:
    """Tell whether values keep away from zero, as a coefficient does and a pulse does not."""
    low, high = sample.min(), sample.max()
    return bool(low > 1e-20 * high > 0 or high < 1e-20 * low < 0)


def _interpolate_columns(sample: Array, max_rank: int) -> tuple[Array, Array] | None:
    """Return columns and weights with ``sample = sample[:, columns] @ weights``."""
    # A coefficient of one sign is matched column by column; other data relative to their peak.
    scale = np.abs(sample).max(axis=0)
    if not _has_one_sign(sample):
        scale[:] = scale.max() or 1
    rest, rows = sample / scale, []
    columns: list[np.intp] = []
    while True:  # Gaussian elimination with complete pivoting, which can stop early
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        if abs(rest[i, j]) <= _ACCURACY / 8:
            break
        if len(columns) == max_rank:
            return None
        rows.append(rest[i] / rest[i, j])
        columns.append(j)
        rest -= np.outer(rest[:, j], rows[-1])
    upper, chosen = np.reshape(rows, (len(rows), sample.shape[1])), np.array(columns, dtype=int)
    weights = scipy.linalg.solve_triangular(upper[:, chosen], upper) if rows else upper
    weights[np.abs(weights) < 1e-15] = 0
    return chosen, weights * scale / scale[chosen, None]


def _verify(
    rows: Callable[[slice | Array], Array],
    mine: list[slice],
    sample: Array,
    columns: Array,
    weights: Array,
    left: Array,
) -> Array:
    """Write the chosen columns of some slabs to ``left``; return each failing slab's worst row."""
    misses = []
    # A coefficient of one sign must be right where it is small, too: that is where it matters.
    signed = _has_one_sign(sample)
    size = np.abs(sample).max()
    least = np.abs(sample).min() if signed else size
    for slab in mine:
        values = rows(slab)
        left[slab] = chosen = values[:, columns]
        defect = chosen @ weights
        defect -= values
        if max(defect.max(), -defect.min()) > _ACCURACY * least:
            excess = np.abs(defect) - _ACCURACY * (np.abs(values) if signed else size)
            if excess.max() > 0:
                misses.append(slab.start + excess.max(axis=1).argmax())
    return np.array(misses, dtype=int)
