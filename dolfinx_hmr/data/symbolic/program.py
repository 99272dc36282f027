"""A scalar UFL expression as a program of NumPy calls.

Evaluating by broadcasting needs no mesh and no compiler, works at any point, and computes a
function of one coordinate once per line.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl
import ufl.classes as nodes
from ufl.corealg.traversal import cutoff_unique_post_traversal

from ...support.types import Array, Order
from .lowering import Component, lower, refusal

_OPERATIONS: dict[type, Callable[..., Array]] = {
    nodes.Sum: np.add,
    nodes.Product: np.multiply,
    nodes.Division: np.divide,
    nodes.Power: operator.pow,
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
    nodes.MinValue: np.fmin,  # as in C, these two pass over a NaN
    nodes.MaxValue: np.fmax,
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

_WORTH_SKIPPING = 4096
"""On fewer points, computing both branches of a conditional is faster than cutting them out."""


class Input(NamedTuple):
    """A component of a Constant, or of a derivative of a Function, known by its symbol's count."""

    number: int
    component: Component
    order: Order


Reader = Callable[[Array, Array], Array]
Inputs = Mapping[Input, Reader]
_Known = dict[int, Array]  # the values of steps


class Instruction(NamedTuple):
    """A step: a NumPy function of earlier steps, an input, a number, or "x" or "y".

    Attributes:
        axes: The coordinates that it depends on.
        needs: The steps to compute before it, the deepest first, so that few values wait. For a
            conditional these are the condition and what the branches have in common.
        reads_function: Whether it depends on a Function.
    """

    action: Any
    operands: tuple[int, ...] = ()
    axes: frozenset[int] = frozenset()
    needs: tuple[int, ...] = ()
    reads_function: bool = False


class Program:
    """The steps that evaluate a component of a lowered expression; the last one is the result."""

    def __init__(self, scalar: nodes.Expr) -> None:
        self.expression, self.steps = scalar, _steps(scalar)
        self.inputs = [step.action for step in self.steps if isinstance(step.action, Input)]
        self.axes = self.steps[-1].axes
        self.reads_y = any(
            step.action == "y" for step in self.steps if isinstance(step.action, str)
        )
        uses = Counter(operand for step in self.steps for operand in step.operands)
        self._shared = {index for index, count in uses.items() if count > 1}
        self._plans: dict[int, list[tuple[int, int]]] = {}
        self._derivatives: dict[int, Program] = {}

    def derivative(self, order: Order) -> Program:
        """Return the program of a derivative."""
        if not any(order):
            return self
        axis = 0 if order[0] else 1
        if axis not in self._derivatives:
            slope = ufl.grad(self.expression)[axis] if axis in self.axes else nodes.Zero()
            self._derivatives[axis] = Program(lower(slope)[()])
        return self._derivatives[axis].derivative((order[0] - 1 + axis, order[1] - axis))

    @cached_property
    def may_jump(self) -> bool:
        """Whether the expression has a part that can be discontinuous, as atan(1 / x) has."""

        def may_jump(step: Instruction) -> bool:
            if step.action is np.divide:
                return bool(self.steps[step.operands[1]].axes)
            if step.action is operator.pow:
                exponent = self.steps[step.operands[1]].action
                return not (isinstance(exponent, float) and exponent > 0)
            return isinstance(step.action, Input) or step.action in (np.where, np.arctan2, np.tan)

        return any(may_jump(step) for step in self.steps if step.axes)

    def __call__(
        self, x: Array, y: Array, inputs: Inputs, step: int = -1, given: _Known | None = None
    ) -> Array:
        """Return the values of the result, or of a step, at points that broadcast.

        ``given`` are the values of some inputs at all those points, by their steps.
        """
        x, y, known = np.asarray(x), np.asarray(y), dict(given or {})
        with np.errstate(all="ignore"):  # a conditional may evaluate the branch it does not take
            return self._evaluate(step % len(self.steps), x, y, inputs, known)

    def _evaluate(self, target: int, x: Array, y: Array, inputs: Inputs, known: _Known) -> Array:
        """Return the values of a step, and leave those that have several uses in ``known``."""
        for index, owner in self._plan(target):
            if owner in known or index in known:
                continue
            action, operands = self.steps[index][:2]
            if action is np.where:
                known[index] = self._choose(operands, x, y, inputs, known)
            elif operands:
                known[index] = _shortcut(action, [self._take(i, known) for i in operands])
            elif isinstance(action, Input):
                known[index] = inputs[action](x, y)
            else:
                known[index] = (x if action == "x" else y) if isinstance(action, str) else action
        return self._take(target, known)

    def _take(self, index: int, known: _Known) -> Array:
        return known[index] if index in self._shared else known.pop(index)

    def _plan(self, target: int) -> list[tuple[int, int]]:
        """Return the steps that lead to one, each with the step that makes it needless if known."""
        if target not in self._plans:
            plan: dict[int, int] = {}
            pending = [(target, target)]
            while pending:
                index, owner = pending[-1]
                missing = [need for need in reversed(self.steps[index].needs) if need not in plan]
                pending += [(need, need if need in self._shared else owner) for need in missing]
                if not missing:
                    plan.setdefault(*pending.pop())
            self._plans[target] = list(plan.items())
        return self._plans[target]

    def _choose(
        self, operands: tuple[int, ...], x: Array, y: Array, inputs: Inputs, known: _Known
    ) -> Array:
        """Evaluate a conditional, and each branch only on the columns that take it.

        A branch that reads a Function sees exactly its own points, for the Function's mesh need
        not cover the others.
        """
        condition, branches = self._take(operands[0], known), operands[1:]
        if (always := condition.all()) or not condition.any():
            return self._evaluate(branches[0 if always else 1], x, y, inputs, known)
        shape = np.broadcast(x, y).shape
        exactly = any(self.steps[b].reads_function and b not in known for b in branches)
        if not exactly and (condition.size < _WORTH_SKIPPING or condition.shape != shape):
            if_true, if_false = (self._evaluate(b, x, y, inputs, known) for b in branches)
            return np.where(condition, if_true, if_false)
        result, condition = np.empty(shape), np.broadcast_to(condition, shape)
        for branch, taken in zip(branches, (condition, ~condition), strict=True):
            part = taken if exactly else _columns(taken)
            within = {index: _cut(values, part, shape) for index, values in known.items()}
            points = _cut(x, part, shape), _cut(y, part, shape)
            values = self._evaluate(branch, *points, inputs, within)
            if isinstance(part, slice):
                np.copyto(result[..., part], values, where=taken[..., part])
            else:
                result[part] = values
        return result


