"""UFL expressions, Constants and Functions as data."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra.planes import Factored
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support import checks
from ..support.types import Array, Order
from .fields import Constant, Field
from .function import FunctionCopy, FunctionField
from .program import Input, Program

# Lowering a long expression takes as long as a small solve, and every solve reads its data anew.
_cached_program = functools.lru_cache(maxsize=32)(Program)


def expression_fields(expression: Any, name: str, lattice: Lattice) -> Array:
    """Return a field for each component, with the present values of Constants and Functions."""
    if isinstance(expression, ufl.classes.Condition):
        raise TypeError(f"{name} is a UFL condition: put it into ufl.conditional")
    if expression.ufl_free_indices:
        raise ValueError(f"{name} has a wrong shape: the UFL expression has free indices")
    kinds = ufl.Constant, ufl.Coefficient
    terminals = [t for t in traverse_unique_terminals(expression) if isinstance(t, kinds)]
    values: dict[Any, Any] = {}
    for terminal in sorted(terminals, key=lambda t: t.count()):  # the same order on all ranks
        if isinstance(terminal, fem.Function):
            values[terminal] = FunctionCopy(terminal, name)
        elif isinstance(terminal, fem.Constant):
            values[terminal] = checks.finite_array(terminal.value, f"a Constant in {name}")
        else:
            raise TypeError(f"{name} holds a UFL symbol without a value: use those of dolfinx.fem")
    # UFL cannot differentiate beside a Constant of a 1D mesh, such as `space.axial.mesh`.
    numbers = {
        constant: ufl.as_tensor(value.tolist()) if value.ndim else ufl.as_ufl(float(value))
        for constant, value in values.items()
        if isinstance(constant, fem.Constant) and _is_on_a_line(constant)
    }
    expression = ufl.replace(expression, numbers) if numbers else expression
    fields = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(fields.shape):
        fields[index] = _field(expression[index] if index else expression, values, name, lattice)
    return fields


def _is_on_a_line(constant: Any) -> bool:
    return (
        ufl.domain.extract_domains(constant)[0].ufl_coordinate_element().reference_value_size == 1
    )


def _field(scalar: Any, values: dict[Any, Any], name: str, lattice: Lattice) -> Field:
    # The cache must not keep a mesh and its communicators alive.
    terminals = traverse_unique_terminals(scalar)
    holds_mesh = any(
        d.ufl_cargo() is not None for t in terminals for d in ufl.domain.extract_domains(t)
    )
    try:
        program = (Program if holds_mesh else _cached_program)(scalar)
    except TypeError as error:
        raise TypeError(f"{name} cannot be evaluated: {error}") from error
    field = Expression(program, values, name, lattice)
    return field if program.axes else Constant(float(field(*lattice.box[:, 0])), name, lattice)


class Expression(Field):
    """A program with the values of its Constants and Functions."""

    def __init__(
        self, program: Program, values: dict[Any, Any], name: str, lattice: Lattice
    ) -> None:
        super().__init__(name, lattice)
        self.program, self.values, self.continuous = program, values, not program.may_jump
        self.inputs = {item: self._reader(item) for item in program.inputs}

    def _reader(self, item: Input) -> Any:
        value = self.values[item.terminal]
        if isinstance(value, FunctionCopy):
            return FunctionField(value, item.component, self.name, self.lattice).derivative(
                item.order
            )
        return lambda x, y: value[item.component]

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.program(x, y, self.inputs)

    def factored(self, grid: Grid) -> float | Factored | None:
        lattice = grid.lattice
        if not self.program.rank or (lattice.map is not None and 1 in self.program.axes):
            return None
        x, y = lattice.x.origin + grid.x.offsets, lattice.y.origin + grid.y.offsets
        values = self.program.factors(x, y, self.inputs)
        finite = np.isfinite(values.left).all() and np.isfinite(values.right).all()
        return values if finite else None  # sampling then names the point

    def differentiate(self, order: Order, name: str) -> Field:
        scalar = self.program.expression
        for axis in [0] * order[0] + [1] * order[1]:
            scalar = ufl.grad(scalar)[axis]
        return _field(scalar, self.values, name, self.lattice)
