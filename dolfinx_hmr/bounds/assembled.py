"""An assembled matrix on the lattice, before any Dirichlet condition."""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..algebra.operator import Operator, row_sums
from ..algebra.pattern import Pattern
from ..algebra.two_way import Dense, slabs
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.types import Array

_NOISE = 8 * np.finfo(float).eps
"""Below this fraction of a row's absolute sum, a quantity is the round-off of assembly."""

_DOMINANT = 0.25
"""A row whose sum exceeds this fraction of its absolute sum is one of a penalty or of storage."""


class Stencil:
    """The matrix A of a, and the sums of its rows, each for this rank's nodes.

    Attributes:
        operator: A on all nodes.
        symmetric_part: The stencil of ``S = (A + A.T) / 2``.
        sizes: The sums of the absolute values in the rows of A, or in its columns if larger.
        row_sums: ``a(1, phi_i)``: the reaction and Robin terms. It is exactly zero where there
            are none, so that a constant in the solution costs no digits.
        symmetric_sums: The row sums of S, likewise.
    """

    def __init__(self, entries: Dense, patterns: tuple[Pattern, Pattern], lattice: Lattice) -> None:
        self.entries, self.patterns, self.lattice = entries, patterns, lattice
        self.owned = slice(*lattice.offsets[lattice.comm.rank : lattice.comm.rank + 2].tolist())
        block, transposed = entries.block, _transposed(entries, patterns)
        self.sizes = self._sums(np.abs(block))
        self.row_sums = self.symmetric_sums = self._clean(self._sums(block))
        skew = np.subtract(transposed, block, out=transposed)
        symmetric = not parallel.reduce(lattice.comm, self._clean(self._sums(np.abs(skew))).any())
        self.symmetric_part = entries
        if not symmetric:
            self.symmetric_part = Dense(block + skew / 2, entries.offsets, entries.comm)
            self.sizes = np.maximum(self.sizes, self._sums(np.abs(block + skew)))
            self.symmetric_sums = self._clean(self._sums(self.symmetric_part.block))
        everywhere = slice(0, lattice.x.size), slice(0, lattice.y.size)
        self.operator = Operator(
            entries, patterns, everywhere, symmetric, lattice.offsets, lattice.comm
        )

    def _sums(self, block: Array) -> Array:
        x, y = self.patterns
        starts = x.starts[self.owned.start : self.owned.stop + 1] - self.entries.owned.start
        # Down the columns a sparse product is several times faster than reduceat.
        return np.add.reduceat(row_sums(starts) @ block, y.starts[:-1], axis=1)

    def _clean(self, sums: Array) -> Array:
        return np.where(np.abs(sums) > _NOISE * self.sizes, sums, 0.0)

    @property
    def diagonal(self) -> tuple[Array, Array]:
        """The index of the diagonal entries in this rank's block."""
        x, y = (np.flatnonzero(p.rows == p.columns) for p in self.patterns)
        rows, columns = np.ix_(x[self.owned] - self.entries.owned.start, y)
        return rows, columns

    def equals(self, entries: Dense) -> bool:
        """Tell whether another assembly gave the same matrix."""
        same = np.array_equal(self.entries.block, entries.block)
        return bool(parallel.reduce(entries.comm, same, MPI.MIN))

    @cached_property
    def stores(self) -> bool:
        """Whether a has a positive term in ``u v`` inside the domain, as a time step has."""
        nodes = np.r_[self.owned]
        inner = self.row_sums[(nodes > 0) & (nodes < self.lattice.x.size - 1), 1:-1]
        return bool(parallel.reduce(self.lattice.comm, (inner > 0).any()))

    def level(self, load: Dense) -> float:
        """Return the constant that balances a load; 0 unless the terms in ``u v`` are positive."""
        local = load.block.sum(), self.row_sums.sum(), np.abs(self.row_sums).sum()
        supply, anchoring, size = parallel.reduce(self.lattice.comm, local)
        return float(supply / anchoring) if anchoring > size / 2 else 0.0

    def times(self, nodal: Dense, offset: float = 0.0) -> Array:
        """Return this rank's rows of A times the function ``nodal + offset``."""
        return self._over_edges(self.entries, nodal, 1) + self.row_sums * (nodal.block + offset)

    def _over_edges(self, entries: Dense, nodal: Dense, power: int) -> Array:
        """Return the sum over j of ``entry_ij (u_j - u_i)^power`` for this rank's nodes i."""
        (x, y), owned = self.patterns, self.owned
        values, first = with_halo(nodal, x.bandwidth)
        result, across = np.zeros(nodal.block.shape), row_sums(y.starts)
        for nodes in slabs(owned if values.any() else slice(0, 0), len(y) * (2 * x.bandwidth + 1)):
            starts = x.starts[nodes.start : nodes.stop + 1]
            rows = np.arange(starts[0], starts[-1])
            terms = values[x.columns[rows] - first].take(y.columns, axis=1)
            terms -= values[x.rows[rows] - first].take(y.rows, axis=1)
            terms **= power
            terms *= entries.block[starts[0] - entries.owned.start :][: len(rows)]
            sums = (across @ (row_sums(starts - starts[0]) @ terms).T).T
            result[nodes.start - owned.start : nodes.stop - owned.start] = sums
        return result

    def square(self, nodal: Dense) -> float:
        """Return a(v, v) for a function with any nodal values."""
        (x, y), rows = self.patterns, self.entries.owned
        values, first = with_halo(nodal, x.bandwidth)
        tests = values[x.rows[rows] - first].take(y.rows, axis=1)
        tests *= values[x.columns[rows] - first].take(y.columns, axis=1)
        return float(parallel.reduce(nodal.comm, np.vdot(tests, self.entries.block)))

    def energies(self, nodal: Dense, offset: float) -> tuple[float, float, float]:
        """Return the energy of ``nodal + offset``, its negative terms, and its diffusion.

        The energy is ``-sum S_ij (u_i - u_j)^2 / 2 + sum a(1, phi_i) u_i^2``. For a symmetric
        form that is a(u, u). Otherwise it leaves out what advection adds to a(u, u), the terms in
        ``b . n`` and ``div b``, which have either sign and change with a constant added to u. The
        diffusion is the first sum, in which the rows of a penalty count as the weakest row would.
        """
        differences = self._over_edges(self.symmetric_part, nodal, 2) / -2
        weighted = self.row_sums * (nodal.block + offset) ** 2
        local = (
            differences.sum() + weighted.sum(),
            -weighted[weighted < 0].sum(),
            np.vdot(np.abs(differences), self._diffusive),
        )
        energy, negative, diffusion = parallel.reduce(self.lattice.comm, local)
        return float(energy), float(negative), float(diffusion)

    @cached_property
    def _diffusive(self) -> Array:
        least = self.sizes.min(initial=np.inf, where=self.sizes > 0)
        least = parallel.reduce(self.lattice.comm, least, MPI.MIN)
        dominated = self.row_sums > _DOMINANT * self.sizes
        return np.divide(least, self.sizes, out=np.ones(self.sizes.shape), where=dominated)


