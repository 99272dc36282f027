"""The algebraic problem that the methods work on."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..algebra.operator import Operator
from ..algebra.pencil import Pencil
from ..algebra.reduced import ReducedSolver
from ..algebra.two_way import Factored, TwoWay, merged, tall_qr
from ..bounds.assessment import Approximation, Assessment, Errors
from ..bounds.certifier import Certifier
from ..bounds.riesz import Riesz
from ..problem.equation import Equation
from ..spaces.axis import Axis
from ..support import checks
from ..support.types import Array
from .gauge import Gauge, Sizes

_LIFTED = 8 * float(np.finfo(float).eps)
"""Taking the lifting out of the load leaves this part of the solution's norm as rounding."""

_LUCK = 0.03
"""The allowance has all rounding errors point one way. They are seldom below this part of it."""


class System:
    """A problem as a :class:`Method` sees it: Galerkin solves for a basis, and their bounds.

    Functions of one coordinate are columns of nodal values, in the order of :attr:`nodes`.
    """

    def __init__(
        self,
        axes: tuple[Axis, Axis],
        certifier: Certifier,
        load: TwoWay,
        gauge: Gauge,
        equation: Equation | None = None,
        extra_load: TwoWay | None = None,
        quotient_error: float = 0.0,
    ) -> None:
        self._quotient_error = quotient_error
        self._axes, self._certifier, self._load, self._gauge = axes, certifier, load, gauge
        self._operator: Operator = certifier.operator
        self._equation, self._extra_load = equation, extra_load
        self._gauged: tuple[Approximation, Sizes] | None = None

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that call each method together. Arguments and results are the same on all."""
        return self._operator.comm

    @property
    def nodes(self) -> Array:
        """The nodes of the reference fibre, from 0 at the bottom to 1 at the top."""
        return self._axes[1].nodes / self._axes[1].length

    @property
    def dirichlet(self) -> tuple[bool, bool]:
        """Whether the modes must vanish at the bottom, and at the top."""
        free = self._operator.free[1]
        return free.start > 0, free.stop < self._axes[1].size

    @property
    def max_modes(self) -> int:
        """The number of modes with which the reduced solution is the reference."""
        return self._operator.free_shape[1]

    def galerkin(self, basis: Array) -> Approximation:
        """Solve in the span of ``basis``, shape (nodes, m). The result has no bound yet.

        The columns are set to zero on Dirichlet sides and orthonormalised in their order; those
        that add nothing are dropped. Without a Dirichlet side, the constant in the lifting is then
        corrected so that the fluxes balance.
        """
        basis = checks.finite_array(basis, "the basis")
        if basis.ndim != 2 or len(basis) != self._axes[1].size:
            raise ValueError(
                f"the basis must have shape ({self._axes[1].size}, modes), not {basis.shape}"
            )
        basis = self._orthonormalise(basis)
        return self._balanced(Approximation(self._solve(basis), basis))

    def bound(self, approximation: Approximation) -> float:
        """Return a rigorous bound of the V-norm of the error against the reference."""
        return self._certified(approximation).bound

    def norm(self, approximation: Approximation) -> float:
        """Return the energy norm of the solution, lifting included."""
        known = self._known_sizes(approximation)
        return self._gauge.energy(approximation._nodal) if known is None else known.energy

    # The rest serves the package's own methods, which also work along the other axis.

    @cached_property
    def _is_trivial(self) -> bool:
        """Whether the lifting alone is the reference."""
        return self._operator.vanishes(self._load)

    def _empty(self) -> Approximation:
        x, y = self._axes
        return Approximation(np.zeros((x.size, 0)), np.zeros((y.size, 0)))

    def _solve(self, basis: Array, axis: int = 0, load: TwoWay | None = None) -> Array:
        """Return the Galerkin coefficients along ``axis`` for a basis on the other axis."""
        if not basis.shape[1] or not self._operator.free_shape[axis]:
            return np.zeros((self._axes[axis].size, basis.shape[1]))
        return ReducedSolver(self._operator, basis, axis)(load or self._load)

    def _residual(self, nodal: Factored) -> TwoWay:
        return merged(self._load + self._operator.apply(-nodal)) if nodal.rank else self._load

    def _norm(self, nodal: Factored) -> float:
        """Return the V-norm of a function that vanishes on the Dirichlet sides."""
        return float(np.sqrt(abs(self._operator.square(nodal))))

    def _sizes(self, approximation: Approximation) -> Sizes:
        """Return the sizes of the solution. The last ones are kept: they are asked for often."""
        sizes = self._known_sizes(approximation) or self._gauge.sizes(approximation._nodal)
        self._gauged = approximation, sizes
        return sizes

    def _known_sizes(self, approximation: Approximation) -> Sizes | None:
        if self._gauged is None:
            return None
        last, sizes = self._gauged
        same = last.coefficients is approximation.coefficients and last.basis is approximation.basis
        return sizes if same and last._level == approximation._level else None

    @cached_property
    def _anchoring(self) -> float:
        """a(1, 1) if the constants are test functions and the form is coercive; else zero."""
        operator = self._operator
        if operator.free_shape != operator.shape or not self._certifier.coercive:
            return 0.0
        return max(operator.total(Factored.constant(1, operator.shape)), 0.0)

    def _balanced(self, approximation: Approximation) -> Approximation:
        """Add the constant that makes the residual vanish against the constants, if they are free.

        That is conservation: what the source gives is stored, reacts, or leaves through the sides.
        """
        if not self._anchoring:
            return approximation
        supply = self._load.dot(Factored.constant(1, self._operator.shape))
        excess = supply - self._operator.total(approximation._expansion)
        return replace(approximation, _level=excess / self._anchoring)

    def _round_off(self, nodal: Factored) -> float:
        """Return what rounding may add to the error of a Galerkin solution, which has a = f."""
        return self._certifier.round_off * float(np.sqrt(abs(self._load.dot(nodal))))

    def _certified(self, approximation: Approximation, riesz: Riesz | None = None) -> Approximation:
        """Return the approximation with its bound; by default from a sharp dual norm."""
        residual = self._residual(approximation._nodal)
        return self._measure(approximation, riesz or self._certifier.sharp(), residual)[0]

    def _measure(
        self,
        approximation: Approximation,
        riesz: Riesz,
        residual: TwoWay,
        probes: Array | None = None,
    ) -> tuple[Approximation, Array]:
        """Return the approximation with its bound, and a sketch of the residual's representative.

        The bound allows for rounding, also that of the matrix, which the reference suffers too.
        """
        if probes is None:
            probes = np.zeros((self._operator.free_shape[0], 0))
        norm, peak, sketch = riesz.measure(residual, probes)
        full = np.zeros((self._axes[1].size, probes.shape[1]))
        full[self._operator.free[1]] = sketch

        sizes, certifier = self._sizes(approximation), self._certifier
        energy, nodal_noise = (sizes.height * noise for noise in riesz.noise)
        in_load = _LIFTED * sizes.energy + self._quotient_error
        rounding = Errors(
            max(self._round_off(approximation._nodal), energy) + in_load,
            max(certifier.nodal_round_off * sizes.height, nodal_noise),
        )
        # A loose dual norm exaggerates the noise too.
        noise = Errors(
            _LUCK * energy / np.sqrt(riesz.contrast), _LUCK * nodal_noise / riesz.contrast
        )
        reduction = Errors(norm * (1 + self._certifier.round_off), peak)
        bound, assessment = (
            reduction.energy + rounding.energy,
            Assessment(reduction, rounding, noise),
        )
        return replace(approximation, bound=bound, _assessment=assessment), full

    def _orthonormalise(self, vectors: Array, axis: int = 1, drop: float = 1e-11) -> Array:
        """Return L2-orthonormal columns on the free nodes, with the same leading spans.

        A column is dropped if less than ``drop`` of its length is new.
        """
        free, (factor, unweight) = self._operator.free[axis], self._mass_factors[axis]
        weighted = factor(vectors[free])
        lengths = np.linalg.norm(weighted, axis=0)
        weighted = weighted[:, lengths > 0] / lengths[lengths > 0]
        q, r = tall_qr(weighted)
        if (np.abs(np.diag(r)) <= drop).any():
            q = _gram_schmidt(weighted, drop)
        else:
            q *= np.sign(np.diag(r))
        result = np.zeros((len(vectors), q.shape[1]))
        result[free] = unweight(q)
        return result

    def _orthogonal_factor(self, vectors: Array, axis: int) -> tuple[Array, Array]:
        """Return Q and R with ``vectors = Q @ R``, and L2-orthonormal columns in Q.

        Directions at the level of round-off are left out.
        """
        free, (factor, unweight) = self._operator.free[axis], self._mass_factors[axis]
        q, r = tall_qr(factor(vectors[free]))
        u, sizes, vt = np.linalg.svd(r, full_matrices=False)
        keep = sizes > 1e-15 * sizes.max(initial=0)
        result = np.zeros((len(vectors), keep.sum()))
        result[free] = unweight(q @ u[:, keep])
        return result, sizes[keep, None] * vt[keep]

    def _ordered(self, approximation: Approximation) -> Approximation:
        """Rotate the basis so that the coefficients are L2-orthogonal and fall in size."""
        coefficients, basis = approximation.coefficients, approximation.basis
        if not approximation.modes:
            return approximation
        weighted = self._mass_factors[0][0](coefficients[self._operator.free[0]])
        rotation = np.linalg.svd(tall_qr(weighted)[1])[2].T
        # A lopsided weight fixes the signs of even and of odd modes.
        rotation *= np.where(np.exp(3 * self.nodes) @ basis @ rotation < 0, -1, 1)
        result = replace(
            approximation, coefficients=coefficients @ rotation, basis=basis @ rotation
        )
        if result._assessment is not None:  # sampled anew, its sizes could just miss a goal it met
            self._gauged = result, self._sizes(approximation)
        return result

    @cached_property
    def _laplace_pencils(self) -> tuple[Pencil, Pencil]:
        """The 1D pencils of an H1 norm, to guide a search where a has no minorant."""
        x, y = (
            Pencil(
                *(
                    axis.pattern.lower_band(e, free)
                    for e in (axis.entries(1) + axis.mass.data / axis.length**2, axis.mass.data)
                )
            )
            for axis, free in zip(self._axes, self._operator.free, strict=True)
        )
        return x, y

    @cached_property
    def _mass_factors(self) -> list[Any]:
        return [
            axis.mass_factor(free)
            for axis, free in zip(self._axes, self._operator.free, strict=True)
        ]


def _gram_schmidt(vectors: Array, drop: float) -> Array:
    """Orthonormalise unit columns one by one. Unlike a QR factorisation this can skip some."""
    q, count = np.empty_like(vectors, order="F"), 0
    for vector in vectors.T:
        for _ in range(2):
            vector = vector - q[:, :count] @ (vector @ q[:, :count])
        length = np.linalg.norm(vector)
        if length > drop:
            q[:, count], count = vector / length, count + 1
    return q[:, :count]
