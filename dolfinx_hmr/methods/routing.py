"""The choice, when no method is given, between sweeps in a few modes and the whole lattice.

The finish on the lattice has a known price. Sweeps go on while what they still need, by their rate
so far, costs less than that, and never spend much more. So a solve costs about as much as the
cheaper route, and at worst twice the finish. Costs are counted and not timed, and all ranks have
the same residuals: the choice is the same in every run and on any number of ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from ..algebra.two_way import Dense
from ..bounds.dual_norms import LOOSE
from ..bounds.riesz import Riesz
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support.errors import ConvergenceError, NotCoerciveError, TooLargeError
from ..support.reporting import log
from .alternating import Alternating
from .costs import FIRST_MODES, Costs
from .finish import Finish, in_few_modes, is_its_own_norm
from .iterate import Iterate
from .method import Method, Search
from .recycling import Recycling
from .sweep_policy import SweepPolicy, Verdict
from .system import Goal

_DOUBT = 1.5  # times the cost of one sweep: if the lattice is cheaper, too little is to gain
_HARMLESS = 10.0  # the contrast of the cheap dual norm that calls for no more modes
_USUAL_ORDER = 3  # the power of the modes by which the error falls
_FIRST_SLOWDOWN = 1.5  # of the rate after the first sweep
_INSEPARABLE = 500.0  # the contrast that stands for data of high rank with no cheap dual norm
_HOPELESS = 1e3  # a contrast of such data, at which the modes gain little even if they are few
_SAVINGS = 2.0  # finishes: the most that the modes can save up, and that earns them a new try
_TRYING = 0.1  # of the cost of many finishes, which may go into trying the modes again


class _TooDearError(Exception):
    """The sweeps would cost more than they may."""


@dataclass
class _Account:
    """The costs of the modes in the present solve.

    Attributes:
        needed: What they would have cost in all when they were last given up.
        has_choice: Tells whether the lattice could take over.
    """

    allowed: float = 0.0
    spent: float = 0.0
    needed: float = 0.0
    has_choice: Callable[[], bool] = lambda: False

    def expect(self, further: float) -> None:
        """Give up, unless the modes may go on at that cost. What is spent is gone either way."""
        if max(further, self.spent) > self.allowed and self.has_choice():
            self.needed = self.spent + further
            raise _TooDearError


class _MeteredPolicy(SweepPolicy):
    """Books each sweep, and looks ahead before the next."""

    def __init__(self, system: GalerkinSystem, goal: Goal, method: _Metered) -> None:
        super().__init__(system, goal, method.enrichment, method.seed)
        self._account, self._costs = method.account, Costs(system)
        self._first_bound = 0.0

    def dual_norm(self, p: Expansion) -> Riesz:
        account, costs, norms = self._account, self._costs, self.system.certifier.norms
        if not self._first_bound:
            account.expect(_DOUBT * costs.sweeps(p.modes, FIRST_MODES))
            account.expect(self._first_guess(p))
        elif self.is_costly(p) and not norms.has_exact and norms.within().contrast > LOOSE:
            account.expect(math.inf)  # the exact dual norm would cost as much as the finish
        account.spent += costs.sweep(p.modes) if p.modes else costs.measurement(0)
        return super().dual_norm(p)

    def _first_guess(self, p: Expansion) -> float:
        """Return the cost of the sweeps, as far as the contrast of the data tells it."""
        system, norms = self.system, self.system.certifier.norms
        dense = isinstance(system.operator.stencil, Dense)
        if dense and not norms.has_separable and system.operator.steepness > _HOPELESS:
            return math.inf  # which spares the search for a minorant
        if (cheap := norms.separable) is not None:
            contrast = cheap.contrast
        elif is_its_own_norm(system):  # any bound takes the factorisation that solves it
            return math.inf
        else:
            contrast = _INSEPARABLE if dense else 1.0
        modes = FIRST_MODES * max(contrast / _HARMLESS, 1.0) ** (1 / _USUAL_ORDER)
        return self._costs.sweeps(p.modes, modes)

    def stalled(self, now: Iterate) -> Verdict:
        self._account.expect(math.inf)
        return super().stalled(now)

    def judge(self, now: Iterate) -> Verdict:
        verdict = super().judge(now)
        if verdict is not Verdict.STOP and now.modes and now.excess > 1:
            self._account.expect(self._costs.sweeps(now.modes, self._forecast(now)))
        self._first_bound = self._first_bound or now.bound
        return verdict

    def _forecast(self, now: Iterate) -> float:
        """Return the modes with which the sweeps will end."""
        if math.isfinite(lacking := self.lacking(now)):
            return now.modes + lacking
        # There is no rate yet. The first modes gain most, but a steep fall shows smooth data.
        fall = math.log(max(self._first_bound / (now.bound or math.inf), 1.0))
        growth = now.excess ** (1 / _USUAL_ORDER)
        if fall:
            growth = min(growth, 1 + _FIRST_SLOWDOWN * math.log(now.excess) / fall)
        return now.modes * growth


@dataclass(frozen=True, eq=False, repr=False)
class _Metered(Alternating):
    account: _Account = field(default_factory=_Account)

    def _policy(self, system: GalerkinSystem, goal: Goal) -> SweepPolicy:
        return _MeteredPolicy(system, goal, self)


class Router:
    """Takes the cheaper route for each of a series of systems.

    What the modes save in one solve, they may spend in later ones. A factorisation is kept while
    the operator stays the same, and makes the finish cheap; the modes are then tried again seldom.

    Args:
        in_modes: Gives the search in modes that calls a method.
        truncates: Whether a first solution from the lattice is cut to few modes. Its bound is then
            that of the error in the system's own norm, and no longer the residual's dual norm.
    """

    def __init__(self, in_modes: Callable[[Method], Search], truncates: bool) -> None:
        self._account, self._truncates = _Account(), truncates
        self._in_modes = in_modes(_Metered(account=self._account))
        self._finish: Finish | None = None
        self._costs: Costs | None = None

    @property
    def has_finished(self) -> bool:
        """Whether a system with the last operator has gone to the lattice."""
        return self._finish is not None

    def stays_on_lattice(self, system: GalerkinSystem) -> bool:
        """Tell whether the last system went there, and this one will without trying the modes."""
        if not self.has_finished:
            return False
        costs = self._costs_of(system)
        return self._least(costs) > self._allowance(costs)

    def _costs_of(self, system: GalerkinSystem) -> Costs:
        known = self._costs
        return known if known and known.operator is system.operator else Costs(system)

    def _price(self, costs: Costs) -> float:
        """Return what the lattice would cost; a factorisation counts once for each operator."""
        return costs.substitution + (costs is not self._costs) * costs.factorisation

    def _allowance(self, costs: Costs) -> float:
        return min(self._account.allowed + self._price(costs), self._most(costs))

    def _most(self, costs: Costs) -> float:
        return _SAVINGS * (costs.factorisation + costs.substitution)

    def _least(self, costs: Costs) -> float:
        """Return what the modes will cost at least; infinity if they could not keep up for long."""
        recycles = isinstance(self._in_modes, Recycling)
        hopeless = self._finish and costs.least(recycles) > self._price(costs)
        return math.inf if hopeless else min(self._account.needed, self._most(costs))

    def __call__(self, system: GalerkinSystem, goal: Goal) -> Expansion:
        result = self._by_cheaper_route(system, goal)
        facts = result.route, result.modes, result.bound
        log(system.comm, "route: %s; %d modes, error bound %.3e", *facts)
        return result

    def _by_cheaper_route(self, system: GalerkinSystem, goal: Goal) -> Expansion:
        account, costs = self._account, self._costs_of(system)
        truncates, self._truncates = self._truncates, False
        price, least = self._price(costs), self._least(costs)
        account.allowed, account.spent = self._allowance(costs), 0.0
        if costs is not self._costs:
            self._costs, self._finish = costs, None
        account.has_choice = partial(Finish.fits, system, self._finish)
        with suppress(_TooDearError):
            account.expect(least)
            result = self._in_modes(system, goal)
            rest = costs.truncation if account.spent else costs.reuse
            account.allowed -= account.spent + rest(result.modes)
            account.needed = 0.0
            return result
        account.allowed = 0.0 if account.spent else account.allowed - (1 - _TRYING) * price
        return self._on_lattice(system, goal, costs if truncates else None)

    def _on_lattice(self, system: GalerkinSystem, goal: Goal, costs: Costs | None) -> Expansion:
        """Finish; with ``costs``, in few modes. If that fails, sweep after all."""
        try:
            self._finish = self._finish or Finish(system)
            now = self._finish(system, goal)
        except (ConvergenceError, NotCoerciveError, TooLargeError):
            now = None
        if now is None:
            self._finish, self._account.has_choice = None, lambda: False
            system.certifier.norms.release()
            return self._in_modes(system, goal)
        return now.expansion if costs is None else in_few_modes(now, costs)
