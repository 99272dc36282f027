"""UFL expressions as data, evaluated with NumPy.

UFL does the algebra and the differentiation. Evaluating the result by broadcasting needs no mesh
and no compiler, works at any point, and computes what depends on one coordinate only once per line.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra.planes import Factored
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support import checks
from ..support.types import Array, Order
from .fields import Constant, Field
from .function import FunctionCopy, FunctionField

_OPERATIONS: dict[type, Callable[..., Any]] = {
    nodes.Sum: np.add,
    nodes.Product: np.multiply,
    nodes.Division: np.divide,
    nodes.Power: lambda base, exponent: base**exponent,
    nodes.Abs: np.abs,
    nodes.Sqrt: np.sqrt,
    nodes.Exp: np.exp,
    nodes.Ln: np.log,
    nodes.Cos: np.cos,
    nodes.Sin: np.sin,
    nodes.Tan: np.tan,
    nodes.Cosh: np.cosh,
    nodes.Sinh: np.sinh,
    nodes.Tanh: np.tanh,
    nodes.Acos: np.arccos,
    nodes.Asin: np.arcsin,
    nodes.Atan: np.arctan,
    nodes.Atan2: np.arctan2,
    nodes.Erf: scipy.special.erf,
    nodes.BesselJ: scipy.special.jv,
    nodes.BesselY: scipy.special.yv,
    nodes.BesselI: scipy.special.iv,
    nodes.BesselK: scipy.special.kv,
    nodes.MinValue: np.minimum,
    nodes.MaxValue: np.maximum,
    nodes.Conditional: np.where,
    nodes.EQ: np.equal,
    nodes.NE: np.not_equal,
    nodes.LT: np.less,
    nodes.GT: np.greater,
    nodes.LE: np.less_equal,
    nodes.GE: np.greater_equal,
    nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or,
    nodes.NotCondition: np.logical_not,
    nodes.Conj: np.positive,
    nodes.Real: np.positive,
    nodes.Imag: np.zeros_like,
}


def expression_fields(expression: Any, name: str, lattice: Lattice) -> Array:
    """Return a field for each component, with the present values of Constants and Functions."""
    values: dict[Any, Any] = {}
    terminals = list(traverse_unique_terminals(expression))
    for terminal in sorted(
        (t for t in terminals if isinstance(t, fem.Function)), key=lambda f: f.count()
    ):
        values[terminal] = FunctionCopy(terminal, name)
    for terminal in terminals:
        if isinstance(terminal, fem.Constant):
            values[terminal] = checks.finite_array(terminal.value, f"a Constant in {name}")
    fields = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(fields.shape):
        fields[index] = _field(expression[index] if index else expression, values, name, lattice)
    return fields


def _field(scalar: Any, values: dict[Any, Any], name: str, lattice: Lattice) -> Field:
    if not isinstance(scalar, nodes.Condition) and scalar.ufl_free_indices:
        raise ValueError(f"{name} has a wrong shape: the UFL expression has free indices")
    field = Expression(
        expand_indices(apply_derivatives(apply_algebra_lowering(scalar))), values, name, lattice
    )
    if field.depends[field.root]:
        return field
    return Constant(float(field(*lattice.box[:, :1])[0]), name, lattice)


class Expression(Field):
    """A scalar UFL expression without indices, as a program of NumPy calls.

    Attributes:
        steps: For each node, in the order of evaluation, a function and the nodes it takes. The
            nodes 0 and 1 are the coordinates.
        depends: For each node, the coordinates that it depends on.
    """

    def __init__(self, scalar: Any, values: dict[Any, Any], name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.root, self.values = scalar, values
        self.steps: dict[Any, tuple[Callable[..., Any], tuple[Any, ...]]] = {}
        self.depends: dict[Any, frozenset[int]] = {0: frozenset([0]), 1: frozenset([1])}
        self._compile(scalar)
        self._programs: dict[Any, list[Any]] = {}
        self.continuous = not values and not any(
            isinstance(n, nodes.Conditional | nodes.Abs | nodes.Atan2) for n in self.steps
        )

    def _compile(self, node: Any) -> None:
        if node in self.steps:
            return
        if type(node) in _OPERATIONS or isinstance(node, nodes.Variable):
            operands = tuple(o for o in node.ufl_operands if not isinstance(o, nodes.Label))
            for operand in operands:
                self._compile(operand)
            self.steps[node] = _OPERATIONS.get(type(node), np.positive), operands
        else:
            self.steps[node] = self._leaf(node)
        self.depends[node] = frozenset().union(*(self.depends[o] for o in self.steps[node][1]))

    def _leaf(self, node: Any) -> tuple[Callable[..., Any], tuple[int, ...]]:
        index: tuple[int, ...] = ()
        if isinstance(node, nodes.Indexed):
            node, index = node.ufl_operands[0], tuple(int(i) for i in node.ufl_operands[1])
        order = [0, 0]
        while isinstance(node, nodes.Grad):
            order[index[-1]] += 1
            node, index = node.ufl_operands[0], index[:-1]
        if isinstance(node, nodes.SpatialCoordinate) and index[0] < 2:
            return np.asarray, index
        if isinstance(node, fem.Function):
            field = FunctionField(self.values[node], index, self.name, self.lattice)
            return field.derivative((order[0], order[1])), (0, 1)
        if isinstance(node, fem.Constant):
            value = self.values[node][index]
        elif isinstance(node, nodes.Identity):
            value = index[0] == index[1]
        elif isinstance(node, nodes.RealValue | nodes.Zero):
            value = 0.0 if isinstance(node, nodes.Zero) else float(node)
        else:
            raise TypeError(
                f"{self.name} may hold coordinates, real numbers, Constants and Functions, "
                f"but it holds {type(node).__name__}"
            )
        number = np.float64(value)
        return lambda: number, ()

    def _program(self, root: Any) -> list[Any]:
        """Return the steps for a node by number, each with the results that it uses last."""
        if root not in self._programs:
            needed = {root}
            for node in reversed(self.steps):
                if node in needed:
                    needed.update(self.steps[node][1])
            order = [node for node in self.steps if node in needed]
            slots = {node: i for i, node in enumerate([0, 1, *order])}
            uses = Counter(slots[o] for node in order for o in self.steps[node][1])
            program = self._programs[root] = []
            for node in order:
                function, operands = self.steps[node]
                inputs = [slots[operand] for operand in operands]
                uses.subtract(inputs)
                program.append((function, inputs, [i for i in inputs if not uses[i]]))
        return self._programs[root]

    def _run(self, root: Any, x: Array, y: Array) -> Array:
        results: list[Any] = [x, y]
        with np.errstate(all="ignore"):  # a conditional evaluates the branch it does not take
            for function, inputs, finished in self._program(root):
                results.append(function(*[results[i] for i in inputs]))
                for i in finished:
                    results[i] = None
        return results[-1]

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._run(self.root, x, y)

    def factored(self, grid: Grid) -> float | Factored | None:
        if grid.lattice.map is not None and 1 in self.depends[self.root]:
            return None
        if not self._separates(self.root):
            return None
        x = grid.lattice.x.origin + grid.x.offsets
        values = self._factor(self.root, x, grid.lattice.y.origin + grid.y.offsets)
        finite = np.isfinite(values.left).all() and np.isfinite(values.right).all()
        return values if finite else None  # sampling then names the point

    def _separates(self, root: Any) -> int:
        """Return the rank if a node is a short sum of products of 1D functions, else zero."""
        ranks: dict[Any, int] = {}
        for node, (_, operands) in self.steps.items():
            parts = [ranks.get(operand, 0) for operand in operands]
            if len(self.depends[node]) < 2:
                ranks[node] = 1
            elif isinstance(node, nodes.Sum | nodes.Product) and all(parts):
                ranks[node] = sum(parts) if isinstance(node, nodes.Sum) else parts[0] * parts[1]
            elif isinstance(node, nodes.Division) and len(self.depends[operands[1]]) < 2:
                ranks[node] = parts[0]
        return rank if (rank := ranks.get(root, 0)) <= 8 else 0

    def _factor(self, node: Any, x: Array, y: Array) -> Factored:
        if len(self.depends[node]) < 2:
            factors = [np.ones((len(x), 1)), np.ones((len(y), 1))]
            factors[max(self.depends[node], default=0)][:, 0] = self._run(node, x, y)
            return Factored(*factors)
        first, second = (self._factor(operand, x, y) for operand in self.steps[node][1])
        with np.errstate(all="ignore"):
            if isinstance(node, nodes.Division):
                return Factored(first.left / second.left, first.right / second.right)
            return first + second if isinstance(node, nodes.Sum) else first * second

    def differentiate(self, order: Order, name: str) -> Field:
        scalar = self.root
        for axis in [0] * order[0] + [1] * order[1]:
            scalar = ufl.grad(scalar)[axis]
        return _field(scalar, self.values, name, self.lattice)
