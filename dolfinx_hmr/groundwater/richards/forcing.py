"""The source and the boundary conditions at one time, as inflows into the nodes.

A head is imposed by a penalty at the nodes. That needs no node to be removed, so it keeps the
tensor structure on any part of a side, and its force is the flux that the mass balance needs.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...algebra.two_way import expand
from ...data.conversion import as_scalar
from ...data.fields import place
from ...data.time_dependent import at_time, varies
from ...data.watch import Watch
from ...galerkin.assembly import assemble_load
from ...spaces.axis import Axis
from ...spaces.factor import Rule
from ...spaces.grid import GaussGrid, SideGrid
from ...spaces.lattice import SIDES
from ...support import parallel
from ...support.types import VALUE, Array
from ..conditions import (
    FlowCondition,
    FreeDrainage,
    Inflow,
    PressureHead,
    TotalHead,
    conditions_at,
)
from .medium import DRY, Medium, conductivity

# Relative to the conductance of the saturated cell at a node. A head is missed by this fraction of
# its change across that cell. A seepage face is softer, so that Newton's method can move its end.
_HEAD_PENALTY, _SEEPAGE_PENALTY = 1e7, 1e2
_ALONE = 1e3  # the factor by which a grading sets the bottom and the top apart


class Side:
    """The conditions of one side. Its nodes take in water at the rate

    ``supply + penalty (target - h) - seepage max(h, 0) - drainage K(h)``.

    Attributes:
        index: Selects the side from a nodal array.
    """

    def __init__(self, medium: Medium, side: str, given: Any, time: float) -> None:
        self.medium, self.side = medium, side
        self.normal, end = SIDES[side]
        self.index: Any = (end, slice(None)) if self.normal == 0 else (slice(None), end)
        self.axis = medium.lattice.axes[1 - self.normal]
        self.points = [np.broadcast_to(p, medium.lattice.shape)[self.index] for p in medium.points]
        arrays = np.zeros((5, self.axis.size))
        self.supply, self.penalty, self.target, self.seepage, self.drainage = arrays
        conditions = conditions_at(given, side, time)
        parts = [(type(condition).__name__, condition.between) for condition in conditions]
        parallel.require_same(medium.lattice.comm, {f"boundary[{side!r}]": parts})
        for condition in conditions:
            self._add(condition)
        conductance = self._conductance()
        self.penalty *= conductance
        self.seepage *= conductance

    def _add(self, condition: FlowCondition) -> None:
        lattice = self.medium.lattice
        name = f"boundary[{self.side!r}] ({type(condition).__name__})"
        part = self._part(condition.between, name)
        value = as_scalar(getattr(condition, "value", 0), name, lattice)
        if isinstance(condition, Inflow):
            grid = SideGrid(lattice, self.side, _gauss_on(self.axis, part, lattice.points))
            density = grid.array(value) * expand(grid.measure, grid.shape)
            self.supply += (grid.x, grid.y)[1 - self.normal].tests() @ density.ravel()
        elif isinstance(condition, FreeDrainage):
            rule = _gauss_on(self.axis, part, lattice.points)
            self.drainage += rule.tests() @ np.ones(len(rule))
        elif isinstance(condition, PressureHead | TotalHead):
            inside = self._nodes(part, name)
            self.penalty[inside] = _HEAD_PENALTY
            self.target[inside] = value(*(p[inside] for p in self.points))
            if isinstance(condition, TotalHead):
                self.target[inside] -= lattice.y.origin
                self.target[inside] -= self.medium.elevation[self.index][inside]
        else:
            inside = self._nodes(part, name)
            self.seepage[inside] = _SEEPAGE_PENALTY

    def _part(self, between: tuple[float, float] | None, name: str) -> Array:
        """Return the ends of a part of the side, as offsets on its axis."""
        along = self.points[1 - self.normal]
        ends = np.array([np.interp(y, along, self.axis.nodes) for y in between or along[[0, -1]]])
        if between and ends[0] == ends[1]:
            raise ValueError(
                f"between = {between} of {name} misses the side, which runs from "
                f"{'yx'[self.normal]} = {along[0]:.9g} to {along[-1]:.9g}"
            )
        return ends

    def _nodes(self, part: Array, name: str) -> Array:
        slack = 1e-4 * self.axis.widths.min()
        inside = (self.axis.nodes >= part[0] - slack) & (self.axis.nodes <= part[1] + slack)
        if not inside.any():
            raise ValueError(f"between of {name} holds no node: widen it, or refine the mesh")
        return inside

    def _conductance(self) -> Array:
        """Return about the diagonal of the saturated matrix at the nodes of the side.

        Under more rain than a soil can conduct, it is that of a soil which could.
        """
        medium = self.medium
        depth = medium.lattice.axes[self.normal].widths[SIDES[self.side][1]]
        widths = np.gradient(self.axis.nodes)
        soil = np.broadcast_to(medium.saturated_conductivity, medium.lattice.shape)[self.index]
        return np.maximum(soil, self.supply / widths) * (widths / depth + depth / widths)

    def yielding_to(self, other: Side) -> Side:
        """Return this side with the head that another prescribes in their corner.

        Two penalties that disagree would drive any amount of water through that node.
        """
        mine, theirs = SIDES[other.side][1], SIDES[self.side][1]
        if other.normal == self.normal or not other.penalty[theirs]:
            return self
        side = copy.copy(self)
        side.target, side.seepage = self.target.copy(), self.seepage.copy()
        side.target[mine], side.seepage[mine] = other.target[theirs], 0
        return side

    @property
    def holds_head(self) -> bool:
        """Whether a penalty acts on the side."""
        return bool(self.penalty.any() or self.seepage.any())

    def inflow(self, head: Array, update: Array | None = None) -> Array:
        """Return the inflow into the nodes of the side, for the nodal ``head + update``.

        The penalty would magnify the rounding of that sum, so it takes the two apart.
        """
        h, more = head[self.index], 0.0 if update is None else update[self.index]
        held, h = self.penalty * (self.target - h - more), h + more
        return self.supply + held - self.seepage * np.maximum(h, 0) - self._drained(h)

    def resistance(self, head: Array) -> Array:
        """Return minus the derivative of :meth:`inflow`."""
        h = head[self.index]
        step = self.medium.step_for_slopes(h)
        draining = (self._drained(h + step) - self._drained(h)) / step
        return self.penalty + self.seepage * (h > 0) + draining

    def _drained(self, h: Array) -> Array:
        if not self.drainage.any():
            return self.drainage
        return self.drainage * conductivity(self.medium.soils[0], h)


def _gauss_on(axis: Axis, part: Array, count: int) -> Rule:
    """Return Gauss's rule on a part of an axis, which is exact also if that ends inside a cell."""
    pieces = Axis(0.0, np.unique(np.clip(axis.vertices, *part)) - part[0], 1).gauss(count)
    return axis.at(part[0] + pieces.offsets, pieces.weights)


