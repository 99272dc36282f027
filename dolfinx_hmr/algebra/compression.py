"""Find out whether an array that is known only by its rows has low rank, to round-off.

Small entries count as much as large ones: beside a penalty of 1e15, the rest of a source is all
that drives the solution. So each entry is matched relative to its own size.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import dtrsm

from ..support import parallel
from ..support.types import Array, Index
from .two_way import Factored, slabs

_EPS = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny) / _EPS
_ACCURACY = 2e-13  # of each entry: about a thousand roundings
_TAIL = 1e-40  # of the peak: below it, the tail of a pulse need not keep its digits
_MARGIN = 4  # how much better the probes are matched, for the sake of the rows between them
_PROBES = 64  # rows at first, and the most that an attempt adds
# Golden-ratio positions are spread evenly, and in step with no periodic pattern.
_PLACES = np.arange(_PROBES) * 0.6180339887498949 % 1
_ATTEMPTS = 4  # each samples the whole array


def compress(
    rows: Callable[[Index], Array],
    shape: tuple[int, int],
    max_rank: int,
    comm: MPI.Comm,
    contrast: float = np.inf,
) -> Factored | None:
    """Return the array in factors, or None if ``max_rank`` terms do not match every entry.

    A few probe rows give an interpolative decomposition ``A = A[:, columns] @ weights``, which
    is then verified on every entry; rows that fail join the probes. The array is never stored,
    and the ranks share the verification.

    A finite ``contrast`` says that no entry matters more than that many times as much as another.
    Entries below the root mean square divided by it are then matched relative to that level.
    """
    probes = np.bincount((_PLACES * shape[0]).astype(int)).nonzero()[0]
    for _ in range(_ATTEMPTS):
        sample = rows(probes)
        tolerance = _Tolerance.of(sample, shape, contrast)
        found = _interpolate_columns(sample, tolerance, max_rank)
        if found is None:
            return None
        columns, weights = found
        # Slabs are dealt in turn, since data cost more in some places than in others.
        mine = list(slabs(slice(0, shape[0]), shape[1]))[comm.rank :: comm.size]
        left = np.zeros((shape[0], len(columns)))
        misses = _verify(rows, mine, tolerance, columns, weights, left)
        missed = np.concatenate(parallel.gather(comm, misses))
        if missed.size == 0:
            return Factored(parallel.reduce(comm, left), np.ascontiguousarray(weights.T))
        if np.isin(missed, probes).all():  # it is rounding, which more probes do not cure
            return None
        probes = np.union1d(probes, missed[:: 1 + missed.size // _PROBES])
    return None


@dataclass(frozen=True)
class _Tolerance:
    """How far the entries of an array may be off.

    Attributes:
        floor: What any entry may be off by.
        noise: The most that is forgiven beside a change of sign, where values have lost digits.
        near_zero: The relative accuracy there: half of what error bounds allow for rounding.
    """

    floor: float
    noise: float
    near_zero: float

    @classmethod
    def of(cls, sample: Array, shape: tuple[int, int], contrast: float) -> "_Tolerance":
        low, high = sample.min(), sample.max()
        peak = max(high, -low, _TINY)
        typical = peak * float(np.linalg.norm(sample / peak)) / math.sqrt(sample.size)
        return cls(
            _ACCURACY * max(typical / contrast, _TAIL * peak, _TINY),
            _ACCURACY * typical if low < 0 < high else 0.0,
            max(_ACCURACY, _EPS * (shape[0] ** 2 + shape[1] ** 2) / 8),
        )

    def excess(self, rows: Array, defect: Array, adjacent: bool) -> Array:
        """Return by how much each row, of some that may be ``adjacent``, is too far off."""
        sizes = np.abs(rows)
        excess = defect - np.maximum(_ACCURACY * sizes, self.floor)
        if self.noise > self.floor:
            # An entry that happens to lie on a zero is as large as the lesser of its neighbours.
            i, j = np.divmod(np.flatnonzero(excess > 0), rows.shape[1])
            size = np.maximum(sizes[i, j], sizes[i, _neighbours(j, rows.shape[1])].min(axis=0))
            if adjacent:
                size = np.maximum(size, sizes[_neighbours(i, len(rows)), j].min(axis=0))
            excess[i, j] = defect[i, j] - np.minimum(self.near_zero * size, self.noise)
        return excess.max(axis=1)


def _neighbours(indices: Array, count: int) -> Array:
    """Return the indices before and after; at an end, the one neighbour twice."""
    return np.abs(count - 1 - np.abs(count - 1 - np.abs([indices - 1, indices + 1]))) % count


def _interpolate_columns(
    sample: Array, tolerance: _Tolerance, max_rank: int
) -> tuple[Array, Array] | None:
    """Return columns and weights with ``sample = sample[:, columns] @ weights``."""
    least = tolerance.floor / _ACCURACY
    scale = np.maximum(np.abs(sample).max(axis=0), least)
    heights = np.maximum(np.abs(sample), least) / scale
    units = np.maximum(heights.max(axis=1, keepdims=True) * scale, least)
    rest = sample / units
    rows: list[Array] = []
    columns: list[int] = []
    while True:  # Gaussian elimination with complete pivoting, which can stop early
        sizes = np.abs(rest)
        i, j = divmod(int(sizes.argmax()), rest.shape[1])
        if sizes[i, j] <= 8 * _EPS:  # only rounding is left
            break
        close = sizes[i, j] <= _ACCURACY
        if close and tolerance.excess(sample, _MARGIN * sizes * units, adjacent=False).max() <= 0:
            break
        if len(columns) == max_rank:
            return None
        rows.append(rest[i] / rest[i, j])
        columns.append(j)
        rest -= rest[:, j, None] * rows[-1]
    upper, chosen = np.reshape(rows, (len(rows), sample.shape[1])), np.array(columns, dtype=int)
    weights = dtrsm(1.0, upper[:, chosen], upper) if rows else upper
    return chosen, weights * scale / scale[chosen, None]


def _verify(
    rows: Callable[[Index], Array],
    mine: list[slice],
    tolerance: _Tolerance,
    columns: Array,
    weights: Array,
    left: Array,
) -> Array:
    """Write the chosen columns of some slabs to ``left``; return each failing slab's worst row.

    Terms that cancel count with their rounding, even if they cancel exactly here: they are
    integrated one by one.
    """
    misses, rounding = [], _EPS * np.abs(weights)
    for slab in mine:
        values = rows(slab)
        left[slab] = chosen = values[:, columns]
        defect = chosen @ weights
        defect -= values
        worst = max(defect.max(), -defect.min()) + (np.abs(chosen) @ rounding.max(axis=1)).max()
        if worst <= tolerance.floor or worst <= _ACCURACY * max(values.min(), -values.max()):
            continue
        np.abs(defect, out=defect)
        defect += np.abs(chosen) @ rounding
        excess = tolerance.excess(values, defect, adjacent=True)
        if excess.max() > 0:
            misses.append(slab.start + excess.argmax())
    return np.array(misses, dtype=int)
