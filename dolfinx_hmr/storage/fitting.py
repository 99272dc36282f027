"""Approximate a function that is known only by its values with :class:`Patches`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from ..algebra.two_way import slabs
from ..support.types import Array
from .patches import LEAF, Patches, halves, series

_DEGREE = 7
_MOST_PATCHES = 1 << 16
_SAFETY = 0.6  # the largest error lies between the checks, and is somewhat above those seen
_THINNEST = 1e-13  # of the whole box: at a jump, cutting would go on down to the last bit

# A patch interpolates at every second one of these points, and is checked at the others.
_POINTS = -np.cos(np.pi * np.arange(2 * _DEGREE + 1) / (2 * _DEGREE))
_TO_VALUES = chebyshev.chebvander(_POINTS, _DEGREE)
_TO_SERIES = np.linalg.inv(_TO_VALUES[::2])

Function = Callable[..., Array]
"""Takes one array per coordinate; they broadcast against each other."""


def fit(
    function: Function, lines: Sequence[Sequence[Array]], witnesses: Array, tolerance: float
) -> Patches:
    """Cut patches until each is within the tolerance, or there are too many.

    Args:
        function: The function.
        lines: Per axis, ascending arrays of the positions where it may have kinks, the most likely
            first. Cuts prefer them. The last array runs from 0 to the length of the box.
        witnesses: Points of shape (dimensions, n) at which the fit is checked as well, so that a
            feature narrower than the first patches is found.
        tolerance: The absolute error to stay below.
    """
    lengths = np.array([candidates[-1][-1] for candidates in lines])
    boxes = np.array([np.zeros_like(lengths), lengths])[..., None]
    known = _Witnesses(witnesses, function(*witnesses), np.zeros(witnesses.shape[1], dtype=int))
    target, room, worst = _SAFETY * tolerance, _MOST_PATCHES - 1, 0.0
    levels = []
    while boxes.size:
        coefficients, errors, axes = _interpolate(function, boxes)
        passed = errors <= target
        known.raise_errors(errors, coefficients, boxes, passed)
        # Where only a witness objects, no axis is to blame, and the longer one is cut.
        sizes = (boxes[1] - boxes[0]) / lengths[:, None]
        axes = np.where(passed, sizes.argmax(axis=0), axes)
        cut = (errors > target) & (sizes[axes, np.arange(len(axes))] > _THINNEST)
        cut[np.argsort(np.where(cut, -errors, 0), kind="stable")[room:]] = False
        known.raise_errors(errors, coefficients, boxes, ~(cut | passed))
        room, worst = room - int(cut.sum()), max(worst, errors[~cut].max(initial=0))

        cuts = _place_cuts(boxes[..., cut], axes[cut], lines)
        levels.append((np.where(cut, axes, LEAF).astype(np.int8), cuts, coefficients[~cut]))
        boxes, known = halves(boxes[..., cut], axes[cut], cuts), known.in_halves(cut, axes, cuts)
    axes, cuts, coefficients = map(np.concatenate, zip(*levels, strict=True))
    patches = Patches(lengths, axes, cuts, coefficients, worst)
    return replace(patches, error=float(max(worst, _error_at_fresh_points(function, patches))))


@dataclass(frozen=True, eq=False)
class _Witnesses:
    """Points of shape (dimensions, n), the function's values there, and the box of each."""

    points: Array
    values: Array
    home: Array

    def raise_errors(self, errors: Array, coefficients: Array, boxes: Array, chosen: Array) -> None:
        """Raise the error of each chosen box to that of its series at the points in it."""
        indices = np.flatnonzero(chosen[self.home])
        for part in slabs(slice(0, len(indices)), 8):
            i, home = indices[part], self.home[indices[part]]
            values = series(coefficients[home], boxes[..., home], self.points[:, i])
            np.maximum.at(errors, home, np.abs(values - self.values[i]))

    def in_halves(self, cut: Array, axes: Array, cuts: Array) -> _Witnesses:
        """Return those in the boxes that are cut, each at home in its half."""
        i = np.flatnonzero(cut[self.home])
        parent = (cut.cumsum() - 1)[self.home[i]]
        above = self.points[axes[self.home[i]], i] >= cuts[parent]
        return _Witnesses(self.points[:, i], self.values[i], 2 * parent + above)


def _interpolate(function: Function, boxes: Array) -> tuple[Array, Array, Array]:
    """Return for each box its series, the error of that, and the axis that causes most of it."""
    _, dimensions, count = boxes.shape
    coefficients = np.empty((count, *[_DEGREE + 1] * dimensions))
    errors, axes = np.empty(count), np.empty(count, dtype=int)
    inside, nodes = tuple(range(1, dimensions + 1)), [slice(None, None, 2)] * dimensions
    for part in slabs(slice(0, count), len(_POINTS) ** dimensions):
        low, high = boxes[..., part, None]
        along = np.minimum(low + (high - low) * (_POINTS + 1) / 2, high)
        grid = [np.expand_dims(along[d], inside[:d] + inside[d + 1 :]) for d in range(dimensions)]
        values = function(*grid)
        exact = _transform(_TO_SERIES, values[:, *nodes])
        defect = np.abs(_transform(_TO_VALUES, exact) - values)
        # Between the nodes of one axis and on those of the others, only that axis is to blame.
        blame = [defect[:, *nodes[:d], :, *nodes[d + 1 :]].max(inside) for d in range(dimensions)]
        axes[part] = np.argmax(blame, axis=0)
        # Digits far below the error are set to zero, which lets the file compress.
        noise = np.maximum(defect.max(inside) / 8, np.spacing(np.abs(values).max(inside)))
        step = np.expand_dims(2.0 ** np.floor(np.log2(noise)), inside)
        coefficients[part] = np.rint(exact / step) * step + 0.0  # without negative zeros
        errors[part] = np.abs(_transform(_TO_VALUES, coefficients[part]) - values).max(inside)
    return coefficients, errors, axes


def _transform(matrix: Array, arrays: Array) -> Array:
    """Apply a matrix along every axis but the first."""
    for _ in range(arrays.ndim - 1):
        arrays = np.tensordot(arrays, matrix, (1, 1))
    return arrays


def _place_cuts(boxes: Array, axes: Array, lines: Sequence[Sequence[Array]]) -> Array:
    """Return the likeliest line through each box that is nearest its middle, or the middle."""
    low, high = boxes[:, axes, np.arange(len(axes))]
    middle = (low + high) / 2
    cuts = middle.copy()
    for axis, candidates in enumerate(lines):
        for positions in reversed(candidates):
            above = np.clip(np.searchsorted(positions, middle), 1, len(positions) - 1)
            nearer = middle - positions[above - 1] < positions[above] - middle
            line = positions[above - nearer]
            usable = (axes == axis) & (np.minimum(line - low, high - line) > 1e-9 * (high - low))
            cuts[usable] = line[usable]
    return cuts


def _error_at_fresh_points(function: Function, patches: Patches) -> float:
    """Return the largest error at random points in each patch, which have not steered the fit."""
    low, high = patches.boxes[..., None]
    random = np.random.default_rng(0).random((*low.shape[:2], max(8, 20000 // low.shape[1])))
    points = (low + random * (high - low)).reshape(len(low), -1)
    return np.abs(patches(points) - function(*points)).max()
