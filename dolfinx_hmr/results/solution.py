"""The results of a solve."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.two_way import Factored, TwoWay
from ..data.conversion import as_scalar
from ..data.fields import Field, field_of
from ..export import viewers
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..problem.equation import Equation
from ..spaces.grid import Grid, SideGrid
from ..spaces.lattice import SIDES, Lattice
from ..spaces.tensor_space import TensorSpace, space_on
from ..storage.archive import checked_extras
from ..storage.paths import as_path, require_writable
from ..storage.profile import sampling_error
from ..support import checks, parallel
from ..support.errors import NotCoerciveError, naming_exhaustion
from ..support.types import DX, DY, VALUE, Array, Order
from . import distance, flux, norms
from .basis import Basis
from .discrete_function import OUTSIDE, DiscreteField, DiscreteFunction
from .interpolation import interpolate
from .points import in_columns, in_rows, precision_of
from .record import Record


class BaseSolution:
    """What reduced and reference solutions share. Everything includes the lifting.

    Evaluation at points works on any one rank; the other methods are called by all together.
    """

    _approximation: Expansion | None = None
    _system: GalerkinSystem | None = None

    def __init__(
        self,
        function: DiscreteFunction,
        equation: Equation | None = None,
        extra_load: TwoWay | None = None,
    ) -> None:
        self._function, self._equation, self._lattice = function, equation, function.lattice
        self._extra_load = extra_load
        self._saved_norms: dict[str, float] = {}

    @property
    def space(self) -> TensorSpace:
        """The space of the solution."""
        return space_on(self._lattice)

    @property
    def lifting_error(self) -> float:
        """For a loaded solution, the largest error measured in its sampled lifting; else 0."""
        return sampling_error(self._function.profile)

    def __call__(self, points: Any, outside: str = "raise") -> Array:
        """Return the values at points of shape (2 or 3, n). A third coordinate is ignored.

        A point outside the domain raises a ValueError. With ``outside="nan"`` it gives NaN, and
        with "nearest" it is moved to the boundary, first along x and then along y.
        """
        columns = in_columns(points, outside, self._lattice)
        return self._evaluate(columns, precision_of(points), VALUE, outside)

    def eval(self, points: Any, cells: Any = None, *, outside: str = "raise") -> Array:
        """Return the values at points in rows, of shape (n, 2 or 3), or at one point.

        As from ``fem.Function.eval``, the result has shape (n, 1), and (1,) for one point.
        ``cells`` are not needed, and ignored. ``outside`` is as in a call with points in columns.
        """
        checks.choice(outside, "outside", OUTSIDE)
        values = self._evaluate(in_rows(points), precision_of(points), VALUE, outside)
        return values if len(values) == 1 else values[:, None]

    def gradient(self, points: Any, outside: str = "raise") -> Array:
        """Return the gradient at points of shape (2 or 3, n), as shape (2, n).

        On a mesh line, where it jumps, it is that of one of the cells.
        """
        columns, precision = in_columns(points, outside, self._lattice), precision_of(points)
        return np.array([self._evaluate(columns, precision, order, outside) for order in (DX, DY)])

    def _evaluate(self, columns: Array, precision: float, order: Order, outside: str) -> Array:
        x, y = columns[0].ravel(), columns[1].ravel()
        with naming_exhaustion():
            return self._function.at(x, y, order, outside, precision).reshape(columns.shape[1:])

    def norm(self, kind: str = "energy") -> float:
        """Return the "energy" norm (diffusion, reaction and Robin terms) or the "l2" norm."""
        with parallel.collective(self._lattice.comm):
            parallel.require_same(self._lattice.comm, {"norm": kind})
            if checks.choice(kind, "norm", ("energy", "l2")) in self._saved_norms:
                return self._saved_norms[kind]
            return self._energy_norm() if kind == "energy" else norms.root(self._function.moment(2))

    def _energy_norm(self) -> float:
        equation = self._require_equation("the energy norm")
        return norms.root(norms.form_square(equation, equation.energy, self._function.on))

    def _require_equation(self, purpose: str) -> Equation:
        if self._equation is None:
            raise ValueError(
                f"{purpose} needs the coefficients and sides of a Problem, which this solution "
                f"lacks: it is loaded from a file, or solves another kind of problem"
            )
        return self._equation

    def _error(self, reference: Any, norm: str) -> float:
        """Return :func:`error`, whose arguments are checked."""
        mine = distance.Operand(self._function, self._equation)
        if not isinstance(reference, BaseSolution):
            return distance.to_data(mine, reference, norm)
        theirs = distance.Operand(reference._function, reference._equation)
        return distance.between(mine, theirs, norm)

    def integral(self, weight: Any = 1.0, side: str | None = None) -> float:
        """Return the integral of ``weight * u`` over the domain, or along a side.

        The weight is data of any kind, and the quadrature is that of the space.
        """
        with parallel.collective(self._lattice.comm):
            checks.choice(side, "side", (None, *SIDES))
            parallel.require_same(self._lattice.comm, {"side": side})
            field = as_scalar(weight, "weight", self._lattice)

            def part(grid: Grid) -> float:
                return norms.inner(grid, self._function.on(grid), grid.sample(field))

            if side is None and field.constant is not None:
                return field.constant * self._function.moment(1)
            if side is None:
                return norms.over_domain(self._lattice, part)
            return part(SideGrid(self._lattice, side))

    def flux(self, side: str, advective: bool = False) -> float:
        """Return what leaves through a side: the integral of ``-k grad u . n``, n outwards.

        It is the conservative flux: those of the four sides add up to the integral of
        ``f - c u - b . grad u``. With ``advective``, the integral of ``u b . n`` is added.
        """
        with parallel.collective(self._lattice.comm):
            checks.choice(side, "side", SIDES)
            parallel.require_same(self._lattice.comm, {"side": side, "advective": bool(advective)})
            equation = self._require_equation("flux")
            carried = flux.advective_outflow(equation, self._function, side) if advective else 0.0
            if side in equation.dirichlet or side in self._stiff_sides:
                return self._held_outflows[side] + carried
            return flux.prescribed_outflow(equation, self._function, side) + carried

    @cached_property
    def _stiff_sides(self) -> list[str]:
        return flux.stiff_sides(self._require_equation("flux"))

    @cached_property
    def _held_outflows(self) -> dict[str, float]:
        equation, stiff = self._require_equation("flux"), self._stiff_sides
        if self._system is not None and self._approximation is not None and not stiff:
            residual = self._system.residual(self._approximation.nodal)
        else:
            residual = flux.assemble_residual(flux.without_sides(equation, stiff), self._function)
            if self._extra_load is not None:
                residual = residual + self._extra_load
        return flux.held_outflows(equation, self._function, stiff, residual)

    def to_function(self, V: Any = None, outside: str = "raise") -> Any:
        """Interpolate into a DOLFINx function. All ranks of its mesh call this together.

        Args:
            V: A scalar space on any mesh inside the domain; by default ``space.function_space``.
            outside: What to do where the mesh leaves the domain, as in a call with points.
        """
        return interpolate(self._function, V, checks.choice(outside, "outside", OUTSIDE))

    def to_pyvista(self, refine: int | None = None) -> Any:
        """Return a PyVista grid with the point array "u", whole on every rank.

        Each cell is divided into ``refine * degree`` parts per direction. By default it is divided
        until the grid shows the solution to 0.5 % of its range, or has two million points.
        """
        with parallel.collective(self._lattice.comm):
            return viewers.pyvista_grid(self._lattice, "u", self._function.on, refine)

    def export(self, path: Any, name: str = "u", refine: int | None = None) -> None:
        """Write the grid of :meth:`to_pyvista` for ParaView: VTX to ".bp", XDMF to ".xdmf"."""
        with parallel.collective(self._lattice.comm):
            viewers.export(path, self._lattice, name, self._function.on, refine)

    def save(self, path: Any, accuracy: float = 1e-6) -> None:
        """Write a file for :func:`load`, atomically and to exactly this path.

        All is stored exactly, except that a lifting's profile is sampled, to ``accuracy`` times
        its range. If it is too rough for that, a RuntimeWarning tells what was reached.
        """
        self._save(path, accuracy, {}, {})

    def _save(
        self, path: Any, accuracy: float, arrays: Mapping[str, Any], metadata: Mapping[str, Any]
    ) -> None:
        comm = self._lattice.comm
        with parallel.collective(comm):
            path, accuracy = as_path(path), checks.positive(accuracy, "accuracy")
            extras = checked_extras(arrays, metadata)
            if comm.rank == 0:
                require_writable(path)
            parallel.checkpoint(comm)
            known = self._saved_norms | {"l2": self.norm("l2")}
            if "energy" not in known and (self._equation or self._system):
                with suppress(NotCoerciveError):
                    known["energy"] = float(self._energy_norm())
            Record(self._function, self._approximation, known, *extras).write(path, accuracy)

    def _describe(self, *facts: str) -> str:
        sampled = [f"lifting_error={self.lifting_error:.1e}"] if self.lifting_error else []
        return f"{type(self).__name__}({', '.join([*facts, *sampled, repr(self.space)])})"


@field_of.register(BaseSolution)
def _solution_field(solution: BaseSolution, name: str, lattice: Lattice) -> Field:
    return DiscreteField(solution._function, name, lattice)


class Reference(BaseSolution):
    """The solution in the full tensor-product space."""

    def __repr__(self) -> str:
        return self._describe("{} x {} nodes".format(*self._lattice.shape))


class Solution(BaseSolution):
    """A reduced solution ``lifting + sum of u_l(x) phi_l(y)`` with its error bound."""

    _approximation: Expansion

    def __init__(
        self,
        function: DiscreteFunction,
        approximation: Expansion,
        system: GalerkinSystem | None = None,
    ) -> None:
        super().__init__(function, None if system is None else system.equation)
        self._approximation, self._system = approximation, system

    @classmethod
    def _of(cls, system: GalerkinSystem, approximation: Expansion) -> Solution:
        """Return the solution of an equation's system."""
        assert system.equation is not None
        lattice, lifting = system.equation.lattice, system.equation.lifting
        nodal = Factored.join([approximation.nodal, lifting.blend])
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
        if self._system is None:
            return super()._energy_norm()
        return self._system.energy_norm(self._approximation)

    def __repr__(self) -> str:
        modes = f"{self.num_modes} mode{'s' * (self.num_modes != 1)}"
        return self._describe(modes, f"error_bound={self.error_bound:.3g}")
