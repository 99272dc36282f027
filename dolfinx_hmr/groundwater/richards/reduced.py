"""A step in the span of a few transverse modes, which follow the solution from step to step.

With a tolerance, the next step starts from the solution with its correction. What the modes miss
is then not lost: it stays in the correction until the modes take it up. So the correction is the
error of the whole run, and not of its last step, however short and many the steps are.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import scipy.linalg

from ...algebra.orthogonal import tall_qr
from ...spaces.subspace import Subspace
from ...support.errors import NotCoerciveError
from ...support.reporting import log
from ...support.types import Array
from .convergence import MAX_ITERATIONS, NEWTON_TOL, Contraction, StepBalance
from .correction import Correction
from .gauge import PEAK, HeadGauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver
from .linearisation import Linearisation
from .medium import Medium

_FIXED_TOL = 3e-5  # what a fixed number of modes is content with
_RETRIES = 12  # with the largest number of modes
_EASING = 0.25  # of a mode, which a step gives up if it meets half its aim, and adds if repeated
_SPARE = 2  # the most modes beyond the rank of the predicted head with which a step begins
_MORE = 8  # each further attempt adds a mode, and one for every so many that there are
_STALLED = 0.8  # errors within this factor of each other show no gain from better modes
_DAMPINGS = 0.5 ** np.arange(11)  # of Newton's update, down to a thousandth
_STALLS = 3  # iterations in which no damping helps
_PRECISION = 0.5  # the error of a correction, relative to the tolerance or its own size
_LARGE_STEP = 0.02  # the change of the head from which a step gets the whole of an allowance


class ReducedStepSolver(StepSolver):
    """Galerkin's method for ``h = lifting + sum of u_l(x) phi_l(y)``, solved by Newton's.

    Args:
        tol: The tolerance to meet; None for a fixed number of modes.
        modes: That number, or with ``tol`` a limit.
    """

    def __init__(self, medium: Medium, tol: float | None, modes: int | None) -> None:
        self.medium, self.tol, y = medium, tol, medium.lattice.y
        self.modes, self._fibre = min(modes or y.size, y.size), Subspace(y)

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        guess = step.forcing.imposed(guess)
        basis = self._modes_of(step, guess, int(np.ceil(step.least_modes)), _SPARE)[0]
        try:
            return self._enriched(step, guess, basis)
        except StepFailedError:
            if step.previous is not None or basis.shape[1] == self.modes:
                raise
        # On the way to a steady state, the guess may lack the modes with which a face seeps.
        return self._enriched(step, guess, self._modes_of(step, guess, 2 * basis.shape[1])[0])

    def _enriched(self, step: ImplicitStep, guess: Array, basis: Array) -> Outcome:
        """Solve in a basis, and again in better ones until they suffice."""
        error, retries = np.inf, 0
        for attempts in itertools.count():
            start = step.lifting + (guess - step.lifting) @ basis @ basis.T
            before, (outcome, error) = error, self._galerkin(step, start, basis)
            count, guess = basis.shape[1], step.forcing.imposed(outcome.best)
            log(self.medium.lattice.comm, "%d modes: estimated error %.3e", count, error)
            aim = self.tol or max(_FIXED_TOL * _share(step, guess), NEWTON_TOL)
            if error <= aim:
                least = step.least_modes if count == np.ceil(step.least_modes) else count
                least += _EASING * (attempts > 0) - _EASING * (error < aim / 2)
                return replace(outcome, least_modes=min(least, self.modes))
            # Better modes may do at first; after that there are ever more.
            basis, left = self._modes_of(step, guess, count + attempts * (1 + count // _MORE))
            retries += count == self.modes
            stalled = _STALLED * before < error < before / _STALLED or error <= 2 * left
            if retries == _RETRIES or (self.tol is None and stalled):
                break  # no other modes would do much better
        if self.tol is None:
            return outcome
        raise StepFailedError(
            f"tol = {self.tol:g} was not met: the estimated error is {error:.2e} with {count} modes"
        )

    def _modes_of(
        self, step: ImplicitStep, head: Array, least: int, spare: int | None = None
    ) -> tuple[Array, float]:
        """Return orthonormal nodal vectors for a head, and the error that they leave of it.

        After the fixed ones come the principal directions of what remains. Each node counts alike,
        so that those of a thin layer do too. With a tolerance there are at ``least`` so many,
        unless that exceeds the rank of the head by more than ``spare``.
        """
        rest, gauge = head - step.lifting, HeadGauge(self.medium, head)
        fixed = self._fixed_modes(step, rest, gauge)
        count, frame = fixed.shape[1], scipy.linalg.qr(fixed)[0]
        free = rest @ frame[:, count:]
        _, sizes, directions = np.linalg.svd(free, full_matrices=len(free) < free.shape[1])
        if spare is not None:
            least = min(least, count + spare + int((sizes > NEWTON_TOL * gauge.range).sum()))
        modes = np.hstack([frame[:, :count], frame[:, count:] @ directions.T])
        count = self.modes if self.tol is None else min(max(count, least), self.modes)
        rest = rest - rest @ modes[:, :count] @ modes[:, :count].T
        while (error := gauge.error(rest)) > (self.tol or np.inf) and count < self.modes:
            rest, count = rest - np.outer(rest @ modes[:, count], modes[:, count]), count + 1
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
        if self.modes < min(1 + len(ends), len(hats)):
            raise ValueError(
                f"modes must be at least {1 + len(ends)} here: the constant, and one for each of "
                f"the left and right sides that holds a head"
            )
        fixed: Array = np.ones((len(hats), 1))
        if len(self.medium.soils) > 1 and 2 * hats.shape[1] + len(ends) <= self.modes:
            fixed = np.hstack([fixed, hats[:, 1:]])
        for end in ends:
            new = end - fixed @ np.linalg.lstsq(fixed, end, rcond=None)[0]
            if np.abs(new).max() > gauge.rounding:
                fixed = np.column_stack([fixed, new / np.abs(new).max()])
        return fixed

    def _galerkin(self, step: ImplicitStep, start: Array, basis: Array) -> tuple[Outcome, float]:
        """Return the solution in the span of a basis, and the least tolerance that it meets."""
        modes = self._fibre.unweighted(tall_qr(self._fibre.weighted(basis))[0])
        try:
            solved, near, update = self._newton(step, start, step.forcing.graded(basis))
            head = solved.head
            if basis.shape[1] == len(basis):
                return step.outcome(head, update, modes), 0.0
            gauge = HeadGauge(self.medium, head)
            missing, error = self._correct(Correction(solved, near, gauge))
        except (NotCoerciveError, np.linalg.LinAlgError):
            raise StepFailedError("the linearised problem is singular") from None
        corrected = self.tol is not None
        if self.tol and error <= self.tol and not StepBalance(step, head, missing).closes:
            error = np.inf
        rates = step.forcing.rates(head, missing if corrected else update)
        return Outcome(head, head + missing, rates, modes, gauge.mean(missing), corrected), error

    def _correct(self, correction: Correction) -> tuple[Array, float]:
        """Return the correction and its size, with the precision that its use calls for.

        A step that is accepted passes the error of its correction on, and takes its fluxes from
        it. Of any other, a rough size and the directions will do.
        """
        step, head, gauge = correction.solved.step, correction.solved.head, correction.gauge
        tol, share = self.tol or 0.0, _share(step, head)
        if tol and step.previous is not None and (size := gauge.error(correction.nodal)) > tol:
            return correction.nodal, size
        for in_heads, in_fluxes in correction.cycles(small=PEAK * tol):
            size = gauge.error(correction.nodal)
            if self.tol is None or size > tol:
                doubt = in_heads / (_PRECISION * PEAK)
            else:
                doubt = max(in_heads / share, in_fluxes) / _PRECISION
            if doubt <= max(size, tol):
                return correction.nodal, size
        return correction.nodal, doubt

    def _newton(
        self, step: ImplicitStep, head: Array, basis: Array
    ) -> tuple[Linearisation, Linearisation, Array]:
        """Return the Galerkin solution, the last iterate that has a Jacobian, and the next update.

        An update is damped until the next one, with the same matrix, is smaller. Unlike a test of
        the residual, that is blind to the scale of the penalty and of the conductivity.
        """
        medium, progress, fresh, stalls = self.medium, Contraction(), True, 0
        now = Linearisation(step, head)
        for _ in range(MAX_ITERATIONS):
            if fresh:
                near, solve = now, now.jacobian(now.head).factorise(basis)
                update = solve(now.deficit.contract(basis, 0)) @ basis.T
            progress.record(update, gauge := HeadGauge(medium, now.head + update))
            for damping in _DAMPINGS:
                trial = Linearisation(step, now.head + damping * update)
                following = solve(trial.deficit.contract(basis, 0)) @ basis.T
                if progress.accepts(trial, following, gauge):
                    return trial, near, following
                rate = medium.size(following) / progress.size if progress.size else 0.0
                if rate <= 1 - damping / 4 or progress.tiny or not fresh:
                    break
            else:
                if (stalls := stalls + 1) > _STALLS:
                    raise StepFailedError("Newton's method made no progress")
                head = _past_saturation(now.head, _DAMPINGS[-1] * update)
                trial, rate = Linearisation(step, head), np.inf
            now, update, fresh = trial, following, not rate < Contraction.FAST
        raise StepFailedError(f"Newton's method did not converge in {MAX_ITERATIONS} iterations")


def _past_saturation(head: Array, update: Array) -> Array:
    """Add an update, but only until the nodes that it takes across zero are just beyond it.

    On their side of that kink, the Jacobian is no guide to the other.
    """
    crossing = (head > 0) != (head + update > 0)
    fraction = 2 * np.abs(head[crossing] / update[crossing]).max(initial=0)
    return head + (fraction if 0 < fraction < 1 else 1) * update


def _share(step: ImplicitStep, head: Array) -> float:
    """Return a step's share of an allowance for errors that add up: less for a smaller change."""
    if step.previous is None:
        return 1.0
    change = HeadGauge(step.medium, head).largest(head - step.previous)
    return float(np.clip(change / _LARGE_STEP, NEWTON_TOL, 1))
