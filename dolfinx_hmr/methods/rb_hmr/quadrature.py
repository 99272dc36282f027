"""The axial mesh and quadrature rule that a parameter stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...spaces.axis import Axis
from ...spaces.factor import Rule
from ...support.types import Array


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The paper's rule Q on the mesh of its hat functions xi^q.

    The mesh keeps the cell of each point, and merges all cells between two of these into one.

    Attributes:
        rule: The points with their weights on that mesh: first the parameter's, in their order,
            then the added midpoints.
        offsets: The points as offsets on the axis.
        ends: Whether the mesh reaches the left end, and the right end.
    """

    rule: Rule
    offsets: Array
    ends: tuple[bool, bool]

    @classmethod
    def of(cls, nodes: Array, points: Array, coupled_ends: bool = False) -> Quadrature:
        """Return the rule for some points on an axis with these nodes.

        A point on a node counts to the cell on its right. With ``coupled_ends`` the cells between
        the outer points and the ends are merged too, and not left out.
        """
        cells = _cells_of(nodes, points)
        last = len(nodes) - 1
        kept = np.unique([*cells, *(cells + 1), *([0, last] if coupled_ends else [])])
        vertices = nodes[kept]

        gaps = np.flatnonzero(~np.isin(kept[:-1], cells))
        low, high = vertices[gaps], vertices[gaps + 1]
        neighbours = np.concatenate([nodes[:1], np.sort(points), nodes[-1:]])
        after = 1 + np.searchsorted(neighbours[1:-1], high)
        middles = (neighbours[after - 1] + neighbours[after]) / 2
        # On a graded axis the point halfway between two others can miss the gap between them.
        middles = np.where((low < middles) & (middles < high), middles, (low + high) / 2)

        offsets = np.concatenate([points, middles])
        mesh = Axis(0.0, vertices - vertices[0], 1)
        owners = np.concatenate([np.searchsorted(kept, cells), gaps])
        local = (offsets - vertices[owners]) / np.diff(vertices)[owners]
        rule = Rule(mesh, owners, local, _weights(nodes, offsets))
        return cls(rule, offsets, (bool(kept[0] == 0), bool(kept[-1] == last)))

    def hats(self) -> Array:
        """Return the values and slopes of the hat functions, shape (2, points, vertices)."""
        rule = self.rule
        table = np.zeros((2, len(rule), rule.factor.size))
        table[:, np.arange(len(rule))[:, None], rule.nodes] = rule.table(0), rule.table(1)
        return table

    def end_weight(self, end: int) -> float:
        """Return the weight of the side terms at the end 0 or -1.

        It is the share of the last cell that the rule accounts for, which keeps the flux through
        the side in balance with the terms inside.
        """
        return float(self._shares[end])

    def point_weights(self, offsets: Array) -> Array:
        """Return the hat functions at point sources, weighted likewise, one point to a row."""
        mesh = self.rule.factor
        assert isinstance(mesh, Axis)
        offsets = offsets - (self.offsets[0] - self.rule.offsets[0])
        at = mesh.at(np.clip(offsets, 0, mesh.length))
        reached = np.abs(at.offsets - offsets) < mesh.widths.min() / 2
        return (reached * self._shares[at.cells])[:, None] * at.values().toarray()

    @property
    def _shares(self) -> Array:
        rule = self.rule
        return np.bincount(rule.cells, rule.weights, rule.factor.cells) / rule.factor.widths


def _cells_of(nodes: Array, points: Array) -> Array:
    return np.clip(np.searchsorted(nodes, points, "right") - 1, 0, len(nodes) - 2)


def _weights(nodes: Array, points: Array) -> Array:
    """Give each point the part of its cell that is nearer to it than to the cell's other points."""
    order = np.argsort(points, kind="stable")
    points = points[order]
    cells = _cells_of(nodes, points)
    starts, stops = nodes[cells], nodes[cells + 1]
    shared = np.flatnonzero(cells[:-1] == cells[1:])
    stops[shared] = starts[shared + 1] = (points[shared] + points[shared + 1]) / 2
    return (stops - starts)[np.argsort(order)]
