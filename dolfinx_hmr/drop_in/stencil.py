"""An assembled matrix on the lattice, before any Dirichlet condition."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..algebra.operator import Operator
from ..algebra.pattern import Pattern
from ..algebra.planes import Dense, Factored, slabs
from ..spaces.lattice import Lattice
from ..support import parallel
from ..support.types import Array

_NOISE = 8 * np.finfo(float).eps
"""Below this fraction of a row's absolute sum, a quantity is the round-off of assembly."""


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
        ones = np.ones(len(block)), np.arange(len(block)), starts
        along = scipy.sparse.csr_array(ones, (len(starts) - 1, len(block))) @ block
        return np.add.reduceat(along, y.starts[:-1], axis=1)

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

    def times(self, nodal: Factored, offset: float = 0.0) -> Array:
        """Return this rank's rows of A times the function ``nodal + offset``."""
        result = offset * self.row_sums
        if nodal.rank:
            product = self.operator.apply(nodal)
            assert isinstance(product, Dense)
            result += product.block
        return result

    def square(self, nodal: Dense) -> float:
        """Return a(v, v) for a function with any nodal values."""
        (x, y), rows = self.patterns, self.entries.owned
        values, first = with_halo(nodal, x.bandwidth)
        tests = values[x.rows[rows] - first].take(y.rows, axis=1)
        tests *= values[x.columns[rows] - first].take(y.columns, axis=1)
        return float(parallel.reduce(nodal.comm, np.vdot(tests, self.entries.block)))

    def energy(self, nodal: Factored, offset: float) -> tuple[float, float]:
        """Return the energy of ``u = nodal + offset``, and the size of its negative terms.

        The energy is ``-sum S_ij (u_i - u_j)^2 / 2 + sum a(1, phi_i) u_i^2``. For a symmetric
        form that is a(u, u). Otherwise it leaves out what advection adds to a(u, u), the terms in
        ``b . n`` and ``div b``, which have either sign and change with a constant added to u.
        """
        values = nodal.rows(self.owned)
        differences = np.vdot(values, self.times(nodal) - self.symmetric_sums * values)
        weighted = self.row_sums * (values + offset) ** 2
        local = differences + weighted.sum(), -weighted[weighted < 0].sum()
        energy, negative = parallel.reduce(self.lattice.comm, local)
        return float(energy), float(negative)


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
