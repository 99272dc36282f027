"""A function ``lifting + finite element function``, as all solutions are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..algebra.two_way import Factored, TwoWay, Values, expand, slabs, total
from ..data.fields import Field, FieldWithGradient, place
from ..problem.equation import Equation
from ..spaces.factor import Rule
from ..spaces.grid import GaussGrid, Grid
from ..spaces.lattice import Lattice
from ..spaces.tips import tamed
from ..support.types import DX, DY, VALUE, Array, Order
from .norms import l2_square

OUTSIDE = ("raise", "nan", "nearest")
"""What a point outside the domain can give."""


@dataclass(frozen=True, eq=False)
class DiscreteFunction:
    """The function ``profile + offset + sum of nodal values times basis functions``.

    Every rank holds all of it, so that evaluation needs no communication.
    """

    lattice: Lattice
    nodal: TwoWay
    profile: Field | None = None
    offset: float = 0.0

    def on(self, grid: Grid, order: Order = VALUE) -> Values:
        """Return a physical derivative on a grid of its own lattice."""
        smooth = grid.sample(self.profile.derivative(order)) if self.profile else 0.0
        values = grid.derivative(self.nodal, order)
        if order in (DX, DY) and isinstance(values, np.ndarray):
            values = tamed(self.lattice, *grid.rules, values, partial(self._slope, order))
        return total([values, smooth, self.offset * (order == VALUE)])

    def at(
        self,
        points: Array,
        order: Order = VALUE,
        outside: str = "raise",
        precision: float = 0.0,
        name: str = "points",
    ) -> Array:
        """Return the value or a first derivative at points of shape (coordinates, n).

        ``outside`` is one of :data:`OUTSIDE`, and ``precision`` the relative round-off of the
        points. One between a curved side and the mesh has the value of the mesh's side at its x.
        """
        lattice, result = self.lattice, np.full(points.shape[1], np.nan)
        width = self.nodal.rank if isinstance(self.nodal, Factored) else 1
        for part in slabs(slice(0, len(result)), max(width, 8), 1 << 19):
            at = lattice.nearest(*points[:, part]) if outside == "nearest" else points[:, part]
            along, across, inside = lattice.locate(*at, precision=precision)
            if not inside.all():
                if outside == "raise":
                    where = place(~inside, *at)
                    raise ValueError(f"{name} must lie in the domain, but one is outside, {where}")
                if not inside.any():
                    continue
                along, across = along[inside], across[inside]
            values = self._finite_element(along, across, order)
            if self.profile is not None:
                values += self.profile.derivative(order)(*lattice.nearest(*(c[inside] for c in at)))
            result[part][inside] = values + self.offset * (order == VALUE)
        return result

    def moment(self, power: int) -> float:
        """Return the integral of the function (1) or of its square (2), on all ranks together."""
        if power == 2:
            return l2_square(self.lattice, self.on)
        return GaussGrid(self.lattice).integrate(self.on)

    def _finite_element(self, x: Rule, t: Rule, order: Order) -> Array:
        if self.lattice.map is None or order == VALUE:
            return self._reference(x, t, order)
        return tamed(self.lattice, x, t, self._slope(order, x, t), partial(self._slope, order))

    def _slope(self, order: Order, x: Rule, t: Rule) -> Array:
        assert self.lattice.map is not None
        dt_dx, dt_dy = self.lattice.map.gradient_of_inverse(x, t)
        across = self._reference(x, t, DY)
        return across * dt_dy if order == DY else self._reference(x, t, DX) + across * dt_dx

    def _reference(self, x: Rule, t: Rule, order: Order) -> Array:
        if isinstance(self.nodal, Factored):
            left = x.values(order[0]) @ self.nodal.left
            return Factored(left, t.values(order[1]) @ self.nodal.right).at()
        cells = self.nodal.block[x.nodes[:, :, None], t.nodes[:, None]]
        return np.einsum("pa,pab,pb->p", x.table(order[0]), cells, t.table(order[1]))


def with_lifting(equation: Equation, nodal: TwoWay) -> DiscreteFunction:
    """Return the solution whose part p has these nodal values."""
    lifting = equation.lifting
    return DiscreteFunction(
        equation.lattice, nodal + lifting.blend, lifting.profile, lifting.offset
    )


class DiscreteField(FieldWithGradient):
    """A discrete function, or a first derivative of it, as data on any lattice in its domain."""

    def __init__(self, function: DiscreteFunction, name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.function, self.continuous = function, True

    def evaluate(self, x: Array, y: Array) -> Array:
        points = np.array(np.broadcast_arrays(x, y))
        outside, name = "nearest" if self._covers else "raise", f"the points for {self.name}"
        values = self.function.at(points.reshape(2, -1), self.order, outside, name=name)
        return values.reshape(points.shape[1:])

    @cached_property
    def _covers(self) -> bool:
        return self.function.lattice.covers(self.lattice)

    def _shares_fibres(self, grid: Grid) -> bool:
        return grid.lattice.matches(self.function.lattice)

    def factored(self, grid: Grid) -> Factored | float | None:
        if not isinstance(grid, GaussGrid) or not self._shares_fibres(grid):
            return None
        values = self.function.on(grid, self.order)
        assert not isinstance(values, np.ndarray)
        return values

    def on(self, grid: Grid) -> Array:
        if not self._shares_fibres(grid):
            return super().on(grid)
        return expand(self.function.on(grid, self.order), grid.shape)
