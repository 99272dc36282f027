"""Reads the source and the boundary conditions, at any time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...algebra.two_way import expand
from ...data.conversion import as_scalar
from ...data.time_dependent import at_time, varies
from ...data.watch import Watch
from ...galerkin.assembly import assemble_load
from ...spaces.boundary import Part, Prescribed
from ...spaces.grid import GaussGrid
from ...spaces.lattice import SIDES
from ...support import parallel
from ...support.types import VALUE, Array, Data
from ..conditions import FLOW_RULES, FreeDrainage, Inflow, SeepageFace, TotalHead
from .forcing import Forcing
from .medium import Medium

# Relative to the conductance of the saturated cell at a node. A head is missed by this fraction of
# its change across that cell. A seepage face is softer, so that Newton's method can move its end.
_HEAD_PENALTY, _SEEPAGE_PENALTY = 1e7, 1e2


class _SideTerms:
    """What the conditions of one side contribute to the :class:`Forcing`.

    Attributes:
        coefficients: The supply, penalty, seepage and drainage of its ``nodes``, in rows.
        heads: The parts that have a pressure head prescribed, each with its values.
    """

    def __init__(self, medium: Medium, side: str, given: Data, time: float) -> None:
        lattice, name = medium.lattice, f"boundary[{side!r}]"
        conditions = FLOW_RULES.checked(at_time(given, time, name), side)
        layout = [(type(condition).__name__, condition.between) for condition in conditions]
        parallel.require_same(lattice.comm, {name: layout})
        self.nodes, (normal, end) = lattice.side_nodes(side), lattice.sides[side]
        self.coefficients = np.zeros((4, len(self.nodes)))
        self.heads: list[tuple[Part, Array]] = []
        supply, penalty, seepage, drainage = self.coefficients
        for condition in conditions:
            part = Part(lattice, side, condition.between, f"{name} ({type(condition).__name__})")
            value = as_scalar(getattr(condition, "value", 0), part.name, lattice)
            if isinstance(condition, Inflow):
                grid = part.grid()
                density = grid.array(value) * expand(grid.measure, grid.shape)
                supply += grid.rules[1 - normal].tests() @ density.ravel()
            elif isinstance(condition, FreeDrainage):  # per horizontal length, as gravity acts
                rule = part.grid().x
                drainage += rule.tests() @ np.ones(len(rule))
            elif isinstance(condition, SeepageFace):
                seepage[part.inside] = _SEEPAGE_PENALTY
            else:
                penalty[part.inside], head = _HEAD_PENALTY, value(*part.points)
                if isinstance(condition, TotalHead):
                    head = head - lattice.y.origin - medium.elevation.flat[part.nodes]
                self.heads.append((part, head))
        # The conductance is about the diagonal of the saturated matrix. Under more rain than a
        # soil can conduct, it is that of a soil which could.
        depth = lattice.axes[normal].widths[end]
        widths = np.gradient(lattice.axes[1 - normal].nodes)
        soil = medium.saturated_conductivity[self.nodes % lattice.y.size]
        conductance = np.maximum(soil, supply / widths) * (widths / depth + depth / widths)
        penalty *= conductance
        seepage *= conductance


class Schedule:
    """The forcing at any time. What does not vary is read and integrated once."""

    def __init__(self, medium: Medium, boundary: Mapping[str, Data], source: Data) -> None:
        self.medium, self.boundary, self.source = medium, boundary, source
        varying = [side for side, given in boundary.items() if varies(given)]
        layout = {"boundary": (list(boundary), varying), "source": varies(source)}
        parallel.require_same(medium.lattice.comm, layout)
        self._source = None if varies(source) else self._load(0.0)
        self._sides = {side: self._side(side, 0.0) for side in SIDES if side not in varying}

    def watch(self) -> Watch:
        """Return what warns of a change, from now on, of the data that are read once."""
        watch = Watch(self.medium.lattice)
        watch.add(self.source, "source")
        for side, given in self.boundary.items():
            watch.add(given, f"boundary[{side!r}]")
        return watch

    def at(self, time: float) -> Forcing:
        """Return the forcing at a time."""
        source = self._load(time) if self._source is None else self._source
        sides = [self._sides.get(side) or self._side(side, time) for side in SIDES]
        heads = Prescribed.on_parts(self.medium.lattice, (h for side in sides for h in side.heads))
        nodes = np.concatenate([side.nodes for side in sides])
        supply, penalty, seepage, drainage = np.hstack([side.coefficients for side in sides])
        holds = penalty > 0
        seepage[np.bincount(nodes, holds)[nodes] > holds] = 0  # the other side of a corner holds it
        return Forcing(self.medium, source, heads, nodes, supply, penalty, seepage, drainage)

    def _side(self, side: str, time: float) -> _SideTerms:
        return _SideTerms(self.medium, side, self.boundary.get(side, ()), time)

    def _load(self, time: float) -> Array:
        lattice = self.medium.lattice
        field = as_scalar(at_time(self.source, time, "source"), "source", lattice)
        return assemble_load(GaussGrid(lattice), lambda grid: {VALUE: grid.sample(field)}).rows()
