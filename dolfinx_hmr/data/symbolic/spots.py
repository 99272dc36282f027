"""Find the small regions that a program's formula marks out, however small they are.

The two sides of a comparison differ smoothly, even where the result jumps. So the region in which
it holds, or fails, is found by going downhill on that difference. A narrow Gaussian is found by
the argument of its exponential.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from ...support.types import Array
from .program import Inputs, Program

_Level = Callable[[Array, Array], Array]  # negative in its region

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
    levels = islice(_levels(program, inputs), _MOST_REGIONS)
    with np.errstate(all="ignore"):
        return [point for level in levels if (point := _descend(level, box)) is not None]


def _levels(program: Program, inputs: Inputs) -> Iterator[_Level]:
    def level(index: int, sign: int, x: Array, y: Array) -> Array:
        action, operands = program.steps[index][:2]
        if action is np.logical_not:
            return level(operands[0], -sign, x, y)
        if action in (np.logical_and, np.logical_or):
            join = np.maximum if (action is np.logical_and) == (sign > 0) else np.minimum
            return join(*(level(operand, sign, x, y) for operand in operands))
        first, *second = (program(x, y, inputs, operand) for operand in operands)
        if action is np.exp:
            return -first - 1
        return sign * _SIGNS[action] * (first - second[0]) if action in _SIGNS else np.ones(())

    def regions(index: int, sign: int) -> Iterator[_Level]:
        """Yield the parts of a union one by one, as each has a lowest point of its own."""
        action, operands = program.steps[index][:2]
        if action is (np.logical_or if sign > 0 else np.logical_and):
            for operand in operands:
                yield from regions(operand, sign)
        else:
            yield partial(level, index, sign)

    for index, step in enumerate(program.steps):
        marker = step.operands[0] if step.action is np.where else index
        if not program.steps[marker].axes or program.steps[marker].reads_function:
            continue
        if step.action in (np.where, np.fmin, np.fmax):
            yield from regions(marker, 1)
            yield from regions(marker, -1)
        elif step.action is np.exp:
            yield partial(level, index, 1)


def _descend(level: _Level, box: Array) -> tuple[float, float] | None:
    """Return a point where the level is negative, unless that region is large or not found."""
    for done in range(_ROUNDS):
        x, y = box[:, :1] + _FRACTIONS * (box[:, 1:] - box[:, :1])
        values = np.fmin(level(x[:, None], y), np.full((len(x), len(y)), np.inf))
        least = values.min()
        if least < 0 and not done and np.count_nonzero(values < 0) > _LARGE * values.size:
            return None
        i, j = np.nonzero(values == least)  # on a plateau, the whole of it stays in the box
        if least < 0:
            return x[i[len(i) // 2]], y[j[len(j) // 2]]
        if least > values.max() - least:  # zero is out of reach
            return None
        ends = np.clip([[i.min() - 1, i.max() + 1], [j.min() - 1, j.max() + 1]], 0, len(x) - 1)
        box = np.array([x[ends[0]], y[ends[1]]])
    return None