@dataclass(frozen=True, eq=False)
class Forcing:
    """All that adds or takes water at one time. Nodal arrays are whole on every rank.

    Attributes:
        pinned: Whether one node resists Newton's updates, to fix a level that nothing else does.
            It takes no water, so the equations stay what they are.
        tether: A conductance for each node, and the nodal head towards which it pulls.
    """

    medium: Medium
    source: Array
    sides: Mapping[str, Side]
    pinned: bool = False
    tether: tuple[Array, Array] | None = None

    def inflow(self, head: Array, update: Array | None = None) -> Array:
        """Return the inflow into each node, for the nodal ``head + update``."""
        total = self.source.copy()
        for side in self.sides.values():
            total[side.index] += side.inflow(head, update)
        if self.tether:
            conductance, anchor = self.tether
            total += conductance * (anchor - head - (0.0 if update is None else update))
        return total

    def resistance(self, head: Array) -> Array:
        """Return minus the derivative of each node's inflow by its head."""
        total = np.zeros(head.shape)
        for side in self.sides.values():
            total[side.index] += side.resistance(head)
        if self.tether:
            total += self.tether[0]
        if self.pinned:
            k = self.medium.saturated_conductivity
            total[0, k.argmax()] += k.max()
        return total

    def prescribed(self) -> Array:
        """Return which nodes have their head prescribed."""
        prescribed = np.zeros(self.source.shape, dtype=bool)
        for side in self.sides.values():
            prescribed[side.index] |= side.penalty > 0
        return prescribed

    def graded(self, basis: Array) -> Array:
        """Rotate orthonormal transverse vectors, so that they go from stiff nodes to soft ones.

        The rounding of a penalty can exceed the conductance of a tight layer. In a reduced matrix
        it must stay with the few vectors that feel the penalty.
        """
        stiffness = self.medium.saturated_conductivity.copy()
        for side in self.sides.values():
            if side.normal == 0:
                stiffness += side.penalty
            else:
                stiffness[side.index[1]] += _ALONE**2 * side.penalty.max()
        weighted = np.sqrt(stiffness / stiffness.max())[:, None] * basis
        return basis @ np.linalg.svd(weighted, full_matrices=False)[2].T

    def dried_out(self, head: Array) -> str | None:
        """Describe a place at which water is taken from a soil that has none to give."""
        medium, supply = self.medium, self.source.copy()
        for side in self.sides.values():
            supply[side.index] += side.supply
        rows, dry = (supply < 0).any(axis=1), np.zeros(head.shape, dtype=bool)
        relative = medium.evaluate(
            lambda soil, h: soil.conductivity(h) / soil.saturated_conductivity, head[rows]
        )
        dry[rows] = (medium.join(relative) < DRY) & (supply[rows] < 0)
        return place(dry, *medium.points) if dry.any() else None

    def rates(self, head: Array, update: Array | None = None) -> dict[str, float]:
        """Return the inflow through each side and from the source, for ``head + update``."""
        rates = {name: float(side.inflow(head, update).sum()) for name, side in self.sides.items()}
        return dict.fromkeys(SIDES, 0.0) | rates | {"source": float(self.source.sum())}

    def imposed(self, head: Array) -> Array:
        """Return the nodal head with the prescribed values written into it."""
        head = head.copy()
        for side in self.sides.values():
            head[side.index] = np.where(side.penalty > 0, side.target, head[side.index])
        return head

    def at_rest(self) -> Array:
        """Return a hydrostatic head with the mean level of the prescribed ones, or the bottom's."""
        elevation = self.medium.elevation
        levels = np.concatenate(
            [(s.target + elevation[s.index])[s.penalty > 0] for s in self.sides.values()]
        )
        return (levels.mean() if levels.size else elevation.min()) - elevation


