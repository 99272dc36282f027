"""UFL expressions, Constants and Functions as data."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ...algebra.two_way import Factored, in_factors
from ...spaces.grid import Grid
from ...spaces.lattice import Lattice
from ...support import checks
from ...support.types import Array, Order
from ..fields import Constant, Field, checked
from . import lowering
from .computed import Borrowed, Computed, fields_of
from .factoring import factorise, separable_steps
from .function import FunctionCopy
from .program import Input, Program, Reader
from .traversal import terminals_of

_Value = FunctionCopy | list[Borrowed] | Array
_Values = dict[int, _Value]  # by the count of the symbol

_CACHED_EXPRESSIONS = 32
_FEW_LINES = 16


def expression_fields(expression: Expr, name: str, lattice: Lattice) -> Array:
    """Return a field for each component, with the present values of Constants and Functions."""
    if isinstance(expression, ufl.classes.Condition):
        raise TypeError(f"{name} is a UFL condition: put it into ufl.conditional")
    if expression.ufl_free_indices:
        raise ValueError(f"{name} has a wrong shape: the UFL expression has free indices")
    terminals = terminals_of(expression)
    given = [t for t in terminals if isinstance(t, ufl.Constant | ufl.Coefficient)]
    given.sort(key=lambda t: (isinstance(t, ufl.Constant), t.count()))  # the same on all ranks
    values = {number: _value(terminal, name, lattice) for number, terminal in enumerate(given)}
    with _naming(name):
        symbols = {terminal: _symbol(terminal, number) for number, terminal in enumerate(given)}
        for terminal in terminals:
            if isinstance(terminal, ufl.classes.GeometricQuantity | ufl.Argument):
                symbols |= _coordinate(terminal, lattice)
        programs = _programs(ufl.replace(expression, symbols) if symbols else expression)
    fields = np.empty(expression.ufl_shape, dtype=object)
    distinct = {
        each: _field(each, values, name, lattice) for each in dict.fromkeys(programs.values())
    }
    for index, program in programs.items():
        fields[index] = distinct[program]
    return fields


def _value(terminal: Expr, name: str, lattice: Lattice) -> _Value:
    if isinstance(terminal, Computed):
        return [Borrowed(field, name, lattice) for field in fields_of(terminal)]
    if isinstance(terminal, fem.Function):
        return FunctionCopy(terminal, name, lattice)
    if not isinstance(terminal, fem.Constant):
        raise TypeError(f"{name} holds a UFL symbol without a value: use those of dolfinx.fem")
    value = checks.real_array(terminal.value, f"a Constant in {name}").copy()
    if np.isnan(value).any():  # infinity is of use in a condition, or as a cap
        raise ValueError(f"a Constant in {name} must be finite, but is nan")
    return value


def _symbol(terminal: Expr, number: int) -> Expr:
    """Return what stands for a Constant or Function: it holds neither a value nor a mesh."""
    (dimension,) = terminal.ufl_domains()[0].ufl_coordinate_element().reference_value_shape
    if isinstance(terminal, ufl.Constant):
        return lowering.constant(number, terminal.ufl_shape, dimension)
    return lowering.function(number, terminal.ufl_shape, dimension, terminal.is_cellwise_constant())


def _coordinate(terminal: Expr, lattice: Lattice) -> dict[Expr, Expr]:
    """Return the replacement for the coordinate of a DOLFINx mesh, and refuse other geometry."""
    if not isinstance(terminal, ufl.SpatialCoordinate):
        raise lowering.refusal(terminal)
    (domain,) = terminal.ufl_domains()
    if domain.ufl_cargo() is None:
        return {}
    if terminal.ufl_shape == (1,) and domain is lattice.y.function_space.ufl_domain():
        raise TypeError("it holds the coordinate of the reference fibre: use space.coordinate")
    return {terminal: lowering.coordinate(*terminal.ufl_shape)}


@functools.lru_cache(maxsize=_CACHED_EXPRESSIONS)
def _programs(expression: Expr) -> dict[lowering.Component, Program]:
    """Lowering can take as long as a small solve, and every solve reads its data anew.

    Equal components, as a symmetric tensor has, share a program.
    """
    program = functools.cache(Program)
    return {index: program(scalar) for index, scalar in np.ndenumerate(lowering.lower(expression))}


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Add the name of the datum to what UFL, or the lowering, finds wrong with it."""
    try:
        yield
    except (TypeError, ValueError, ArithmeticError, NotImplementedError, RecursionError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} cannot be evaluated: {error}") from error


def _field(program: Program, values: _Values, name: str, lattice: Lattice) -> Field:
    field = Expression(program, values, name, lattice)
    return field if program.axes else Constant(float(field(*lattice.box[:, 0])), name, lattice)


class Expression(Field):
    """A program with the values of its Constants and Functions."""

    def __init__(self, program: Program, values: _Values, name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.program, self.values, self.continuous = program, values, not program.may_jump
        self.inputs = {item: self._reader(item) for item in program.inputs}
        if not program.steps[-1].reads_function:
            self.origin = [program, *values.values()]
        self._borrowed = {
            index: reader
            for index, step in enumerate(program.steps)
            if isinstance(reader := self.inputs.get(step.action), Borrowed)
        }
        self._separable = separable_steps(program, self._borrowed)

    def _reader(self, item: Input) -> Reader:
        value = self.values[item.number]
        if isinstance(value, FunctionCopy):
            return functools.partial(value.sample, item.component, item.order)
        if isinstance(value, list):
            return value[item.component[0]].derivative(item.order)
        return lambda x, y: value[item.component]

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.program(x, y, self.inputs)

    def on(self, grid: Grid) -> Array:
        if not self._borrowed:
            x, y = grid.points
            if 1 < grid.shape[1] < _FEW_LINES:  # NumPy is slow along a short last axis
                return checked(np.transpose(self.evaluate(x.T, y.T)), x, y, self.name)
            return self(x, y)
        given = {i: field.on(grid) for i, field in self._borrowed.items() if field.is_at_home(grid)}
        values = self.program(*grid.points, self.inputs, given=given)
        return checked(values, *grid.points, self.name)

    def factored(self, grid: Grid) -> float | Factored | None:
        lattice, given = grid.lattice, {}
        if not self._separable or (lattice.map is not None and self.program.reads_y):
            return None
        for index, field in self._borrowed.items():
            if (values := field.factored(grid)) is None:
                return None
            given[index] = in_factors(values, grid.shape)
        x, y = lattice.x.origin + grid.x.offsets, lattice.y.origin + grid.y.offsets
        return factorise(self.program, self._separable, x, y, self.inputs, given)

    def differentiate(self, order: Order, name: str) -> Field:
        with _naming(name):
            program = self.program.derivative(order)
        return _field(program, self.values, name, self.lattice)
