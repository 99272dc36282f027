"""The results of a solve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..data.conversion import as_scalar
from ..data.fields import Field, field_of
from ..export import viewers
from ..galerkin.expansion import Expansion
from ..galerkin.system import GalerkinSystem
from ..problem.boundary import part_of
from ..spaces.boundary import Part
from ..spaces.lattice import Lattice
from ..spaces.tensor_space import TensorSpace, space_on
from ..storage.profile import sampling_error
from ..support import checks, parallel
from ..support.errors import naming_exhaustion
from ..support.types import VALUE, Array, ArrayFunction, ArrayLike, Data, Order, PathLike
from . import files
from .basis import Basis
from .discrete_function import OUTSIDE, DiscreteField
from .flux_density import FluxDensity
from .points import in_columns, in_rows, precision_of
from .result import Result, State, reduced_result

if TYPE_CHECKING:
    import pyvista


class BaseSolution:
    """What reduced and reference solutions share. Everything includes the lifting.

    Evaluation at points works on any one rank; the other methods are called by all together.
    """

    def __init__(self, result: Result) -> None:
        self._result = result

    @property
    def space(self) -> TensorSpace:
        """The space of the solution."""
        return space_on(self._lattice)

    @property
    def lifting_error(self) -> float:
        """For a loaded solution, the largest error measured in its sampled lifting; else 0."""
        return sampling_error(self._result.function.profile)

    def __call__(self, points: ArrayLike, outside: str = "raise") -> Array:
        """Return the values at points of shape (2 or 3, n). A third coordinate is ignored.

        A point outside the domain raises a ValueError. With ``outside="nan"`` it gives NaN, and
        with "nearest" it is moved to the boundary, first along x and then along y.
        """
        columns = in_columns(points, outside, self._lattice)
        return self._evaluate(columns, precision_of(points), VALUE, outside)

    def eval(self, points: ArrayLike, cells: object = None, *, outside: str = "raise") -> Array:
        """Return the values at points in rows, of shape (n, 2 or 3), or at one point.

        As from ``fem.Function.eval``, the result has shape (n, 1), and (1,) for one point.
        ``cells`` are not needed, and ignored. ``outside`` is as in a call with points in columns.
        """
        checks.choice(outside, "outside", OUTSIDE)
        values = self._evaluate(in_rows(points), precision_of(points), VALUE, outside)
        return values if len(values) == 1 else values[:, None]

    def gradient(self, points: ArrayLike, outside: str = "raise") -> Array:
        """Return the gradient at points of shape (2 or 3, n), as shape (2, n).

        On a mesh line, where it jumps, it is that of one of the cells.
        """
        columns, precision = in_columns(points, outside, self._lattice), precision_of(points)
        directions = self._lattice.directions
        return np.array([self._evaluate(columns, precision, d, outside) for d in directions])

    def _evaluate(self, columns: Array, precision: float, order: Order, outside: str) -> Array:
        points = columns.reshape(len(columns), -1)[: len(self._lattice.directions)]
        with naming_exhaustion():
            values = self._result.function.at(points, order, outside, precision)
        return values.reshape(columns.shape[1:])

    def norm(self, kind: str = "energy") -> float:
        """Return the "energy" norm (diffusion, reaction and Robin terms) or the "l2" norm."""
        with parallel.collective(self._lattice.comm):
            parallel.require_same(self._lattice.comm, {"norm": kind})
            return self._result.norm(checks.choice(kind, "norm", ("energy", "l2")))

    def integral(self, weight: Data = 1.0, side: str | None = None) -> float:
        """Return the integral of ``weight * u`` over the domain, or along a side.

        The weight is data of any kind, and the quadrature is that of the space.
        """
        with parallel.collective(self._lattice.comm):
            checks.choice(side, "side", (None, *self._lattice.sides))
            parallel.require_same(self._lattice.comm, {"side": side})
            field = as_scalar(weight, "weight", self._lattice)
            return self._result.integral(field, None if side is None else Part(self._lattice, side))

    def flux(
        self,
        side: str,
        advective: bool = False,
        *,
        between: tuple[float, float] | None = None,
        where: ArrayFunction | None = None,
    ) -> float:
        """Return what leaves through a side: the integral of ``-k grad u . n``, n outwards.

        It is the conservative flux: those of the four sides add up to the integral of
        ``f - c u - b . grad u``. With ``advective``, the integral of ``u b . n`` is added.
        ``between`` or ``where`` select a part of the side, as in a condition. Parts that tile a
        side add up to its flux, wherever they end.
        """
        with parallel.collective(self._lattice.comm):
            checks.choice(side, "side", self._lattice.sides)
            whole = between is None and where is None
            asked = {"side": side, "advective": bool(advective), "between or where": whole}
            parallel.require_same(self._lattice.comm, asked)
            part = (
                None if whole else part_of(self._lattice, side, between, where, f"flux({side!r})")
            )
            return self._result.flux(side, advective, part)

    @property
    def flux_density(self) -> FluxDensity:
        """``-k grad u`` as vector data: for the advection of a problem, or in a UFL expression."""
        return FluxDensity(self._result)

    def to_function(
        self, V: fem.FunctionSpace | None = None, outside: str = "raise"
    ) -> fem.Function:
        """Interpolate into a DOLFINx function. All ranks of its mesh call this together.

        Args:
            V: A scalar space on any mesh inside the domain; by default ``space.function_space``.
            outside: What to do where the mesh leaves the domain, as in a call with points.
        """
        return self._result.to_function(V, checks.choice(outside, "outside", OUTSIDE))

    def to_pyvista(self, refine: int | None = None) -> pyvista.UnstructuredGrid:
        """Return a PyVista grid with the point array "u", whole on every rank.

        Each cell is divided into ``refine * degree`` parts per direction. By default it is divided
        until the grid shows the solution to 0.5 % of its range, or has two million points.
        """
        with parallel.collective(self._lattice.comm):
            return viewers.pyvista_grid(self._lattice, "u", self._result.function.on, refine)

    def export(self, path: PathLike, name: str = "u", refine: int | None = None) -> None:
        """Write the grid of :meth:`to_pyvista` for ParaView: VTX to ".bp", XDMF to ".xdmf"."""
        with parallel.collective(self._lattice.comm):
            viewers.export(path, self._lattice, name, self._result.function.on, refine)

    def save(self, path: PathLike, accuracy: float = 1e-6) -> None:
        """Write a file for :func:`load`, atomically and to exactly this path.

        All is stored exactly, except that a lifting's profile is sampled, to ``accuracy`` times
        its range. If it is too rough for that, a RuntimeWarning tells what was reached.
        """
        files.save(self._result, path, accuracy)

    @property
    def _lattice(self) -> Lattice:
        return self._result.lattice


def result_of(solution: BaseSolution) -> Result:
    """Return the engine of a solution."""
    return solution._result


def state_of(solution: object) -> State:
    """Return the engine of one of the states of a run, after checking that it is one."""
    if not (isinstance(solution, BaseSolution) and isinstance(solution._result, State)):
        raise TypeError(f"states must be solutions with a time, not {type(solution).__name__}")
    return solution._result


def describe(solution: BaseSolution, *facts: str) -> str:
    """Return the ``repr`` of a solution with some facts of its kind."""
    sampled = [f"lifting_error={solution.lifting_error:.1e}"] if solution.lifting_error else []
    return f"{type(solution).__name__}({', '.join([*facts, *sampled, repr(solution.space)])})"


@field_of.register(BaseSolution)
def _solution_field(solution: BaseSolution, name: str, lattice: Lattice) -> Field:
    return DiscreteField(solution._result.function, name, lattice)


class Reference(BaseSolution):
    """The solution in the full tensor-product space."""

    def __repr__(self) -> str:
        return describe(self, "{} x {} nodes".format(*self._lattice.shape))


class Solution(BaseSolution):
    """A reduced solution ``lifting + sum of u_l(x) phi_l(y)`` with its error bound."""

    @property
    def _expansion(self) -> Expansion:
        assert self._result.expansion is not None
        return self._result.expansion

    @property
    def num_modes(self) -> int:
        """The number of transverse modes (the paper's m)."""
        return self._expansion.modes

    @property
    def basis(self) -> Basis:
        """The transverse modes phi_l."""
        return Basis(self._lattice.y, self._expansion.basis)

    @property
    def coefficients(self) -> Array:
        """The nodal values of the axial functions u_l from left to right, shape (nodes, modes)."""
        return self._expansion.coefficients.copy()

    @property
    def error_bound(self) -> float:
        """A rigorous bound of the V-norm of the error against the reference; inf if none exists."""
        return float(self._expansion.bound)

    @property
    def route(self) -> str:
        """How it was found: in "modes", or by a solve on the whole "lattice", which was cheaper.

        Then it has as few modes as meet the tolerance if those are few, and otherwise all.
        """
        return self._expansion.route

    @property
    def training(self) -> Any:
        """The record of the training if the method has one, as :class:`RBHMR` does; else None."""
        return self._expansion.training

    def __repr__(self) -> str:
        modes = f"{self.num_modes} mode{'s' * (self.num_modes != 1)}"
        modes += " from the whole lattice" * (self.route == "lattice")
        return describe(self, modes, f"error_bound={self.error_bound:.3g}")


def solution_of(system: GalerkinSystem, expansion: Expansion) -> Solution:
    """Return the solution of an equation's system."""
    return Solution(reduced_result(system, expansion))


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution | Reference:
    """Return the solution that ``save`` wrote, on any number of ranks.

    It has no problem, so ``flux`` and :func:`estimate` are not available. Its attribute
    ``lifting_error`` tells how far its values are from those of the original.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is truncated, damaged, of another kind or of a newer version.
    """
    result = files.restore(path, comm)[0]
    return Reference(result) if result.expansion is None else Solution(result)
