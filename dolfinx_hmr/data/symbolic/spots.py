"""Find the small regions that a program's formula marks out, however small they are.

The two sides of a comparison differ smoothly, even where the result jumps. So the region in which
it holds, or fails, is found by going downhill on that difference. A narrow Gaussian is found by
the argument of its exponential.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice

import numpy as np

from ...support.types import Array
from .program import Inputs, Program

_Steps = Callable[[int], Array]  # the values of a program's steps at some points
_Level = Callable[[_Steps], Array]  # negative in its region

_MOST_REGIONS = 64
_FRACTIONS = np.linspace(0, 1, 17)  # of a box, which then shrinks to an eighth
_ROUNDS = 8
_LARGE = 0.2  # the share of the first box from which a region is no spot

_SIGNS = {
    np.less: 1,
    np.less_equal: 1,
    np.greater: -1,
    np.greater_equal: -1,
    np.fmin: 1,
    np.fmax: 1,
}


def spots(program: Program, inputs: Inputs, box: Array) -> list[tuple[float, float]]:
    """Return a point in each small region within the box ``[[x0, x1], [y0, y1]]``."""
    levels = list(islice(_levels(program), _MOST_REGIONS))
    if not levels:
        return []
    with np.errstate(all="ignore"):
        # All searches start on the same points, and most end there.
        x, y = _lines(box)
        steps = cache(program.steps_at(x[:, None], y, inputs))
        first = _on_box(levels, steps)
        small = (first < 0).sum(axis=(1, 2)) <= _LARGE * first[0].size
        points = (
            _descend(partial(_in_box, program, inputs, levels[i]), box, first[i])
            for i in small.nonzero()[0]
        )
        return [point for point in points if point is not None]


def _lines(box: Array) -> Array:
    return box[:, :1] + _FRACTIONS * (box[:, 1:] - box[:, :1])


def _on_box(levels: list[_Level], steps: _Steps) -> Array:
    values = np.empty((len(levels), len(_FRACTIONS), len(_FRACTIONS)))
    for number, level in enumerate(levels):
        values[number] = level(steps)
    return np.fmin(values, np.inf)  # a place without a value is in no region


def _in_box(program: Program, inputs: Inputs, level: _Level, box: Array) -> Array:
    x, y = _lines(box)
    return _on_box([level], program.steps_at(x[:, None], y, inputs))[0]


def _levels(program: Program) -> Iterator[_Level]:
    for index, step in enumerate(program.steps):
        marker = step.operands[0] if step.action is np.where else index
        if not program.steps[marker].axes or program.steps[marker].reads_function:
            continue
        if step.action in (np.where, np.fmin, np.fmax):
            yield from _regions(program, marker, 1)
            yield from _regions(program, marker, -1)
        elif step.action is np.exp:
            yield partial(_level, program, index, 1)


def _regions(program: Program, index: int, sign: int) -> Iterator[_Level]:
    """Yield the parts of a union one by one, as each has a lowest point of its own."""
    action, operands = program.steps[index][:2]
    if action is (np.logical_or if sign > 0 else np.logical_and):
        for operand in operands:
            yield from _regions(program, operand, sign)
    else:
        yield partial(_level, program, index, sign)


def _level(program: Program, index: int, sign: int, steps: _Steps) -> Array:
    action, operands = program.steps[index][:2]
    if action in _SIGNS:
        first, second = operands[:: sign * _SIGNS[action]]
        return steps(first) - steps(second)
    if action is np.logical_not:
        return _level(program, operands[0], -sign, steps)
    if action in (np.logical_and, np.logical_or):
        join = np.maximum if (action is np.logical_and) == (sign > 0) else np.minimum
        return join(*(_level(program, operand, sign, steps) for operand in operands))
    return -steps(operands[0]) - 1 if action is np.exp else np.ones(())


def _descend(
    level: Callable[[Array], Array], box: Array, values: Array
) -> tuple[float, float] | None:
    """Return a point where a level is negative, if one is found, from its values in a first box."""
    for done in range(_ROUNDS):
        values = level(box) if done else values
        (x, y), least = _lines(box), values.min()
        i, j = (values == least).nonzero()  # on a plateau, the whole of it stays in the box
        if least < 0:
            return x[i[len(i) // 2]], y[j[len(j) // 2]]
        if least > values.max() - least:  # zero is out of reach
            return None
        ends = np.array([[i[0] - 1, i[-1] + 1], [j.min() - 1, j.max() + 1]])
        box = np.array([x.take(ends[0], mode="clip"), y.take(ends[1], mode="clip")])
    return None
