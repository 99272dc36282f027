"""One step of block elimination, in many dense fronts of one size at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..support.types import Array

_SMALL, _MANY = 16, 64  # the most pivots and the fewest fronts for which NumPy beats LAPACK
_RANK_K = 64  # pivots, from which BLAS's symmetric product is the faster


class Fronts(NamedTuple):
    """Matrices ``[[A, B], [C, .]]`` on *pivots* and a *frame*, with A factorised.

    ``after @ before`` is the inverse of A, where None stands for the identity. ``upper`` is
    ``before @ B``, and ``lower`` is ``C @ after``. The nodes of the pivots and of the frames have
    the shape (fronts, nodes, 1).
    """

    before: Array
    after: Array | None
    upper: Array
    lower: Array

    @classmethod
    def of(cls, rows: Array, columns: Array | None) -> Fronts:
        """Factorise from ``[A, B]`` and ``[A.T, C.T]``; without the latter, by Cholesky's method.

        Raises:
            LinAlgError: A is singular; or, for Cholesky's method, not positive definite.
        """
        count = rows.shape[1]
        if columns is None:
            before = _inverse_roots(rows[:, :, :count])
            upper = before @ rows[:, :, count:]
            return cls(before, before.mT, upper, upper.mT)
        before = np.linalg.inv(rows[:, :, :count])
        return cls(before, None, before @ rows[:, :, count:], columns[:, :, count:].copy().mT)

    def update(self) -> Array:
        """Return what the elimination subtracts from the matrix on the frames."""
        # NumPy takes the symmetric product where it sees one array twice.
        disguised = self.after is not None and self.upper.shape[1] < _RANK_K
        return self.lower @ (self.upper.copy() if disguised else self.upper)

    def forward(self, values: Array, pivots: Array, frames: Array) -> Array:
        """Pass a load on from the pivots to the frames, and return what ``backward`` needs."""
        passed = self.before @ values[pivots]
        np.subtract.at(values, frames.ravel(), (self.lower @ passed).ravel())
        return passed

    def backward(self, values: Array, pivots: Array, frames: Array, passed: Array) -> None:
        """Set the solution on the pivots from that on the frames."""
        rest = passed - self.upper @ values[frames]
        values[pivots] = rest if self.after is None else self.after @ rest


def _inverse_roots(blocks: Array) -> Array:
    """Return the inverses of the lower Cholesky factors. NumPy has no triangular solver."""
    count, size = blocks.shape[:2]
    if size > _SMALL or count < _MANY:
        roots = np.linalg.cholesky(blocks)
        for root in roots.mT if size else ():
            root[:] = lapack.dtrtri(root, overwrite_c=1)[0]
        return roots
    # Row by row for all at once, since LAPACK's call would cost more than its work.
    matrix, roots = blocks.transpose(1, 2, 0).copy(), np.zeros((size, size, count))
    for k in range(size):
        row = np.einsum("ijb,jb->ib", roots[:k, :k], matrix[k, :k])
        pivots = matrix[k, k] - np.einsum("ib,ib->b", row, row)
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        roots[k, k] = 1 / np.sqrt(pivots)
        np.einsum("ib,ijb->jb", row * -roots[k, k], roots[:k, :k], out=roots[k, :k])
    return roots.transpose(2, 0, 1).copy()
