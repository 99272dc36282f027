"""The estimator Delta_m(mu) on the coarse axial mesh, for many snapshots at once."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from ...algebra.two_way import evenly, slabs
from ...galerkin.system import GalerkinSystem
from ...spaces.axis import Axis
from ...support.memory import require_memory
from ...support.types import Array, Sparse

_NEW = 1e-7
"""A snapshot lies in the span of the modes if less than this share of its length is outside."""


class CoarseSystem:
    """A system on the free nodes of a coarse axial space, whole on every rank.

    The coarse mesh keeps some vertices of the fine one, and the system is the Galerkin restriction
    of the fine one. So it sees all data, which the quadrature of a few large cells would miss.

    Attributes:
        load: The load, shape (transverse nodes, axial nodes).
        matrix: The matrix, numbered like the load.
        stencil: Its entries, shape (axial entries, transverse entries).
        along, across: The rows and the columns of the axial and of the transverse entries.
    """

    def __init__(self, system: GalerkinSystem, cells: int) -> None:
        (fine, fibre), operator = system.lattice.axes, system.operator
        kept = evenly(fine.cells + 1, min(cells, fine.cells) + 1)
        axis = Axis(0.0, fine.vertices[kept], fine.degree)
        held = () if system.equation is None else system.equation.lifting.prescribed.held
        free = slice(int("left" in held), axis.size - ("right" in held))
        require_memory(
            8.0 * len(axis.pattern) * (3 * len(fine.pattern) + 8 * len(fibre.pattern))
            + 8.0 * axis.size**2 * len(fibre.pattern),
            f"the error indicator with coarse_cells = {cells}",
        )
        self.symmetric, self.free = operator.symmetric, operator.free[1]
        self.mass = fibre.mass[self.free, self.free]

        hats = axis.at(fine.nodes).values().toarray()[:, free]
        self.load = system.load.contract(hats, 1)[self.free]
        entries, *across = fibre.pattern.among(self.free)
        self.along, self.across = np.array(axis.pattern.among(free)[1:]), np.array(across)
        pairs = hats[fine.pattern.rows][:, self.along[0]]
        pairs *= hats[fine.pattern.columns][:, self.along[1]]
        self.stencil = operator.stencil.contract(pairs, 1)[entries].T
        places = self.along[:, :, None] + self.across[:, None] * hats.shape[1]
        self.matrix = scipy.sparse.csr_array(
            (self.stencil.ravel(), tuple(places.reshape(2, -1))), (self.load.size,) * 2
        )
        height, count = len(self.load), len(self.stencil)
        starts = height * np.arange(count)[:, None]
        self._stacks = [
            scipy.sparse.csr_array(
                (self.stencil.ravel(), ((starts + rows).ravel(), np.tile(columns, count))),
                (count * height, height),
            )
            for rows, columns in (self.across, self.across[::-1])
        ]
        self._cholesky = _cholesky((self.matrix + self.matrix.T) / 2)
        self.coercive = self._cholesky is not None
        if self._cholesky is None:  # there is no V-norm, but a search needs only some H1 norm
            x, y = (
                [a.mass[nodes, nodes], a.stiffness[nodes, nodes]]
                for a, nodes in ((axis, free), (fibre, self.free))
            )
            laplace = scipy.sparse.kron(y[1] + y[0] / axis.length**2, x[0])
            self._cholesky = _cholesky(laplace + scipy.sparse.kron(y[0], x[1]))

    def applied(self, modes: Array, transposed: bool) -> Array:
        """Apply each axial entry's transverse matrix; the shape is (entries, modes, nodes)."""
        products = (self._stacks[transposed] @ modes).reshape(len(self.stencil), *modes.shape)
        return products.transpose(0, 2, 1).copy()

    def dual_norms(self, residuals: Array) -> Array:
        """Return the V-norm of the Riesz representative of each column."""
        return np.linalg.norm(lapack.dtbtrs(self._cholesky, residuals, "L")[0], axis=0)


