"""The functions on a factor that vanish on the Dirichlet sides, with their L2 geometry."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..algebra.orthogonal import gram_schmidt, tall_qr
from ..algebra.pencil import Pencil
from ..support.types import Array, Index, LinearMap
from .factor import Factor

_DEPENDENT = 1e-11  # a function with less that is new than this share adds only rounding
_ROUND_OFF = 1e-15  # of the largest singular value


class Subspace:
    """Functions on the ``free`` nodes of a factor, as columns of values on all its nodes.

    With the mass matrix ``R.T @ R`` on the free nodes, L2 products are Euclidean ones of R times
    the functions.
    """

    def __init__(self, factor: Factor, free: Index = slice(None)) -> None:
        self.factor, self.free = factor, free
        self.size = len(factor.nodes[free])

    @cached_property
    def _cholesky(self) -> tuple[LinearMap, LinearMap]:
        return self.factor.pattern.cholesky(self.factor.mass.data, self.free)

    def extended(self, values: Array) -> Array:
        """Return the functions that have these values on the free nodes."""
        functions = np.zeros((self.factor.size, values.shape[1]))
        functions[self.free] = values
        return functions

    def weighted(self, functions: Array) -> Array:
        """Return R times the functions. What they have on the other nodes is ignored."""
        return self._cholesky[0](functions[self.free])

    def unweighted(self, columns: Array) -> Array:
        """Undo :meth:`weighted`."""
        return self.extended(self._cholesky[1](columns))

    @cached_property
    def complete(self) -> Array:
        """The orthonormal basis in which functions have the coefficients :meth:`weighted`."""
        return self.unweighted(np.eye(self.size))

    def orthonormalised(self, functions: Array, drop: float = _DEPENDENT) -> Array:
        """Return L2-orthonormal functions with the same leading spans.

        One is dropped if less than ``drop`` of its length is new.
        """
        weighted = self.weighted(functions)
        lengths = np.linalg.norm(weighted, axis=0)
        weighted = weighted[:, lengths > 0] / lengths[lengths > 0]
        q, r = tall_qr(weighted)
        if (np.abs(np.diag(r)) <= drop).any():
            return self.unweighted(gram_schmidt(weighted, drop))
        return self.unweighted(q * np.sign(np.diag(r)))

    def svd(self, functions: Array) -> tuple[Array, Array]:
        """Return U and ``S @ V.T`` of the SVD in L2, without directions that are round-off."""
        q, r = tall_qr(self.weighted(functions))
        u, sizes, vt = np.linalg.svd(r, full_matrices=False)
        keep = sizes > _ROUND_OFF * sizes.max(initial=0)
        return self.unweighted(q @ u[:, keep]), sizes[keep, None] * vt[keep]

    @cached_property
    def h1_pencil(self) -> Pencil:
        """The matrices of an H1 norm and of the L2 norm."""
        factor, mass = self.factor, self.factor.mass.data
        h1 = factor.stiffness.data + mass / factor.length**2
        return factor.pattern.pencil(h1, mass, self.free)
