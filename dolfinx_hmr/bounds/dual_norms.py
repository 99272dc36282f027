"""The two dual norms of a form: the cheap one of a minorant, and the exact one."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..algebra.direct import is_affordable
from ..algebra.operator import Operator
from ..support.errors import NotCoerciveError
from .minorant import Minorant
from .riesz import ExactRiesz, Riesz
from .separable import SLACK, SeparableRiesz

SHARP, LOOSE = 2.0, 9.0
"""Contrasts up to which a cheap dual norm is near the exact one, and within three times of it."""

_FEW_NODES = 4000
_ELEMENT = 2000  # what the conditioning of a single element adds to the squares of the sizes


class DualNorms:
    """Builds each dual norm when it is first needed, and keeps it for all right-hand sides.

    Args:
        operator: The matrix of the form.
        minorant: Returns a separable form below it, or None.
        slack: The share by which the cheap dual norm may be too large, to save time.
    """

    def __init__(
        self,
        operator: Operator,
        minorant: Callable[[], Minorant | None] = lambda: None,
        slack: float = SLACK,
    ) -> None:
        self.operator, self._minorant, self._slack = operator, minorant, slack
        self._exact: ExactRiesz | None = None

    @cached_property
    def separable(self) -> SeparableRiesz | None:
        minorant = self._minorant()
        return None if minorant is None else SeparableRiesz(self.operator, minorant, self._slack)

    @property
    def exact(self) -> ExactRiesz:
        self._exact = self._exact or ExactRiesz(self.operator)
        return self._exact

    @cached_property
    def by_petsc(self) -> ExactRiesz:
        """The exact one by PETSc's solver, whatever the size: the paper's estimator."""
        known = self._exact
        return known if known and known.solver.by_petsc else ExactRiesz(self.operator, True)

    @property
    def has_exact(self) -> bool:
        """Whether the factorisation has been paid for already."""
        return self._exact is not None

    @property
    def has_separable(self) -> bool:
        """Whether there is a cheap dual norm, and it has been paid for already."""
        return vars(self).get("separable") is not None

    @property
    def is_small(self) -> bool:
        """Whether the exact dual norm costs less than finding the cheap one."""
        return math.prod(self.operator.shape) <= _FEW_NODES

    def release(self) -> None:
        """Let go of the factorisation."""
        self._exact = None
        vars(self).pop("by_petsc", None)

    def within(self, contrast: float = np.inf) -> Riesz:
        """Return the cheap dual norm, unless it exceeds this contrast and the exact one fits.

        Raises:
            NotCoerciveError: There is no dual norm.
        """
        cheap = self.separable
        if cheap is None or (cheap.contrast > contrast and self._affordable):
            return self.exact
        return cheap

    @cached_property
    def _affordable(self) -> bool:
        return self.has_exact or is_affordable(self.operator, definite=True)

    @cached_property
    def coercive(self) -> bool:
        """Whether the symmetric part of the form is positive definite, so that bounds exist."""
        if 0 in self.operator.free_shape:  # all values are prescribed, and there is no error
            return True
        try:
            self.within()
        except NotCoerciveError:
            return False
        return True

    @property
    def round_off(self) -> float:
        """The relative error that rounding can put into the matrix."""
        nx, ny = self.operator.shape
        return float(np.finfo(float).eps * (nx**2 + ny**2 + _ELEMENT))