def _columns(taken: Array) -> slice:
    columns = np.flatnonzero(taken.any(axis=tuple(range(taken.ndim - 1))))
    return slice(columns[0], columns[-1] + 1)


def _cut(values: Array, part: slice | Array, shape: tuple[int, ...]) -> Array:
    """Restrict values that broadcast to ``shape`` to some columns, or to the points of a mask."""
    if values.ndim == 0:
        return values
    if isinstance(part, slice):
        return values[..., part] if values.shape[-1] > 1 else values
    return np.broadcast_to(values, shape)[part]


def _shortcut(action: Callable[..., Array], values: list[Array]) -> Array:
    """Apply a function, but form no 2D array where one operand already decides the result."""
    if action is np.logical_and and not all(value.any() for value in values):
        return np.asarray(False)
    if action is np.add:
        for value, other in values, values[::-1]:
            if value.ndim == 0 and value == 0:
                return other
    return action(*values)


def _steps(scalar: nodes.Expr) -> list[Instruction]:
    """Return a step for each distinct part of an expression, after those of its operands."""
    steps: list[Instruction] = []
    numbers: dict[nodes.Expr, int] = {}
    depths: list[int] = []
    certain: list[int] = []  # a bit for each step that a step needs at every point
    is_leaf = [kind not in _OPERATIONS for kind in nodes.Expr._ufl_all_classes_]
    for node in cutoff_unique_post_traversal(scalar, is_leaf):
        if node in numbers:
            continue
        numbers[node], below = len(steps), 0
        if type(node) in _OPERATIONS:
            operands = tuple(numbers[operand] for operand in node.ufl_operands)
            needs = list(operands)
            if isinstance(node, nodes.Conditional):
                needs, shared = needs[:1], certain[needs[1]] & certain[needs[2]]
                while shared := shared & ~certain[needs[-1]]:
                    needs.append(shared.bit_length() - 1)
            for need in needs:
                below |= certain[need]
            step = Instruction(
                _OPERATIONS[type(node)],
                operands,
                frozenset().union(*(steps[operand].axes for operand in operands)),
                tuple(sorted(needs, key=depths.__getitem__, reverse=True)),
                any(steps[operand].reads_function for operand in operands),
            )
        else:
            step = _leaf(node)
        depths.append(1 + max((depths[operand] for operand in step.operands), default=0))
        certain.append(below | 1 << len(steps))
        steps.append(step)
    return steps


def _leaf(node: nodes.Expr) -> Instruction:
    index: Component = ()
    if isinstance(node, nodes.Indexed):
        node, index = node.ufl_operands[0], tuple(int(i) for i in node.ufl_operands[1])
    order = [0, 0]
    while isinstance(node, nodes.Grad):
        order[index[-1]] += 1
        node, index = node.ufl_operands[0], index[:-1]
    if isinstance(node, nodes.SpatialCoordinate):
        return Instruction("xy"[index[0]], axes=frozenset(index))
    if isinstance(node, nodes.Coefficient):
        item = Input(node.count(), index, (order[0], order[1]))
        return Instruction(item, axes=frozenset([0, 1]), reads_function=True)
    if isinstance(node, nodes.Constant):
        return Instruction(Input(node.count(), index, (0, 0)))
    if isinstance(node, nodes.RealValue | nodes.Zero):
        return Instruction(np.float64(float(node)))
    raise refusal(node)
