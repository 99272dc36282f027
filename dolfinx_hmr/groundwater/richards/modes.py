"""The transverse modes of a head: those in which a step is solved, and those of its result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.orthogonal import tall_qr
from ...spaces.subspace import Subspace
from ...support.types import Array
from .convergence import NEWTON_TOL
from .gauge import HeadGauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError
from .medium import Medium

_MARGIN = 0.5  # of the tolerance: what a result may lose with the modes that it can do without
_OVERSAMPLING = 8  # a sketch has twice the directions that are used of it, and so many more


class Modes:
    """Chooses modes for a tolerance, or a fixed number if that is None.

    Attributes:
        most: That number, or with a tolerance a limit.
        given: Whether it is the user's.
    """

    def __init__(self, medium: Medium, tol: float | None, modes: int | None) -> None:
        self.medium, self.tol, y = medium, tol, medium.lattice.y
        self.given = modes is not None
        self.most, self._fibre = min(modes or y.size, y.size), Subspace(y)

    def orthonormal(self, basis: Array) -> Array:
        """Return functions with the same leading spans that are orthonormal in L2."""
        return self._fibre.unweighted(tall_qr(self._fibre.weighted(basis))[0])

    def of(
        self, step: ImplicitStep, head: Array, least: int, spare: int | None = None
    ) -> tuple[Array, float]:
        """Return orthonormal nodal vectors for a head, and the error that they leave of it.

        After the fixed ones come the principal directions of what remains. Each node counts alike,
        so that those of a thin layer do too. With a tolerance there are at ``least`` so many,
        unless that exceeds the rank of the head by more than ``spare``.
        """
        whole, gauge = head - step.lifting, HeadGauge(self.medium, head)
        fixed = self._fixed_modes(step, whole, gauge)
        first, tol = fixed.shape[1], self.tol or np.inf
        count = self.most if self.tol is None else min(max(first, least), self.most)
        while True:
            modes, sizes = _principal(whole, fixed, sure := count + count // 4 + 2)
            if spare is not None and self.tol is not None:
                rank = int((sizes > NEWTON_TOL * gauge.range).sum())
                count, spare = min(count, first + spare + rank), None
            rest = whole - whole @ modes[:, :count] @ modes[:, :count].T
            while (error := gauge.error(rest)) > tol and count < min(sure, self.most):
                rest, count = rest - np.outer(rest @ modes[:, count], modes[:, count]), count + 1
            if error <= tol or count == self.most:
                return modes[:, :count], error

    def _fixed_modes(self, step: ImplicitStep, rest: Array, gauge: HeadGauge) -> Array:
        """Return the modes that a basis must have, whatever their share in the head.

        The constant comes first: as a test function it makes each vertical strip conserve water.
        With the hats, which span the elevation, each layer can be at rest at a level of its own;
        else the least flow in an aquifer would outweigh all that happens in a tight layer. Last
        comes the profile at each end that holds a head, where a penalty would otherwise lock all
        coefficients.
        """
        hats, ends = self.medium.hats, rest[step.forcing.held_ends()]
        if self.most < min(1 + len(ends), len(hats)):
            raise ValueError(
                f"modes must be at least {1 + len(ends)} here: the constant, and one for each of "
                f"the left and right sides that holds a head"
            )
        fixed: Array = np.ones((len(hats), 1))
        if hats.shape[1] > 2 and 2 * hats.shape[1] + len(ends) <= self.most:
            fixed = np.hstack([fixed, hats[:, 1:]])
        for end in ends:
            new = end - fixed @ np.linalg.lstsq(fixed, end, rcond=None)[0]
            if np.abs(new).max() > gauge.rounding:
                fixed = np.column_stack([fixed, new / np.abs(new).max()])
        return fixed

    def truncated(self, step: ImplicitStep, outcome: Outcome) -> Outcome:
        """Expand the best head in the constant and as few principal directions as it needs.

        The heads that a condition holds stay as they are, as a part of the lifting.
        """
        gauge, rest = HeadGauge(self.medium, outcome.best), outcome.best - step.lifting
        rest, free = rest - rest.mean(axis=1, keepdims=True), ~step.forcing.held(outcome.best)
        aim, modes = _MARGIN * (self.tol or 0.0), [np.ones(rest.shape[1])]
        for mode in np.linalg.svd(rest, full_matrices=False)[2][: (outcome.modes or self.most) - 1]:
            if gauge.error(rest) <= aim:
                break
            rest = rest - np.outer(rest @ mode, mode)
            modes.append(mode)
        if len(modes) == outcome.modes:
            return outcome
        if (error := gauge.error(rest)) > (self.tol or np.inf):
            raise StepFailedError(
                f"tol = {self.tol:g} was not met: the error is {error:.2e} with {len(modes)} modes"
            )
        head, basis = outcome.best - free * rest, self.orthonormal(np.transpose(modes))
        return replace(
            outcome, head=head, basis=basis, indicator=gauge.mean(free * rest), corrected=True
        )


def _principal(rows: Array, fixed: Array, count: int) -> tuple[Array, Array]:
    """Return orthonormal vectors that span the fixed ones, and then the rest of some rows.

    At least ``count`` are principal directions, whose singular values come second. They are found
    in the span of a few combinations of the rows, for a fraction of the cost of a full SVD.
    """
    first, size = fixed.shape[1], min(2 * count + _OVERSAMPLING, len(fixed))
    sketch = rows.T @ np.random.default_rng(0).uniform(-1, 1, (len(rows), size - first))
    frame = tall_qr(np.hstack([fixed, sketch]))[0]
    _, sizes, directions = np.linalg.svd(tall_qr(rows @ frame[:, first:])[1])
    return np.hstack([frame[:, :first], frame[:, first:] @ directions.T]), sizes
