"""The discrete domain: two factors, the fibre map between them, and the quadrature."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..support import parallel
from ..support.types import Array, Order
from .axis import Axis
from .contacts import least_thickness
from .factor import Factor, Rule
from .fibre_map import FibreMap, fit_to_breaks
from .layout import Layout


class Side(NamedTuple):
    """A side of the domain: the number of the factor that ends there, and which end it is."""

    axis: int
    end: int


SIDES = {"left": Side(0, 0), "right": Side(0, -1), "bottom": Side(1, 0), "top": Side(1, -1)}
"""The sides of a product of two intervals."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """What a :class:`TensorSpace` consists of. Nodal arrays have the shape :attr:`shape`.

    Assembly, the methods, the bounds and the results see :attr:`factors` and :attr:`sides`. The
    geometry of points, from :attr:`axes` on, is that of two intervals.

    Attributes:
        x: The axial space, which stays whole.
        y: The transverse space on the reference fibre, which carries the modes.
        map: None on a rectangle without interfaces, where the fibre is the reference fibre.
        points: The number of Gauss points per cell and direction.
    """

    x: Axis
    y: Axis
    map: FibreMap | None
    points: int
    comm: MPI.Comm
    sides: Mapping[str, Side] = field(default_factory=SIDES.copy)
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def factors(self) -> tuple[Factor, Factor]:
        return self.x, self.y

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.size, self.y.size

    @cached_property
    def gauss(self) -> tuple[Rule, Rule]:
        """The one quadrature that the reference, the reduced system and the bound share."""
        return self.x.gauss(self.points), self.y.gauss(self.points)

    @cached_property
    def end_rules(self) -> dict[str, tuple[Rule, Array]]:
        """For each side, :meth:`Factor.end_rule` of the factor that ends there."""
        sides = self.sides.items()
        return {name: self.factors[axis].end_rule(end, self.points) for name, (axis, end) in sides}

    def gauss_in(self, axis: int, cells: slice) -> Rule:
        """Return :attr:`gauss` of one factor in a run of cells, as far as they exist."""
        rule = self.gauss[axis]
        return rule[rule.cells.searchsorted(cells.start) : rule.cells.searchsorted(cells.stop)]

    @property
    def gradient(self) -> tuple[list[Order], list[Order]]:
        """The first derivatives along each factor."""
        return [(d, 0) for d in self.x.gradient], [(0, d) for d in self.y.gradient]

    @property
    def directions(self) -> list[Order]:
        """The first derivatives in the order of the coordinates."""
        return [*self.gradient[0], *self.gradient[1]]

    @cached_property
    def offsets(self) -> Array:
        """How the ranks share the axial nodes: each has the first nodes of its cells."""
        first = parallel.offsets(self.x.cells, self.comm)[:-1]
        return np.append(self.x.cell_nodes(first).min(axis=1), self.x.size)

    @cached_property
    def reach(self) -> int:
        """The end of the axial nodes that this rank's cells touch: some are a later rank's."""
        nodes = self.x.cell_nodes(np.arange(self.x.cells)[parallel.share(self.x.cells, self.comm)])
        return int(max(nodes.max(initial=-1) + 1, self.offsets[self.comm.rank + 1]))

    def sides_on(self, sides: Collection[str], axis: int) -> list[str]:
        """Return those of some sides that are ends of one factor, in the lattice's order."""
        return [name for name, s in self.sides.items() if name in sides and s.axis == axis]

    def ends(self, sides: Collection[str], axis: int) -> list[int]:
        """Return the ends of one factor that are among some sides."""
        return [self.sides[name].end for name in self.sides_on(sides, axis)]

    def side_nodes(self, side: str) -> Array:
        """Return the nodes (i, j) of a side as ascending numbers ``i * shape[1] + j``."""
        return self._side_nodes[side]

    @cached_property
    def _side_nodes(self) -> dict[str, Array]:
        found = {}
        for side, (axis, end) in self.sides.items():
            own, other = self.factors[axis].end_nodes(end), np.arange(self.shape[1 - axis])
            i, j = (other, own) if axis else (own, other)
            found[side] = (i[:, None] * self.y.size + j).ravel()
            found[side].flags.writeable = False
        return found

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.x, self.y

    def along(self, side: str) -> Axis:
        """Return the axis that runs along a side."""
        return self.axes[1 - self.sides[side].axis]

    def position(self, node: int) -> str:
        """Describe where a node of a rectangle is, by its number as in :meth:`side_nodes`."""
        (x, y), (i, j) = self.axes, divmod(int(node), self.y.size)
        return f"(x, y) = ({x.origin + x.nodes[i]:.9g}, {y.origin + y.nodes[j]:.9g})"

    @cached_property
    def box(self) -> Array:
        """The bounding box ``[[x0, x1], [y0, y1]]``."""
        heights = np.array([0, self.y.length]) if self.map is None else self.map.heights
        box = np.array([[0, self.x.length], [heights.min(), heights.max()]])
        return box + np.array([[self.x.origin], [self.y.origin]])

    @cached_property
    def closed(self) -> list[str]:
        """The sides that have shrunk to a point, where the top meets the bottom."""
        if self.map is None or not self.map.layout.pinched:
            return []
        # Each layer keeps the least thickness there.
        limit = (self.map.layers + 1) * least_thickness(self.map.heights + self.y.origin, self.x)
        sides = self.sides_on(self.sides, 0)
        return [name for name in sides if np.ptp(self.map.heights[self.sides[name].end]) < limit]

    def outline(self, x: Array) -> Array:
        """Return the mesh's bottom and top at physical positions, shape (2, points)."""
        if self.map is None:
            return np.outer(self.box[1], np.ones(len(x)))
        return self.y.origin + self.map.profiles(self.x.at(x - self.x.origin))[:, [0, -1]].T

    def materials(self, x: Rule, t: Rule) -> Array:
        """Return the layer whose material holds on the grid of two rules; it broadcasts to that.

        A point on the edge of its cell has the material of that cell.
        """
        if self.map is None:
            return np.zeros((1, 1), dtype=int)
        layer = self.map.layer_of(t)
        return self.map.materials(x)[:, layer] if self.map.layout.pinched else layer[None]

    def materials_at(self, x: Array, y: Array) -> Array:
        """Return the layer whose material holds at physical points, in their broadcast shape.

        On an interface it is the upper one, and it is never a layer that is absent there.
        """
        layer = np.zeros(np.broadcast_shapes(np.shape(x), np.shape(y)), dtype=int)
        if self.map is None:
            return layer
        x, layout = np.clip(x, *self.box[0]), self.map.layout
        for curve in self.map.curves[1:-1]:
            layer += y >= curve(x)
        return layout.materials[layout.piece(x - self.x.origin), layer] if layout.pinched else layer

    def spread(self, count: int) -> tuple[Array, Array]:
        """Return x and y of a grid of at most ``count`` Gauss points each way, and of the sides."""
        x, t = (
            rule.factor.at([0, *rule.offsets[:: -(-len(rule) // count)], rule.factor.length])
            for rule in self.gauss
        )
        y = t.offsets[None] if self.map is None else self.map.height(x, t).rows()
        points = np.broadcast_arrays(self.x.origin + x.offsets[:, None], self.y.origin + y)
        return points[0].ravel(), points[1].ravel()

    def locate(self, x: Array, y: Array, *, precision: float = 0.0) -> tuple[Rule, Rule, Array]:
        """Return the reference coordinates of points, and which of them are in the domain.

        Points between a curved side and its interpolant count as inside, as do those within
        round-off of the boundary; ``precision`` is the relative round-off of the input.
        """
        box = self.box
        slack = 1e-10 * (box[:, 1] - box[:, 0]) + max(precision, 1e-15) * np.abs(box).max(1)
        inside = (x >= box[0, 0] - slack[0]) & (x <= box[0, 1] + slack[0])
        x = np.fmin(np.fmax(x, box[0, 0]), box[0, 1])
        along = self.x.at(np.minimum(x - self.x.origin, self.x.length))
        t, (bottom, top) = y - self.y.origin, box[1]
        if self.map is not None:
            profiles = self.map.profiles(along)
            t = self.map.invert_between(profiles, t)
            bottom, top = self.y.origin + profiles[:, 0], self.y.origin + profiles[:, -1]
            if ((y < bottom - slack[1]) | (y > top + slack[1])).any():
                bottom = np.minimum(bottom, self.map.curves[0](x))
                top = np.maximum(top, self.map.curves[-1](x))
        inside &= (y >= bottom - slack[1]) & (y <= top + slack[1])
        return along, self.y.at(np.fmin(np.fmax(t, 0), self.y.length)), inside

    def nearest(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Move points into the mesh: first along x, then along their fibre."""
        x = np.minimum(np.maximum(x, self.box[0, 0]), self.box[0, 1])
        bottom, top = self.box[1] if self.map is None else self.outline(x)
        return x, np.minimum(np.maximum(y, bottom), top)

    def covers(self, other: Lattice) -> bool:
        """Tell whether another's boundary nodes are in the domain. Its edges may cut a bend."""
        x = other.x.origin + other.x.nodes
        return all(self.locate(x, y)[2].all() for y in other.outline(x))

    def remeshed(self, cells: tuple[int | None, int | None], degree: int | None = None) -> Lattice:
        """Return the same domain with even cells between its layers and corners.

        None keeps an axis's cells. There are more than asked for if the curves need them.
        """
        breaks = np.array([0, self.y.length]) if self.map is None else self.map.breaks
        layout = Layout.plain(self.x.length, 1) if self.map is None else self.map.layout
        along, across = self.x.vertices, self.y.vertices
        if cells[0] is not None:
            along = layout.even_vertices(cells[0])
        if cells[1] is not None:
            across = fit_to_breaks(
                np.linspace(0, self.y.length, max(cells[1], len(breaks)) + 1), breaks
            )
        x = Axis(self.x.origin, along, degree or self.x.degree)
        fibres = self.map
        if fibres is not None:
            fibres = replace(fibres, heights=layout.heights(fibres.curves, x) - self.y.origin)
        y = Axis(self.y.origin, across, degree or self.y.degree)
        return Lattice(x, y, fibres, degree + 1 if degree else self.points, self.comm)

    def require_same(self) -> None:
        """Refuse, by the arguments of :class:`TensorSpace`, a space that differs among ranks."""
        if self.comm.size == 1:
            return
        curves = None if self.map is None else self.y.origin + self.map.heights
        arguments = {
            "x": self.box[0],
            "degree": (self.x.degree, self.y.degree),
            "quadrature_degree": self.points,
            "cells[0]": (self.x.cells, self.x.origin + self.x.vertices),
            "a curve of y or interfaces": curves,
            "y": self.box[1],
            "cells[1] or layer_cells": (self.y.cells, self.y.origin + self.y.vertices),
        }
        parallel.require_same(self.comm, arguments)

    def matches(self, other: Lattice) -> bool:
        """Tell whether the two describe the same space."""
        if other is self:
            return True

        def description(lattice: Lattice) -> list[Array]:
            heights = np.empty(0) if lattice.map is None else lattice.map.heights
            return [lattice.box, lattice.x.nodes, lattice.y.nodes, lattice.y.vertices, heights]

        same_degree = (self.x.degree, self.y.degree) == (other.x.degree, other.y.degree)
        return same_degree and all(map(np.array_equal, description(self), description(other)))
