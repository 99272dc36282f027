"""A stiffness and a mass matrix on one factor, and the solves with their combinations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.linalg import lapack

from ..support.types import Array, LinearMap

_BISECTIONS = 14  # which find the least eigenvalue to half a per cent


class Eigenbasis(NamedTuple):
    """The eigenvalues, and the maps ``rows @ V`` and ``rows @ V.T`` for M-orthonormal V."""

    values: Array
    forward: LinearMap
    backward: LinearMap


class Pencil(ABC):
    """Symmetric matrices K and M, of which M is positive definite. They act on rows.

    The eigenvalues meant below are those of ``K v = lambda M v``.
    """

    size: int

    @abstractmethod
    def solver(self, shifts: float | Array) -> LinearMap:
        """Factorise ``K + shift M``; for several shifts, the block diagonal matrix of them all.

        Raises:
            LinAlgError: It is not positive definite.
        """

    @abstractmethod
    def times(self, rows: Array, k: float, m: float) -> Array:
        """Return ``rows @ (k K + m M)``."""

    @abstractmethod
    def diagonal(self, k: float, m: float) -> Array:
        """Return the diagonal of ``k K + m M``."""

    @abstractmethod
    def is_definite(self, k: float, m: float) -> bool:
        """Tell whether ``k K + m M`` has a Cholesky factorisation."""

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """Limits that enclose all eigenvalues, each proved by a Cholesky factorisation."""
        high = float(np.abs(self.diagonal(1, 0) / self.diagonal(0, 1)).max())
        high = high or np.finfo(float).tiny ** 0.5
        while not (self.is_definite(1, high) and self.is_definite(-1, high)):
            high *= 2
        # Bisection on a scale that is logarithmic down to round-off, and passes through zero.
        unit = high * np.finfo(float).eps
        above = np.arcsinh(high / unit)
        below = -above
        for _ in range(_BISECTIONS):
            middle = (below + above) / 2
            if self.is_definite(1, -unit * np.sinh(middle)):
                below = middle
            else:
                above = middle
        return float(unit * (np.sinh(below) - 4)), high

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        unit = np.eye(self.size)
        values, vectors = scipy.linalg.eigh(
            self.times(unit, 1, 0), self.times(unit, 0, 1), overwrite_a=True, overwrite_b=True
        )
        return Eigenbasis(values, lambda rows: rows @ vectors, lambda rows: rows @ vectors.T)


class BandedPencil(Pencil):
    """K and M by their lower bands, shape (bandwidth + 1, size)."""

    def __init__(self, stiffness: Array, mass: Array) -> None:
        self._stiffness, self._mass, self.size = stiffness, mass, mass.shape[1]

    def solver(self, shifts: float | Array) -> LinearMap:
        band = self._stiffness[:, None] + np.reshape(shifts, (-1, 1)) * self._mass[:, None]
        solve = _band_solver(band.reshape(len(band), -1))
        if solve is None:
            raise np.linalg.LinAlgError("a shifted stiffness matrix is not positive definite")
        return solve

    def times(self, rows: Array, k: float, m: float) -> Array:
        band = k * self._stiffness + m * self._mass
        result = rows * band[0]
        for offset in range(1, min(len(band), self.size)):
            diagonal = band[offset, :-offset]
            result[..., offset:] += diagonal * rows[..., :-offset]
            result[..., :-offset] += diagonal * rows[..., offset:]
        return result

    def diagonal(self, k: float, m: float) -> Array:
        return k * self._stiffness[0] + m * self._mass[0]

    def is_definite(self, k: float, m: float) -> bool:
        return _band_solver(k * self._stiffness + m * self._mass) is not None

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        stiffness, mass = _toeplitz_symbol(self._stiffness), _toeplitz_symbol(self._mass)
        if stiffness is None or mass is None:
            return super().eigenbasis
        scale = mass**-0.5

        def sines(rows: Array) -> Array:
            return scipy.fft.dst(rows, type=1, norm="ortho") if len(rows) else rows

        return Eigenbasis(stiffness / mass, lambda r: sines(r) * scale, lambda r: sines(r * scale))


def _band_solver(band: Array) -> LinearMap | None:
    """Factorise a symmetric matrix given by its lower band; None unless positive definite."""
    if len(band) == 2 and band.shape[1] > 1:
        *factors, info = lapack.dpttrf(band[0], band[1, :-1])
        substitute = partial(lapack.dpttrs, *factors)
    else:
        factor, info = lapack.dpbtrf(band, lower=1)
        substitute = partial(lapack.dpbtrs, factor, lower=1)
    return None if info else lambda rows: substitute(rows.T)[0].T if len(rows) else rows


def _toeplitz_symbol(band: Array) -> Array | None:
    """Return the eigenvalues if the matrix is tridiagonal Toeplitz: its eigenvectors are sines."""
    size = band.shape[1]
    if len(band) != 2 or size < 3:
        return None
    if max(np.ptp(band[0]), np.ptp(band[1, :-1])) > 1e-14 * abs(band[0, 0]):
        return None
    angles = np.pi * np.arange(1, size + 1) / (size + 1)
    return band[0, 0] + 2 * band[1, 0] - 4 * band[1, 0] * np.sin(angles / 2) ** 2
