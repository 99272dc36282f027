"""A step in the span of a few transverse modes, which follow the solution from step to step.

With a tolerance, the next step starts from the solution with its correction. What the modes miss
is then not lost: it stays in the correction until the modes take it up. So the correction is the
error of the whole run, and not of its last step, however short and many the steps are.

Unless the user has given ``modes``, the head is *free*: it need not lie in their span before it is
shown. They then carry only its change from the guess, and solves on single fibres add the front
that has moved on since the modes were found. That spares a second attempt in most steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...support.errors import NotCoerciveError
from ...support.reporting import log
from ...support.types import Array
from .assembly import Assembly
from .convergence import NEWTON_TOL, Contraction, StepBalance
from .correction import Correction
from .costs import Tally
from .gauge import PEAK, HeadGauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError
from .jacobian import Jacobian
from .linearisation import Linearisation
from .modes import Modes

_IN_K = 3.0  # tolerances, by which the correction may change the relative conductivity
_FIXED_TOL = 3e-5  # what a fixed number of modes is content with
_ATTEMPTS = 8  # with ever better modes
_EASING = 0.25  # of a mode, which a step gives up if it meets half its aim, and adds if repeated
_SPARE = 2  # the most modes beyond the rank of the predicted head with which a step begins
_MORE = 8  # each further attempt adds a mode, and one for every so many that there are
_STALLED = 0.8  # errors within this factor of each other show no gain from better modes
_DAMPINGS = 0.5 ** np.arange(7)  # of Newton's update
_ITERATIONS = 15  # of Newton's method; beyond these, the whole lattice is the cheaper way
_PRECISION = 0.5  # the error of a correction, relative to the tolerance or its own size
_STRICT = 0.25  # of the tolerance, for a free head: a correction at a front is off by a tenth
_SMOOTHED = 0.7  # the rate of small updates at which the fibres have done what they can
_LEFT = 0.01  # of what a step may pass on: an update that Newton's method leaves to the correction
_LARGE_STEP = 0.02  # the change of the head from which a step gets the whole of an allowance


class InModes:
    """Galerkin's method for ``h = lifting + sum of u_l(x) phi_l(y)``, solved by Newton's.

    Attributes:
        tol: The size of the correction up to which a solution is accepted.
    """

    def __init__(self, assembly: Assembly, modes: Modes, tally: Tally) -> None:
        self.assembly, self.modes, self.tally = assembly, modes, tally
        self.medium, self._free = modes.medium, not modes.given
        self.tol = _STRICT * modes.tol if self._free and modes.tol else modes.tol

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        """Solve in a basis, and again in better ones until they suffice."""
        error, basis = np.inf, self.modes.of(step, guess, int(np.ceil(step.least_modes)), _SPARE)[0]
        for attempts in range(_ATTEMPTS):
            self.tally.attempt()
            start = guess if self._free else step.lifting + (guess - step.lifting) @ basis @ basis.T
            before, (outcome, error) = error, self._galerkin(step, start, basis)
            count, guess = basis.shape[1], step.forcing.imposed(outcome.best)
            log(self.medium.lattice.comm, "%d modes: estimated error %.3e", count, error)
            if error <= (aim := self.tol or _fixed_aim(step, guess)):
                least = step.least_modes if count == np.ceil(step.least_modes) else count
                least += _EASING * (attempts > 0) - _EASING * (error < aim / 2)
                return replace(outcome, least_modes=min(least, self.modes.most))
            # Better modes may do at first; after that there are ever more.
            basis, left = self.modes.of(step, guess, count + attempts * (1 + count // _MORE))
            stalled = _STALLED * before < error < before / _STALLED or error <= 2 * left
            if self.tol is None and stalled:
                break  # no other modes would do much better
        if self.tol is None:
            return outcome
        raise StepFailedError(f"the estimated error is still {error:.2e} with {count} modes")

    def require_conductivity(self, outcome: Outcome) -> None:
        """Refuse a head whose small error is a large one in K.

        No sum of modes can hold the head of -1e-20 at which a clay conducts a little less.
        """
        medium, sites = self.medium, self.medium.sites
        if self.tol is not None and medium.abrupt.any():
            before, after = map(sites.relative_conductivity, (outcome.head, outcome.best))
            change = np.abs(after - before)
            if (error := medium.size(sites.join(change, np.maximum))) > _IN_K * self.tol:
                raise StepFailedError(f"the modes leave an error of {error:.1e} in K")

    def _galerkin(self, step: ImplicitStep, start: Array, basis: Array) -> tuple[Outcome, float]:
        """Return the solution in the span of a basis, and the least tolerance that it meets."""
        try:
            solved, near, update = self._newton(step, start, step.forcing.graded(basis))
            head = solved.head
            if basis.shape[1] == len(basis):
                best = step.forcing.wetted(head + update)
                budget = step.forcing.budget(head, update)
                return Outcome(best, best, budget, self.modes.orthonormal(basis)), 0.0
            gauge = HeadGauge(self.medium, head)
            missing, error = self._correct(Correction(solved, near, gauge))
        except (NotCoerciveError, np.linalg.LinAlgError):
            raise StepFailedError("the linearised problem is singular") from None
        corrected = self.tol is not None
        if self.tol and error <= self.tol and not StepBalance(step, head, missing).closes:
            error = np.inf
        budget = step.forcing.budget(head, missing if corrected else update)
        head, best = map(step.forcing.wetted, (head, head + missing))
        modes = None if self._free else self.modes.orthonormal(basis)
        return Outcome(head, best, budget, modes, gauge.mean(missing), corrected), error

    def _correct(self, correction: Correction) -> tuple[Array, float]:
        """Return the correction and its size, with the precision that its use calls for.

        A step that is accepted passes the error of its correction on, and takes its fluxes from
        it. Of any other, a rough size and the directions will do.
        """
        step, head, gauge = correction.solved.step, correction.solved.head, correction.gauge
        tol, share = self.tol or 0.0, _share(step, head, gauge)
        if tol and step.previous is not None and (size := gauge.error(correction.nodal)) > tol:
            return correction.nodal, size
        for in_heads, in_fluxes in correction.cycles(PEAK * tol, self.tally):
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

        The fibres take part while the updates exceed the tolerance. With them the rate is about a
        half even for a linear problem, so that of small updates calls for no new Jacobian.
        """
        medium, progress, fresh = self.medium, Contraction(), True
        now, local = Linearisation(self.assembly, step, head), self._free and step.rate > 0
        for _ in range(_ITERATIONS):
            if fresh:
                self.tally.jacobian(basis.shape[1])
                near, solve = now, _updates(now.jacobian, basis)
                update = solve(now.deficit, local)
            progress.record(update, gauge := HeadGauge(medium, now.head + update))
            local = local and progress.largest > (self.tol or 0.0)
            linear = progress.largest < _LARGE_STEP
            for damping in _DAMPINGS:
                self.tally.residual()
                trial = now.at(now.head + damping * update)
                rate = progress.rate_of(following := solve(trial.deficit, local), medium)
                if local and linear and rate > _SMOOTHED:
                    local, following = False, solve(trial.deficit, False)
                    rate = progress.rate_of(following, medium)
                settled = progress.settles(following, gauge) or (
                    rate < Contraction.SLOW and self._leaves_little(trial, following, gauge)
                )
                if settled and StepBalance.closes_in_strips(trial, following):
                    return trial, near, following
                if rate <= 1 - damping / 4 or progress.tiny or not fresh:
                    break
            else:
                raise StepFailedError("Newton's method made no progress")
            now, update = trial, following
            fresh = not (rate < Contraction.FAST or (local and linear))
        raise StepFailedError(f"Newton's method did not converge in {_ITERATIONS} iterations")

    def _leaves_little(self, at: Linearisation, update: Array, gauge: HeadGauge) -> bool:
        """Tell whether an update can be left to the correction, which does not need it small."""
        if not self._free or self.tol is None:
            return False
        size = gauge.largest(update) / (_LEFT * self.tol)
        return size <= 1 and size <= _share(at.step, at.head, gauge)


def _updates(jacobian: Jacobian, basis: Array) -> Callable[[Array, bool], Array]:
    """Return what gives Newton's update in the span of a basis; if asked, with the fibres' own."""
    galerkin = jacobian.galerkin(basis)

    def update(deficit: Array, local: bool) -> Array:
        if not local:
            return galerkin(deficit) @ basis.T
        relaxed = jacobian.on_fibres(deficit)
        return relaxed + galerkin(deficit - jacobian @ relaxed) @ basis.T

    return update


def _fixed_aim(step: ImplicitStep, head: Array) -> float:
    """Return the error that a fixed number of modes is content with."""
    return max(_FIXED_TOL * _share(step, head, HeadGauge(step.medium, head)), NEWTON_TOL)


def _share(step: ImplicitStep, head: Array, gauge: HeadGauge) -> float:
    """Return a step's share of an allowance for errors that add up: less for a smaller change."""
    if step.previous is None:
        return 1.0
    change = gauge.largest(head - step.previous)
    return float(np.clip(change / _LARGE_STEP, NEWTON_TOL, 1))
