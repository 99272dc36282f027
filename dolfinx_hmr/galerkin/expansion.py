"""A reduced solution as the engine holds it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.two_way import Factored
from ..bounds.certificate import Certificate
from ..support.types import Array, Route


@dataclass(frozen=True, eq=False)
class Expansion:
    """The function ``p = coefficients @ basis.T + level``, without the lifting.

    Attributes:
        coefficients: Nodal values on the first factor, shape (nodes, modes).
        basis: Nodal values of the modes, orthonormal in L2, shape (nodes, modes).
        bound: A rigorous bound of the error in the V-norm; infinite if none is known.
        training: What the method wants to show of its work.
        level: Without a Dirichlet side, the correction of the constant in the lifting.
        certificate: The causes of the bound, unless that came from outside.
    """

    coefficients: Array
    basis: Array
    bound: float = np.inf
    training: Any = None
    level: float = 0.0
    certificate: Certificate | None = None
    route: Route = "modes"

    @property
    def modes(self) -> int:
        return self.basis.shape[1]

    @property
    def terms(self) -> Factored:
        """The sum of the products, without the level."""
        return Factored(self.coefficients, self.basis, is_compact=True)

    @property
    def nodal(self) -> Factored:
        return self.terms + self.level if self.level else self.terms

    def certified_by(self, certificate: Certificate) -> Expansion:
        return replace(self, bound=certificate.bound, certificate=certificate)

    def with_bound(self, bound: float) -> Expansion:
        """Return it with a bound that was found in another way."""
        return replace(self, bound=bound, certificate=None)
