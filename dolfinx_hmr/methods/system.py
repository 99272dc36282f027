"""What a method is given and what it returns: the public faces of the engine's objects."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..support import checks
from ..support.types import Array, ArrayLike

_ROUNDING = 1e-13  # of its largest value, as sin(pi k) is off zero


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
    _expansion: Expansion | None = field(default=None, kw_only=True, repr=False)

    @property
    def modes(self) -> int:
        return self.basis.shape[1]


class System:
    """A problem as a :class:`Method` sees it: Galerkin solves for a basis, and their bounds.

    Functions of one coordinate are columns of nodal values, in the order of :attr:`nodes`.
    """

    def __init__(self, engine: GalerkinSystem) -> None:
        self._engine, self._fibre = engine, engine.transverse.factor

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that call each method together. Arguments and results are the same on all."""
        return self._engine.comm

    @property
    def nodes(self) -> Array:
        """The nodes of the reference fibre, from 0 at the bottom to 1 at the top."""
        return self._fibre.nodes / self._fibre.length

    @property
    def dirichlet(self) -> tuple[bool, bool]:
        """Whether the modes must vanish at the bottom, and at the top."""
        free = np.arange(self._fibre.size)[self._engine.transverse.free]
        return 0 not in free, self._fibre.size - 1 not in free

    @property
    def max_modes(self) -> int:
        """The number of modes with which the reduced solution is the reference."""
        return self._engine.max_modes

    def galerkin(self, basis: ArrayLike) -> Approximation:
        """Solve in the span of ``basis``, shape (nodes, m). The result has no bound yet.

        The columns are set to zero on Dirichlet sides and orthonormalised in their order; those
        that add nothing are dropped. Without a Dirichlet side, the constant in the lifting is then
        corrected so that the fluxes balance.
        """
        return approximation_of(self._engine.galerkin(checked_basis(self._engine, basis)))

    def bound(self, approximation: Approximation) -> float:
        """Return a rigorous bound of the V-norm of the error against the reference."""
        return self._engine.certified(expansion_of(self._engine, approximation)).bound

    def norm(self, approximation: Approximation) -> float:
        """Return the energy norm of the solution, lifting included."""
        return self._engine.energy_norm(expansion_of(self._engine, approximation))


@dataclass(frozen=True)
class Goal:
    """The arguments of :func:`solve`.

    Attributes:
        tol: The relative accuracy to reach, as :meth:`is_met` tests it; None for no test.
        modes: With ``tol``, the most modes that may be used; without, the number wanted. It does
            not exceed ``system.max_modes``.
    """

    tol: float | None
    modes: int

    def is_met(self, system: System, approximation: Approximation) -> bool:
        """Tell whether an approximation is within the tolerance. Without one, it always is.

        Its bound is within ``tol`` of the solution's energy norm and, but for rounding, of the part
        of that norm which no datum and no penalty inflates; and its estimated nodal error is within
        a small multiple of ``tol`` times the solution's range.
        """
        engine = engine_of(system)
        return self.tol is None or engine.meets(bounded(engine, approximation), self.tol)


def engine_of(system: System) -> GalerkinSystem:
    return system._engine


def approximation_of(expansion: Expansion) -> Approximation:
    parts = expansion.coefficients, expansion.basis, expansion.bound, expansion.training
    return Approximation(*parts, _expansion=expansion)


def expansion_of(system: GalerkinSystem, given: Approximation) -> Expansion:
    """Return the engine's form of an approximation, which a user may have made or changed."""
    known = given._expansion
    if not (known and known.coefficients is given.coefficients and known.basis is given.basis):
        _require_in_space(system, given)
        known = system.balanced(Expansion(given.coefficients, given.basis))
    if known.bound != given.bound:
        known = known.with_bound(given.bound)
    return replace(known, training=given.training)


def bounded(system: GalerkinSystem, given: Approximation) -> Expansion:
    """Return the same with a bound, if it has none and one exists."""
    expansion = expansion_of(system, given)
    return expansion if np.isfinite(expansion.bound) else system.certified_if_possible(expansion)


def _require_in_space(system: GalerkinSystem, given: Approximation) -> None:
    """Refuse a function that would change the Dirichlet values: no residual shows that."""
    basis = checked_basis(system, given.basis)
    coefficients = checks.finite_array(given.coefficients, "the coefficients")
    if coefficients.shape != (shape := (system.axial.factor.size, basis.shape[1])):
        raise ValueError(f"the coefficients must have shape {shape}, not {coefficients.shape}")
    for values, space in (coefficients, system.axial), (basis, system.transverse):
        held = np.abs(values - space.extended(values[space.free]))
        if held.max(initial=0) > _ROUNDING * np.abs(values).max(initial=0):
            raise ValueError(
                "the coefficients and the basis of an Approximation must vanish on the Dirichlet "
                "sides, as those of system.galerkin do"
            )


def checked_basis(system: GalerkinSystem, basis: ArrayLike) -> Array:
    """Return a user's transverse functions."""
    values, size = checks.finite_array(basis, "the basis"), system.transverse.factor.size
    if values.ndim != 2 or len(values) != size:
        raise ValueError(f"the basis must have shape ({size}, modes), not {values.shape}")
    return values