def with_halo(entries: Dense, reach: int) -> tuple[Array, int]:
    """Return this rank's rows and ``reach`` more on each side, and the number of the first."""
    block, owned = entries.block, entries.owned
    if entries.comm.size == 1:
        return block, 0
    low, high = max(owned.start - reach, 0), min(owned.stop + reach, entries.shape[0])
    result = np.empty((high - low, block.shape[1]))
    result[owned.start - low : owned.stop - low] = block
    rim = np.r_[owned]
    rim = rim[(rim < owned.start + reach) | (rim >= owned.stop - reach)]
    for numbers, rows in parallel.gather(entries.comm, (rim, block[rim - owned.start])):
        wanted = (numbers >= low) & (numbers < high)
        result[numbers[wanted] - low] = rows[wanted]
    return result, low


def _transposed(entries: Dense, patterns: tuple[Pattern, Pattern]) -> Array:
    """Return this rank's block of the stencil of the transposed matrix."""
    along, across = (pattern.index(pattern.columns, pattern.rows) for pattern in patterns)
    rows, first = with_halo(entries, int(np.abs(along - np.arange(len(along))).max()))
    result, sources = np.empty_like(entries.block), along[entries.owned] - first
    for part in slabs(slice(0, len(result)), len(across)):
        result[part] = rows[sources[part]].take(across, axis=1)
    return result
