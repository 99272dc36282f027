"""Multiply a program out into a sum of products of functions of one coordinate, if that is safe."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import scipy.ndimage

from ...algebra.two_way import Factored
from ...support.types import Array
from .program import Inputs, Program

_MAX_RANK = 8

_MAX_CANCELLATION = 1e5
"""How much larger than their sum the terms may be: eleven digits are left."""

_MAX_FACTOR = 1e100
"""Beside a larger factor, what underflows in the other one could matter."""

_EVEN_PROBES = 32
"""The lines on which cancellation is looked for, beside those where a factor is extreme."""


def separable_steps(program: Program, given: Collection[int] = ()) -> list[int]:
    """Return the steps to multiply out, or none if the result is no short sum of products.

    The ``given`` inputs may come in factors, and count as one product.
    """
    ranks: list[int] = []
    for index, step in enumerate(program.steps):
        parts, rank = [ranks[operand] for operand in step.operands], 0
        if len(step.axes) < 2 or index in given:
            rank = 1
        elif step.action is np.add and all(parts):
            rank = sum(parts)
        elif step.action is np.multiply or (step.action is np.divide and parts[1] == 1):
            rank = parts[0] * parts[1]
        if not 0 < rank <= _MAX_RANK:
            return []
        ranks.append(rank)
    steps = {len(ranks) - 1}
    for step in program.steps:
        steps.update(step.operands if len(step.axes) == 2 else ())
    return sorted(steps)


def factorise(
    program: Program,
    steps: list[int],
    x: Array,
    y: Array,
    inputs: Inputs,
    given: Mapping[int, Factored],
) -> Factored | None:
    """Return the values on the grid of two flat arrays, or None if factors would spoil them.

    ``given`` are the factors of inputs, by their steps. Any evaluation adds up those terms.
    """
    known: dict[int, Factored] = {}
    regrouped = False  # whether terms are added that the formula itself does not add
    for index in steps:
        action, operands, axes = program.steps[index][:3]
        with np.errstate(all="ignore"):
            if index in given:
                values = given[index]
            elif len(axes) < 2:
                factors, axis = [np.ones((len(x), 1)), np.ones((len(y), 1))], max(axes, default=0)
                line = (x, y)[axis]  # it serves for both coordinates, as the other is not read
                factors[axis][:, 0] = program.steps_at(line, line, inputs)(index)
                values = Factored(*factors)
            else:
                first, second = (known[operand] for operand in operands)
                ranks = first.rank, second.rank
                if action is np.multiply and min(ranks) > 1 and np.prod(ranks) > _MAX_RANK:
                    return None  # of given factors
                if action is np.divide:
                    if second.rank != 1:  # it vanishes, or is given
                        return None
                    values = Factored(first.left / second.left, first.right / second.right)
                else:
                    values = _centred(first + second) if action is np.add else first * second
                if action is not np.add and values.rank > 1:
                    regrouped |= index != steps[-1] or min(ranks) > 1
            known[index] = values = _balanced(values)
        if not all((np.abs(factor) < _MAX_FACTOR).all() for factor in (values.left, values.right)):
            return None  # NaN too: sampling then names the point
    if given and not regrouped:
        return values
    return None if _cancels(values, regrouped or program.may_jump) else values


def _balanced(values: Factored) -> Factored:
    """Scale the right factors to size one, so that a term overflows only where its values do."""
    exponents = np.frexp(np.abs(values.right).max(axis=0))[1] - 1
    return Factored(np.ldexp(values.left, exponents), np.ldexp(values.right, -exponents))


def _centred(values: Factored) -> Factored:
    """Write f(x) + g(y) with the least value of g moved to f.

    In map coordinates, y - (y0 + x / 20) then has factors of its own size, and so has its cube.
    """
    left, right = values.left, values.right
    of_x = (right == right[0]).all(axis=0)
    if of_x.all() or not of_x.any() or (left[:, ~of_x] != left[0, ~of_x]).any():
        return values
    f, g = left[:, of_x] @ right[0, of_x], right[:, ~of_x] @ left[0, ~of_x]
    least = g[np.abs(g).argmin()]
    return Factored(
        np.column_stack([f + least, np.ones_like(f)]), np.column_stack([np.ones_like(g), g - least])
    )


def _cancels(values: Factored, strict: bool) -> bool:
    """Tell whether the terms are somewhere far larger than their sum.

    If ``strict``, data of one sign, such as a diffusion, must keep their digits wherever they are
    small. Other data may pass through zero or touch it, and are measured by their size nearby.
    """
    if values.rank < 2:
        return False
    left, right = values.left[_probes(values.left)], values.right[_probes(values.right)]
    sums, noise = _sums_and_noise(left, right)
    if not strict or ((sums < -noise).any() and (sums > noise).any()):
        return bool((noise > scipy.ndimage.maximum_filter(np.abs(sums), 3)).any())
    # The floor of a narrow valley lies between the probes, so the worst lines are taken whole.
    ratio = noise / np.maximum(np.abs(sums), np.maximum(noise, np.finfo(float).tiny))
    row, column = np.unravel_index(ratio.argmax(), ratio.shape)
    lines = _sums_and_noise(values.right, left[row]), _sums_and_noise(values.left, right[column])
    return any((noise > np.abs(sums)).any() for sums, noise in lines)


def _sums_and_noise(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the values of factors, and the size below which too many of their digits are lost."""
    return left @ right.T, np.abs(left) @ np.abs(right).T / _MAX_CANCELLATION


def _probes(factors: Array) -> Array:
    """Return evenly spread rows, and those where a factor is largest, least or nearest to zero."""
    even = (np.arange(_EVEN_PROBES) + 0.5) * len(factors) / _EVEN_PROBES
    extreme = factors.argmax(axis=0), factors.argmin(axis=0), np.abs(factors).argmin(axis=0)
    return np.unique(np.concatenate([even.astype(int), *extreme]))
