"""Parts of the boundary, and values that are prescribed at nodes.

Every solver states its conditions through these two classes. A side that is prescribed in full
drops out of a factor. The other prescribed nodes are *pinned*: no product of functions on the
factors can vanish at them alone, so a solver cuts them loose (``algebra/pins.py``).
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..algebra.pins import Pins
from ..algebra.two_way import Factored, as_index, in_factors
from ..support import checks, parallel
from ..support.median import median
from ..support.types import Array, ArrayFunction, Index
from .grid import SideGrid
from .lattice import Lattice
from .spans import find_spans, grid_between, within

_SLACK = 1e-4  # of the narrowest cell, by which a node may miss the end of a part
_SAMPLES = 4096  # along a side, beside its nodes and Gauss points, on which `where` is asked
_SNAP = 1e-6  # of the narrowest cell: an end of `where` so near to a node is that node
_GRAZE = 0.1  # of the cell in a corner, which a tolerance in `where` may reach into
_AGREEMENT = 1e-9  # of the range of prescribed values, within which two are the same


class Part:
    """A side, or a part of it.

    That lies ``between`` two values of the coordinate that runs along the side, or ``where`` a
    function of points of shape (3, n) is true. It has *nodes*, at which a value can be prescribed,
    and *spans*, over which a flux is integrated. A part that lacks them is refused when they are
    asked for.

    Attributes:
        name: The argument that it came from, for error messages.
        whole: Whether it was given as the whole side.
    """

    def __init__(
        self,
        lattice: Lattice,
        side: str,
        between: tuple[float, float] | None = None,
        name: str = "",
        where: ArrayFunction | None = None,
    ) -> None:
        self.lattice, self.side, self.name = lattice, side, name
        self.whole = between is None and where is None
        self._normal, self._end = lattice.sides[side]
        self._along = lattice.along(side)
        self._keyword = "between" if where is None else "where"
        if self.whole:
            return
        self._spans, self._holds = self._between(between) if between else self._where(where)
        if parallel.current() == lattice.comm:
            found = {f"{self._keyword} of {name}": (self._spans, self._holds)}
            parallel.require_same(lattice.comm, found)

    @cached_property
    def _spans(self) -> Array:
        return np.array([[0.0, self._along.length]])

    @cached_property
    def _holds(self) -> Array:
        return np.ones(self._along.size, dtype=bool)

    def _between(self, between: tuple[float, float]) -> tuple[Array, Array]:
        coordinate = self._side_points[1 - self._normal]
        start, stop = np.interp(between, coordinate, self._along.nodes)
        if start == stop:
            raise ValueError(
                f"between = {between} of {self.name} misses the side, which runs from "
                f"{'yx'[self._normal]} = {coordinate[0]:.9g} to {coordinate[-1]:.9g}"
            )
        spans = np.array([[start, stop]])
        return spans, self._near(spans)

    def _near(self, spans: Array) -> Array:
        """Tell which nodes are in some spans, or just beside them."""
        nodes, slack = self._along.nodes, _SLACK * self._along.widths.min()
        begun = np.searchsorted(spans[:, 0] - slack, nodes, "right")
        return begun > np.searchsorted(spans[:, 1] + slack, nodes)

    def _where(self, where: Any) -> tuple[Array, Array]:
        along = self._along
        even = np.linspace(0, along.length, _SAMPLES)
        samples = np.unique(np.r_[along.nodes, along.gauss(self.lattice.points).offsets, even])
        marked = self._marked(where, samples)
        ends = find_spans(partial(self._marked, where), samples, marked)
        nodes = along.nodes[self._nearest(ends)]
        spans = np.where(np.abs(nodes - ends) <= _SNAP * along.widths.min(), nodes, ends)
        return spans[spans[:, 0] < spans[:, 1]], marked[np.searchsorted(samples, along.nodes)]

    def _marked(self, where: ArrayFunction, offsets: Array) -> Array:
        """Ask ``where`` on the side itself: the mesh meets a curved one only at the nodes."""
        points, name = np.zeros((3, offsets.size)), f"where of {self.name}"
        points[:2] = self._points_at(offsets.ravel())
        if self._normal == 1 and self.lattice.map is not None:
            points[1] = self.lattice.map.curves[self._end](points[0])
        marked = np.asarray(checks.call(where, points, name))
        if marked.dtype != bool or marked.shape not in ((), (offsets.size,)):
            raise ValueError(
                f"{name} must return True or False for each point, but returned {marked.dtype} "
                f"of shape {marked.shape} for {offsets.size} points"
            )
        return np.broadcast_to(marked, offsets.size).reshape(offsets.shape)

    def _points_at(self, offsets: Array) -> list[Array]:
        grid = SideGrid(self.lattice, self.side, self._along.at(offsets))
        return [coordinate.ravel() for coordinate in np.broadcast_arrays(*grid.mesh_points)]

    @cached_property
    def _side_points(self) -> list[Array]:
        return self._points_at(self._along.nodes)

    @property
    def has_nodes(self) -> bool:
        return bool(self._holds.any())

    @property
    def grazes(self) -> bool:
        """Whether it has no more than the corners of the side."""
        along, (starts, stops) = self._along, self._spans.T
        first, last = _GRAZE * along.widths[[0, -1]]
        in_corners = (stops < first) | (starts > along.length - last)
        return bool(in_corners.all() and not self._holds[1:-1].any())

    @cached_property
    def inside(self) -> Index:
        """Which nodes of the side it holds, its ends included."""
        if self.whole:
            return slice(None)
        if not self.has_nodes:
            self._require_length()
            raise ValueError(
                f"{self._keyword} of {self.name} holds no node: widen it, or refine the mesh"
            )
        return np.flatnonzero(self._holds)

    @property
    def spans(self) -> Array:
        """The starts and ends of its pieces as offsets along the side, shape (pieces, 2)."""
        self._require_length()
        return self._spans

    @cached_property
    def cover(self) -> Array:
        """Its spans, and a tiny one around each node that it has apart from them."""
        along = self._along
        alone = along.nodes[self._holds & ~self._near(self._spans), None]
        around = np.clip(alone + _SNAP * along.widths.min() * np.array([-1, 1]), 0, along.length)
        return np.sort(np.vstack([self._spans, around]), axis=0)

    def covers(self, offsets: Array) -> Array:
        """Tell which offsets along the side are in :attr:`cover`."""
        return within(self.cover, offsets)

    def offsets_of(self, x: Array, y: Array) -> Array:
        """Return the offsets along the side of some of its points."""
        along = 1 - self._normal
        return np.interp((x, y)[along], self._side_points[along], self._along.nodes)

    def on(self, lattice: Lattice) -> Part:
        """Return it on another mesh of the domain, where each piece has a node at least."""
        twin = Part(lattice, self.side, name=self.name)
        twin.whole, twin._spans, twin._holds = self.whole, self.cover, twin._near(self.cover)
        twin._holds[twin._nearest(self.cover.mean(axis=1))] = True
        return twin

    def _nearest(self, offsets: Array) -> Array:
        along = self._along
        return np.rint(np.interp(offsets, along.nodes, np.arange(along.size))).astype(int)

    def _require_length(self) -> None:
        if not self._spans.size:
            (x0, x1), (y0, y1) = (at[[0, -1]] for at in self._side_points)
            found = "at single points only of" if self.has_nodes else "nowhere on"
            raise ValueError(
                f"where of {self.name} misses the side: it is true {found} the side from "
                f"({x0:.9g}, {y0:.9g}) to ({x1:.9g}, {y1:.9g})"
            )

    @cached_property
    def nodes(self) -> Array:
        """Its nodes, as :meth:`Lattice.side_nodes` numbers them."""
        return self.lattice.side_nodes(self.side)[self.inside]

    @property
    def points(self) -> list[Array]:
        """The physical coordinates of its nodes."""
        return [coordinate[self.inside] for coordinate in self._side_points]

    def at_nodes(self, data: Callable[[Array, Array], Array]) -> Array:
        """Return data at its nodes. They come in one call, as a line."""
        x, y = self.points
        return data(x[:, None], y[:, None]).ravel()

    def grid(self) -> SideGrid:
        """Return its Gauss points. The rule is exact also if the part ends inside a cell."""
        if self.whole:
            return SideGrid(self.lattice, self.side)
        grid = grid_between(self.lattice, self.side, np.union1d(self._along.vertices, self.spans))
        return SideGrid(self.lattice, self.side, grid.along[within(self.spans, grid.along.offsets)])


def require_agreement(parts: Sequence[tuple[Part, Array]], touching: bool = False) -> None:
    """Refuse parts of one side that differ at a node; with ``touching``, if they share more."""
    if len(parts) < 2:
        return
    every = np.concatenate([values for _, values in parts])
    slack = _AGREEMENT * np.ptp(every) + 8 * np.spacing(np.abs(every).max())
    for (first, ours), (second, theirs) in itertools.combinations(parts, 2):
        if first.side != second.side:
            continue
        _, i, j = np.intersect1d(first.nodes, second.nodes, True, return_indices=True)
        differ = np.abs(ours[i] - theirs[j]) > slack
        if differ.any() and len(i) > touching:
            i, j = i[differ][0], j[differ][0]
            x, y = (coordinate[i] for coordinate in first.points)
            raise ValueError(
                f"{first.name} and {second.name} overlap and disagree: they prescribe "
                f"{ours[i]:.12g} and {theirs[j]:.12g} at (x, y) = ({x:.9g}, {y:.9g}). A part "
                f"includes its ends: let one of them stop short of that node"
            )


def require_held_elsewhere(point: Part, others: Iterable[Part]) -> None:
    """Refuse a value on a side that has shrunk to a point, unless another side has one there."""
    nodes = point.lattice.side_nodes(point.side)
    if not any(np.isin(nodes, other.nodes).any() for other in others):
        raise ValueError(
            f"{point.name} is on a single point, where the top meets the bottom, so its effect "
            f"would depend on the mesh: prescribe the value on a part of the top or the bottom"
        )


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
        order = nodes.argsort(kind="stable")
        ascending = np.concatenate([nodes[order], [-1]])
        last = order[ascending[:-1] != ascending[1:]]
        self.nodes, self.values = nodes[last], values[last]
        self.offset = median(self.values) if len(values) else level
        self.held = []
        pinned = np.ones(len(self.nodes), dtype=bool)
        for side in lattice.sides:
            places, found = self.find(lattice.side_nodes(side))
            if len(places) == len(found):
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
        places = self.nodes.searchsorted(nodes)
        found = np.concatenate([self.nodes, [-1]])[places] == nodes
        return places[found], found

    def mask(self) -> Array:
        """Tell for all nodes whether they are prescribed, in the shape of the lattice."""
        mask = np.zeros(self.lattice.shape, dtype=bool)
        mask.flat[self.nodes] = True
        return mask

    @cached_property
    def free(self) -> tuple[Index, Index]:
        """For each factor, the nodes that are on no held side."""
        return self._free(0), self._free(1)

    def _free(self, axis: int) -> Index:
        factor = self.lattice.factors[axis]
        remains = np.ones(factor.size, dtype=bool)
        for end in self.lattice.ends(self.held, axis):
            remains[factor.end_nodes(end)] = False
        return as_index(np.flatnonzero(remains))

    @cached_property
    def blend(self) -> Factored:
        """Nodal values that meet, with the offset, those of the held sides (the paper's g_D).

        They are extended along the first factor, and what remains along the second.
        """
        (x, y), ends = self.lattice.factors, self.lattice.ends
        if (self.values == self.offset).all():
            return Factored.constant(0, self.lattice.shape)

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
        vars(twin).pop("pins", None)  # they follow the blend
        return twin

    @cached_property
    def pins(self) -> Pins:
        """What the blend and the offset lack at the pinned nodes."""
        lacking = self._targets - self.blend.at(*self.pinned) if self._targets.size else np.empty(0)
        return Pins(self.pinned, lacking)

    def impose(self, nodal: Factored) -> Factored:
        """Return the values, less the offset, of ``nodal`` with the blend and the pins."""
        return Pins(self.pinned, self._targets).imposed(nodal + self.blend)
