"""Parts of the boundary, and values that are prescribed at nodes.

Every solver states its conditions through these two classes. A side that is prescribed in full
drops out of a factor. The other prescribed nodes are *pinned*: no product of functions on the
factors can vanish at them alone, so a solver holds them by a diagonal term of its matrix.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from ..algebra.two_way import Factored, as_index, in_factors
from ..support.types import Array, Index
from .axis import Axis
from .grid import SideGrid
from .lattice import Lattice

_SLACK = 1e-4  # of the narrowest cell, by which a node may miss the end of a part


class Part:
    """A side, or the part of it ``between`` two values of the coordinate that runs along it.

    Attributes:
        name: The argument that it came from, for error messages.
    """

    def __init__(
        self,
        lattice: Lattice,
        side: str,
        between: tuple[float, float] | None = None,
        name: str = "",
    ) -> None:
        self.lattice, self.side, self.name = lattice, side, name
        self._normal = lattice.sides[side].axis
        self._along = lattice.axes[1 - self._normal]
        self._ends = None if between is None else self._offsets(between)

    def _offsets(self, between: tuple[float, float]) -> Array:
        coordinate = self._side_points[1 - self._normal]
        ends = np.interp(between, coordinate, self._along.nodes)
        if ends[0] == ends[1]:
            raise ValueError(
                f"between = {between} of {self.name} misses the side, which runs from "
                f"{'yx'[self._normal]} = {coordinate[0]:.9g} to {coordinate[-1]:.9g}"
            )
        return ends

    @cached_property
    def _side_points(self) -> list[Array]:
        grid = SideGrid(self.lattice, self.side, self._along.at(self._along.nodes))
        return [coordinate.ravel() for coordinate in np.broadcast_arrays(*grid.mesh_points)]

    @cached_property
    def inside(self) -> Index:
        """Which nodes of the side it holds, its ends included."""
        if self._ends is None:
            return slice(None)
        nodes, slack = self._along.nodes, _SLACK * self._along.widths.min()
        inside = np.flatnonzero((nodes >= self._ends[0] - slack) & (nodes <= self._ends[1] + slack))
        if not inside.size:
            raise ValueError(f"between of {self.name} holds no node: widen it, or refine the mesh")
        return inside

    @property
    def nodes(self) -> Array:
        """Its nodes, as :meth:`Lattice.side_nodes` numbers them."""
        return self.lattice.side_nodes(self.side)[self.inside]

    @property
    def points(self) -> list[Array]:
        """The physical coordinates of its nodes."""
        return [coordinate[self.inside] for coordinate in self._side_points]

    def grid(self) -> SideGrid:
        """Return its Gauss points. The rule is exact also if the part ends inside a cell."""
        if self._ends is None:
            return SideGrid(self.lattice, self.side)
        along, (start, stop) = self._along, self._ends
        pieces = Axis(0.0, np.unique(np.clip(along.vertices, start, stop)) - start, 1)
        rule = pieces.gauss(self.lattice.points)
        return SideGrid(self.lattice, self.side, along.at(start + rule.offsets, rule.weights))


def free_nodes(lattice: Lattice, held: Collection[str]) -> tuple[Index, Index]:
    """Return for each factor the nodes that are on none of some sides."""

    def free(axis: int) -> Index:
        factor = lattice.factors[axis]
        remains = np.ones(factor.size, dtype=bool)
        for end in lattice.ends(held, axis):
            remains[factor.end_nodes(end)] = False
        return as_index(np.flatnonzero(remains))

    return free(0), free(1)


class Prescribed:
    """Values at some nodes, known to every rank. Of two for one node, the later one holds.

    Args:
        level: The offset if no value is prescribed.

    Attributes:
        nodes: The nodes in ascending order, as :meth:`Lattice.side_nodes` numbers them.
        values: Their values.
        offset: A typical value, kept apart so that a head of 1000.01 is as accurate as one of 0.01.
        held: The sides that are prescribed in full.
        pinned: The indices (i, j) of the other nodes.
    """

    def __init__(self, lattice: Lattice, nodes: Array, values: Array, level: float = 0.0) -> None:
        self.lattice = lattice
        self.nodes, last = np.unique(nodes[::-1], return_index=True)
        self.values = values[::-1][last]
        self.offset = float(np.median(self.values)) if len(values) else level
        self.held = []
        pinned = np.ones(len(self.nodes), dtype=bool)
        for side in lattice.sides:
            places, found = self.find(lattice.side_nodes(side))
            if found.all():
                self.held.append(side)
                pinned[places] = False
        self.pinned = np.divmod(self.nodes[pinned], lattice.shape[1])
        self._targets = self.values[pinned] - self.offset

    @classmethod
    def on_parts(cls, lattice: Lattice, parts: Iterable[tuple[Part, Array]]) -> Prescribed:
        """Return the values at the nodes of some parts. In a corner, left and right decide."""
        parts = sorted(parts, key=lambda pair: -lattice.sides[pair[0].side].axis)
        nodes = np.concatenate([np.empty(0, dtype=int), *(part.nodes for part, _ in parts)])
        return cls(lattice, nodes, np.concatenate([np.empty(0), *(values for _, values in parts)]))

    def find(self, nodes: Array) -> tuple[Array, Array]:
        """Return the places in :attr:`values` of those nodes that have one, and which they are."""
        places = np.searchsorted(self.nodes, nodes)
        found = np.append(self.nodes, -1)[places] == nodes
        return places[found], found

    def mask(self) -> Array:
        """Tell for all nodes whether they are prescribed, in the shape of the lattice."""
        mask = np.zeros(self.lattice.shape, dtype=bool)
        mask.flat[self.nodes] = True
        return mask

    @cached_property
    def free(self) -> tuple[Index, Index]:
        """For each factor, the nodes that are on no held side."""
        return free_nodes(self.lattice, self.held)

    @cached_property
    def blend(self) -> Factored:
        """Nodal values that meet, with the offset, those of the held sides (the paper's g_D).

        They are extended along the first factor, and what remains along the second.
        """
        (x, y), ends = self.lattice.factors, self.lattice.ends

        def rest(i: Array, j: Array) -> Array:
            places = np.searchsorted(self.nodes, i[:, None] * y.size + j)
            return self.values[places] - self.offset

        (i, along), (j, across) = x.extension(ends(self.held, 0)), y.extension(ends(self.held, 1))
        first = Factored(along, rest(i, np.arange(y.size)).T)
        second = Factored(rest(np.arange(x.size), j) - first.left @ first.right[j].T, across)
        return Factored.join([first, second]).pruned()

    def around(self, values: Array) -> Prescribed:
        """Return a twin whose blend has these nodal values, which meet the prescribed ones."""
        twin = copy.copy(self)
        twin.blend = in_factors(values, self.lattice.shape)
        return twin

    def defect(self, nodal: Factored) -> Array:
        """Return what ``nodal + offset`` lacks at the pinned nodes."""
        return self._targets - nodal.at(*self.pinned)

    def impose(self, nodal: Factored) -> Factored:
        """Return the values, less the offset, of ``nodal`` with the blend and the pins."""
        nodal, (i, j) = nodal + self.blend, self.pinned
        return nodal + Factored.sparse(i, j, self.defect(nodal), nodal.shape)
