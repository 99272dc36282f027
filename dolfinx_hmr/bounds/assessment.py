"""A reduced solution, with what is known of its error."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..algebra.two_way import Factored
from ..support.types import Array


class Errors(NamedTuple):
    """The two sizes of an error that a tolerance limits.

    Attributes:
        energy: Its V-norm.
        nodal: Its largest nodal value. This one is only ever estimated.
    """

    energy: float
    nodal: float


class Assessment(NamedTuple):
    """The error of an approximation, split by its cause.

    Attributes:
        reduction: What more modes would remove.
        rounding: What rounding may add to that, in the reference too.
        noise: The level of ``reduction`` below which the residual is surely rounding alone.
    """

    reduction: Errors
    rounding: Errors
    noise: Errors


@dataclass(frozen=True, eq=False)
class Approximation:
    """A reduced solution p = ``coefficients @ basis.T``, without the lifting.

    Attributes:
        coefficients: Nodal values of the axial functions, shape (axial nodes, modes).
        basis: Nodal values of the modes, orthonormal in L2, shape (transverse nodes, modes).
        bound: A rigorous bound of the error in the V-norm; infinite if there is none.
        training: What the method wants to show of its work.
    """

    coefficients: Array
    basis: Array
    bound: float = np.inf
    training: Any = None
    # Without a Dirichlet side, the lifting's constant is an unknown too. This is its correction.
    _level: float = field(default=0.0, kw_only=True, repr=False)
    _assessment: Assessment | None = field(default=None, kw_only=True, repr=False)

    @property
    def modes(self) -> int:
        return self.basis.shape[1]

    @property
    def _expansion(self) -> Factored:
        return Factored(self.coefficients, self.basis, is_compact=True)

    @property
    def _nodal(self) -> Factored:
        return self._expansion + self._level
