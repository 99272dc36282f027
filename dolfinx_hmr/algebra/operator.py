"""A sparse matrix on a lattice of nodes, stored as a two-way array.

Entry (e, f) of the *stencil* is the matrix entry that couples node (i, j) to node (k, l), where
e = (i, k) runs through the pattern of the first factor and f = (j, l) through that of the second.
A factored stencil is a sum of Kronecker products; a dense one can hold any coefficient. Either way
all blocks of a reduced system come from one matrix product.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..support import parallel
from ..support.memory import require_memory
from ..support.types import Array, Index, LinearMap, Sparse
from . import block_banded
from .pattern import Pattern
from .two_way import Dense, Factored, TwoWay, as_index, slabs

_GRADING_LINES = 32  # per direction, on which the diagonal is looked at
_UNDERFLOW = 1e-130  # a load that a decay has brought down to this counts as none
_PAIRS = 1 << 22  # products of two modes that are formed at a time
_MOST_PRODUCTS, _PER_TERM = 600, 30  # outer products that cost a pass; those that a sum costs
_SKEW = 1e-6  # the asymmetry of a block that passes for rounding
_CANCELLED = 8 * float(np.finfo(float).eps)  # of the terms of a sum
_HIGHEST_DEGREE = 4  # on an interval, that is the bandwidth
_LOG_STEEPEST = 70.0  # a ratio of 1e30, beyond which nothing is left of the smaller entry


@dataclass(frozen=True, eq=False)
class Operator:
    """The matrix of a bilinear form; rows belong to test functions.

    Attributes:
        stencil: The entries, for all nodes.
        patterns: The patterns of the two factors.
        free: Per factor, the nodes that are on no Dirichlet side.
        symmetric: Whether the form is.
        offsets: How the ranks share the first factor's nodes. A dense stencil follows it.
    """

    stencil: TwoWay
    patterns: tuple[Pattern, Pattern]
    free: tuple[Index, Index]
    symmetric: bool
    offsets: Array
    comm: MPI.Comm

    @property
    def shape(self) -> tuple[int, int]:
        """The number of nodes on each axis."""
        return self.patterns[0].size, self.patterns[1].size

    @property
    def free_shape(self) -> tuple[int, int]:
        """The number of free nodes on each axis."""
        return len(self._free_nodes[0]), len(self._free_nodes[1])

    @cached_property
    def _free_nodes(self) -> list[Array]:
        return [np.arange(size)[free] for size, free in zip(self.shape, self.free, strict=True)]

    @cached_property
    def owned_free(self) -> slice:
        """This rank's share of the first factor's free nodes."""
        return slice(*np.searchsorted(self._free_nodes[0], [self.owned.start, self.owned.stop]))

    @property
    def owned(self) -> slice:
        """This rank's nodes of the first factor."""
        return slice(*self.offsets[self.comm.rank : self.comm.rank + 2].tolist())

    @property
    def rounding(self) -> float:
        """The reaction, as a share of the diagonal, that bounds allow for.

        Rounded rows no longer sum to zero, and the less so the higher the degree.
        """
        degree = min(max(pattern.bandwidth for pattern in self.patterns), _HIGHEST_DEGREE)
        return float(2 * degree * np.finfo(float).eps)

    def apply(self, nodal: TwoWay) -> TwoWay:
        """Return the matrix times a function: factored if that stays short, else dense."""
        if isinstance(nodal, Dense) or not self._works_in_factors(nodal):
            return self._apply_dense(nodal)
        assert isinstance(self.stencil, Factored)
        x, y = self.patterns
        terms = (
            Factored(a @ nodal.left, b @ nodal.right) for a, b in zip(*self._terms, strict=True)
        )
        rank = self.stencil.rank * nodal.rank
        if self._is_short(rank):
            result = Factored(np.empty((x.size, rank)), np.empty((y.size, rank)))
            for i, term in enumerate(terms):
                columns = slice(i * nodal.rank, (i + 1) * nodal.rank)
                result.left[:, columns], result.right[:, columns] = term.left, term.right
            return result
        block = np.zeros((self.owned.stop - self.owned.start, y.size))
        for term in terms:
            block += term.rows(self.owned)
        return Dense(block, self.offsets, self.comm)

    def _is_short(self, rank: int) -> bool:
        """Tell whether the factors of that many terms are smaller than the array."""
        return rank <= max(min(self.shape) // 3, 8)

    def _works_in_factors(self, nodal: Factored) -> bool:
        """Tell whether products of the terms are cheaper than a pass over all entries."""
        if isinstance(self.stencil, Dense):
            return False
        rank = self.stencil.rank * nodal.rank
        return self._is_short(rank) or rank + _PER_TERM * self.stencil.rank <= _MOST_PRODUCTS

    def _apply_dense(self, nodal: TwoWay) -> Dense:
        (x, y), owned = self.patterns, self.owned
        if isinstance(nodal, Dense):
            values, start = nodal.with_halo(x.bandwidth)
        else:
            start = max(owned.start - x.bandwidth, 0)
            values = nodal.rows(slice(start, owned.stop + x.bandwidth))
        if isinstance(self.stencil, Dense):
            lines = (self._lines @ values.ravel()).reshape(-1, y.size)
            return Dense(x.sums(owned.start, owned.stop) @ lines, self.offsets, self.comm)

        def trials(entries: slice) -> Array:
            return at_entries(values, x.columns[entries] - start, y.columns)

        return Dense(self.weighted_sums(trials), self.offsets, self.comm)

    @cached_property
    def _lines(self) -> Sparse:
        """A dense stencil, without a copy, as the matrix of the second factor for each of its rows.

        It acts on this rank's nodes and their neighbours.
        """
        assert isinstance(self.stencil, Dense)
        (x, y), owned, block = self.patterns, self.owned, self.stencil.block
        low, high = max(owned.start - x.bandwidth, 0), min(owned.stop + x.bandwidth, x.size)
        kind = np.int32 if block.size < 2**31 else np.int64
        lines = ((x.columns[self.stencil.owned] - low) * y.size).astype(kind)
        columns = np.add.outer(lines, y.columns.astype(kind))
        starts = np.add.outer(
            len(y) * np.arange(len(block), dtype=kind), y.starts[:-1].astype(kind)
        )
        entries = block.ravel(), columns.ravel(), np.append(starts, kind(block.size))
        return scipy.sparse.csr_array(entries, (starts.size, (high - low) * y.size))

    def weighted_sums(self, weights: Callable[[slice], Array]) -> Array:
        """Return the sum over j of ``A_ij w_ij`` for this rank's nodes i.

        ``weights`` gives w as a new array, for a slab of the stencil's rows.
        """
        (x, y), owned = self.patterns, self.owned
        sums = np.empty((owned.stop - owned.start, y.size))
        for nodes in slabs(owned, len(y) * (2 * x.bandwidth + 1)):
            entries = slice(x.starts[nodes.start], x.starts[nodes.stop])
            terms = weights(entries)
            terms *= self._stencil_rows(entries)
            rows = slice(nodes.start - owned.start, nodes.stop - owned.start)
            sums[rows] = (y.sums(0, y.size) @ (x.sums(nodes.start, nodes.stop) @ terms).T).T
        return sums

    def _stencil_rows(self, entries: slice) -> Array:
        """Return some of this rank's rows of the stencil."""
        if isinstance(self.stencil, Factored):
            return self.stencil.rows(entries)
        first = self.stencil.owned.start
        return self.stencil.block[entries.start - first : entries.stop - first]

    def square(self, nodal: Factored, from_above: bool = False) -> float:
        """Return a(u, u); ``from_above``, with what the terms of the factors lose to rounding.

        For a function that lives in a tight layer, those of a conductive one cancel.
        """
        nodal = nodal.compact()
        if not self._works_in_factors(nodal):
            return self._apply_dense(nodal).dot(nodal)
        along, across = self._project(nodal.left, 0), self._project(nodal.right, 1)
        lost = _CANCELLED * np.vdot(np.abs(along), np.abs(across)) if from_above else 0.0
        return float(np.vdot(along, across) + lost)

    def transposed_stencil(self) -> TwoWay:
        """Return the stencil of the transposed matrix."""
        along, across = (p.index(p.columns, p.rows) for p in self.patterns)
        stencil = self.stencil
        if isinstance(stencil, Factored):
            return Factored(stencil.left[along], stencil.right[across])
        rows, first = stencil.with_halo(int(np.abs(along - np.arange(len(along))).max()))
        result, sources = np.empty_like(stencil.block), along[stencil.owned] - first
        for part in slabs(slice(0, len(result)), len(across)):
            rows[sources[part]].take(across, axis=1, out=result[part], mode="clip")
        return replace(stencil, block=result)

    def symmetric_part(self) -> Operator:
        """Return ``(A + A.T) / 2``."""
        if self.symmetric:
            return self
        stencil = self.transposed_stencil()
        if isinstance(stencil, Dense) and isinstance(self.stencil, Dense):  # it is new, and large
            np.add(stencil.block, self.stencil.block, out=stencil.block)
            np.multiply(stencil.block, 0.5, out=stencil.block)
        else:
            stencil = (self.stencil + stencil) * 0.5
        return replace(self, stencil=stencil, symmetric=True)

    @cached_property
    def _terms(self) -> list[list[Sparse]]:
        """Per axis, the 1D matrix of each Kronecker product of a factored stencil."""
        assert isinstance(self.stencil, Factored)
        factors = zip(self.patterns, (self.stencil.left, self.stencil.right), strict=True)
        return [
            [pattern.matrix(column.copy()) for column in factor.T] for pattern, factor in factors
        ]

    def _project(self, basis: Array, axis: int) -> Array:
        """Return ``basis.T @ B @ basis`` for each 1D matrix B; the ranks share many of them."""
        terms, basis = self._terms[axis], np.ascontiguousarray(basis)
        comm = self.comm if len(terms) > 2 else MPI.COMM_SELF
        blocks = [basis.T @ (term @ basis) for term in terms[parallel.share(len(terms), comm)]]
        modes = basis.shape[1]
        return parallel.stack(comm, np.reshape(blocks, (len(blocks), modes, modes)))

    def diagonal(self) -> TwoWay:
        """Return the diagonal of the matrix as a nodal array."""
        if isinstance(self.stencil, Factored):
            x, y = self.patterns
            return Factored(self.stencil.left[x.diagonal], self.stencil.right[y.diagonal])
        return Dense(self.owned_diagonal, self.offsets, self.comm)

    @cached_property
    def owned_diagonal(self) -> Array:
        """The diagonal of a dense stencil on this rank's nodes."""
        assert isinstance(self.stencil, Dense)
        return self.stencil.block[self.diagonal_index]

    @property
    def diagonal_index(self) -> tuple[Array, ...]:
        """Selects the diagonal from this rank's block of a dense stencil."""
        x, y = self.patterns
        return np.ix_(x.diagonal[self.owned] - x.starts[self.owned.start], y.diagonal)

    @cached_property
    def _log_diagonal(self) -> list[Array]:
        """Per axis, the logarithm of the diagonal on some lines along it, shape (nodes, lines)."""
        diagonal = self.diagonal()
        i, j = (n[np.linspace(0, len(n) - 1, _GRADING_LINES).astype(int)] for n in self._free_nodes)
        if isinstance(diagonal, Factored):
            lines = diagonal.left @ diagonal.right[j].T, diagonal.right @ diagonal.left[i].T
        else:
            mine = i[(i >= self.owned.start) & (i < self.owned.stop)] - self.owned.start
            along, across = diagonal.block[:, j], diagonal.block[mine]
            lines = parallel.stack(self.comm, along), parallel.stack(self.comm, across).T
        return [np.log(np.abs(line) + np.finfo(float).tiny) for line in lines]

    @cached_property
    def steepness(self) -> float:
        """About the largest ratio of two diagonal entries on the free nodes."""
        spans = (np.ptp(log[free]) for log, free in zip(self._log_diagonal, self.free, strict=True))
        return float(np.exp(min(max(spans), _LOG_STEEPEST)))

    @cached_property
    def grading(self) -> list[Array]:
        """The typical size of the diagonal at each node of each axis, up to a factor."""
        means = [log.mean(axis=1) for log in self._log_diagonal]
        return [np.exp(np.maximum(mean - mean.max(), -_LOG_STEEPEST)) for mean in means]

    def total(self, nodal: Factored) -> float:
        """Return a(u, 1), with the constant on all nodes."""
        x, y = self.patterns
        return self.stencil.dot(Factored(nodal.left[x.columns], nodal.right[y.columns]))

    def require_room(self, modes: int, axis: int = 0) -> None:
        """Refuse a reduced system that would not fit into memory."""
        size = block_banded.band_size(self.patterns[axis], modes, self.symmetric)
        if isinstance(self.stencil, Dense):
            size += 8.0 * len(self.patterns[axis]) * modes**2
        what = f"a reduced system with {modes} modes on {self.shape[axis]} nodes"
        require_memory(size, what, self.comm)

    def factorise(self, basis: Array, axis: int = 0) -> LinearMap:
        """Factorise the Galerkin system for the coefficients along ``axis``.

        ``basis`` spans functions on the other axis, shape (nodes, m). The solver works on the
        free nodes.
        """
        self.require_room(basis.shape[1], axis)
        pattern, free = self.patterns[axis], self.free[axis]
        if isinstance(self.stencil, Dense):
            blocks = self._dense_blocks(basis, axis)
            return block_banded.factorise(pattern, free, None, blocks, self.symmetric, self.comm)

        factors = self.stencil.left, self.stencil.right
        weights, small = factors[axis], self._project(basis, 1 - axis)
        if self.symmetric and len(small) == 2 and _is_symmetric(small):
            solve = block_banded.decouple(pattern, free, weights, small)
            if solve is not None:
                return solve
        return block_banded.factorise(pattern, free, weights, small, self.symmetric, self.comm)

    def _dense_blocks(self, basis: Array, axis: int) -> Array:
        """Return the block of each entry. The temporaries are gone before the band is made."""
        pattern, other, modes = self.patterns[axis], self.patterns[1 - axis], basis.shape[1]
        blocks = np.empty((len(pattern), modes, modes))
        tests, trials = basis[other.rows], basis[other.columns]
        for part in slabs(slice(0, modes), modes * len(other), _PAIRS):
            pairs = (tests[:, part, None] * trials[:, None]).reshape(len(other), -1)
            blocks[:, part] = self.stencil.contract(pairs, axis).reshape(len(pattern), -1, modes)
        return blocks

    def owned_rows(self) -> Sparse:
        """Return this rank's rows of the matrix on the free nodes, numbered with y fastest."""
        along, (f, j, n) = (p.among(free) for p, free in zip(self.patterns, self.free, strict=True))
        mine, (height, width) = self.owned_free, self.free_shape
        e, i, k = (
            part[slice(*np.searchsorted(along[1], [mine.start, mine.stop]))] for part in along
        )
        if isinstance(self.stencil, Dense):
            values = self.stencil.block[np.ix_(e - self.stencil.owned.start, f)]
        else:
            values = self.stencil.left[e] @ self.stencil.right[f].T
        rows, columns = (i[:, None] - mine.start) * width + j, k[:, None] * width + n
        shape = ((mine.stop - mine.start) * width, height * width)
        return scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)

    def free_rows(self, array: TwoWay) -> Array:
        """Return this rank's part of a nodal array on the free nodes."""
        block = array.block if isinstance(array, Dense) else array.rows(self.owned)
        return block[self._owned_free_rows][:, self.free[1]]

    @cached_property
    def _owned_free_rows(self) -> Index:
        return as_index(self._free_nodes[0][self.owned_free] - self.owned.start)

    def extended(self, rows: Array) -> Dense:
        """Undo :meth:`free_rows`, with zeros on the other nodes."""
        lines = np.zeros((len(rows), self.shape[1]))
        lines[:, self.free[1]] = rows
        block = np.zeros((self.owned.stop - self.owned.start, self.shape[1]))
        block[self._owned_free_rows] = lines
        return Dense(block, self.offsets, self.comm)

    def vanishes(self, array: TwoWay) -> bool:
        """Tell whether a nodal array is zero on the free nodes, or its squares would underflow."""
        if isinstance(array, Factored):
            left, right = (
                np.abs(factor[free]).max(axis=0, initial=0)
                for factor, free in zip((array.left, array.right), self.free, strict=True)
            )
            return bool(left @ right <= _UNDERFLOW)
        largest = np.abs(self.free_rows(array)).max(initial=0)
        return bool(parallel.reduce(self.comm, largest, MPI.MAX) <= _UNDERFLOW)


def at_entries(values: Array, rows: Array, columns: Array) -> Array:
    """Return ``values[rows][:, columns]`` for a few rows that repeat, as a stencil's slab has."""
    first = rows.min()
    return values[first : rows.max() + 1].take(columns, axis=1).take(rows - first, axis=0)


def _is_symmetric(blocks: Array) -> bool:
    skew = np.abs(blocks - blocks.transpose(0, 2, 1)).max(axis=(1, 2))
    return bool((skew <= _SKEW * np.abs(blocks).max(axis=(1, 2))).all())
