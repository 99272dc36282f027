"""Data with a structure that the solver can use: sums of products, and layers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra.two_way import Factored
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support import checks
from ..support.kept import KeptOfCoordinate
from ..support.snapshot import Snapshot
from ..support.types import Array, ArrayFunction, Data, Order
from .fields import Constant, Field, field_of
from .quotients import ordinary_derivative
from .time_dependent import Container, TimeDependent

_Factor = Callable[[Array], Array]

_VARY_IN_SPACE = ufl.classes.GeometricQuantity, ufl.Coefficient


@dataclass(frozen=True, eq=False)
class Separable(Container):
    """The sum of the products ``fx(x) * fy(y)``. On a rectangle it is never sampled in 2D.

    Args:
        terms: Pairs ``(fx, fy)``, each a function of one coordinate array, a number, or a
            ``fem.Constant`` or an expression of such. In a run it may be :class:`TimeDependent`.
    """

    terms: Sequence[tuple[Data, Data]]

    def __post_init__(self) -> None:
        try:
            terms = tuple((fx, fy) for fx, fy in self.terms)
        except (TypeError, ValueError):
            raise TypeError("the terms of a Separable must be a list of pairs (fx, fy)") from None
        for factor in (factor for term in terms for factor in term):
            if not callable(factor) and not isinstance(factor, numbers.Real | TimeDependent):
                raise TypeError(
                    f"a factor of a Separable must be a function or a number, not {factor!r}"
                )
        object.__setattr__(self, "terms", terms)

    def __call__(self, x: Array) -> Array:
        """Return the values at the points ``x[0], x[1]``, as ``Function.interpolate`` wants."""
        name = "the Separable"
        products = (
            checks.call_1d(fx, x[0], name) * checks.call_1d(fy, x[1], name, "y")
            for fx, fy in _functions(self, name)
        )
        return sum(products, np.zeros(np.shape(x[0])))


@field_of.register(Separable)
def _separable_field(data: Separable, name: str, lattice: Lattice) -> Field:
    """Return the field with the factors as they are now."""
    functions = _functions(data, name)
    terms = [
        [KeptOfCoordinate(fx, name, "x", copies[0]), KeptOfCoordinate(fy, name, "y", copies[1])]
        for (fx, fy), copies in zip(functions, Snapshot(functions).function, strict=True)
    ]
    return SeparableField(terms, name, lattice)


def _functions(data: Separable, name: str) -> list[tuple[ArrayFunction, ArrayFunction]]:
    return [(_as_function(fx, name), _as_function(fy, name)) for fx, fy in data.terms]


def _as_function(factor: Data, name: str) -> ArrayFunction:
    if isinstance(factor, TimeDependent):
        raise TypeError(f"{name} has a TimeDependent factor, but there is no time here")
    if isinstance(factor, ufl.core.expr.Expr):
        terminals = traverse_unique_terminals(factor)
        if factor.ufl_shape or any(isinstance(t, _VARY_IN_SPACE) for t in terminals):
            raise TypeError(
                f"a UFL factor of {name} must be a scalar that is constant in space: give the "
                f"whole product in UFL, or the factor as a function of an array"
            )
        factor = float(factor)
    return factor if callable(factor) else lambda _: factor


class SeparableField(Field):
    """A sum of products of checked functions of x and of y."""

    def __init__(self, terms: Sequence[Sequence[_Factor]], name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.terms = terms

    def evaluate(self, x: Array, y: Array) -> Array:
        return sum((fx(x) * fy(y) for fx, fy in self.terms), np.zeros(()))

    def factored(self, grid: Grid) -> float | Factored | None:
        if not self.terms:
            return 0.0
        if grid.lattice.map is not None:
            return None
        left, right = (
            np.column_stack([term[axis](at.ravel()) for term in self.terms])
            for axis, at in enumerate(grid.points)
        )
        return Factored(left, right).pruned()

    def differentiate(self, order: Order, name: str) -> Field:
        def part(function: _Factor, axis: int, errors: bool) -> _Factor:
            if not order[axis]:
                return (lambda at: np.abs(function(at))) if errors else function
            return lambda at: ordinary_derivative(function, at, order[axis], lattice, axis)[errors]

        lattice, terms = self.lattice, self.terms
        field, errors = (
            SeparableField([(part(fx, 0, e), part(fy, 1, e)) for fx, fy in terms], name, lattice)
            for e in (False, True)
        )
        field.uncertainty = errors
        return field


@dataclass(frozen=True, eq=False)
class Layered:
    """One datum for each layer between the interfaces of the space, from the bottom up.

    Args:
        values: Data of any kind. Each is evaluated in its own layer only.
    """

    values: Sequence[Data]

    def __post_init__(self) -> None:
        if not isinstance(self.values, Iterable):
            raise TypeError("Layered takes a list with one datum for each layer")
        object.__setattr__(self, "values", tuple(frozen(value) for value in self.values))


class LayeredField(Field):
    """One field for each layer of the fibre map."""

    def __init__(self, parts: Sequence[Field], name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.parts = parts
        if len({part.constant for part in parts}) == 1:
            self.constant = parts[0].constant

    def evaluate(self, x: Array, y: Array) -> Array:
        layer, x, y = np.broadcast_arrays(self.lattice.materials_at(x, y), x, y)
        values = np.empty(layer.shape)
        for i, part in enumerate(self.parts):
            values[layer == i] = part(x[layer == i], y[layer == i])
        return values

    def factored(self, grid: Grid) -> float | Factored | None:
        if self.constant is not None or grid.lattice.map is None:
            return self.parts[0].factored(grid)
        constants = [part.constant for part in self.parts]
        if None in constants:
            return None
        fibres = grid.lattice.map
        inside = np.eye(len(constants))[fibres.layer_of(grid.y)]
        return Factored(np.array(constants)[fibres.materials(grid.x)], inside).pruned()

    def differentiate(self, order: Order, name: str) -> Field:
        parts = [part.derivative(order) for part in self.parts]
        field, zero = LayeredField(parts, name, self.lattice), Constant(0.0, name, self.lattice)
        if any(part.uncertainty for part in parts):
            errors = [part.uncertainty or zero for part in parts]
            field.uncertainty = LayeredField(errors, name, self.lattice)
        return field


def frozen(data: Data) -> Data:
    """Return data with its lists and arrays replaced by copies that cannot be changed."""
    if isinstance(data, list | tuple):
        return tuple(frozen(item) for item in data)
    if isinstance(data, np.ndarray):
        data = data.copy()
        data.flags.writeable = False
    return data
