"""The sparsity pattern of a matrix on one axis."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..support.types import Array


class Pattern:
    """A symmetric pattern whose row i has the columns ``first[i]`` to ``last[i]``.

    Entries are numbered row by row, so a matrix is a vector with one value per entry.
    """

    def __init__(self, first: Array, last: Array) -> None:
        self.first = first
        self.size = len(first)
        self.starts = np.concatenate([[0], np.cumsum(last - first + 1)])
        self.rows = np.repeat(np.arange(self.size), last - first + 1)
        self.columns = np.arange(len(self.rows)) - self.starts[self.rows] + first[self.rows]
        self.bandwidth = int((self.rows - self.columns).max())

    @classmethod
    def of_elements(cls, cells: int, degree: int) -> Pattern:
        """Return the pattern of continuous elements with their nodes in ascending order."""
        nodes = np.arange(cells * degree + 1)
        first = np.maximum((nodes - 1) // degree * degree, 0)
        return cls(first, np.minimum((nodes // degree + 1) * degree, nodes[-1]))

    def __len__(self) -> int:
        return len(self.rows)

    def index(self, rows: Array, columns: Array) -> Array:
        """Return the numbers of entries."""
        return self.starts[rows] + columns - self.first[rows]

    def holds(self, rows: Array, columns: Array) -> Array:
        """Tell which positions are entries."""
        return (columns >= self.first[rows]) & (self.index(rows, columns) < self.starts[rows + 1])

    def matrix(self, entries: Array) -> Any:
        """Return the SciPy matrix with these entries."""
        return scipy.sparse.csr_array((entries, self.columns, self.starts), (self.size,) * 2)

    def inside(self, nodes: slice) -> Array:
        """Return the numbers of the entries whose row and column are both among ``nodes``."""
        low, high = np.minimum(self.rows, self.columns), np.maximum(self.rows, self.columns)
        return np.flatnonzero((low >= nodes.start) & (high < nodes.stop))

    def lower_band(self, entries: Array, nodes: slice) -> Array:
        """Return a symmetric matrix on ``nodes`` as ``band[d, j] = matrix[j + d, j]``."""
        chosen = self.inside(nodes)
        chosen = chosen[self.rows[chosen] >= self.columns[chosen]]
        rows, columns = self.rows[chosen], self.columns[chosen]
        band = np.zeros((self.bandwidth + 1, nodes.stop - nodes.start))
        band[rows - columns, columns - nodes.start] = entries[chosen]
        return band
