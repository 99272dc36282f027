"""A stiffness and a mass matrix on one axis, and the solves with their combinations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.linalg import lapack

from ..support.types import Array


def band_times(band: Array, vectors: Array) -> Array:
    """Multiply a symmetric matrix, given by its lower band, by each row of ``vectors``."""
    result = vectors * band[0]
    for offset in range(1, min(len(band), band.shape[1])):
        diagonal = band[offset, :-offset]
        result[..., offset:] += diagonal * vectors[..., :-offset]
        result[..., :-offset] += diagonal * vectors[..., offset:]
    return result


def band_solver(band: Array) -> Callable[[Array], Array] | None:
    """Factorise a symmetric matrix given by its lower band; None unless positive definite.

    The solver takes right-hand sides as rows, shape (count, size).
    """
    if len(band) == 2 and band.shape[1] > 1:
        *factors, info = lapack.dpttrf(band[0], band[1, :-1])
        substitute = partial(lapack.dpttrs, *factors)
    else:
        factor, info = lapack.dpbtrf(band, lower=1)
        substitute = partial(lapack.dpbtrs, factor, lower=1)
    return None if info else lambda rows: substitute(rows.T)[0].T if len(rows) else rows


@dataclass(frozen=True, eq=False)
class Pencil:
    """Symmetric matrices K and M by their lower bands, shape (bandwidth + 1, size).

    M is positive definite. The eigenvalues meant below are those of ``K v = lambda M v``.
    """

    stiffness: Array
    mass: Array

    @property
    def size(self) -> int:
        return self.mass.shape[1]

    def solver(self, shifts: float | Array) -> Callable[[Array], Array]:
        """Factorise ``K + shift M``; for several shifts, the block diagonal matrix of them all."""
        band = self.stiffness[:, None] + np.reshape(shifts, (-1, 1)) * self.mass[:, None]
        solve = band_solver(band.reshape(len(band), -1))
        if solve is None:
            raise np.linalg.LinAlgError("a shifted stiffness matrix is not positive definite")
        return solve

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """Limits that enclose all eigenvalues, each proved by a Cholesky factorisation."""
        high = float(np.abs(self.stiffness[0] / self.mass[0]).max()) or np.finfo(float).tiny ** 0.5
        while any(band_solver(high * self.mass + s * self.stiffness) is None for s in (1, -1)):
            high *= 2
        # Bisection on a scale that is logarithmic down to round-off, and passes through zero.
        unit = high * np.finfo(float).eps
        above = np.arcsinh(high / unit)
        below = -above
        for _ in range(14):
            middle = (below + above) / 2
            if band_solver(self.stiffness - unit * np.sinh(middle) * self.mass) is None:
                above = middle
            else:
                below = middle
        return float(unit * (np.sinh(below) - 4)), high

    @cached_property
    def eigenbasis(self) -> tuple[Array, Callable[[Array], Array], Callable[[Array], Array]]:
        """The eigenvalues, and the maps ``rows @ V`` and ``rows @ V.T`` for M-orthonormal V."""
        symbols = [_toeplitz_symbol(band) for band in (self.stiffness, self.mass)]
        if symbols[0] is not None and symbols[1] is not None:
            scale = symbols[1] ** -0.5

            def sines(rows: Array) -> Array:
                return scipy.fft.dst(rows, type=1, norm="ortho") if len(rows) else rows

            return symbols[0] / symbols[1], lambda r: sines(r) * scale, lambda r: sines(r * scale)
        stiffness, mass = (band_times(b, np.eye(self.size)) for b in (self.stiffness, self.mass))
        values, vectors = scipy.linalg.eigh(stiffness, mass, overwrite_a=True, overwrite_b=True)
        return values, lambda rows: rows @ vectors, lambda rows: rows @ vectors.T


def _toeplitz_symbol(band: Array) -> Array | None:
    """Return the eigenvalues if the matrix is tridiagonal Toeplitz: its eigenvectors are sines."""
    size = band.shape[1]
    if len(band) != 2 or size < 3:
        return None
    if max(np.ptp(band[0]), np.ptp(band[1, :-1])) > 1e-14 * abs(band[0, 0]):
        return None
    angles = np.pi * np.arange(1, size + 1) / (size + 1)
    return band[0, 0] + 2 * band[1, 0] - 4 * band[1, 0] * np.sin(angles / 2) ** 2
