"""The engine of every linear solve: Galerkin solutions in a few modes, and their bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..algebra.operator import Operator
from ..algebra.orthogonal import tall_qr
from ..algebra.reduced import ReducedSolver
from ..algebra.two_way import Factored, TwoWay, merged
from ..bounds.certificate import Certificate
from ..bounds.certifier import Certifier
from ..bounds.riesz import Errors, Riesz
from ..problem.equation import Equation
from ..spaces.lattice import Lattice
from ..spaces.subspace import Subspace
from ..support.types import Array
from .expansion import Expansion
from .gauge import Gauge

_MANY_MODES = 100
"""Beyond these the Gram matrix orders them: far faster, if only down to 1e-8 of the largest."""


@dataclass(frozen=True, eq=False)
class GalerkinSystem:
    """``operator p = load`` on the free nodes, for the part p of a solution that is no lifting.

    Functions on one factor are columns of values on all its nodes. All ranks call each method
    together, with the same arguments.

    Attributes:
        gauge: Gives the sizes of the solution, lifting included.
        equation: The data, if the system was assembled from them.
        load_error: What the difference quotients of a lifting may add to the error.
    """

    lattice: Lattice
    operator: Operator
    load: TwoWay
    certifier: Certifier
    gauge: Gauge
    equation: Equation | None = None
    load_error: float = 0.0

    @property
    def comm(self) -> MPI.Comm:
        return self.operator.comm

    @cached_property
    def axial(self) -> Subspace:
        """The space of the coefficients."""
        return self._subspace(0)

    @cached_property
    def transverse(self) -> Subspace:
        """The space of the modes."""
        return self._subspace(1)

    def _subspace(self, axis: int) -> Subspace:
        """Return the one of the last system on the lattice if it is the same, as in a loop."""
        known, free = self.lattice.cache.get(f"subspace {axis}"), self.operator.free[axis]
        if known is None or known.free is not free:
            known = self.lattice.cache[f"subspace {axis}"] = Subspace(
                self.lattice.factors[axis], free
            )
        return known

    @property
    def max_modes(self) -> int:
        """The number of modes with which the reduced solution is the reference."""
        return self.transverse.size

    @property
    def coercive(self) -> bool:
        """Whether bounds exist."""
        return self.certifier.norms.coercive

    @cached_property
    def is_trivial(self) -> bool:
        """Whether the lifting alone is the reference."""
        return self.operator.vanishes(self.load)

    # Solutions

    def imposed(self, expansion: Expansion) -> Factored:
        """Return the nodal values of an expansion, with the equation's values at pinned nodes."""
        assert self.equation is not None
        return self.equation.lifting.pins.imposed(expansion.nodal)

    def zero(self) -> Expansion:
        """Return the expansion without modes."""
        nx, ny = self.operator.shape
        return Expansion(np.zeros((nx, 0)), np.zeros((ny, 0)))

    def solve(self, basis: Array, axis: int = 0, load: TwoWay | None = None) -> Array:
        """Return the Galerkin coefficients on the factor ``axis`` for a basis on the other one."""
        if not basis.shape[1] or not self.operator.free_shape[axis]:
            return np.zeros((self.operator.shape[axis], basis.shape[1]))
        return ReducedSolver(self.operator, basis, axis)(load or self.load)

    def galerkin(self, functions: Array) -> Expansion:
        """Return the solution in the span of any transverse functions, without a bound."""
        basis = self.transverse.orthonormalised(functions)
        return self.balanced(Expansion(self.solve(basis), basis))

    def balanced(self, expansion: Expansion) -> Expansion:
        """Add the constant that makes the residual vanish against the constants, if they are free.

        That is conservation: what the source gives is stored, reacts, or leaves through the sides.
        """
        if not self._anchoring:
            return expansion
        supply = self.load.dot(Factored.constant(1, self.operator.shape))
        excess = supply - self.operator.total(expansion.terms)
        return replace(expansion, level=excess / self._anchoring)

    @cached_property
    def _anchoring(self) -> float:
        """a(1, 1) if the constants are test functions and the form is coercive; else zero."""
        operator = self.operator
        if operator.free_shape != operator.shape or not self.coercive:
            return 0.0
        return max(operator.total(Factored.constant(1, operator.shape)), 0.0)

    def ordered(self, expansion: Expansion) -> Expansion:
        """Rotate the basis so that the coefficients are L2-orthogonal and fall in size."""
        coefficients, basis, fibre = expansion.coefficients, expansion.basis, self.transverse.factor
        if not expansion.modes:
            return expansion
        weighted = self.axial.weighted(coefficients)
        if expansion.modes > _MANY_MODES:
            rotation = np.linalg.eigh(weighted.T @ weighted)[1][:, ::-1].copy()
        else:
            rotation = np.linalg.svd(tall_qr(weighted)[1])[2].T
        # A lopsided weight fixes the signs of even and of odd modes.
        weight = np.exp(3 * fibre.nodes.reshape(fibre.size, -1).sum(axis=1) / fibre.length)
        rotation *= np.where(weight @ basis @ rotation < 0, -1, 1)
        return replace(expansion, coefficients=coefficients @ rotation, basis=basis @ rotation)

    # Norms and bounds

    def residual(self, nodal: Factored) -> TwoWay:
        return merged(self.load + self.operator.apply(-nodal)) if nodal.rank else self.load

    def v_norm(self, nodal: Factored, from_above: bool = False) -> float:
        """Return the V-norm of a function that vanishes on the Dirichlet sides."""
        return float(np.sqrt(abs(self.operator.square(nodal, from_above))))

    def galerkin_norm(self, expansion: Expansion) -> float:
        """Return the same for a Galerkin solution, which has ``a(p, p) = load(p)``."""
        return float(np.sqrt(abs(self.load.dot(expansion.nodal))))

    def energy_norm(self, expansion: Expansion) -> float:
        """Return the energy norm of the solution, lifting included."""
        known = expansion.certificate
        return self.gauge.energy(expansion.nodal) if known is None else known.sizes.energy

    def certify(self, expansion: Expansion, riesz: Riesz, residual: Errors) -> Certificate:
        """Return the certificate of an expansion whose residual has been measured."""
        sizes, norm = self.gauge.sizes(expansion.nodal), self.galerkin_norm(expansion)
        return self.certifier.certificate(riesz, residual, sizes, norm, self.load_error)

    def certified(self, expansion: Expansion, riesz: Riesz | None = None) -> Expansion:
        """Return an expansion with a new bound; by default from a sharp dual norm."""
        riesz = riesz or self.certifier.sharp()
        residual = riesz.errors(self.residual(expansion.nodal))
        return expansion.certified_by(self.certify(expansion, riesz, residual))

    def certified_if_possible(self, expansion: Expansion) -> Expansion:
        return self.certified(expansion) if self.coercive else expansion

    def certificate(self, expansion: Expansion) -> Certificate:
        """Return the causes of an expansion's bound. A user's own method brings only the bound."""
        if expansion.certificate is not None:
            return expansion.certificate
        found = self.certificate(self.certified(expansion))
        reduction = Errors(min(found.reduction.energy, expansion.bound), found.reduction.nodal)
        return found._replace(bound=expansion.bound, reduction=reduction)

    def meets(self, expansion: Expansion, tol: float | None) -> bool:
        """Tell whether an expansion with a bound is within a tolerance. None asks for nothing."""
        if tol is None:
            return True
        within = expansion.bound <= tol * self.energy_norm(expansion)
        return within and self.certificate(expansion).meets(tol)
