"""The matrix of a step by its diagonals, and the solves on parts of the space that use it.

An :class:`Operator` could hold it. But this matrix changes all the time and is used a few times,
on most lattices four of its nine diagonals vanish, and most changes are to the main one.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from ...algebra import block_banded
from ...algebra.pattern import Pattern
from ...algebra.two_way import slabs
from ...spaces.lattice import Lattice
from ...support import parallel
from ...support.memory import require_memory
from ...support.types import Array, LinearMap

Diagonals = dict[tuple[int, int], Array]
"""For distances (a, b), the entry of each node (i, j) of this rank for the node (i + a, j + b).

It is zero if there is no such node.
"""

CENTRE = (0, 0)

_PAIRS = 1 << 22  # products of two modes that are formed at a time
_FEWEST = 3  # unknowns that SciPy's wrapper of the tridiagonal solver takes


class Jacobian:
    """Its loads and products are this rank's rows of a nodal array, and its solutions are whole."""

    def __init__(self, lattice: Lattice, diagonals: Diagonals) -> None:
        self.lattice, self.diagonals, self._comm = lattice, diagonals, lattice.comm
        self._owned = slice(*lattice.offsets[self._comm.rank : self._comm.rank + 2].tolist())

    def plus(self, diagonal: Array) -> Jacobian:
        """Return the sum with a diagonal matrix."""
        return Jacobian(self.lattice, self.diagonals | {CENTRE: self.diagonals[CENTRE] + diagonal})

    def __matmul__(self, nodal: Array) -> Array:
        x, y = self.lattice.axes
        margin, product = np.zeros(x.degree * y.size + y.degree), np.zeros(self._shape)
        padded, term = np.concatenate([margin, nodal.ravel(), margin]), np.empty(self._shape)
        for (a, b), diagonal in self.diagonals.items():
            first = len(margin) + (self._owned.start + a) * y.size + b
            shifted = padded[first : first + term.size].reshape(term.shape)
            product += np.multiply(diagonal, shifted, out=term)
        return product

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.diagonals[CENTRE].shape

    def stencil(self) -> Array:
        """Return the whole of it as a stencil on the patterns of the two axes."""
        (x, y), (rows, columns) = self.lattice.axes, self._shape
        padded = np.zeros((rows, 2 * x.degree + 1, columns, 2 * y.degree + 1))
        for (a, b), diagonal in self.diagonals.items():
            padded[:, a + x.degree, :, b + y.degree] = diagonal
        whole = parallel.stack(self._comm, padded).reshape(-1, columns * padded.shape[3])
        return whole[_places(x.pattern)].take(_places(y.pattern), axis=1)

    def galerkin(self, basis: Array, axis: int = 0) -> LinearMap:
        """Return the map from a load to the coefficients along ``axis`` of a basis across it."""
        pattern, modes, comm = self.lattice.axes[axis].pattern, basis.shape[1], self._comm
        require_memory(
            block_banded.band_size(pattern, modes, False) + 16.0 * len(pattern) * modes**2,
            f"a reduced system with {modes} modes on {pattern.size} nodes",
            comm,
        )
        blocks = self._blocks(basis, axis).reshape(-1, modes, modes)[_places(pattern)]
        solve = block_banded.factorise(pattern, slice(None), None, blocks, False, comm)
        if axis == 0:
            return lambda load: solve(parallel.stack(comm, load @ basis))
        return lambda load: solve(parallel.reduce(comm, load.T @ basis[self._owned]))

    def _blocks(self, basis: Array, axis: int) -> Array:
        """Return the reduced matrix's block for each node along an axis, and each distance."""
        reach, across = (self.lattice.axes[i].degree for i in (axis, 1 - axis))
        modes, lines = basis.shape[1], np.arange(len(basis))[self._owned if axis else slice(None)]
        blocks = np.zeros((self._shape[axis], 2 * reach + 1, modes * modes))
        for distance in range(-across, across + 1):
            tests, trials = basis[lines], basis.take(lines + distance, axis=0, mode="clip")
            for part in slabs(slice(0, modes), modes * len(basis), _PAIRS):
                columns = slice(part.start * modes, part.stop * modes)
                pairs = np.einsum("ik,il->ikl", tests[:, part], trials)
                pairs = pairs.reshape(len(lines), columns.stop - columns.start)
                for key, diagonal in self.diagonals.items():
                    if key[1 - axis] == distance:
                        product = (diagonal.T if axis else diagonal) @ pairs
                        blocks[:, key[axis] + reach, columns] += product
        return (parallel.reduce if axis else parallel.stack)(self._comm, blocks)

    @cached_property
    def on_fibres(self) -> LinearMap:
        """The solve with the blocks that couple the nodes of one fibre with each other."""
        width, size, comm = self.lattice.y.degree, self.diagonals[CENTRE].size, self._comm
        diagonals = [self.diagonals[0, b].ravel() for b in range(-width, width + 1)]
        if width == 1 and size >= _FEWEST:
            factors = lapack.dgttrf(diagonals[0][1:], diagonals[1], diagonals[2][:-1])[:-1]
            substitute = partial(lapack.dgttrs, *factors)
        else:
            band = np.zeros((3 * width + 1, size), order="F")
            for b, diagonal in enumerate(diagonals, -width):
                band[2 * width - b] = np.roll(diagonal, b)
            lu, pivots, _ = lapack.dgbtrf(band, width, width)
            substitute = partial(lapack.dgbtrs, lu, width, width, ipiv=pivots)

        def solve(load: Array) -> Array:
            rows = substitute(load.ravel())[0].reshape(load.shape) if size else load
            result = parallel.stack(comm, rows)
            if not np.isfinite(result).all():
                raise np.linalg.LinAlgError("the matrix of a fibre is singular")
            return result

        return solve


def _places(pattern: Pattern) -> Array:
    """Return where the entries of a pattern are in an array of nodes by distances."""
    return 2 * pattern.bandwidth * pattern.rows + pattern.columns + pattern.bandwidth
