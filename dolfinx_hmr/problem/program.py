"""A scalar UFL expression as a program of NumPy calls.

UFL does the algebra and the differentiation. Evaluating the result by broadcasting needs no mesh
and no compiler, works at any point, and computes a function of one coordinate once per line.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl.classes as nodes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..algebra.planes import Factored
from ..support.types import Array, Order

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

_MAX_RANK = 8
_WORTH_SKIPPING = 4096  # points


class Input(NamedTuple):
    """A component of a Constant, or of a derivative of a Function."""

    terminal: Any
    component: tuple[int, ...]
    order: Order


Inputs = Mapping[Input, Callable[[Array, Array], Any]]


class _Step(NamedTuple):
    """A NumPy function of earlier steps, an input, a number, or "x" or "y".

    ``axes`` are the coordinates that it depends on. If it is a sum of products of functions of one
    coordinate, ``rank`` is their number, and otherwise zero.
    """

    action: Any
    operands: tuple[int, ...]
    axes: frozenset[int]
    rank: int


class _SaturateTanh(MultiFunction):
    """Limit the argument of tanh where it is 1 to all digits: UFL's derivative overflows there."""

    expr = MultiFunction.reuse_if_untouched

    def tanh(self, _: Any, argument: Any) -> Any:
        if not (isinstance(argument, nodes.MinValue) and argument.ufl_operands[1] == 25):
            argument = nodes.MinValue(
                nodes.MaxValue(argument, nodes.IntValue(-25)), nodes.IntValue(25)
            )
        return nodes.Tanh(argument)


class Program:
    """The steps that evaluate a scalar UFL expression; the last one is the result.

    Attributes:
        expression: The expression, without derivatives of compound terms and without indices.
    """

    def __init__(self, scalar: Any) -> None:
        lowered = map_expr_dag(_SaturateTanh(), apply_algebra_lowering(scalar))
        self.expression = expand_indices(apply_derivatives(lowered))
        self.steps: list[_Step] = []
        self._add(self.expression, {})
        self.inputs = [step.action for step in self.steps if isinstance(step.action, Input)]
        self.axes, self.rank = self.steps[-1].axes, self.steps[-1].rank
        self._uses = Counter(operand for step in self.steps for operand in step.operands)

    def _add(self, node: Any, known: dict[Any, int]) -> int:
        while isinstance(node, nodes.Variable):
            node = node.ufl_operands[0]
        if node not in known:
            if type(node) in _OPERATIONS:
                operands = tuple(self._add(operand, known) for operand in node.ufl_operands)
                step = self._operation(_OPERATIONS[type(node)], operands)
            else:
                step = _leaf(node)
            known[node] = len(self.steps)
            self.steps.append(step)
        return known[node]

    def _operation(self, action: Any, operands: tuple[int, ...]) -> _Step:
        parts = [self.steps[operand] for operand in operands]
        axes, rank = frozenset().union(*(part.axes for part in parts)), 0
        if len(axes) < 2:
            rank = 1
        elif action is np.add and parts[0].rank and parts[1].rank:
            rank = parts[0].rank + parts[1].rank
        elif action is np.multiply or (action is np.divide and len(parts[1].axes) < 2):
            rank = parts[0].rank * parts[1].rank
        return _Step(action, operands, axes, rank if rank <= _MAX_RANK else 0)

    @property
    def may_jump(self) -> bool:
        """Whether the expression has a part that can be discontinuous."""
        jumping = (np.where, np.abs, np.arctan2)
        return any(
            s.axes and (isinstance(s.action, Input) or s.action in jumping) for s in self.steps
        )

    def __call__(self, x: Array, y: Array, inputs: Inputs, step: int = -1) -> Any:
        """Return the values of the result, or of a step, at points that broadcast."""
        with np.errstate(all="ignore"):  # a conditional may evaluate the branch it does not take
            return self._evaluate(step % len(self.steps), np.asarray(x), np.asarray(y), inputs, {})

    def _evaluate(
        self, step: int, x: Array, y: Array, inputs: Inputs, known: dict[int, Any]
    ) -> Any:
        if step in known:
            return known[step]
        action, operands, _, _ = self.steps[step]
        if action is np.where:
            result = self._choose(operands, x, y, inputs, known)
        elif operands:
            values = [self._evaluate(operand, x, y, inputs, known) for operand in operands]
            result = _shortcut(action, values)
        elif isinstance(action, Input):
            result = inputs[action](x, y)
        else:
            result = (x if action == "x" else y) if isinstance(action, str) else action
        if self._uses[step] > 1:
            known[step] = result
        return result

    def _choose(
        self, operands: tuple[int, ...], x: Array, y: Array, inputs: Inputs, known: dict[int, Any]
    ) -> Any:
        """Evaluate a conditional, and each branch only on the columns that take it."""
        condition = self._evaluate(operands[0], x, y, inputs, known)
        if condition.all() or not condition.any():
            return self._evaluate(operands[1 if condition.all() else 2], x, y, inputs, known)
        if condition.size < _WORTH_SKIPPING or condition.shape != np.broadcast_shapes(
            x.shape, y.shape
        ):
            return np.where(
                condition, *(self._evaluate(o, x, y, inputs, known) for o in operands[1:])
            )
        result, rows = np.empty(condition.shape), tuple(range(condition.ndim - 1))
        for branch, taken in (operands[2], ~condition), (operands[1], condition):
            columns = np.flatnonzero(taken.any(axis=rows))
            part = np.s_[..., columns[0] : columns[-1] + 1]
            u, v = (at[part] if at.shape[-1:] == condition.shape[-1:] else at for at in (x, y))
            np.copyto(result[part], self._evaluate(branch, u, v, inputs, {}), where=taken[part])
        return result

    def factors(self, x: Array, y: Array, inputs: Inputs, step: int = -1) -> Factored:
        """Return a step with a :attr:`rank` on the grid of two flat arrays."""
        action, operands, axes, _ = self.steps[step]
        if len(axes) < 2:
            factors = [np.ones((len(x), 1)), np.ones((len(y), 1))]
            factors[max(axes, default=0)][:, 0] = self(x, y, inputs, step)
            return Factored(*factors)
        first, second = (self.factors(x, y, inputs, operand) for operand in operands)
        with np.errstate(all="ignore"):
            if action is np.divide:
                return Factored(first.left / second.left, first.right / second.right)
            return first + second if action is np.add else first * second


