"""The error bounds of one operator, and the work that all its right-hand sides share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..algebra.operator import Operator
from ..support.errors import NotCoerciveError
from .minorant import Minorant
from .riesz import SLACK, ExactRiesz, Riesz, SeparableRiesz


class Certifier:
    """Chooses between the cheap dual norm of a minorant and the exact one, and keeps both.

    Args:
        operator: The matrix of a.
        minorant: Returns a separable form below a, or None. It is called when first needed.
        slack: The share by which the cheap dual norm may be too large, to save time.
    """

    def __init__(
        self,
        operator: Operator,
        minorant: Callable[[], Minorant | None] = lambda: None,
        slack: float = SLACK,
    ) -> None:
        self.operator, self._minorant, self._slack = operator, minorant, slack

    @cached_property
    def separable(self) -> SeparableRiesz | None:
        minorant = self._minorant()
        return None if minorant is None else SeparableRiesz(self.operator, minorant, self._slack)

    @cached_property
    def exact(self) -> ExactRiesz:
        return ExactRiesz(self.operator)

    def riesz(self, contrast: float = np.inf) -> Riesz:
        """Return the cheap dual norm, unless it exceeds this contrast and the exact one fits."""
        cheap = self.separable
        if cheap is None:
            return self.exact
        return self.exact if cheap.contrast > contrast and self._affordable else cheap

    @cached_property
    def _affordable(self) -> bool:
        return "exact" in vars(self) or ExactRiesz.affordable(self.operator)

    def at_hand(self) -> Riesz:
        """Return the exact dual norm if it has been paid for already, else the cheap one."""
        return self.riesz(2.0 if "exact" in vars(self) else np.inf)

    def sharp(self) -> Riesz:
        """Return a dual norm near the exact one, unless that takes a large factorisation."""
        nx, ny = self.operator.shape
        return self.riesz(2.0) if nx * ny <= 10**6 else self.at_hand()

    @cached_property
    def coercive(self) -> bool:
        """Whether the symmetric part of a is positive definite, so that bounds exist."""
        try:
            self.riesz()
        except NotCoerciveError:
            return False
        return True

    @property
    def round_off(self) -> float:
        """The relative error that rounding can put into the matrix; bounds allow for it."""
        nx, ny = self.operator.shape
        return float(np.finfo(float).eps * (nx**2 + ny**2 + 2000))

    @property
    def nodal_round_off(self) -> float:
        """The same for the estimate of the nodal error, relative to the solution's height."""
        return self.round_off
