"""What a tolerance promises for a run, and how its steps share it.

After each step, ``accumulated_bound <= tol * accumulated_norm``. For a shift gamma that makes
``a + gamma s`` coercive, the ledger gives each step a share of ``tol``; what a step leaves of it is
a credit for later ones. Each step is also held to the shape and the range, as a steady solution is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..algebra.operator import Operator
from ..algebra.two_way import product
from ..data.fields import Field
from ..problem.equation import Bilinear, Equation, collect
from ..spaces.grid import Grid, SideGrid
from ..stepping.steps import Step
from ..support.errors import NotCoerciveError, ToleranceError
from ..support.reporting import warn
from ..support.types import Array
from .certificate import Certificate
from .certifier import Certifier
from .dual_norms import DualNorms
from .ledger import Entry, Ledger

_LEAST_SHIFT = 0.05  # gamma times the length of the run; it costs the bound five per cent
_MOST_SHIFT = 0.4  # gamma times the longest step; beyond it the steps do not follow the growth
_FIRST_RAISE, _RAISE = 6.0, 1.5  # factors of gamma: each trial may cost a factorisation
_DRAW = 0.01  # of the credit, as a norm: a solution that has faded lives on that little
_NOISY = 10.0  # a bound within this multiple of the rounding error cannot be improved


class Budget:
    """Shares ``tol`` among the steps of a run and books their errors. None asks for nothing.

    Args:
        least, growth: For each step the least storage, and the most it has grown.
    """

    def __init__(
        self, tol: float | None, ledger: Ledger, steps: Sequence[Step], least: Array, growth: Array
    ) -> None:
        self.tol, self.ledger, self._steps, self._taken = tol, ledger, steps, 0
        self._least_storage, self._storage_growth = least, growth
        self.shift = self.least_shift = _LEAST_SHIFT / (steps[-1].time - ledger.origin)
        self._entries: dict[int, Entry] = {}
        self._duration = sum(step.length for step in steps)
        self._credit, self._norm, self._overdrawn = 0.0, 0.0, False
        self._widest, self._warned = 0.0, False
        if math.isinf(ledger.total):
            self._give_up("the run that is continued has none")

    def dual_norms(
        self, shifted: Callable[[float], DualNorms], margin: Callable[[float], Operator] | None
    ) -> DualNorms:
        """Raise the shift until a new form is stable, and return the dual norms of the sum.

        Args:
            shifted: Gives the dual norms of ``a + gamma s``.
            margin: With SUPG, gives the matrix of :func:`upwinding_margin` for a gamma.
        """
        most = _MOST_SHIFT / max(step.length for step in self._steps[self._taken :])
        norms = shifted(self.shift)
        while math.isfinite(self.ledger.total):
            if norms.coercive and (margin is None or DualNorms(margin(self.shift)).coercive):
                self._plan(upwinded=margin is not None)
                break
            if self.shift < most:
                self.shift = min(max(_RAISE * self.shift, _FIRST_RAISE * self.least_shift), most)
                norms = shifted(self.shift)
            else:
                self._give_up(
                    "the solution may grow too fast for these time steps, through a negative "
                    "reaction, div b > 0 or advection that enters by a flux side. Use shorter steps"
                )
        return norms

    def _plan(self, upwinded: bool) -> None:
        """Share the tolerance among the remaining steps, unless their plan still holds."""
        planned, rest = self._entries.get(self._taken), slice(self._taken, None)
        if planned and (planned.shift, planned.upwinded) == (self.shift, upwinded):
            return
        plan = self.ledger.plan(self._steps[rest], self._storage_growth[rest], self.shift, upwinded)
        self._entries = dict(enumerate(plan or [], self._taken))
        if plan is None:
            cause = "stabilization='supg'" if upwinded else "these times"
            self._give_up(f"scheme='bdf2' has none with {cause}. Use scheme='euler'")

    def _give_up(self, reason: str) -> None:
        if self.tol is not None:
            raise NotCoerciveError(
                f"tol needs an error bound, but {reason}; or give modes in place of tol"
            )
        warn(f"the error bounds are infinite: {reason}", RuntimeWarning)
        self.ledger = replace(self.ledger, total=math.inf, l2_bound=math.inf)

    def allowance(self, round_off: float, last: object) -> tuple[float | None, float]:
        """Return the next step's tolerance, and the least energy norm that it is relative to.

        Raises:
            ToleranceError: That is below round-off. It carries the ``last`` solution.
        """
        if self.tol is None:
            return None, 0.0
        share = self._entries[self._taken].share
        if self.tol * share < round_off:
            raise ToleranceError(
                f"tol = {self.tol:g} cannot be met: with this mesh, these steps and the growth "
                f"that they allow, round-off leaves no guarantee below {round_off / share:.1e}. "
                f"BDF2 allows some growth for each step that is longer than the last; "
                f"scheme='euler' allows none",
                last,
            )
        return self.tol * share, _DRAW * math.sqrt(max(self._credit, 0.0) / self._duration)

    def book(self, eta: float, norm: float) -> float:
        """Enter the next step by its residual and its energy norm, and return its error bound."""
        taken, self._taken, self._norm = self._taken, self._taken + 1, norm
        if math.isinf(self.ledger.total):
            square = self.ledger.norm_square + self._steps[taken].length * norm**2
            self.ledger = replace(self.ledger, norm_square=square)
            return math.inf
        entry = self._entries[taken]
        bound, ledger = self.ledger.step_bound(entry, eta), self.ledger.after(entry, eta, norm)
        l2_bound = ledger.storage_bound() / math.sqrt(self._least_storage[taken])
        self.ledger = replace(ledger, l2_bound=l2_bound)
        if self.tol is not None:
            used = eta / (self.tol * entry.share)
            self._credit += entry.step.length * (norm**2 - used**2)
            self._overdrawn = used > norm and self._credit < 0
        return bound

    def require_promise(
        self, certifier: Certifier, step: Certificate, v_norm: float, modes: int, solution: object
    ) -> None:
        """Hold the step just booked to the promise. It may miss its share while that holds.

        ``v_norm`` is that of the solution without its lifting, to which rounding is relative.
        """
        assert self.tol is not None
        bound, size = self.ledger.accumulated_bound, math.sqrt(self.ledger.norm_square)
        round_off, missed = certifier.round_off, step.shortfall(self.tol)
        missed = missed and f"the step reached {missed}"
        # Of a solution that is constant in space, the energy norm is round-off.
        constant = step.sizes.range <= round_off * step.sizes.magnitude or (
            step.bound <= _NOISY * round_off * v_norm and self._norm <= round_off**0.5 * v_norm
        )
        if self._overdrawn and bound > self.tol * size and not constant:
            missed = f"the accumulated bound is {bound:.2e}, and the accumulated norm {size:.2e}"
        if missed:
            raise ToleranceError(
                f"tol = {self.tol:g} cannot be met: with {modes} modes {missed}. The error's "
                f"attribute `solution` holds that step",
                solution,
            )
        self._widest = max(self._widest, step.sizes.range)
        self._warned = self._warned or certifier.warn_of_rounding(step, self.tol, self._widest)


def upwinding_margin(shifted: Equation, storage: Field, length: float, grid: Grid) -> Bilinear:
    """Return the terms of ``||v||^2 - |tau b . grad v|^2 / dt``; the ledger needs it positive."""
    terms = list(shifted.bilinear(grid).items())
    if not isinstance(grid, SideGrid):
        cost, along = product(-1 / length, grid.sample(storage)), shifted.upwinding(grid).items()
        terms += [((i, j), product(cost, v, w)) for i, v in along for j, w in along]
    return collect(terms)