class Indicator:
    """The estimator of the coarse reduced solution in the span of some modes and one snapshot.

    The system of the modes is factorised once. A snapshot borders it with one unknown for each
    axial node, and these are found from the Schur complement.

    Attributes:
        without: The estimator for the modes alone.
    """

    def __init__(self, coarse: CoarseSystem, modes: Array) -> None:
        self.coarse, self.modes = coarse, modes[coarse.free]
        (height, width), count = coarse.load.shape, modes.shape[1]
        require_memory(
            8.0 * (width * count) * (3 * width * count + 20 * height + 100 * width),
            f"the error indicator with {count} modes on {width} coarse nodes",
        )
        self._tests = coarse.applied(self.modes, transposed=True)
        self._trials = None if coarse.symmetric else coarse.applied(self.modes, transposed=False)
        reduced = np.zeros((width, count, width, count))
        reduced[coarse.along[0], :, coarse.along[1]] = self._tests @ self.modes
        # With the inverse, the solves for all snapshots are matrix products.
        self._inverse = np.linalg.inv(reduced.reshape(width * count, width * count))
        coefficients = self._inverse @ (coarse.load.T @ self.modes).ravel()
        solution = self.modes @ coefficients.reshape(width, count).T
        self._residual = coarse.load.ravel() - coarse.matrix @ solution.ravel()
        self.without = float(coarse.dual_norms(self._residual[:, None])[0])

    def __call__(self, snapshots: Array) -> Array:
        """Return the estimator for each row of ``snapshots``."""
        coarse, modes = self.coarse, self.modes
        snapshots = snapshots[:, coarse.free].T
        lengths = np.linalg.norm(snapshots, axis=0)
        snapshots = snapshots - modes @ ((coarse.mass @ modes).T @ snapshots)
        rests = np.linalg.norm(snapshots, axis=0)
        estimates = np.full(len(rests), self.without)
        new = np.flatnonzero((rests > _NEW * lengths) & (self.without > 0))
        each = coarse.load.size + coarse.load.shape[1] * len(self._inverse)
        for part in slabs(slice(0, len(new)), each, max(1 << 18, 24 * each)):
            estimates[new[part]] = self._estimate(snapshots[:, new[part]] / rests[new[part]])
        return estimates

    def _estimate(self, snapshots: Array) -> Array:
        coarse, (height, width) = self.coarse, self.coarse.load.shape
        (rows, columns), count, size = coarse.along, self.modes.shape[1], snapshots.shape[1]

        def border(applied: Array, first: Array, second: Array) -> Array:
            blocks = np.zeros((size, width, width, count))
            products = snapshots.T @ applied.reshape(-1, height).T
            blocks[:, first, second] = products.reshape(size, len(first), count)
            return blocks.reshape(size, width, width * count)

        # Each row of `responses` is how the modes answer one axial function times the snapshot.
        right = border(self._tests, columns, rows)
        below = right if self._trials is None else border(self._trials, rows, columns)
        responses, reach = np.empty_like(right), np.abs(rows - columns).max()
        for node in range(width):
            near = slice(max(node - reach, 0) * count, (node + reach + 1) * count)
            responses[:, node] = right[:, node, near] @ self._inverse[:, near].T
        schur = -below @ responses.transpose(0, 2, 1)
        squares = snapshots[coarse.across[0]] * snapshots[coarse.across[1]]
        schur[:, rows, columns] += (coarse.stencil @ squares).T
        rhs = snapshots.T @ self._residual.reshape(height, width)
        added = np.linalg.solve(schur, rhs[..., None])[..., 0]
        if coarse.symmetric and coarse.coercive:  # the estimator is the error, and Pythagoras holds
            return np.sqrt(np.maximum(self.without**2 - (rhs * added).sum(axis=1), 0))

        answer = (added[:, None] @ responses).reshape(size, width, count)
        change = snapshots[:, None] * added.T - np.tensordot(self.modes, answer.T, 1)
        return coarse.dual_norms(self._residual[:, None] - coarse.matrix @ change.reshape(-1, size))


def _cholesky(matrix: Sparse) -> Array | None:
    """Return the banded Cholesky factor of a sparse matrix; None unless it is positive definite."""
    lower = scipy.sparse.tril(matrix, format="coo")
    band = np.zeros(((lower.row - lower.col).max(initial=0) + 1, matrix.shape[0]))
    band[lower.row - lower.col, lower.col] = lower.data
    factor, info = lapack.dpbtrf(band, lower=1)
    return None if info else factor
