"""The flux density ``-k grad u`` of a solution, as vector data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import singledispatch
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.two_way import Factored, Values, expand, product, slabs, total
from ..data.fields import Field, place
from ..data.scatter import Locator, off_mesh_lines
from ..data.symbolic.computed import Computed, fields_of
from ..spaces.grid import GaussGrid, Grid
from ..support.errors import naming_exhaustion
from ..support.types import Array, ArrayLike, Order
from .discrete_function import DiscreteFunction
from .points import in_columns, precision_of
from .result import Result

_NAME = "the flux density"
_HIGHEST = 2  # derivative that a grid has of a discrete function


class FluxDensity(Computed):
    """``-k grad u``: a vector for UFL expressions of data, and a function of points.

    It jumps between cells. A DOLFINx form takes it after ``Function.interpolate``.
    """

    def __init__(self, result: Result) -> None:
        nodal = result.function.nodal
        numbers = (nodal.left, nodal.right) if isinstance(nodal, Factored) else (nodal.block,)
        super().__init__(
            flux_fields(result), numbers, result.flux_up_to if result.balances else None
        )

    def __call__(self, points: ArrayLike, outside: str = "raise") -> Array:
        """Return the values at points of shape (2 or 3, n), as shape (2, n).

        ``outside`` is as in a call of the solution. On a mesh line, k and the gradient are those
        of the same cell.
        """
        fields = fields_of(self)
        lattice = fields[0].lattice
        columns, precision = in_columns(points, outside, lattice), precision_of(points)
        flat = columns.reshape(len(columns), -1)[:2]
        values = np.full(flat.shape, np.nan)
        for part in slabs(slice(0, flat.shape[1]), 1):
            at = (
                np.array(lattice.nearest(*flat[:, part])) if outside == "nearest" else flat[:, part]
            )
            inside = lattice.locate(*at, precision=precision)[2]
            if outside == "raise" and not inside.all():
                where = place(~inside, *at)
                raise ValueError(f"points must lie in the domain, but one is outside, {where}")
            with naming_exhaustion():
                values[:, part][:, inside] = [field(*at[:, inside]) for field in fields]
        return values.reshape(len(fields), *columns.shape[1:])

    @property
    def _cpp_object(self) -> None:
        raise AttributeError(  # DOLFINx asks for this when it makes a form
            "a flux_density is no fem.Function: for a DOLFINx form, interpolate it into a DG space "
            "whose points are inside the cells, such as that of degree 0"
        )

    def __repr__(self) -> str:
        return f"FluxDensity({self})"


@singledispatch
def flux_fields(result: Result) -> Sequence[Field]:
    """Return the components of a result's flux density, on its lattice.

    An engine that has a law of its own registers here, most simply with :func:`conducted`.
    """
    if result.equation is None:
        raise ValueError(
            "flux_density needs the diffusion of a Problem, which this solution lacks: it is "
            "loaded from a file, or solves a LinearProblem. Its gradient(points) needs none"
        )
    return conducted(result.function, result.equation.diffusion.components)


def conducted(potential: DiscreteFunction, k: Mapping[tuple[Order, Order], Field]) -> list[Field]:
    """Return the components of ``-k grad potential``, for the entries of k that need not vanish."""
    locator = Locator(potential.lattice)
    return [
        _Conducted(potential, [(k[i, j], j) for i, j in k if i == direction], locator, _NAME)
        for direction in potential.lattice.directions
    ]


class _Conducted(Field):
    """The sum of the terms ``-coefficient * derivative of the potential``."""

    def __init__(
        self,
        potential: DiscreteFunction,
        terms: Sequence[tuple[Field, Order]],
        locator: Locator,
        name: str,
    ) -> None:
        super().__init__(name, potential.lattice)
        self.potential, self.locator = potential, locator
        self.terms = [(k, order) for k, order in terms if k.constant != 0]
        self._known: WeakKeyDictionary[Grid, Array] = WeakKeyDictionary()

    def _sum(self, grid: Grid, of_coefficients: Grid) -> Values:
        return total(
            product(-1.0, of_coefficients.sample(k), self.potential.on(grid, order))
            for k, order in self.terms
        )

    def evaluate(self, x: Array, y: Array) -> Array:
        points = self.locator(x, y)
        if points not in self._known:  # each entry of a tensor asks for the same
            self._known[points] = np.zeros(len(points.x)) + self._sum(points, points)
        return self._known[points].reshape(np.broadcast(x, y).shape)

    def on(self, grid: Grid) -> Array:
        x, y = off_mesh_lines(grid.lattice, grid.x, grid.y)
        inside = grid if x is grid.x and y is grid.y else Grid(grid.lattice, x, y)
        return expand(self._sum(grid, inside), grid.shape)

    def factored(self, grid: Grid) -> float | Factored | None:
        if not isinstance(grid, GaussGrid):
            return None
        values = self._sum(grid, grid)
        assert not isinstance(values, np.ndarray)
        return values

    def differentiate(self, order: Order, name: str) -> Field:
        if any(sum(own) + sum(order) > _HIGHEST for _, own in self.terms):
            raise ValueError(f"{_NAME} has first derivatives only")
        terms = [(k.derivative(order), own) for k, own in self.terms]
        terms += [(k, (own[0] + order[0], own[1] + order[1])) for k, own in self.terms]
        return _Conducted(self.potential, terms, self.locator, name)
