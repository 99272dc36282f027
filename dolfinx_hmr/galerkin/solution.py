"""The results of a solve."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra.planes import Factored, product
from ..problem.equation import Equation
from ..problem.fields import Field
from ..spaces.grid import GaussGrid
from ..spaces.lattice import Lattice
from ..spaces.tensor_space import TensorSpace
from ..support import checks, parallel
from ..support.types import DX, DY, VALUE, Array, Order
from .basis import Basis
from .discrete_function import DiscreteField, DiscreteFunction
from .norms import form_square
from .system import Approximation, System


class BaseSolution:
    """What reduced and reference solutions share. Everything includes the lifting.

    Evaluation at points works on any one rank; the other methods are called by all together.
    """

    def __init__(self, function: DiscreteFunction, equation: Equation | None = None) -> None:
        self._function, self._equation, self._lattice = function, equation, function.lattice

    @property
    def space(self) -> TensorSpace:
        """The space of the solution."""
        return TensorSpace._of(self._lattice)

    def __call__(self, points: Any, outside: str = "raise") -> Array:
        """Return the values at points of shape (2 or 3, n).

        A point outside the domain raises a ValueError, or with ``outside="nan"`` gives NaN.
        """
        return self._evaluate(points, VALUE, outside)

    def gradient(self, points: Any, outside: str = "raise") -> Array:
        """Return the gradient at points of shape (2 or 3, n), as shape (2, n)."""
        return np.array([self._evaluate(points, order, outside) for order in (DX, DY)])

    def _evaluate(self, points: Any, order: Order, outside: str) -> Array:
        checks.choice(outside, "outside", ("raise", "nan"))
        array = checks.finite_array(points, "points")
        if array.ndim == 0 or len(array) not in (2, 3):
            raise ValueError(f"points must have shape (2, n) or (3, n), not {array.shape}")
        precision = 2.0**-23 if np.asarray(points).dtype == np.float32 else 0.0
        values = self._function.at(
            array[0].ravel(), array[1].ravel(), order, outside == "nan", precision
        )
        return values.reshape(array.shape[1:])

    def norm(self, kind: str = "energy") -> float:
        """Return the "energy" norm (diffusion, reaction and Robin terms) or the "l2" norm."""
        with parallel.collective(self._lattice.comm):
            if checks.choice(kind, "norm", ("energy", "l2")) == "energy":
                return self._energy_norm()
            square = GaussGrid(self._lattice).integrate(
                lambda grid: product(values := self._function.on(grid), values)
            )
            return float(np.sqrt(max(square, 0.0)))

    def _energy_norm(self) -> float:
        assert self._equation is not None
        square = form_square(self._equation, self._equation.energy, self._function.on)
        return float(np.sqrt(max(square, 0.0)))

    def to_function(self, V: Any = None) -> Any:
        """Interpolate into a scalar DOLFINx space inside the domain; by default the 2D space."""
        u = fem.Function(self.space.function_space if V is None else V, name="u")
        with parallel.collective(u.function_space.mesh.comm):
            u.interpolate(self)
        u.x.scatter_forward()
        return u

    def _as_field(self, name: str, lattice: Lattice) -> Field:
        return DiscreteField(self._function, name, lattice)


class Reference(BaseSolution):
    """The solution in the full tensor-product space."""

    def __repr__(self) -> str:
        return f"Reference({self.space!r})"


class Solution(BaseSolution):
    """A reduced solution ``lifting + sum of u_l(x) phi_l(y)`` with its error bound."""

    def __init__(
        self, function: DiscreteFunction, approximation: Approximation, system: System | None = None
    ) -> None:
        super().__init__(function, None if system is None else system._equation)
        self._approximation, self._system = approximation, system

    @classmethod
    def _of(cls, system: System, approximation: Approximation) -> Solution:
        """Return the solution of an equation's system."""
        assert system._equation is not None
        lattice, lifting = system._equation.lattice, system._equation.lifting
        nodal = Factored.join([approximation._nodal, lifting.blend])
        return cls(
            DiscreteFunction(lattice, nodal, lifting.profile, lifting.offset), approximation, system
        )

    @property
    def num_modes(self) -> int:
        """The number of transverse modes (the paper's m)."""
        return self._approximation.modes

    @property
    def basis(self) -> Basis:
        """The transverse modes phi_l."""
        return Basis(self._lattice.y, self._approximation.basis)

    @property
    def coefficients(self) -> Array:
        """The nodal values of the axial functions u_l from left to right, shape (nodes, modes)."""
        return self._approximation.coefficients.copy()

    @property
    def error_bound(self) -> float:
        """A rigorous bound of the V-norm of the error against the reference; inf if none exists."""
        return float(self._approximation.bound)

    @property
    def training(self) -> Any:
        """The record of the training if the method has one, as :class:`RBHMR` does; else None."""
        return self._approximation.training

    def _energy_norm(self) -> float:
        assert self._system is not None
        return self._system.norm(self._approximation)

    def __repr__(self) -> str:
        return (
            f"Solution({self.num_modes} modes, error_bound={self.error_bound:.3g}, {self.space!r})"
        )
