"""How the residuals of the steps add up to a bound of the error.

Write ``|v|^2 = (s v, v)``, ``||v||^2 = a(v, v) + gamma |v|^2``, and eta for the dual norm of a
step's residual in the latter. Let x be the errors of the last three times, newest first, and
``D = d . x`` the step's length dt times ``de/dt - gamma e``. Testing the equation of the error
with the error gives

    2 (D, x0) + dt ||x0||^2 <= dt eta^2.

Each step multiplies the sum of the earlier inequalities by a factor, and adds its own with a
weight. The least value over the oldest error then leaves

    (x0, x1) gram (x0, x1) + weight * sum of dt ||e||^2 <= total.

That holds for any factors and weights, as long as ``gram`` stays positive definite, which is
checked. For equal steps it is Dahlquist's G-stability.

SUPG adds ``2 (s D, tau b . grad x0)``. If ``|tau b . grad v|^2 <= dt ||v||^2``, Young's inequality
turns the step into ``2 (D, x0) - |D|^2 + dt ||x0||^2 / 2 <= 2 dt eta^2``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..stepping.steps import Step
from ..support.types import Array

Gram = tuple[float, float, float]
"""The entries 00, 01 and 11 of a symmetric matrix."""

_EXACT = 1e8  # any gram and weight fit the exact initial value, and large ones limit nothing
_DEFINITE = 0.1  # the least weight of |x0|^2 that a step must leave, far above rounding

# Any multipliers give a true inequality. These numbers only make it likely to be a sharp one.
_CAUTIONS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.55, 0.7, 1.0, 2.0, 4.0)  # are tried in turn
_SPARE, _SPARE_PER_CAUTION = 0.02, 0.25  # of the shift, by which the rises outgrow the scheme
_AHEAD = 3  # steps before a longer one, over which its further rise is spread
_BEYOND = 30  # steps past the end, which leave the matrix fit for a run that is continued


@dataclass(frozen=True)
class Entry:
    """How one step enters the sum.

    Attributes:
        rise: Its square multiplies the earlier inequalities.
        storage_growth: So does this, the most that ``|v|^2`` has grown since the last step.
        gram: The matrix after the step.
        share: If in each step eta is within ``share`` times a size, then the accumulated bound
            stays within those sizes, accumulated alike.
    """

    step: Step
    shift: float
    upwinded: bool
    rise: float
    storage_growth: float
    weight: float
    gram: Gram
    share: float = 1.0


@dataclass(frozen=True)
class Ledger:
    """The inequality so far.

    Attributes:
        origin: The initial time.
        norm_square: The sum of ``dt`` times the squared energy norms of the solution.
        l2_bound: The bound of the L2 norm of the newest error.
    """

    origin: float
    gram: Gram = (_EXACT, 0.0, _EXACT)
    weight: float = _EXACT
    total: float = 0.0
    rise: float = 1.0
    norm_square: float = 0.0
    l2_bound: float = 0.0

    @property
    def accumulated_bound(self) -> float:
        """The bound of the root of the sum of ``dt ||e||^2``."""
        return math.sqrt(self.total / self.weight)

    def storage_bound(self, now: float = 1.0, before: float = 0.0) -> float:
        """Return the bound of ``|now * x0 + before * x1|``."""
        a, b, c = self.gram
        dual = (c * now**2 - 2 * b * now * before + a * before**2) / (a * c - b * b)
        return math.sqrt(dual * self.total)

    def step_bound(self, entry: Entry, eta: float) -> float:
        """Return the bound of ``||e||`` after the next step, from the same test as above."""
        step, theta = entry.step, float(entry.upwinded)
        d0, keep = _row(step, entry.shift)[0], 1 - theta / 2
        earlier = step.rate * step.length * self.storage_bound(*step.past)
        past = entry.storage_growth * earlier**2
        most = (1 - theta * d0) ** 2 / (4 * d0 - 2 * theta * d0**2) + theta / 2
        return (eta + math.sqrt(eta**2 + 4 * keep * most * past / step.length)) / (2 * keep)

    def after(self, entry: Entry, eta: float, norm: float) -> Ledger:
        """Return the ledger with one more step."""
        factor, loss = entry.rise**2 * entry.storage_growth, 1 + entry.upwinded
        return Ledger(
            self.origin,
            entry.gram,
            min(factor * self.weight, entry.weight / loss),
            factor * self.total + loss * entry.weight * entry.step.length * eta**2,
            entry.rise,
            self.norm_square + entry.step.length * norm**2,
        )

    def plan(
        self, steps: Sequence[Step], storage_growth: Array, shift: float, upwinded: bool
    ) -> list[Entry] | None:
        """Return the entries of the steps to come, or None if they cannot be proved stable."""
        if upwinded and any(step.ratio for step in steps):
            return None  # BDF2 does not dissipate the |D|^2 that SUPG costs
        for caution in _CAUTIONS:
            rises, weights = self._multipliers(steps, shift, caution)
            entries, gram = [], self.gram
            for step, rise, growth, weight in zip(
                steps, rises, map(float, storage_growth), weights, strict=False
            ):
                reduced = _eliminate(gram, rise**2, weight, _row(step, shift), upwinded)
                if reduced is None:
                    break
                gram = reduced
                entries.append(Entry(step, shift, upwinded, rise, growth, weight, gram))
            else:
                return self._with_shares(entries)
        return None

    def _multipliers(
        self, steps: Sequence[Step], shift: float, caution: float
    ) -> tuple[list[float], list[float]]:
        """Return rises and weights, from the scheme and its adjoint for ``u' = gamma u``.

        With these the terms of first order telescope. Shortly before the steps grow, BDF2 needs
        a further rise of second order in that growth, which ``caution`` scales.
        """
        beyond = replace(steps[-1], ratio=float(steps[-1].ratio > 0))
        changes = [max(step.ratio - 1, 0) ** 2 for step in steps]
        spare = _SPARE + _SPARE_PER_CAUTION * caution
        rises, diagonal, far = [self.rise], [], []
        for i, step in enumerate([*steps, *[beyond] * _BEYOND]):
            d0, d1, d2 = _row(step, shift)
            change = sum(changes[i : i + _AHEAD]) / _AHEAD + (i == 0 and self.total > 0)
            d0 *= math.exp(-caution * change - spare * shift * step.length)
            rises.append(-(d1 + d2 / rises[-1]) / d0)
            diagonal.append(d0)
            far.append(d2 / (rises[-1] * rises[-2]))
        weights = [1.0]
        for d0, following in zip(diagonal[-2::-1], far[:0:-1], strict=True):
            weights.append((1 + weights[-1] * following) / d0)
        return rises[1:], weights[::-1]

    def _with_shares(self, entries: list[Entry]) -> list[Entry]:
        """Divide by the most that a step's ``dt eta^2`` counts in any later accumulated bound."""
        loss = 1 + entries[0].upwinded
        logs = np.cumsum([math.log(e.rise**2 * e.storage_growth) for e in entries])
        own = np.log([entry.weight / loss for entry in entries]) - logs
        least = min(own.min(), math.log(self.weight))
        shares = np.exp((least - own) / 2) / loss
        return [replace(e, share=s) for e, s in zip(entries, shares.tolist(), strict=True)]


def _row(step: Step, shift: float) -> tuple[float, float, float]:
    """Return d."""
    lead = step.rate * step.length
    return lead - shift * step.length, -lead * step.past[0], -lead * step.past[1]


def _eliminate(
    gram: Gram, factor: float, weight: float, row: tuple[float, float, float], upwinded: bool
) -> Gram | None:
    """Return the matrix after a step, or None unless it is safely positive definite."""
    d, form = np.array(row), np.zeros((3, 3))
    form[0] = d
    form = weight * (form + form.T - upwinded * np.outer(d, d))
    form[1:, 1:] += factor * np.array([gram[:2], gram[1:]])
    if not form[2, 2] > 0:
        return None
    (a, b), (_, c) = (form[:2, :2] - np.outer(form[:2, 2], form[:2, 2]) / form[2, 2]).tolist()
    return (a, b, c) if c > 0 and a - b * b / c > _DEFINITE else None