class Schedule:
    """The forcing at any time. What does not vary is read and integrated once."""

    def __init__(self, medium: Medium, boundary: Mapping[str, Any], source: Any) -> None:
        self.medium, self.boundary, self.source = medium, boundary, source
        varying = [side for side, given in boundary.items() if varies(given)]
        layout = {"boundary": (list(boundary), varying), "source": varies(source)}
        parallel.require_same(medium.lattice.comm, layout)
        self._source = None if varies(source) else self._load(source)
        self._sides = {
            side: Side(medium, side, given, 0.0)
            for side, given in boundary.items()
            if side not in varying
        }

    def watch(self) -> Watch:
        """Return what warns of a change, from now on, of the data that are read once."""
        watch = Watch(self.medium.lattice)
        watch.add(self.source, "source")
        for side, given in self.boundary.items():
            watch.add(given, f"boundary[{side!r}]")
        return watch

    @property
    def varies(self) -> bool:
        """Whether anything depends on time."""
        return self._source is None or len(self._sides) < len(self.boundary)

    def at(self, time: float) -> Forcing:
        """Return the forcing at a time."""
        source = self._source
        if source is None:
            source = self._load(at_time(self.source, time, "source"))
        sides = {
            side: self._sides.get(side) or Side(self.medium, side, given, time)
            for side, given in self.boundary.items()
        }
        # The bottom and the top yield first, so that the left and the right decide.
        for name in sorted(sides, key=lambda name: -sides[name].normal):
            sides[name] = reduce(Side.yielding_to, sides.values(), sides[name])
        return Forcing(self.medium, source, sides)

    def _load(self, data: Any) -> Array:
        lattice = self.medium.lattice
        field = as_scalar(data, "source", lattice)
        return assemble_load(GaussGrid(lattice), lambda grid: {VALUE: grid.sample(field)}).rows()
