"""Approximate a function that is known only by its values with :class:`Patches`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from ..algebra.two_way import slabs
from ..support.types import Array
from .patches import LEAF, Patches, halves, series

_DEGREE = 7
_MOST_PATCHES = 1 << 16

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
    points, truth = witnesses, function(*witnesses)
    home = np.zeros(len(truth), dtype=int)
    # The largest error lies between the checks, and is somewhat above the largest one seen.
    target, room, worst = 0.6 * tolerance, _MOST_PATCHES - 1, 0.0
    all_axes, all_cuts, leaves = [], [], []
    while boxes.size:
        coefficients, errors, axes = _interpolate(function, boxes)
        passed = errors <= target
        _raise_to_witnesses(errors, coefficients, boxes, points, truth, home, passed[home])
        sizes = (boxes[1] - boxes[0]) / lengths[:, None]
        axes = np.where(passed, sizes.argmax(axis=0), axes)
        cut = (errors > target) & (sizes[axes, np.arange(len(axes))] > 1e-13)
        cut[np.argsort(np.where(cut, -errors, 0), kind="stable")[room:]] = False
        room -= int(cut.sum())
        unchecked = ~(cut | passed)[home]
        _raise_to_witnesses(errors, coefficients, boxes, points, truth, home, unchecked)
        worst = max(worst, errors[~cut].max(initial=0))
        all_axes.append(np.where(cut, axes, LEAF).astype(np.int8))
        leaves.append(coefficients[~cut])

        boxes, axes = boxes[..., cut], axes[cut]
        all_cuts.append(cuts := _place_cuts(boxes, axes, lines))
        boxes, keep = halves(boxes, axes, cuts), cut[home]
        points, truth, home = points[:, keep], truth[keep], (cut.cumsum() - 1)[home[keep]]
        home = 2 * home + (points[axes[home], np.arange(len(home))] >= cuts[home])
    stacked = np.ascontiguousarray(np.moveaxis(np.concatenate(leaves), 0, -1))
    patches = Patches(lengths, np.concatenate(all_axes), np.concatenate(all_cuts), stacked, worst)
    return replace(patches, error=float(max(worst, _error_at_fresh_points(function, patches))))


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


def _raise_to_witnesses(
    errors: Array,
    coefficients: Array,
    boxes: Array,
    points: Array,
    truth: Array,
    home: Array,
    chosen: Array,
) -> None:
    """Raise the error of each box to that at the chosen points whose home it is."""
    indices = np.flatnonzero(chosen)
    for part in slabs(slice(0, len(indices)), 8):
        i = indices[part]
        values = series(coefficients[home[i]], boxes[..., home[i]], points[:, i])
        np.maximum.at(errors, home[i], np.abs(values - truth[i]))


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
