"""The sparsity pattern of the matrices on one factor, and the solvers that suit it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from ..support.types import Array, Index, LinearMap, Sparse
from .pencil import BandedPencil, Pencil


class Pattern:
    """A symmetric pattern whose row i has the ascending ``columns[starts[i] : starts[i + 1]]``.

    Entries are numbered row by row, so a matrix is a vector with one value per entry. The solvers
    are LAPACK's band solvers: right for any numbering of the nodes, and fast for a narrow one.
    """

    def __init__(self, starts: Array, columns: Array) -> None:
        self.starts, self.columns, self.size = starts, columns, len(starts) - 1
        self.rows = np.repeat(np.arange(self.size), np.diff(starts))
        self.bandwidth = int((self.rows - self.columns).max())
        self._sums: dict[tuple[int, int], Sparse] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def index(self, rows: Array, columns: Array) -> Array:
        """Return the numbers of entries."""
        return np.searchsorted(self.rows * self.size + self.columns, rows * self.size + columns)

    def holds(self, rows: Array, columns: Array) -> Array:
        """Tell which positions are entries."""
        entries = np.clip(self.index(rows, columns), 0, len(self) - 1)
        return (self.rows[entries] == rows) & (self.columns[entries] == columns)

    @cached_property
    def diagonal(self) -> Array:
        """The numbers of the diagonal entries."""
        return np.flatnonzero(self.rows == self.columns)

    def matrix(self, entries: Array) -> Sparse:
        """Return the SciPy matrix with these entries."""
        return scipy.sparse.csr_array((entries, self.columns, self.starts), (self.size,) * 2)

    def sums(self, start: int, stop: int) -> Sparse:
        """Return the matrix that adds up the entries of each row, for a range of rows."""
        if (start, stop) not in self._sums:
            starts = self.starts[start : stop + 1] - self.starts[start]
            ones = np.ones(starts[-1]), np.arange(starts[-1]), starts
            self._sums[start, stop] = scipy.sparse.csr_array(ones, (stop - start, starts[-1]))
        return self._sums[start, stop]

    def among(self, nodes: Index) -> tuple[Array, Array, Array]:
        """Return the entries that join two of ``nodes``, and their rows and columns among those."""
        places = np.full(self.size, -1)
        places[nodes] = np.arange(len(places[nodes]))
        rows, columns = places[self.rows], places[self.columns]
        entries = np.flatnonzero(np.minimum(rows, columns) >= 0)
        return entries, rows[entries], columns[entries]

    def pencil(self, stiffness: Array, mass: Array, nodes: Index) -> Pencil:
        """Return the pencil of two symmetric matrices on some nodes."""
        return BandedPencil(*self._lower_bands(nodes, stiffness, mass))

    def cholesky(self, entries: Array, nodes: Index) -> tuple[LinearMap, LinearMap]:
        """Return R and its inverse, where ``R.T @ R`` is a definite matrix on some nodes."""
        (band,) = self._lower_bands(nodes, entries)
        size = band.shape[1]
        lower = scipy.linalg.cholesky_banded(band, lower=True) if size else band
        # What the band holds beyond the last column is zero.
        columns = np.minimum(np.add.outer(np.arange(size), np.arange(len(band))), size - 1)
        rows = lower.T.ravel(), columns.ravel(), len(band) * np.arange(size + 1)
        upper = scipy.sparse.csr_array(rows, (size, size))

        def inverse(columns: Array) -> Array:
            return lapack.dtbtrs(lower, columns, "L", "T")[0] if columns.size else columns

        return upper.__matmul__, inverse

    def _lower_bands(self, nodes: Index, *matrices: Array) -> Array:
        """Return each symmetric matrix on ``nodes`` as ``band[d, j] = matrix[j + d, j]``."""
        entries, rows, columns = self.among(nodes)
        bands = np.zeros((len(matrices), self.bandwidth + 1, np.count_nonzero(rows == columns)))
        lower = np.flatnonzero(rows >= columns)
        entries, rows, columns = entries[lower], rows[lower], columns[lower]
        for band, matrix in zip(bands, matrices, strict=True):
            band[rows - columns, columns] = matrix[entries]
        return bands


class IntervalPattern(Pattern):
    """A pattern whose row i has the columns ``first[i]`` to ``last[i]``, which spares a search."""

    def __init__(self, first: Array, last: Array) -> None:
        self.first, self.last, lengths = first, last, last - first + 1
        starts = np.concatenate([[0], np.cumsum(lengths)])
        super().__init__(starts, np.arange(starts[-1]) + np.repeat(first - starts[:-1], lengths))

    def index(self, rows: Array, columns: Array) -> Array:
        return self.starts[rows] + columns - self.first[rows]