def _shortcut(action: Any, values: list[Any]) -> Any:
    """Apply a function, but form no 2D array where one operand already decides the result."""
    if action is np.logical_and and not all(value.any() for value in values):
        return np.False_
    if action is np.add:
        for value, other in values, values[::-1]:
            if np.ndim(value) == 0 and value == 0:
                return other
    return action(*values)


def _leaf(node: Any) -> _Step:
    index: tuple[int, ...] = ()
    if isinstance(node, nodes.Indexed):
        node, index = node.ufl_operands[0], tuple(int(i) for i in node.ufl_operands[1])
    order = [0, 0]
    while isinstance(node, nodes.Grad):
        order[index[-1]] += 1
        node, index = node.ufl_operands[0], index[:-1]
    if isinstance(node, nodes.SpatialCoordinate) and index[0] < 2:
        return _Step("xy"[index[0]], (), frozenset(index), 1)
    if isinstance(node, nodes.Coefficient):
        return _Step(Input(node, index, (order[0], order[1])), (), frozenset([0, 1]), 0)
    if isinstance(node, nodes.Constant):
        return _Step(Input(node, index, (0, 0)), (), frozenset(), 1)
    if isinstance(node, nodes.Identity):
        return _Step(np.float64(index[0] == index[1]), (), frozenset(), 1)
    if isinstance(node, nodes.RealValue | nodes.Zero):
        return _Step(np.float64(float(node)), (), frozenset(), 1)
    raise TypeError(
        f"a UFL expression may hold coordinates, real numbers, Constants and Functions, "
        f"but this one holds {type(node).__name__}"
    )
