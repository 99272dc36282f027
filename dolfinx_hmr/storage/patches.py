"""Piecewise polynomials on a box that is cut in two, again and again: how functions are stored."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ..algebra.two_way import slabs
from ..support.types import Array
from .archive import Archive, number, require

LEAF = -1


@dataclass(frozen=True, eq=False)
class Patches:
    """A binary tree of boxes, with a Chebyshev series on each leaf.

    Nodes are numbered level by level, so inner node k (counting inner nodes alone) has the
    children 2k + 1, below its cut, and 2k + 2.

    Attributes:
        lengths: The root is the box from 0 to these, in one or two dimensions.
        axes: For each node the axis along which it is cut, or ``LEAF``.
        cuts: For each inner node the position of its cut.
        coefficients: Shape (leaves, terms per axis ...). A file has the leaves last.
        error: The largest deviation from the original function that was measured.
    """

    lengths: Array
    axes: Array
    cuts: Array
    coefficients: Array
    error: float

    @cached_property
    def _rank(self) -> Array:
        """The number of each node among the leaves, or among the inner nodes."""
        leaf = self.axes == LEAF
        return np.where(leaf, leaf.cumsum(), (~leaf).cumsum()) - 1

    @cached_property
    def boxes(self) -> Array:
        """The lower and upper corners of the leaves, shape (2, dimensions, leaves)."""
        level = np.array([np.zeros_like(self.lengths), self.lengths])[..., None]
        leaves, start = [], 0
        while level.size:
            nodes = np.arange(start, start + level.shape[-1])
            inner = self.axes[nodes] != LEAF
            leaves.append(level[..., ~inner])
            start, nodes = start + len(nodes), nodes[inner]
            level = halves(level[..., inner], self.axes[nodes], self.cuts[self._rank[nodes]])
        return np.concatenate(leaves, axis=-1)

    def _leaves_at(self, points: Array) -> Array:
        """Return the leaf of each of the points, which have shape (dimensions, n)."""
        nodes, moving = np.zeros(points.shape[1], dtype=int), np.arange(points.shape[1])
        while (moving := moving[self.axes[nodes[moving]] != LEAF]).size:
            at = nodes[moving]
            rank = self._rank[at]
            nodes[moving] = 2 * rank + 1 + (points[self.axes[at], moving] >= self.cuts[rank])
        return self._rank[nodes]

    def __call__(self, points: Array, axis: int | None = None) -> Array:
        """Return the values at points of shape (dimensions, n), or a derivative along an axis."""
        values = np.empty(points.shape[1])
        for part in slabs(slice(0, len(values)), 8):
            at = points[:, part]
            leaves = self._leaves_at(at)
            values[part] = series(self.coefficients[leaves], self.boxes[..., leaves], at, axis)
        return values

    def pack(self, name: str, archive: Archive) -> dict[str, object]:
        """Put the arrays into an archive, and return the entry for its header."""
        archive.arrays |= {f"{name}/axes": self.axes, f"{name}/cuts": self.cuts}
        archive.arrays[f"{name}/coefficients"] = np.moveaxis(self.coefficients, 0, -1)
        return {"kind": "patches", "error": self.error}

    @classmethod
    def unpack(cls, name: str, entry: dict[str, object], archive: Archive, box: Array) -> Patches:
        """Return what :meth:`pack` has stored for the box with these lengths."""
        require(entry["kind"] == "patches", f"{name} is of the unknown kind {entry['kind']!r}")
        axes = archive.array(f"{name}/axes", None)
        inner = np.flatnonzero(axes != LEAF)
        require(
            np.isin(axes, range(LEAF, len(box))).all()
            and len(axes) == 2 * len(inner) + 1
            and (inner <= 2 * np.arange(len(inner))).all(),
            f"{name} is not a tree",
        )
        cuts = archive.array(f"{name}/cuts", len(inner))
        stored = archive.array(f"{name}/coefficients", *[None] * len(box), len(inner) + 1)
        coefficients = np.ascontiguousarray(np.moveaxis(stored, -1, 0))
        patches = cls(box, axes.astype(np.int8), cuts, coefficients, number(entry["error"]))
        low, high = patches.boxes
        require(coefficients.size and (low < high).all(), f"{name} has an empty patch")
        return patches


def halves(boxes: Array, axes: Array, cuts: Array) -> Array:
    """Cut boxes of shape (2, dimensions, n); the two parts of each are next to each other."""
    parts, lower = np.repeat(boxes, 2, axis=-1), 2 * np.arange(len(cuts))
    parts[1, axes, lower] = parts[0, axes, lower + 1] = cuts
    return parts


def series(coefficients: Array, boxes: Array, points: Array, axis: int | None = None) -> Array:
    """Evaluate series i of shape (terms ...) on box i at point i, or its derivative."""
    low, high = boxes
    local = np.clip(2 * (points - low) / (high - low) - 1, -1, 1)
    for d, at in enumerate(local):
        terms = coefficients.shape[1]
        table = chebyshev.chebvander(at, terms - 1)
        if d == axis:
            derivative = chebyshev.chebder(np.eye(terms))
            table = table[:, : len(derivative)] @ derivative * (2 / (high[d] - low[d]))[:, None]
        coefficients = np.einsum("pi,pi...->p...", table, coefficients)
    return coefficients
