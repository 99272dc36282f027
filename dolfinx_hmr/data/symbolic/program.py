"""A scalar UFL expression as a program of NumPy calls.

Evaluating by broadcasting needs no mesh and no compiler, works at any point, and computes a
function of one coordinate once per line.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl
import ufl.classes as nodes

from ...support.types import Array, Order
from .lowering import NUMBERS, Component, lower, refusal
from .traversal import parts_of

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
    nodes.Imag: np.zeros_like,
}

_WORTH_SKIPPING = 4096
"""On fewer points, computing both branches of a conditional is faster than cutting them out."""

_NOWHERE = np.asarray(False)
_NO_AXES: frozenset[int] = frozenset()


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
    axes: frozenset[int] = _NO_AXES
    needs: tuple[int, ...] = ()
    reads_function: bool = False


_COORDINATES = [Instruction(name, axes=frozenset([axis])) for axis, name in enumerate("xy")]


class _Task(NamedTuple):
    """A step as it is carried out.

    Attributes:
        owner: The step that makes it needless, if that is known.
        function: What is applied to its operands; None if the step reads more than those.
        spent: The operands that take up room, and have no other use.
    """

    step: int
    owner: int
    function: Callable[..., Array] | None
    operands: tuple[int, ...]
    spent: list[int]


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
        self._plans: dict[int, tuple[_Known, list[_Task]]] = {}
        self._derivatives: dict[int, Program] = {}

    def derivative(self, order: Order) -> Program:
        """Return the program of a derivative."""
        if not any(order):
            return self
        axis = 0 if order[0] else 1
        if axis not in self._derivatives:
            varies = axis in self.axes and not self._is_flat
            self._derivatives[axis] = Program(self._gradient[axis] if varies else nodes.Zero())
        return self._derivatives[axis].derivative((order[0] - 1 + axis, order[1] - axis))

    @cached_property
    def _gradient(self) -> Array:
        return lower(ufl.grad(self.expression))

    @cached_property
    def _is_flat(self) -> bool:
        """Whether the point enters through conditions alone, so that there is no slope."""
        flat: list[bool] = []
        for action, operands, axes, *_ in self.steps:
            sloping = operands[1:] if action is np.where else operands
            flat.append(all(flat[operand] for operand in sloping) if operands else not axes)
        return flat[-1]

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

    def __call__(self, x: Array, y: Array, inputs: Inputs, given: _Known | None = None) -> Array:
        """Return the values at points that broadcast.

        ``given`` are the values of some inputs at all those points, by their steps.
        """
        x, y, known = np.asarray(x), np.asarray(y), dict(given or {})
        with np.errstate(all="ignore"):  # a conditional may evaluate the branch it does not take
            return self._evaluate(len(self.steps) - 1, x, y, inputs, known)

    def steps_at(self, x: Array, y: Array, inputs: Inputs) -> Callable[[int], Array]:
        """Return the values at some points as a function of the step. NumPy may warn in it."""
        return partial(self._evaluate, x=x, y=y, inputs=inputs, known={})

    def _evaluate(self, target: int, x: Array, y: Array, inputs: Inputs, known: _Known) -> Array:
        """Return the values of a step, and leave those that have several uses in ``known``."""
        numbers, tasks = self._plans.get(target) or self._plan(target)
        known.update(numbers)
        for index, owner, function, operands, spent in tasks:
            if owner in known or index in known:
                continue
            if function is None:
                known[index] = self._read(index, x, y, inputs, known)
                continue
            if len(operands) == 2:  # as for most steps; unpacking would cost as much as they do
                known[index] = function(known[operands[0]], known[operands[1]])
            else:
                known[index] = function(*map(known.__getitem__, operands))
            for operand in spent:
                del known[operand]
        return self._take(target, known)

    def _read(self, index: int, x: Array, y: Array, inputs: Inputs, known: _Known) -> Array:
        """Return the values of a step that may need the points."""
        action = self.steps[index].action
        if action is np.where:
            return self._choose(self.steps[index].operands, x, y, inputs, known)
        if isinstance(action, Input):
            return inputs[action](x, y)
        return x if action == "x" else y

    def _take(self, index: int, known: _Known) -> Array:
        return known[index] if index in self._shared else known.pop(index)

    def _plan(self, target: int) -> tuple[_Known, list[_Task]]:
        """Return the numbers and the other steps that lead to one, and keep them."""
        steps, owners, numbers = self.steps, {}, {}
        pending = [(target, target, False)]
        while pending:
            index, owner, entered = pending.pop()
            if isinstance(steps[index].action, float):
                numbers[index] = np.asarray(steps[index].action)
            elif index in owners:
                continue
            elif entered or not steps[index].needs:
                owners[index] = owner
            else:
                pending.append((index, owner, True))
                for need in reversed(steps[index].needs):
                    pending.append((need, need if need in self._shared else owner, False))
        self._plans[target] = numbers, [self._task(*pair) for pair in owners.items()]
        return self._plans[target]

    def _task(self, index: int, owner: int) -> _Task:
        action, operands = self.steps[index][:2]
        reads = not operands or (action is np.where and not _has_numbers(operands, self.steps))
        spent = [i for i in operands if i not in self._shared and self.steps[i].axes]
        return _Task(
            index, owner, None if reads else _SHORTCUTS.get(action, action), operands, spent
        )

    def _choose(
        self, operands: tuple[int, ...], x: Array, y: Array, inputs: Inputs, known: _Known
    ) -> Array:
        """Evaluate a conditional, and each branch only on the columns that take it.

        A branch that reads a Function sees exactly its own points, for the Function's mesh need
        not cover the others.
        """
        condition, branches = self._take(operands[0], known), operands[1:]
        if (count := np.count_nonzero(condition)) in (0, condition.size):
            return self._evaluate(branches[0 if count else 1], x, y, inputs, known)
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


def _both(first: Array, second: Array) -> Array:
    if first.shape == second.shape or (np.count_nonzero(first) and np.count_nonzero(second)):
        return first & second
    return _NOWHERE


def _plus(first: Array, second: Array) -> Array:
    if not (first.ndim or first):
        return second
    return first + second if second.ndim or second else first


def _either(condition: Array, if_true: Array, if_false: Array) -> Array:
    if condition is _NOWHERE or not (count := np.count_nonzero(condition)):
        return if_false
    return if_true if count == condition.size else np.where(condition, if_true, if_false)


_SHORTCUTS: dict[object, Callable[..., Array]] = {
    np.logical_and: _both,
    np.add: _plus,
    np.where: _either,
}
"""These form no 2D array where one operand already decides the result."""


def _steps(scalar: nodes.Expr) -> list[Instruction]:
    """Return a step for each distinct part of an expression, after those of its operands."""
    steps: list[Instruction] = []
    numbers: dict[int, int] = {}  # by the id of the part
    distinct: dict[tuple[object, ...], int] = {}
    depths: list[int] = []
    certain: list[int] = []  # a bit for each step that a step needs at every point
    for node in parts_of(scalar, _OPERATIONS):
        if action := _OPERATIONS.get(type(node)):
            leaf, operands = None, tuple([numbers[id(operand)] for operand in node.ufl_operands])
            number = distinct.setdefault((action, operands), len(steps))
        else:
            leaf, operands = _leaf(node), ()
            number = distinct.setdefault((type(leaf.action), leaf.action), len(steps))
        numbers[id(node)] = number
        if number < len(steps):
            continue
        axes, reads_function, depth, below = _NO_AXES, False, 0, 1 << number
        for operand in operands:
            axes |= steps[operand].axes
            reads_function |= steps[operand].reads_function
            depth = max(depth, depths[operand] + 1)
        needs = _before_branches(operands, steps, certain) if action is np.where else operands
        for need in needs:
            below |= certain[need]
        needs = tuple(sorted(needs, key=depths.__getitem__, reverse=True))
        steps.append(leaf or Instruction(action, operands, axes, needs, reads_function))
        depths.append(depth)
        certain.append(below)
    return steps


def _has_numbers(operands: tuple[int, ...], steps: list[Instruction]) -> bool:
    """Tell whether the branches of a conditional are numbers, which are not worth skipping."""
    return all(isinstance(steps[branch].action, float) for branch in operands[1:])


def _before_branches(
    operands: tuple[int, ...], steps: list[Instruction], certain: list[int]
) -> tuple[int, ...]:
    """Return the condition of a conditional, and what both of its branches need."""
    if _has_numbers(operands, steps):
        return operands
    needs, shared = [operands[0]], certain[operands[1]] & certain[operands[2]]
    while shared := shared & ~certain[needs[-1]]:
        needs.append(shared.bit_length() - 1)
    return tuple(needs)


def _leaf(node: nodes.Expr) -> Instruction:
    if isinstance(node, NUMBERS):
        return Instruction(np.float64(float(node)))
    index: Component = ()
    if isinstance(node, nodes.Indexed):
        node, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1].indices()))
    if isinstance(node, nodes.SpatialCoordinate):
        return _COORDINATES[index[0]]
    order = [0, 0]
    while isinstance(node, nodes.Grad):
        order[index[-1]] += 1
        node, index = node.ufl_operands[0], index[:-1]
    if isinstance(node, nodes.Coefficient):
        item = Input(node.count(), index, (order[0], order[1]))
        return Instruction(item, axes=frozenset([0, 1]), reads_function=True)
    if isinstance(node, nodes.Constant):
        return Instruction(Input(node.count(), index, (0, 0)))
    raise refusal(node)
