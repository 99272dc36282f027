"""Pinned nodes: those with a prescribed value that are on no side which is prescribed in full.

A product of functions on the factors cannot take given values at chosen nodes alone. So these
nodes are *cut loose*: of their rows and columns only a diagonal entry remains. The error then
splits into that of the other nodes and a sum of squares at the pinned ones. Setting the pinned
values afterwards removes the latter, and any bound stays one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..support import parallel
from ..support.types import Array
from .operator import Operator
from .two_way import Dense, Factored, SameKind, TwoWay, merged

Nodes = tuple[Array, Array]
"""The indices i and j of some nodes."""


@dataclass(frozen=True, eq=False)
class Pins:
    """Values at pinned nodes, known to every rank. There may be none."""

    nodes: Nodes
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def imposed(self, nodal: Factored) -> Factored:
        """Return nodal values with these in their places."""
        return with_entries(nodal, self.nodes, self.values)

    def load(self, load: TwoWay, whole: Operator, cut: Operator) -> TwoWay:
        """Return the load for a matrix that is :func:`cut_loose`, from that for the whole one.

        At a pinned node the solution aims at its true value, which keeps its rank low.
        """
        if not len(self):
            return load
        load = load - whole.apply(Factored.sparse(*self.nodes, self.values, whole.shape))
        aims = entries_at(cut.diagonal(), self.nodes) * self.values
        return merged(with_entries(load, self.nodes, aims))


def with_entries(array: SameKind, nodes: Nodes, values: Array | float) -> SameKind:
    """Return a nodal array with other entries at some nodes."""
    if not len(nodes[0]):
        return array
    return array + Factored.sparse(*nodes, values - entries_at(array, nodes), array.shape)


def entries_at(array: TwoWay, nodes: Nodes) -> Array:
    """Return the entries of a nodal array at some nodes, on all ranks."""
    if isinstance(array, Factored):
        return array.at(*nodes)
    (i, j), owned, found = nodes, array.owned, np.zeros(len(nodes[0]))
    own = (i >= owned.start) & (i < owned.stop)
    found[own] = array.block[i[own] - owned.start, j[own]]
    return parallel.reduce(array.comm, found)


def cut_loose(operator: Operator, nodes: Nodes, weights: Array) -> Operator:
    """Return the matrix that has only the ``weights`` in the rows and columns of some nodes."""
    (x, y), (i, j), stencil = operator.patterns, nodes, operator.stencil
    if not len(i):
        return operator
    diagonal = x.diagonal[i], y.diagonal[j]
    if isinstance(stencil, Dense):
        pinned, rows = np.zeros(operator.shape, dtype=bool), stencil.owned
        pinned[nodes] = True
        cut = pinned[x.rows[rows]][:, y.rows] | pinned[x.columns[rows]][:, y.columns]
        block = np.where(cut, 0.0, stencil.block)
        own = (diagonal[0] >= rows.start) & (diagonal[0] < rows.stop)
        block[diagonal[0][own] - rows.start, diagonal[1][own]] = weights[own]
        return replace(operator, stencil=replace(stencil, block=block))
    in_row = np.bincount(i)[i] >= np.bincount(j)[j]
    for axis, chosen in enumerate([in_row, ~in_row]):
        for line in np.unique(nodes[axis][chosen]):
            on_line = nodes[1 - axis][chosen & (nodes[axis] == line)]
            stencil = _cut_on_line(operator, stencil, axis, line, on_line)
    stencil = merged(stencil + Factored.sparse(*diagonal, weights, stencil.shape))
    return replace(operator, stencil=stencil)


def _cut_on_line(
    operator: Operator, stencil: Factored, axis: int, line: int, nodes: Array
) -> Factored:
    """Clear the rows and columns of some nodes on the line through one node of a factor.

    Each entry of that factor which touches the line gets a term of its own, so nothing cancels.
    """
    flip = -1 if axis else 1
    (own, other), (mine, theirs) = operator.patterns[::flip], (stencil.left, stencil.right)[::flip]
    touching = np.flatnonzero((own.rows == line) | (own.columns == line))
    cut = np.outer(np.isin(other.rows, nodes), own.rows[touching] == line)
    cut |= np.outer(np.isin(other.columns, nodes), own.columns[touching] == line)
    units, rest = np.equal.outer(np.arange(len(own)), touching), mine.copy()
    rest[touching] = 0
    lines = np.where(cut, 0.0, theirs @ mine[touching].T)
    return Factored(*(np.hstack([rest, units]), np.hstack([theirs, lines]))[::flip]).pruned()
