"""Newton's method on all nodes of the lattice."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ...algebra.whole import WholeSolver
from ...support import parallel
from ...support.types import Array
from .assembly import Assembly, assembly_of
from .convergence import Contraction, StepBalance
from .gauge import HeadGauge
from .implicit_step import ImplicitStep, Outcome, StepFailedError, StepSolver
from .linearisation import Linearisation
from .medium import Medium
from .nodal_curves import NodalCurves

_ITERATIONS = 25  # beyond these, a shorter step is the cheaper way
_PER_LINE = 3  # further ones for each line of nodes, while the saturated zone moves
_PATIENCE = 8  # iterations after which a node that swings over a kink takes half its update
_FAR = 0.3  # an update in the gauge that shows the solution to be distant
_SINGULAR = 1e100  # heights of the domain: an update that only a singular matrix gives


class LatticeNewton(StepSolver):
    """The iteration. A subclass solves the linearised equations."""

    def __init__(self, assembly: Assembly) -> None:
        self.medium, self.assembly = assembly.strip.medium, assembly

    @abstractmethod
    def factorise(self, at: Linearisation) -> Callable[[Linearisation], Array]:
        """Return what gives Newton's update for an iterate, with the Jacobian at this one."""

    def solve(self, step: ImplicitStep, guess: Array) -> Outcome:
        now = Linearisation(self.assembly, step, step.forcing.imposed(guess), not step.rate)
        progress, fresh, before = Contraction(), True, np.zeros(guess.shape)
        iterations = wet = trend = 0
        for _ in range(_ITERATIONS + _PER_LINE * sum(guess.shape)):
            if fresh:
                solve, curves = self.factorise(now), NodalCurves(now)
            update = solve(now)
            if not np.abs(update).max() < _SINGULAR * self.medium.lattice.y.length:
                raise StepFailedError("the linearised problem is singular")
            effect = curves.effect(update)
            swings = (iterations >= _PATIENCE) & (np.sign(effect) * before < -np.abs(effect) / 2)
            damped = np.where(swings, update / 2, update)
            head = curves.follow(now.head, damped)
            linear, gauge = head == now.head + damped, HeadGauge(self.medium, head)
            if progress.settles(effect, gauge):
                update = np.where(linear, update, head - now.head)
                if StepBalance.closes_in_strips(now, update):
                    head = step.forcing.wetted(head)
                    return Outcome(head, head, step.forcing.budget(now.head, update))
            progress.record(effect, gauge)
            # Pressure cannot pass an unsaturated clay, so the edge of the saturated zone moves by a
            # cell in each iteration, however short the step. Those iterations do not count.
            change = int((head > 0).sum()) - wet
            iterations += not (change > 0 or (change < 0 and trend < 0))
            if iterations == _ITERATIONS:
                break
            wet, trend = wet + change, change
            now, before = now.at(head, cautious=progress.largest > _FAR), effect
            smooth = (linear | ~self.medium.abrupt).all()
            fresh = not (smooth and (progress.fast or progress.converged))
        raise StepFailedError("Newton's method did not converge")


class WholeLattice(LatticeNewton):
    """With the tuned assembly and a direct solver.

    Attributes:
        factorisations: Their number so far.
    """

    def __init__(self, medium: Medium) -> None:
        super().__init__(assembly_of(medium))
        self.solver = WholeSolver(medium.lattice.x.pattern, medium.lattice.y.pattern)
        self.factorisations = 0

    def factorise(self, at: Linearisation) -> Callable[[Linearisation], Array]:
        self.factorisations += 1
        try:
            solve = self.solver.factorise(at.jacobian.stencil())
        except np.linalg.LinAlgError:
            raise StepFailedError("the linearised problem is singular") from None
        return lambda now: solve(parallel.stack(self.medium.lattice.comm, now.deficit))
