"""Fields that were computed on some lattice, as a symbol for UFL expressions on any other."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import basix.ufl
import numpy as np
import ufl

from ...algebra.two_way import Factored
from ...spaces.grid import GaussGrid, Grid
from ...spaces.lattice import Lattice
from ...spaces.tensor_space import space_on
from ...support.types import Array, Order
from ..fields import ComputedFlow, Field, SideFlux, place
from .traversal import terminals_of


class Computed(ufl.Coefficient):
    """A vector in UFL whose components are fields. It has no mesh, and never changes.

    Args:
        fields: The components, on one lattice.
        numbers: Arrays that differ wherever the fields do, for a comparison among ranks.
        flux_up_to: Its conservative fluxes, if it has any.
    """

    def __init__(
        self, fields: Sequence[Field], numbers: Sequence[Array], flux_up_to: SideFlux | None
    ) -> None:
        (domain,) = space_on(fields[0].lattice).coordinate.ufl_domains()
        element = basix.ufl.element("DG", "quadrilateral", 1, shape=(len(fields),))
        super().__init__(ufl.FunctionSpace(domain, element))
        self._fields, self._numbers = tuple(fields), tuple(numbers)
        self._flux_up_to = flux_up_to


def fields_of(symbol: Computed) -> tuple[Field, ...]:
    """Return the components of a symbol, on their own lattice."""
    return symbol._fields


def numbers_of(symbol: Computed) -> tuple[Array, ...]:
    """Return the arrays by which a symbol is compared among ranks."""
    return symbol._numbers


def flow_in(data: Iterable[object], name: str, lattice: Lattice) -> ComputedFlow | None:
    """Return the only flow in some data, if a lattice has its sides and its ranks."""
    expressions = (datum for datum in data if isinstance(datum, ufl.core.expr.Expr))
    terminals = (each for datum in expressions for each in terminals_of(datum))
    if len(symbols := {each for each in terminals if isinstance(each, Computed)}) != 1:
        return None
    symbol = symbols.pop()
    own = symbol._fields[0].lattice
    if symbol._flux_up_to is None or own.comm != lattice.comm or not own.matches(lattice):
        return None
    return ComputedFlow([Borrowed(f, name, lattice) for f in symbol._fields], symbol._flux_up_to)


class Borrowed(Field):
    """A field as data on any lattice in its domain.

    On the grids of its own space it is sampled as itself, so all that borrow it share the work.
    """

    def __init__(self, field: Field, name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.field = field

    def is_at_home(self, grid: Grid) -> bool:
        """Tell whether a grid's points are known by their cells in the field's own space."""
        return grid.lattice.matches(self.field.lattice)

    @cached_property
    def _covers(self) -> bool:
        return self.field.lattice.covers(self.lattice)

    def evaluate(self, x: Array, y: Array) -> Array:
        if not self._covers:
            points = np.reshape(np.broadcast_arrays(x, y), (2, -1))
            if not (inside := self.field.lattice.locate(*points)[2]).all():
                raise ValueError(
                    f"{self.field.name} in {self.name} does not cover the domain: it has no "
                    f"value {place(~inside, *points)}"
                )
        return self.field.evaluate(x, y)

    def on(self, grid: Grid) -> Array:
        return grid.array(self.field) if self.is_at_home(grid) else super().on(grid)

    def factored(self, grid: Grid) -> float | Factored | None:
        if not (isinstance(grid, GaussGrid) and self.is_at_home(grid)):
            return None
        return self.field.factored(grid)

    def differentiate(self, order: Order, name: str) -> Field:
        return Borrowed(self.field.derivative(order), name, self.lattice)
