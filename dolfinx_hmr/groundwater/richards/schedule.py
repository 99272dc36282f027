"""Reads the source and the boundary conditions, at any time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...algebra.two_way import expand
from ...data.conversion import as_scalar
from ...data.fields import place
from ...data.sources import as_source
from ...data.time_dependent import at_time, varies
from ...data.watch import Watch
from ...galerkin.assembly import assemble_load
from ...spaces.boundary import Part, Prescribed, require_agreement, require_held_elsewhere
from ...spaces.grid import GaussGrid
from ...spaces.lattice import SIDES
from ...support import parallel
from ...support.types import VALUE, Array, Data
from ..conditions import FLOW_RULES, Atmosphere, FreeDrainage, Inflow, SeepageFace, TotalHead
from .exchanges import Drainage, Evaporation, Exchange, Leak, Penalty, Runoff, Seepage, Supply
from .forcing import Forcing
from .medium import Medium
from .sites import Placement

# Relative to the conductance of the saturated cell at a node. A head is missed by this fraction of
# its change across that cell. A seepage face is softer, so that Newton's method can move its end.
_HEAD_PENALTY, _SEEPAGE_PENALTY = 1e7, 1e2


class _Integrals:
    """Integrates along a part against the basis functions of the ``nodes`` that reach into it."""

    def __init__(self, part: Part) -> None:
        self.part, self.grid = part, part.grid()
        self._rule = self.grid.along
        self._places = np.unique(self._rule.nodes)
        self.nodes = part.lattice.side_nodes(part.side)[self._places]
        self.arc = expand(self.grid.measure, self.grid.shape).ravel()

    def __call__(self, density: Array) -> Array:
        return (self._rule.tests() @ density)[self._places]

    def sample(self, data: Data, name: str = "", sign: int = 0) -> Array:
        """Return a datum at the points. With a ``sign``, it must not have the other one."""
        name = f"{name} of {self.part.name}" if name else self.part.name
        values = self.grid.array(as_scalar(data, name, self.part.lattice))
        if (bad := values >= 0 if sign < 0 else sign * values < 0).any():
            raise ValueError(
                f"{name} must {'be' if sign < 0 else 'not be'} negative, but is "
                f"{values[bad][0]:g} {place(bad, *self.grid.points)}"
            )
        return values.ravel()

    def mean(self, values: Array, weights: Array) -> Array:
        """Return a weighted mean around each node, which is exact for equal values."""
        tests, least = abs(self._rule.tests())[self._places], values.min()
        total = tests @ weights
        return least + tests @ (weights * (values - least)) / np.where(total > 0, total, 1)


def _exchanges(medium: Medium, part: Part, condition: Any) -> Iterator[Exchange]:
    """Yield what a condition consists of. Penalties are still relative to the conductance."""
    origin = medium.lattice.y.origin
    if isinstance(condition, Inflow):
        along = _Integrals(part)
        density = along.sample(condition.value) * along.arc
        yield Supply(part, along.nodes, along(density), density)
    elif isinstance(condition, Atmosphere):  # the reference length is the horizontal one
        along = _Integrals(part)
        rain = along.sample(condition.rain, "rain", 1)
        yield Supply(part, along.nodes, along(rain), rain)
        yield Runoff(part, along.nodes, np.full(len(along.nodes), _SEEPAGE_PENALTY))
        if condition.min_head is not None:
            demand = along(along.sample(condition.evaporation, "evaporation", 1))
            least = along.mean(along.sample(condition.min_head, "min_head", -1), along.arc)
            yield Evaporation(part, along.nodes, demand, least)
    elif isinstance(condition, FreeDrainage):
        yield _drainage(medium, part)
    elif isinstance(condition, SeepageFace):
        yield Seepage(part, part.nodes, np.full(len(part.nodes), _SEEPAGE_PENALTY))
    elif isinstance(condition, TotalHead) and condition.leakance is not None:
        along = _Integrals(part)
        leakance = along.sample(condition.leakance, "leakance", 1) * along.arc
        level = along.mean(along.sample(condition.value), leakance) - origin
        yield Leak(part, along.nodes, along(leakance), level - medium.elevation.take(along.nodes))
    else:
        head = part.at_nodes(as_scalar(condition.value, part.name, medium.lattice))
        if isinstance(condition, TotalHead):
            head = head - origin - medium.elevation.take(part.nodes)
        yield Penalty(part, part.nodes, np.full(len(head), _HEAD_PENALTY), head)


def _drainage(medium: Medium, part: Part) -> Drainage:
    """Gravity drives the flux ``-K anisotropy (0, 1)``, and the bottom's normal is (slope, -1)."""
    x, fibres, along = part.grid().x, medium.lattice.map, medium.axes[0]
    count = x.factor.degree + 1
    factors = medium.anisotropy[medium.zones.of_cells[x.cells, 0], :, 1]
    slope = 0.0 if fibres is None else fibres.profiles(x, 1)[:, 0]
    weights = (x.weights * (factors[:, 1] - slope * factors[:, 0]))[:, None] * x.table()
    points = x.cells[:, None] * count + np.arange(count)
    sites, index = np.unique(along.of_points[points].ravel(), return_inverse=True)
    nodes, coefficients = (
        along.nodes[sites] * medium.lattice.y.size,
        np.bincount(index, weights.ravel()),
    )
    soils = Placement(medium.soils, medium.sites.numbers[sites, 0])
    return Drainage(part, nodes, coefficients, medium, sites, soils, np.full(len(sites), np.nan))


