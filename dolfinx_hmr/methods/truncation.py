"""The best few modes inside the span of a richer solution, and their bound."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..algebra.pencil import Pencil, band_times
from ..algebra.two_way import TwoWay, tall_qr
from ..bounds.assessment import Approximation, Errors
from ..bounds.riesz import Riesz
from ..galerkin.system import System
from ..support.types import Array
from .method import Goal, assessment

_NEAR = 1.5
"""A nodal error within this multiple of its limit is likely to be cured by the next mode."""


class Rich:
    """A solution with more modes than the goal needs, whose bound certifies its truncations.

    Attributes:
        residual: Its residual r.
        tight: Whether its bound is close to its error.
    """

    def __init__(
        self, system: System, goal: Goal, solution: Approximation, residual: TwoWay, riesz: Riesz
    ) -> None:
        self.system, self.goal, self.solution, self.residual = system, goal, solution, residual
        self.bound, self.modes = solution.bound, solution.modes
        self.errors = assessment(system, solution)
        self.tight = system._operator.symmetric and riesz.contrast < 1.2

    @cached_property
    def excess(self) -> float:
        """Its errors, as a multiple of the share of the tolerance that they may take."""
        energy, nodal = self.goal._excess(self.system, self.solution)
        # Squares add up if a is symmetric, so less of the tolerance is lost.
        return max(energy / (0.5 if self.system._operator.symmetric else 0.25), nodal / 0.5)

    @property
    def is_rounding(self) -> bool:
        """Whether rounding may explain all that it lacks."""
        reduction, rounding, _ = self.errors
        if self.goal.tol is None:
            return reduction.energy <= rounding.energy
        limits = self.goal._limits(self.system, self.solution).reduction
        return all(
            e <= max(allowed) for e, *allowed in zip(reduction, rounding, limits, strict=True)
        )

    @cached_property
    def _truncation(self) -> Truncation:
        return Truncation(self.system, self.solution)

    def truncated(self) -> tuple[Approximation, float]:
        """Return the truncation that serves the goal best, and its distance from the solution."""
        system, goal, most = self.system, self.goal, min(self.goal.modes, self.modes)
        room = 0.0 if goal.tol is None or not most else self._room()
        if not room:
            short, distance = self._cut(most)
            spoilt = most == self.modes and (
                short.bound > 2 * self.bound or not goal.is_met(system, short)
            )
            return (self.solution, 0.0) if spoilt else (short, distance)
        # The model norm proposes a count, and each true distance corrects its scale.
        model = self._truncation
        scale = system._norm(self.solution._expansion) / model.error(0)
        failing, meeting, best, guided = -1, most + 1, None, True
        while meeting - failing > 1:
            modes = (failing + meeting) // 2
            if guided:
                modes = int(np.clip(model.fewest(room / scale), failing + 1, meeting - 1))
                if best and scale * model.error(modes) > 1.1 * room:
                    break
            short, distance = latest = self._cut(modes)
            if goal.is_met(system, short):
                best, meeting = latest, modes
            else:
                failing = modes
                # The model knows nothing of nodal errors. Where they decide, bisection is left.
                guided &= goal._excess(system, short).nodal <= _NEAR
            if distance > self.errors.rounding.energy and model.error(modes) > 0:
                scale = distance / model.error(modes)
        # Where rounding spoils the solves of the truncations, the solution itself may still serve.
        return best or ((self.solution, 0.0) if most == self.modes else latest)

    def _room(self) -> float:
        """Return the distance in the V-norm that the tolerance leaves for a truncation."""
        if not self.goal.is_met(self.system, self.solution):
            return 0.0
        limits = self.goal._limits(self.system, self.solution)
        pairs = (limits.bound, self.bound), (limits.reduction.energy, self.errors.reduction.energy)
        power = 2 if self.system._operator.symmetric else 1
        return min(max(limit**power - used**power, 0.0) for limit, used in pairs) ** (1 / power)

    def _cut(self, modes: int) -> tuple[Approximation, float]:
        """Return the Galerkin solution with that many modes, and its distance d.

        If a is symmetric, ``error^2 = d^2 + 2 r(rich - short) + rich error^2``; otherwise the
        triangle inequality serves, as it does for the nodal error.
        """
        system, rich, (reduction, rounding, _) = self.system, self.solution, self.errors
        short = system.galerkin(self._truncation.basis(modes) if modes < rich.modes else rich.basis)
        overlap = rich.basis.T @ (system._axes[1].mass @ short.basis)
        coefficients = rich.coefficients - short.coefficients @ overlap.T
        gap = replace(rich, coefficients=coefficients, _level=rich._level - short._level)._nodal
        distance = system._norm(gap)
        cross = self.residual.dot(gap) if system._operator.symmetric else None

        def combined(error: float, slack: float) -> float:
            if cross is None:
                return distance + error
            square = max(distance**2 + 2 * cross + error**2, 0) + 1e-12 * (distance + error) ** 2
            return float(min(distance + error, np.sqrt(square) + slack))

        nodal = float(np.abs(gap.sample()).max()) + reduction.nodal
        errors = self.errors._replace(reduction=Errors(combined(reduction.energy, 0.0), nodal))
        bound = combined(self.bound, rounding.energy)
        return replace(short, bound=bound, _assessment=errors), distance


class Truncation:
    """Low-rank approximation of a rich solution in a separable model of the V-norm.

    In eigenvectors of the two 1D pencils, restricted to the rich solution's own spans, the norm is
    a weighted Frobenius norm of a small core, with weights ``lambda_i + mu_j``. No SVD minimises
    that. One with the weights ``sqrt(lambda_i mu_j)`` comes close, and alternating least squares
    finish the work.
    """

    def __init__(self, system: System, rich: Approximation) -> None:
        self.rich = rich
        riesz, free = system._certifier.separable, system._operator.free
        pencils = riesz.pencils if riesz else system._laplace_pencils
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
            for _ in range(20):
                along, across = _fit(weighted, self.lam, self.mu, across)
                previous, error = (
                    error,
                    np.sqrt((self.weights * (self.core - along @ across.T) ** 2).sum()),
                )
                if error >= 0.998 * previous or not 0 < modes < min(self.core.shape):
                    break
                across = _fit(weighted.T, self.mu, self.lam, along)[0]
            self._known[modes] = float(error), across
        return self._known[modes]


def _diagonalise(pencil: Pencil, vectors: Array) -> tuple[Array, Array]:
    stiffness, mass = (
        band_times(band, vectors.T) @ vectors for band in (pencil.stiffness, pencil.mass)
    )
    return scipy.linalg.eigh(stiffness, mass, check_finite=False)


def _fit(weighted: Array, rows: Array, columns: Array, basis: Array) -> tuple[Array, Array]:
    """Return the best coefficients for a basis of the columns, and that basis as they need it."""
    basis = np.linalg.qr(basis)[0]
    values, rotation = np.linalg.eigh(basis.T @ (columns[:, None] * basis))
    basis = basis @ rotation
    return weighted @ basis / np.add.outer(rows, values), basis
