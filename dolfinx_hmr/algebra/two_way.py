"""Two-way arrays whose rows run along the first factor and whose columns run along the second.

Data at quadrature points, nodal values, loads and stencils are all of this kind. A
:class:`Factored` one is a short sum of outer products and is known to every rank; a
:class:`Dense` one stores each entry and is split among the ranks by rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from ..support import parallel
from ..support.types import Array, Index
from .orthogonal import tall_qr

SLAB_SIZE = 1 << 17
"""Entries handled at a time, so that temporaries stay in the cache."""

SAMPLED_LINES = 96
"""The rows, and the columns, on which the extremes of a factored array are looked for."""


def as_index(numbers: Array) -> Index:
    """Return ascending numbers as a slice if they are consecutive, so that they select a view."""
    first, last = (int(numbers[0]), int(numbers[-1])) if len(numbers) else (0, -1)
    return slice(first, last + 1) if last + 1 - first == len(numbers) else numbers


def evenly(count: int, most: int) -> Array:
    """Return up to ``most`` of ``count`` indices, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def slabs(rows: slice, width: int, size: int = SLAB_SIZE) -> Iterator[slice]:
    """Cut a range of rows of the given width into slabs of about ``size`` entries."""
    step = max(1, size // max(width, 1))
    for start in range(rows.start, rows.stop, step):
        yield slice(start, min(start + step, rows.stop))


@dataclass(frozen=True, eq=False)
class Factored:
    """The array ``left @ right.T``, for factors of shapes (rows, rank) and (columns, rank).

    ``+``, ``-`` and ``*`` act entry by entry. With a number or another Factored the result stays
    factored; with a NumPy array it is an array. ``is_compact`` says that the columns of ``right``
    are orthonormal, in some inner product.
    """

    left: Array
    right: Array
    is_compact: bool = field(default=False, kw_only=True)

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    @classmethod
    def constant(cls, value: float, shape: tuple[int, int]) -> Factored:
        """Return the array with one value everywhere: of rank one, or zero."""
        rank = int(value != 0)
        return cls(np.full((shape[0], rank), float(value)), np.ones((shape[1], rank)))

    @classmethod
    def sparse(cls, i: Array, j: Array, values: Array, shape: tuple[int, int]) -> Factored:
        """Return the array with a few entries, each in the fuller of its row and its column."""
        by_row = np.bincount(i)[i] >= np.bincount(j)[j]
        parts = []
        for axis, chosen in enumerate([by_row, ~by_row]):
            lines, term = np.unique((i, j)[axis][chosen], return_inverse=True)
            units, entries = (np.zeros((shape[k], len(lines))) for k in (axis, 1 - axis))
            units[lines, np.arange(len(lines))] = 1
            entries[(j, i)[axis][chosen], term] = values[chosen]
            parts.append(cls(entries, units) if axis else cls(units, entries))
        return cls.join(parts)

    @classmethod
    def join(cls, parts: Iterable[Factored]) -> Factored:
        """Return the sum of one or more arrays."""
        lefts, rights = zip(*((part.left, part.right) for part in parts), strict=True)
        return cls(np.hstack(lefts), np.hstack(rights))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    def rows(self, which: Index = slice(None)) -> Array:
        """Return some rows, or all, in full."""
        return self.left[which] @ self.right.T

    def at(self, i: Index = slice(None), j: Index = slice(None)) -> Array:
        """Return the entries (i[p], j[p]); by default the diagonal."""
        return np.einsum("pr,pr->p", self.left[i], self.right[j])

    def contract(self, vectors: Array, keep: int) -> Array:
        """Multiply by ``vectors`` along one axis; ``keep`` is the axis that remains."""
        kept, summed = (self.left, self.right) if keep == 0 else (self.right, self.left)
        return kept @ (summed.T @ vectors)

    def dot(self, other: Factored) -> float:
        """Return the sum of the products of all entries."""
        return float(np.vdot(self.left.T @ other.left, self.right.T @ other.right))

    def pruned(self) -> Factored:
        """Drop the terms that vanish."""
        keep = _nonzero_columns(self.left) & _nonzero_columns(self.right)
        return self if keep.all() else Factored(self.left[:, keep], self.right[:, keep])

    def compact(self, scale: Array | None = None) -> Factored:
        """Orthonormalise the right factor, in units of ``scale`` for each column of the array.

        Terms that nearly cancel then do so here, and not later in a product of Gram matrices,
        where half of the digits would be lost.
        """
        if self.rank == 0 or (self.is_compact and scale is None):
            return self
        q, r = tall_qr(self.right if scale is None else self.right / scale[:, None])
        return Factored(
            self.left @ r.T, q if scale is None else q * scale[:, None], is_compact=True
        )

    def salient(self) -> tuple[Array, Array]:
        """Return some rows and some columns, spread over the array, in which it is largest."""
        left, right = np.square(self.left), np.square(self.right)
        along, across = np.ones(len(left)) @ left, np.ones(len(right)) @ right
        return largest_of_runs(left @ across), largest_of_runs(right @ along)

    def sample(self) -> Array:
        """Return the entries on the :meth:`salient` lines. They come close to its extremes."""
        rows, columns = self.salient()
        return self.left[rows] @ self.right[columns].T

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Factored):
            return Factored.join([self, other]) if other.rank else self
        if isinstance(other, Dense):
            return other + self
        if np.ndim(other) == 0:
            return self + Factored.constant(other, self.shape) if other else self
        return self.rows() + other

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Factored):
            # Terms of different layers do not overlap in y, and are never formed.
            mine, theirs = np.nonzero(np.abs(self.right).T @ np.abs(other.right))
            return Factored(
                self.left[:, mine] * other.left[:, theirs],
                self.right[:, mine] * other.right[:, theirs],
            ).pruned()
        if np.ndim(other) == 0:
            return Factored(self.left * other, self.right)
        return self.rows() * other

    def __neg__(self) -> Factored:
        return Factored(-self.left, self.right)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def _nonzero_columns(matrix: Array) -> Array:
    found = np.asarray(matrix[len(matrix) // 2 :][:1].any(axis=0))  # one row settles most
    if not found.all():
        found[~found] = matrix[:, ~found].any(axis=0)
    return found


def largest_of_runs(sizes: Array) -> Array:
    """Return about :data:`SAMPLED_LINES` indices: the ends, and the largest in each even run."""
    run = -(-len(sizes) // SAMPLED_LINES)
    if run <= 1:
        return np.arange(len(sizes))
    runs = np.append(sizes, np.full(-len(sizes) % run, -1.0)).reshape(-1, run)
    return np.concatenate([[0], runs.argmax(axis=1) + run * np.arange(len(runs)), [len(sizes) - 1]])


@dataclass(frozen=True, eq=False)
class Dense:
    """An array of which rank r holds the rows ``offsets[r]:offsets[r + 1]`` as ``block``."""

    block: Array
    offsets: Array
    comm: MPI.Comm

    @classmethod
    def whole(cls, array: Array) -> Dense:
        """Wrap an array that this rank holds in full."""
        return cls(array, np.array([0, len(array)]), MPI.COMM_SELF)

    @classmethod
    def accumulate(cls, block: Array, offsets: Array, comm: MPI.Comm) -> Dense:
        """Sum blocks that start at each rank's first row and may reach past its last."""
        start, stop = offsets[comm.rank : comm.rank + 2]
        owned = block[: stop - start]
        for first, rows in parallel.gather(comm, (stop, block[stop - start :])):
            low, high = max(first, start), min(first + len(rows), stop)
            if low < high:
                owned[low - start : high - start] += rows[low - first : high - first]
        return cls(owned, offsets, comm)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.offsets[-1]), self.block.shape[1]

    @property
    def owned(self) -> slice:
        """The rows of this rank."""
        return slice(*self.offsets[self.comm.rank : self.comm.rank + 2].tolist())

    def rows(self, which: Index = slice(None)) -> Array:
        """Return some rows, or all, in full. This gathers the array."""
        return parallel.stack(self.comm, self.block)[which]

    def with_halo(self, reach: int) -> tuple[Array, int]:
        """Return this rank's rows and ``reach`` more on each side, and the number of the first."""
        block, owned = self.block, self.owned
        if self.comm.size == 1:
            return block, 0
        low, high = max(owned.start - reach, 0), min(owned.stop + reach, self.shape[0])
        result = np.empty((high - low, block.shape[1]))
        result[owned.start - low : owned.stop - low] = block
        rim = np.r_[owned]
        rim = rim[(rim < owned.start + reach) | (rim >= owned.stop - reach)]
        for numbers, rows in parallel.gather(self.comm, (rim, block[rim - owned.start])):
            wanted = (numbers >= low) & (numbers < high)
            result[numbers[wanted] - low] = rows[wanted]
        return result, low

    def contract(self, vectors: Array, keep: int) -> Array:
        """Multiply by ``vectors`` along one axis; ``keep`` is the axis that remains."""
        if keep == 0:
            return parallel.stack(self.comm, self.block @ vectors)
        return parallel.reduce(self.comm, self.block.T @ vectors[self.owned])

    def dot(self, other: Factored) -> float:
        """Return the sum of the products of all entries."""
        local = np.vdot(self.block @ other.right, other.left[self.owned])
        return float(parallel.reduce(self.comm, local))

    def __add__(self, other: Factored | Dense) -> Dense:
        if isinstance(other, Dense):
            return Dense(self.block + other.block, self.offsets, self.comm)
        block = other.rows(self.owned)
        block += self.block
        return Dense(block, self.offsets, self.comm)

    def __mul__(self, factor: float) -> Dense:
        return Dense(self.block * factor, self.offsets, self.comm)

    def __neg__(self) -> Dense:
        return self * -1.0

    def __sub__(self, other: Factored | Dense) -> Dense:
        if isinstance(other, Dense):
            return Dense(self.block - other.block, self.offsets, self.comm)
        return self + -other


TwoWay = Factored | Dense

SameKind = TypeVar("SameKind", Factored, Dense, TwoWay)

Values = float | Factored | Array
"""Data on a grid of points, in the cheapest form at hand."""


def merged(array: SameKind) -> SameKind:
    """Join the terms of a factored array that have the same transverse factor."""
    if isinstance(array, Dense):
        return array
    factored = array.pruned()
    groups: dict[bytes, int] = {}
    columns = np.ascontiguousarray(factored.right.T)
    firsts = np.array([groups.setdefault(c.tobytes(), term) for term, c in enumerate(columns)])
    if len(groups) == factored.rank:
        return factored
    kept = list(groups.values())
    return Factored(factored.left @ np.equal.outer(firsts, kept).astype(float), columns[kept].T)


def is_zero(values: Values) -> bool:
    """Tell whether the values are known to vanish without looking at an array."""
    if isinstance(values, Factored):
        return values.rank == 0
    return isinstance(values, float) and not values


def product(*factors: Values) -> Values:
    """Multiply values, skipping the work for zeros and ones."""
    if any(is_zero(factor) for factor in factors):
        return 0.0
    scale = float(math.prod(factor for factor in factors if isinstance(factor, float)))
    result: Values = scale
    for factor in factors:
        if not isinstance(factor, float):
            result = factor if isinstance(result, float) and result == 1 else result * factor
    return result


def total(terms: Iterable[Values]) -> Values:
    """Add values, skipping the work for zeros."""
    nonzero = [term for term in terms if not is_zero(term)]
    return sum(nonzero[1:], nonzero[0]) if nonzero else 0.0


def in_factors(values: Values, shape: tuple[int, int]) -> Factored:
    """Return the values in factors. An array takes a term for each line of its shorter side."""
    if isinstance(values, Factored):
        return values
    if isinstance(values, float):
        return Factored.constant(values, shape)
    unit = np.eye(min(shape))
    return Factored(values, unit) if shape[1] <= shape[0] else Factored(unit, values.T)


def expand(values: Values, shape: tuple[int, int]) -> Array:
    """Return the values as an array of that shape, which may be a read-only view."""
    return values.rows() if isinstance(values, Factored) else np.broadcast_to(values, shape)
