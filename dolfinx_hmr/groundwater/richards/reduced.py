"""A step in the span of a few transverse modes, which follow the solution from step to step.

With a tolerance, the next step starts from the solution with its correction. What the modes miss
is then not lost: it stays in the correction until the modes take it up. So the correction is the
error of the whole run, and not of its last step, however short and many the steps are.

Where Galerkin's method fails or cannot pay, the step is solved on the whole lattice, which needs no
2D mesh either. Both ways, the result has no more modes than its tolerance calls for.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...algebra.orthogonal import tall_qr
from ...spaces.subspace import Subspace
from ...support.errors import NotCoerciveError
from ...support.reporting import log
from ...support.types import Array
from .convergence import NEWTON_TOL, Contraction, StepBalance
from .correction import Correction
from .gauge import PEAK, HeadGauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver
from .linearisation import Linearisation
from .medium import Medium
from .newton import WholeLattice

_NARROW = 48  # the bandwidth up to which solving for all nodes costs less than finding the modes
_PLAIN = 100.0  # the contrast up to which the estimate needs no modes that tell the soils apart
_IN_K = 3.0  # tolerances, by which the correction may change the relative conductivity
_MARGIN = 0.5  # of the tolerance: what a result may lose with the modes that it can do without
_FIXED_TOL = 3e-5  # what a fixed number of modes is content with
_ATTEMPTS = 8  # with ever better modes
_EASING = 0.25  # of a mode, which a step gives up if it meets half its aim, and adds if repeated
_SPARE = 2  # the most modes beyond the rank of the predicted head with which a step begins
_MORE = 8  # each further attempt adds a mode, and one for every so many that there are
_STALLED = 0.8  # errors within this factor of each other show no gain from better modes
_DAMPINGS = 0.5 ** np.arange(7)  # of Newton's update
_ITERATIONS = 15  # of Newton's method; beyond these, the whole lattice is the cheaper way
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
        self._whole = WholeLattice(medium)
        hidden = not medium.in_layers and medium.contrast > _PLAIN
        self._in_modes = tol is None or (self._whole.bandwidth > _NARROW and not hidden)

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        guess, comm = step.forcing.imposed(guess), self.medium.lattice.comm
        if self._in_modes:
            basis = self._modes_of(step, guess, int(np.ceil(step.least_modes)), _SPARE)[0]
            try:
                outcome = self._enriched(step, guess, basis)
                if self.tol is None:
                    return outcome
                guess = outcome.best
                self._require_conductivity(outcome, self.tol)
                return self._truncated(step, outcome)
            except StepFailedError as failure:
                log(comm, "going on with the whole lattice: %s", failure)
                # A run tries again in its next step, as it would if it were continued from there.
                self._in_modes = step.previous is not None or self.tol is None
        outcome = self._truncated(step, self._whole.solve(step, guess))
        return replace(outcome, least_modes=outcome.modes)

    def _require_conductivity(self, outcome: Outcome, tol: float) -> None:
        """Refuse a head whose small error is a large one in K.

        No sum of modes can hold the head of -1e-20 at which a clay conducts a little less.
        """
        medium, sites = self.medium, self.medium.sites
        if medium.abrupt.any():
            before, after = map(sites.relative_conductivity, (outcome.head, outcome.best))
            change = np.abs(after - before)
            if (error := medium.size(sites.join(change, np.maximum))) > _IN_K * tol:
                raise StepFailedError(f"the modes leave an error of {error:.1e} in K")

    def _enriched(self, step: ImplicitStep, guess: Array, basis: Array) -> Outcome:
        """Solve in a basis, and again in better ones until they suffice."""
        error = np.inf
        for attempts in range(_ATTEMPTS):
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
            stalled = _STALLED * before < error < before / _STALLED or error <= 2 * left
            if self.tol is None and stalled:
                break  # no other modes would do much better
        if self.tol is None:
            return outcome
        raise StepFailedError(f"the estimated error is still {error:.2e} with {count} modes")

    def _truncated(self, step: ImplicitStep, outcome: Outcome) -> Outcome:
        """Expand the best head in the constant and as few principal directions as it needs.

        The heads that a condition holds stay as they are, as a part of the lifting.
        """
        gauge, rest = HeadGauge(self.medium, outcome.best), outcome.best - step.lifting
        rest, free = rest - rest.mean(axis=1, keepdims=True), ~step.forcing.held(outcome.best)
        aim, modes = _MARGIN * (self.tol or 0.0), [np.ones(rest.shape[1])]
        for mode in np.linalg.svd(rest, full_matrices=False)[2][
            : (outcome.modes or self.modes) - 1
        ]:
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
        head, basis = outcome.best - free * rest, self._orthonormal(np.transpose(modes))
        return replace(
            outcome, head=head, basis=basis, indicator=gauge.mean(free * rest), corrected=True
        )

    def _orthonormal(self, basis: Array) -> Array:
        return self._fibre.unweighted(tall_qr(self._fibre.weighted(basis))[0])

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
        if hats.shape[1] > 2 and 2 * hats.shape[1] + len(ends) <= self.modes:
            fixed = np.hstack([fixed, hats[:, 1:]])
        for end in ends:
            new = end - fixed @ np.linalg.lstsq(fixed, end, rcond=None)[0]
            if np.abs(new).max() > gauge.rounding:
                fixed = np.column_stack([fixed, new / np.abs(new).max()])
        return fixed

    def _galerkin(self, step: ImplicitStep, start: Array, basis: Array) -> tuple[Outcome, float]:
        """Return the solution in the span of a basis, and the least tolerance that it meets."""
        modes = self._orthonormal(basis)
        try:
            solved, near, update = self._newton(step, start, step.forcing.graded(basis))
            head = solved.head
            if basis.shape[1] == len(basis):
                best = step.forcing.wetted(head + update)
                return Outcome(best, best, step.forcing.budget(head, update), modes), 0.0
            gauge = HeadGauge(self.medium, head)
            missing, error = self._correct(Correction(solved, near, gauge))
        except (NotCoerciveError, np.linalg.LinAlgError):
            raise StepFailedError("the linearised problem is singular") from None
        corrected = self.tol is not None
        if self.tol and error <= self.tol and not StepBalance(step, head, missing).closes:
            error = np.inf
        budget = step.forcing.budget(head, missing if corrected else update)
        head, best = map(step.forcing.wetted, (head, head + missing))
        return Outcome(head, best, budget, modes, gauge.mean(missing), corrected), error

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
        medium, progress, fresh = self.medium, Contraction(), True
        now = Linearisation(self._whole.assembly, step, head)
        for _ in range(_ITERATIONS):
            if fresh:
                near, solve = now, now.jacobian(now.head).factorise(basis)
                update = solve(now.deficit.contract(basis, 0)) @ basis.T
            progress.record(update, gauge := HeadGauge(medium, now.head + update))
            for damping in _DAMPINGS:
                trial = now.at(now.head + damping * update)
                following = solve(trial.deficit.contract(basis, 0)) @ basis.T
                if progress.settles(following, gauge) and StepBalance.closes_in_strips(
                    trial, following
                ):
                    return trial, near, following
                rate = medium.size(following) / progress.size if progress.size else 0.0
                if rate <= 1 - damping / 4 or progress.tiny or not fresh:
                    break
            else:
                raise StepFailedError("Newton's method made no progress")
            now, update, fresh = trial, following, not rate < Contraction.FAST
        raise StepFailedError(f"Newton's method did not converge in {_ITERATIONS} iterations")


def _share(step: ImplicitStep, head: Array) -> float:
    """Return a step's share of an allowance for errors that add up: less for a smaller change."""
    if step.previous is None:
        return 1.0
    change = HeadGauge(step.medium, head).largest(head - step.previous)
    return float(np.clip(change / _LARGE_STEP, NEWTON_TOL, 1))
