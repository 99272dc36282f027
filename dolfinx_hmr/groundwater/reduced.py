"""A step in the span of a few transverse modes, which follow the solution from step to step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..support.errors import NotCoerciveError
from ..support.reporting import log
from ..support.types import Array
from .correction import correction
from .implicit_step import (
    MAX_ITERATIONS,
    NEWTON_TOL,
    Contraction,
    ImplicitStep,
    Outcome,
    StepFailedError,
)
from .linearisation import Assembler, Linearisation
from .medium import Medium

LEAST_TOL = 10 * NEWTON_TOL

_FIXED_TOL = 3e-5  # what a fixed number of modes is content with
_ENRICHMENTS = 12
_DAMPINGS = 0.5 ** np.arange(11)


class ReducedSolver:
    """Galerkin's method for ``h = lifting + sum of u_l(x) phi_l(y)``, solved by Newton's.

    Args:
        tol: The error indicator to reach; None for a fixed number of modes.
        modes: That number, or with ``tol`` a limit.
    """

    def __init__(self, medium: Medium, tol: float | None, modes: int | None) -> None:
        self.medium, self.assembler, self.tol = medium, Assembler(medium), tol
        y = medium.lattice.y
        self.modes = min(modes or y.size, y.size)
        self._weight, self._unweight = y.mass_factor(slice(0, y.size))

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        """Solve with the modes of the guess, and again with better ones until they suffice."""
        medium, least, indicator = self.medium, step.least_modes, np.inf
        for _ in range(_ENRICHMENTS):
            guess = step.forcing.imposed(guess)
            basis = self._modes_of(step, guess, least)[0]
            coefficients = (guess - step.lifting) @ (medium.lattice.y.mass @ basis)
            outcome = self._galerkin(step, step.lifting + coefficients @ basis.T, basis)
            before, indicator, count = indicator, outcome.indicator(medium), basis.shape[1]
            log(medium.lattice.comm, "%d modes: error indicator %.3e", count, indicator)
            guess, least = outcome.head + outcome.correction, count + 1 + count // 4
            aim = self._aim(step, guess)
            if indicator <= aim:
                return replace(outcome, least_modes=count - (indicator < aim / 4))
            spent = count == self.modes and self._is_acceptable(indicator)
            stalled = 0.8 * before < indicator < 1.25 * before
            if spent and (stalled or indicator <= 2 * self._modes_of(step, guess, count)[1]):
                break  # no other modes would do much better
        if self._is_acceptable(indicator):
            return replace(outcome, least_modes=count)
        raise StepFailedError(
            f"tol = {self.tol:g} was not met: the error indicator is {indicator:.2e} with "
            f"{count} modes"
        )

    def _is_acceptable(self, indicator: float) -> bool:
        return self.tol is None or indicator <= self.tol

    def _aim(self, step: ImplicitStep, head: Array) -> float:
        """Return the indicator to aim for.

        Errors add up from step to step. So a step that changes the head by less than a hundredth
        gets that much less of the tolerance, and shorter steps do not make the result worse.
        """
        if step.previous is None:
            return self.tol or LEAST_TOL
        change = self.medium.size(head - step.previous) / self.medium.scale(head)
        return max((self.tol or _FIXED_TOL) * np.clip(100 * change, 0.01, 1), LEAST_TOL)

    def _modes_of(self, step: ImplicitStep, head: Array, least: int) -> tuple[Array, float]:
        """Return orthonormal modes for a nodal head, and the relative error that they leave.

        The constant comes first: as a test function it makes each vertical strip conserve water.
        Then comes the profile at each end that holds a head, where a penalty would otherwise lock
        all coefficients. The others are the principal directions of what remains.
        """
        medium, rest, y = self.medium, head - step.lifting, self.medium.lattice.y
        sides = step.forcing.sides.values()
        ends = [rest[side.index] for side in sides if side.normal == 0 and side.holds_head]
        fixed = min(1 + len(ends), y.size)
        if self.modes < fixed:
            raise ValueError(
                f"modes must be at least {fixed} here: the constant, and one for each of the left "
                f"and right sides that holds a head"
            )
        frame = scipy.linalg.qr(self._weight(np.column_stack([np.ones(y.size), *ends])))[0]
        along = np.sqrt(medium.shares.sum(axis=1) / y.length) / medium.scale(head)
        free = along[:, None] * (self._weight(rest.T).T @ frame[:, fixed:])
        _, sizes, directions = np.linalg.svd(free, full_matrices=len(free) < free.shape[1])
        tails = np.sqrt(np.cumsum(np.append(sizes, np.zeros(y.size))[::-1] ** 2))[::-1]
        count = self.modes
        if self.tol is not None:
            count = min(max(fixed + int((tails > self._aim(step, head) / 2).sum()), least), count)
        modes = np.hstack([frame[:, :fixed], frame[:, fixed:] @ directions[: count - fixed].T])
        return self._unweight(modes), float(tails[count - fixed])

    def _galerkin(self, step: ImplicitStep, start: Array, basis: Array) -> Outcome:
        try:
            solved, near = self._newton(step, start, basis)
            missing = correction(solved, near)
        except (NotCoerciveError, np.linalg.LinAlgError):
            raise StepFailedError("the linearised problem is singular") from None
        return Outcome(solved.head, basis, missing)

    def _newton(
        self, step: ImplicitStep, head: Array, basis: Array
    ) -> tuple[Linearisation, Linearisation]:
        """Return the Galerkin solution, and the last iterate that has a Jacobian.

        A correction is damped until the next one, with the same matrix, is smaller. Unlike a test
        of the residual, that is blind to the scale of the penalty and of the conductivity.
        """
        medium = self.medium
        progress, now = Contraction(medium.scale(head)), Linearisation(self.assembler, step, head)
        fresh = True
        for _ in range(MAX_ITERATIONS):
            if fresh:
                near, solve = now, now.jacobian(now.head).factorise(basis)
                update = solve(now.deficit.contract(basis, 0)) @ basis.T
            progress.record(size := medium.size(update))
            for damping in _DAMPINGS:
                trial = Linearisation(self.assembler, step, now.head + damping * update)
                if progress.converged:
                    return trial, near
                following = solve(trial.deficit.contract(basis, 0)) @ basis.T
                if (rate := medium.size(following) / size) <= 1 - damping / 4 or not fresh:
                    break
            else:
                raise StepFailedError("Newton's method made no progress")
            now, update, fresh = trial, following, not rate < Contraction.FAST
        raise StepFailedError(f"Newton's method did not converge in {MAX_ITERATIONS} iterations")

    def close(self) -> None:
        """There is nothing to free."""
