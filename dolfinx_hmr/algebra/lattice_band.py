"""LAPACK's band solvers for the nodes of a lattice, numbered along its shorter side first."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..support.types import Array, Index, LinearMap
from .fronts import Fronts
from .pattern import Pattern

_SET_UP, _PER_ENTRY = 400.0, 0.02  # microseconds of a condensation, and for an entry of a cell


def band_cost(unknowns: int, width: int, definite: bool) -> float:
    """Return about the microseconds of LAPACK's band factorisation."""
    return unknowns * (0.1 + 0.012 * width + 2e-5 * width**2) * (1.0 if definite else 1.8)


class LatticeBand:
    """The band of the matrices, on the ``free`` nodes, with stencils on two patterns.

    Attributes:
        shape: The numbers of the free nodes.
        unknowns, width: The order of the band matrix, and its diagonals on either side.
    """

    def __init__(self, patterns: tuple[Pattern, Pattern], free: tuple[Index, Index]) -> None:
        x, y = self._patterns = patterns
        nx, ny = self.shape = len(x.diagonal[free[0]]), len(y.diagonal[free[1]])
        widths = x.bandwidth * ny + y.bandwidth, y.bandwidth * nx + x.bandwidth
        self.unknowns, self.width = nx * ny, min(widths)
        self._free, self._slow = free, int(widths[1] < widths[0])

    def cost(self, definite: bool) -> float:
        """Return about the microseconds of a factorisation."""
        return band_cost(self.unknowns, self.width, definite)

    def size(self, definite: bool) -> float:
        """Estimate the bytes of a factorisation."""
        scratch = 2 * math.prod(map(len, self._patterns))
        return 8.0 * (self._height(definite) * self.unknowns + scratch)

    def factorise(self, stencil: Array, definite: bool) -> LinearMap:
        """Return the map from a load to the solution, both on the free nodes.

        Raises:
            LinAlgError: The matrix is singular, or it is not ``definite`` as claimed.
        """
        solve = self._in_lapack(self._storage(stencil, definite), definite)
        if self._slow:
            return lambda load: solve(load.T.ravel()).reshape(self.shape[::-1]).T
        return lambda load: solve(load.ravel()).reshape(self.shape)

    def _height(self, definite: bool) -> int:
        """Return that of the storage: the lower half of the band, or all with room for pivoting."""
        return self.width * (1 if definite else 3) + 1

    def _places(self, rows: Array, columns: Array, definite: bool) -> Array:
        """Return where entries lie in the storage, counted from the first of the diagonal."""
        return columns * (self._height(definite) - 1) + rows

    def _empty(self, definite: bool) -> tuple[Array, Array]:
        """Return the storage, and the view of it to which the places refer."""
        band = np.zeros((self.unknowns, self._height(definite)))
        return band.T, band.reshape(-1)[0 if definite else 2 * self.width :]

    def _storage(self, stencil: Array, definite: bool) -> Array:
        (band, flat), slow = self._empty(definite), self._slow
        # An entry's place is a sum of one term for each factor.
        steps = (1, self.shape[0]) if slow else (self.shape[1], 1)
        entries, rows, columns = zip(*self._among, strict=True)
        places = [steps[i] * self._places(rows[i], columns[i], definite) for i in (0, 1)]
        blocks: list[tuple[Index, Index]] = [(slice(None), slice(None))]
        if definite:
            between = rows[slow] > columns[slow], slice(None)
            within = rows[slow] == columns[slow], rows[1 - slow] >= columns[1 - slow]
            blocks = [block[::-1] if slow else block for block in (between, within)]
        for e, f in blocks:
            targets = np.add.outer(places[0][e], places[1][f])
            flat[targets] = stencil[entries[0][e]].take(entries[1][f], axis=1)
        return band

    @cached_property
    def _among(self) -> list[tuple[Array, Array, Array]]:
        return list(map(Pattern.among, self._patterns, self._free))

    def _in_lapack(self, band: Array, definite: bool) -> LinearMap:
        width = self.width
        if definite:
            factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        else:
            factor, pivots, info = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        if info:
            raise np.linalg.LinAlgError("the matrix is singular")
        if definite:
            return lambda load: lapack.dpbtrs(factor, load, lower=1)[0]
        return lambda load: lapack.dgbtrs(factor, width, width, load, pivots)[0]


