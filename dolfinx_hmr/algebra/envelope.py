"""Lower and upper limits of a two-way array on a coarse grid of blocks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..support.types import Array
from .two_way import Factored, Values

_BLOCKS = 128  # even ones per direction; jumps add up to twice as many
_JUMP = 3  # a step of the factors that is this many times the median counts as a jump


def _starts(size: int, factors: list[Array]) -> Array:
    """Cut an axis evenly, and also where the factors jump, so that rasters are met exactly."""
    starts = np.arange(_BLOCKS) * size // _BLOCKS
    if factors and size > 1:
        joined = np.hstack(factors)
        scale = np.abs(joined).max(axis=0) + np.finfo(float).tiny
        steps = (np.abs(np.diff(joined, axis=0)) / scale).max(axis=1, initial=0)
        largest = np.argsort(steps)[-2 * _BLOCKS :]
        starts = np.append(starts, largest[steps[largest] > _JUMP * np.median(steps) + 1e-12] + 1)
    return np.unique(starts)


def _limits(array: Array, starts: Array, axis: int = 0) -> tuple[Array, Array]:
    return np.minimum.reduceat(array, starts, axis), np.maximum.reduceat(array, starts, axis)


@dataclass(frozen=True)
class Blocks:
    """A partition of the rows and of the columns, given by the first index of each block."""

    starts: tuple[Array, Array]
    sizes: tuple[int, int]

    @classmethod
    def fitting(cls, sizes: tuple[int, int], values: Iterable[Values] = ()) -> Blocks:
        """Return blocks that follow the jumps of the factored ones among ``values``."""
        factored = [item for item in values if isinstance(item, Factored)]
        x = _starts(sizes[0], [item.left for item in factored])
        return cls((x, _starts(sizes[1], [item.right for item in factored])), sizes)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts[0]), len(self.starts[1])

    def spread(self, per_block: Array, axis: int) -> Array:
        """Repeat one value per block for each of its rows (axis 0) or columns (axis 1)."""
        return np.repeat(per_block, np.diff(self.starts[axis], append=self.sizes[axis]))

    def limits(self, values: Values, first_row: int = 0) -> Array:
        """Return a lower and an upper limit per block, shape (2, blocks in x, blocks in y).

        A NumPy array may be a slab that starts at ``first_row``; blocks that it does not touch
        get the limits (inf, -inf). Factors are bounded by interval arithmetic.
        """
        result = np.empty((2, *self.shape))
        if isinstance(values, Factored):
            x_low, x_high = _limits(values.left, self.starts[0])
            y_low, y_high = _limits(values.right, self.starts[1])
            x, dx = (x_high + x_low) / 2, (x_high - x_low) / 2
            y, dy = (y_high + y_low) / 2, (y_high - y_low) / 2
            radius = dx @ (np.abs(y) + dy).T + np.abs(x) @ dy.T
            result[:] = x @ y.T - radius, x @ y.T + radius
        elif isinstance(values, float):
            result[:] = values
        else:
            rows = first_row + np.arange(len(values))
            touched, local = np.unique(np.searchsorted(self.starts[0], rows, "right") - 1, True)
            low, high = _limits(values, local)
            result[0], result[1] = np.inf, -np.inf
            result[0, touched] = np.minimum.reduceat(low, self.starts[1], 1)
            result[1, touched] = np.maximum.reduceat(high, self.starts[1], 1)
        return result


def extremes(values: Values, shape: tuple[int, int]) -> tuple[float, float]:
    """Return a lower and an upper limit of all the values."""
    if isinstance(values, float):
        return values, values
    low, high = Blocks.fitting(shape, [values]).limits(values)
    return float(low.min()), float(high.max())