def _read_side(medium: Medium, side: str, given: Data, time: float) -> list[Exchange]:
    """Return what the conditions of one side contribute to the :class:`Forcing`."""
    lattice, name = medium.lattice, f"boundary[{side!r}]"
    conditions = FLOW_RULES.checked(at_time(given, time, name), side)
    parallel.require_same(lattice.comm, {name: [type(each).__name__ for each in conditions]})
    exchanges: list[Exchange] = []
    for number, each in enumerate(conditions):
        label = f"{name}{f'[{number}]' * (len(conditions) > 1)} ({type(each).__name__})"
        exchanges += _exchanges(medium, Part(lattice, side, each.between, label, each.where), each)
    require_agreement([(e.part, e.targets) for e in exchanges if isinstance(e, Penalty)], True)

    # The conductance is about the diagonal of the saturated matrix. Under more rain than a soil
    # can conduct, it is that of a soil which could.
    nodes, (normal, end) = lattice.side_nodes(side), lattice.sides[side]
    depth, widths = lattice.axes[normal].widths[end], np.gradient(lattice.axes[1 - normal].nodes)
    supply = np.zeros(len(nodes))
    for each in exchanges:
        supply[np.searchsorted(nodes, each.nodes)] += isinstance(each, Supply) * each.coefficients
    soil = medium.saturated_conductivity.take(nodes)
    conductance = np.maximum(soil, supply / widths) * (widths / depth + depth / widths)
    return [
        replace(
            each, coefficients=each.coefficients * conductance[np.searchsorted(nodes, each.nodes)]
        )
        if isinstance(each, Penalty | Seepage)
        else each
        for each in exchanges
    ]


def _without_points(exchanges: list[Exchange]) -> list[Exchange]:
    """Leave out what stands on a side that has shrunk to a point, where it has no length to act."""
    kept = [each for each in exchanges if each.part.side not in each.part.lattice.closed]
    if len(kept) < len(exchanges):
        for each in exchanges:
            if isinstance(each, Penalty) and each not in kept:
                require_held_elsewhere(each.part, [e.part for e in kept if isinstance(e, Penalty)])
    return kept


class Schedule:
    """The forcing at any time. What does not vary is read and integrated once."""

    def __init__(self, medium: Medium, boundary: Mapping[str, Data], source: Data) -> None:
        self.medium, self.boundary, self.source = medium, boundary, source
        varying = [side for side, given in boundary.items() if varies(given)]
        layout = {"boundary": (list(boundary), varying), "source": varies(source)}
        parallel.require_same(medium.lattice.comm, layout)
        self._source = None if varies(source) else self._load(0.0)
        self._sides = {side: self._side(side, 0.0) for side in SIDES if side not in varying}
        self._constant: Forcing | None = None
        if not varying and self._source is not None:
            self._constant = self.at(0.0)

    @property
    def data(self) -> dict[str, Data]:
        """The source and the conditions, by their names in messages."""
        sides = {f"boundary[{side!r}]": given for side, given in self.boundary.items()}
        return {"source": self.source} | sides

    def watch(self) -> Watch:
        """Return what warns of a change, from now on, of the data that are read once."""
        watch = Watch(self.medium.lattice)
        for name, data in self.data.items():
            watch.add(data, name)
        return watch

    def at(self, time: float) -> Forcing:
        """Return the forcing at a time."""
        if self._constant:
            return self._constant
        source = self._load(time) if self._source is None else self._source
        sides = [self._sides[s] if s in self._sides else self._side(s, time) for s in SIDES]
        exchanges = _without_points([each for side in sides for each in side])
        heads = [(each.part, each.targets) for each in exchanges if isinstance(each, Penalty)]
        prescribed = Prescribed.on_parts(self.medium.lattice, heads)
        return Forcing(self.medium, source, prescribed, [e.beside(prescribed) for e in exchanges])

    def _side(self, side: str, time: float) -> list[Exchange]:
        return _read_side(self.medium, side, self.boundary.get(side, ()), time)

    def _load(self, time: float) -> Array:
        lattice = self.medium.lattice
        field, points = as_source(at_time(self.source, time, "source"), "source", lattice)
        load = assemble_load(GaussGrid(lattice), lambda grid: {VALUE: grid.sample(field)})
        return (load + points.load).rows()