class CondensedBand(LatticeBand):
    """The band that is left when the nodes inside the cells have been eliminated.

    It is for two intervals on which only the nodes of a cell are coupled. At the degrees 2, 3 and
    4, 42, 17 and 8 % of the work remain. Pivots are chosen within a cell first: check the residual.
    """

    def __init__(self, patterns: tuple[Pattern, Pattern], free: tuple[Index, Index]) -> None:
        super().__init__(patterns, free)
        self._cells = [(pattern.size - 1) // pattern.bandwidth for pattern in patterns]
        along, across = (patterns[i].bandwidth - 1 for i in (self._slow, 1 - self._slow))
        self.unknowns -= math.prod(self._cells) * along * across
        self.width -= self._cells[1 - self._slow] * along * across
        self._entries = math.prod(self._cells) * ((along + 2) * (across + 2)) ** 2

    def cost(self, definite: bool) -> float:
        return super().cost(definite) + _SET_UP + _PER_ENTRY * self._entries

    def size(self, definite: bool) -> float:
        return super().size(definite) + 8.0 * self._entries

    def factorise(self, stencil: Array, definite: bool) -> LinearMap:
        (pivots, frames), unknown = self._nodes, self._unknown
        blocks, count = self._blocks(stencil), pivots.shape[1]
        cells = Fronts.of(blocks[:, :count], None if definite else blocks.mT[:, :count])

        numbers = np.full(math.prod(pattern.size for pattern in self._patterns), -1)
        numbers[unknown] = np.arange(len(unknown))
        rows, columns = numbers[frames], numbers[frames].mT
        stored = (columns >= 0) & (rows >= (columns if definite else 0))
        places = self._places(rows, columns, definite)[stored]
        band, flat = self._empty(definite)
        flat[places] = blocks[:, count:, count:][stored]
        np.subtract.at(flat, places, cells.update()[stored])
        on_edges = self._in_lapack(band, definite)

        def solve(load: Array) -> Array:
            rest, nodal = np.zeros((2, *(pattern.size for pattern in self._patterns)))
            rest[self._free] = load
            left, values = rest.reshape(-1), nodal.reshape(-1)
            passed = cells.forward(left, pivots, frames)
            values[unknown] = on_edges(left[unknown])
            cells.backward(values, pivots, frames, passed)
            return nodal[self._free]

        return solve

    @cached_property
    def _local(self) -> tuple[Array, Array, int]:
        """The nodes of a cell on either axis, with the inner ones first; and how many those are."""
        p, q = (pattern.bandwidth for pattern in self._patterns)
        i, j = np.divmod(np.arange((p + 1) * (q + 1)), q + 1)
        order = np.argsort((i % p == 0) | (j % q == 0), kind="stable")
        return i[order], j[order], (p - 1) * (q - 1)

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """Those inside each cell and those on its edges, shape (cells, nodes, 1) each."""
        (x, y), (i, j, count) = self._patterns, self._local
        lattice = np.arange(x.size * y.size).reshape(x.size, y.size)
        corners = lattice[: -1 : x.bandwidth, : -1 : y.bandwidth].reshape(-1, 1, 1)
        nodes = corners + lattice[i, j, None]
        return nodes[:, :count], nodes[:, count:]

    @cached_property
    def _unknown(self) -> Array:
        """The free nodes on the edges of the cells, in the order of the band."""
        x, y = self._patterns
        lattice = np.arange(x.size * y.size).reshape(x.size, y.size)
        lattice.reshape(-1)[self._nodes[0]] = -1
        free = lattice[self._free].ravel("F" if self._slow else "C")
        return free[free >= 0]

    def _blocks(self, stencil: Array) -> Array:
        """Return the entries among the nodes of each cell."""
        entries = []
        for pattern, local in zip(self._patterns, self._local[:2], strict=True):
            nodes = np.arange(0, pattern.size - 1, pattern.bandwidth)[:, None, None] + local
            entries.append(pattern.index(nodes.mT, nodes))
        places = entries[0][:, None] * stencil.shape[1] + entries[1]
        return stencil.take(places.reshape(-1, *places.shape[2:]))
