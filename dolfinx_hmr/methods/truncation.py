"""The best few modes inside the span of a richer solution."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..algebra.orthogonal import tall_qr
from ..algebra.pencil import Pencil
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support.types import Array

_SWEEPS, _SETTLED = 20, 0.998  # of alternating least squares; they end if one leaves this much


class Truncation:
    """Low-rank approximation of a rich solution in a separable model of the V-norm.

    In eigenvectors of the two pencils, restricted to the rich solution's own spans, the norm is
    a weighted Frobenius norm of a small core, with weights ``lambda_i + mu_j``. No SVD minimises
    that. One with the weights ``sqrt(lambda_i mu_j)`` comes close, and alternating least squares
    finish the work.
    """

    def __init__(self, system: GalerkinSystem, rich: Expansion) -> None:
        self.rich = rich
        riesz, free = system.certifier.norms.separable, system.operator.free
        pencils = riesz.pencils if riesz else (system.axial.h1_pencil, system.transverse.h1_pencil)
        along, factor = tall_qr(rich.coefficients[free[0]])
        lam, x_vectors = _diagonalise(pencils[0], along)
        mu, self.vectors = _diagonalise(pencils[1], rich.basis[free[1]])
        self.core = np.linalg.solve(x_vectors, np.linalg.solve(self.vectors, factor.T).T)
        least = max(lam[0] + mu[0], 1e-12 * (lam[-1] + mu[-1]), np.finfo(float).tiny)
        self.lam, self.mu = lam - lam[0] + least / 2, mu - mu[0] + least / 2
        self.weights = np.add.outer(self.lam, self.mu)
        scaled = self.core * np.outer(self.lam, self.mu) ** 0.25
        self.start = (np.linalg.svd(scaled)[2] * self.mu**-0.25).T
        self._known: dict[int, tuple[float, Array]] = {}

    def error(self, modes: int) -> float:
        """Return the error of :meth:`basis` in the model norm."""
        return self._optimise(modes)[0]

    def basis(self, modes: int) -> Array:
        """Return the best modes."""
        return self.rich.basis @ (self.vectors @ self._optimise(modes)[1])

    def fewest(self, error: float) -> int:
        """Return the least number of modes whose model error is at most ``error``."""
        low, high = -1, self.rich.modes
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.error(middle) <= error else (middle, high)
        return high

    def _optimise(self, modes: int) -> tuple[float, Array]:
        if modes not in self._known:
            across, weighted, error = self.start[:, :modes], self.weights * self.core, np.inf
            for _ in range(_SWEEPS):
                along, across = _fit(weighted, self.lam, self.mu, across)
                rest = self.core - along @ across.T
                previous, error = error, np.sqrt((self.weights * rest**2).sum())
                if error >= _SETTLED * previous or not 0 < modes < min(self.core.shape):
                    break
                across = _fit(weighted.T, self.mu, self.lam, along)[0]
            self._known[modes] = float(error), across
        return self._known[modes]


def _diagonalise(pencil: Pencil, vectors: Array) -> tuple[Array, Array]:
    stiffness, mass = (pencil.times(vectors.T, *km) @ vectors for km in ((1, 0), (0, 1)))
    return scipy.linalg.eigh(stiffness, mass, check_finite=False)


def _fit(weighted: Array, rows: Array, columns: Array, basis: Array) -> tuple[Array, Array]:
    """Return the best coefficients for a basis of the columns, and that basis as they need it."""
    basis = np.linalg.qr(basis)[0]
    values, rotation = np.linalg.eigh(basis.T @ (columns[:, None] * basis))
    basis = basis @ rotation
    return weighted @ basis / np.add.outer(rows, values), basis
