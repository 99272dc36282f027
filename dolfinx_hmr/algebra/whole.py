"""Direct solves for all nodes of a lattice, without a mesh. Every rank does the same."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse.linalg
from scipy.linalg import lapack

from ..support.memory import require_memory
from ..support.types import Array, LinearMap
from .pattern import Pattern
from .petsc import factor_size

_WIDEST_BAND = 128  # beyond which a sparse factorisation is the faster


class WholeSolver:
    """Factorises matrices, symmetric or not, that are given by their stencils on two patterns.

    Attributes:
        bandwidth: That of the better of the two numberings of the nodes.
    """

    def __init__(self, x: Pattern, y: Pattern) -> None:
        self._patterns, self._shape = (x, y), (x.size, y.size)
        widths = x.bandwidth * y.size + y.bandwidth, y.bandwidth * x.size + x.bandwidth
        self.bandwidth = min(widths)
        self._order: Literal["C", "F"] = "C" if widths[0] <= widths[1] else "F"

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """The row and the column of each entry of a stencil."""
        (x, y), size, width = self._patterns, math.prod(self._shape), self.bandwidth
        band = width <= _WIDEST_BAND
        require_memory(
            8.0 * (3 * width + 1) * size if band else 2 * factor_size(size, False),
            f"a solve on the whole lattice of {x.size} x {y.size} nodes",
        )
        numbers = np.arange(size).reshape(self._shape, order=self._order)
        return numbers[np.ix_(x.rows, y.rows)], numbers[np.ix_(x.columns, y.columns)]

    def factorise(self, stencil: Array) -> LinearMap:
        """Return the map from a nodal load to the solution, or raise a LinAlgError."""
        (rows, columns), (x, y) = self._entries, self._patterns
        # Pivots are chosen within a column, so its scale matters only to the range of doubles.
        scales = np.ldexp(1.0, -np.frexp(stencil[np.ix_(x.diagonal, y.diagonal)])[1])
        values = stencil * scales[x.columns].take(y.columns, axis=1)
        factorise = self._band if self.bandwidth <= _WIDEST_BAND else self._sparse
        solve, order = factorise(rows, columns, values), self._order
        return lambda load: scales * solve(load.ravel(order)).reshape(load.shape, order=order)

    def _band(self, rows: Array, columns: Array, values: Array) -> LinearMap:
        width = self.bandwidth
        band = np.zeros((np.prod(self._shape), 3 * width + 1))
        band.reshape(-1)[columns * (3 * width) + rows + 2 * width] = values
        lu, pivots, info = lapack.dgbtrf(band.T, width, width, overwrite_ab=1)
        if info:
            raise np.linalg.LinAlgError("the matrix is singular")
        return lambda load: lapack.dgbtrs(lu, width, width, load, pivots)[0]

    def _sparse(self, rows: Array, columns: Array, values: Array) -> LinearMap:
        matrix = scipy.sparse.csc_array((values.ravel(), (rows.ravel(), columns.ravel())))
        try:
            return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
