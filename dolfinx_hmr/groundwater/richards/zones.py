"""The arguments ``soil`` and ``zones``: which soil each cell has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...data.conversion import as_scalar
from ...data.fields import place
from ...data.structured import Layered
from ...data.time_dependent import varies
from ...spaces.grid import Grid
from ...spaces.lattice import Lattice
from ...support import checks, parallel
from ...support.reporting import warn
from ...support.types import Array, Data
from ..soils import Soil

MOST_SOILS = 256  # each is a few calls of NumPy in every iteration
_SAMPLES, _MOST_POINTS = 4, 1 << 20  # per cell and direction, and in all, that look for a lost zone
_MISSED = 0.5  # the fraction of its area by which the cells may misstate a zone


class Zones:
    """The soils of a lattice. A cell has the soil that is found at its centre.

    Attributes:
        soils: Each soil, not yet checked, by its name in messages. Their order numbers them.
        of_cells: The number of each cell's soil, in the shape of the cells.
    """

    def __init__(self, lattice: Lattice, soil: Any, zones: Data) -> None:
        self.lattice, self.soils = lattice, dict[str, object]()
        self._numbers: Callable[[Grid], Array]
        if varies((soil, zones)):
            raise TypeError("soil and zones cannot vary in time: go on in a new run, by start=")
        if zones is not None:
            self._numbers = self._by_key(soil, zones)
        elif isinstance(soil, Layered):
            self._numbers = self._by_layer(soil)
        elif callable(soil) and not isinstance(soil, Soil | type):
            self._numbers = self._by_position(soil)
        elif isinstance(soil, Mapping | list | tuple):
            raise TypeError("several soils need zones, or Layered([...]) for those of the layers")
        else:
            self.soils["soil"], self._numbers = soil, lambda grid: np.zeros(grid.shape, dtype=int)
        self.of_cells = self._numbers(self._grid(1))
        self._irregular = len(self.soils) > 1 and not isinstance(soil, Layered)
        parallel.require_same(lattice.comm, {"soil or zones": self.of_cells})

    def _grid(self, count: int) -> Grid:
        return Grid(self.lattice, self.lattice.x.gauss(count), self.lattice.y.gauss(count))

    def _by_layer(self, soil: Layered) -> Callable[[Grid], Array]:
        count = self.lattice.map.layers if self.lattice.map else 1
        if len(soil.values) != count:
            raise ValueError(f"soil has {len(soil.values)} layers, but the space has {count}")
        self.soils = {f"soil in layer {i}": each for i, each in enumerate(soil.values)}
        return lambda grid: np.broadcast_to(self.lattice.materials(*grid.rules), grid.shape)

    def _by_key(self, soil: Any, zones: Data) -> Callable[[Grid], Array]:
        if not isinstance(soil, Mapping | list | tuple):
            raise TypeError(f"with zones, soil must be a dict or a list of soils, not {soil!r}")
        table = dict(soil if isinstance(soil, Mapping) else enumerate(soil))
        keys = checks.finite_array(list(table), "the keys of soil")
        _require_few(len(table))
        self.soils = {f"soil[{key!r}]": each for key, each in table.items()}
        field = as_scalar(zones, "zones", self.lattice)

        def numbers(grid: Grid) -> Array:
            found, index = np.unique(grid.array(field), return_inverse=True)
            matches, index = np.equal.outer(found, keys), index.reshape(grid.shape)
            unknown = ~matches.any(axis=1)[index]
            if unknown.any():
                raise ValueError(
                    f"zones is {found[index[unknown][0]]:.17g} {place(unknown, *grid.points)}, but "
                    f"soil has only the zones {', '.join(f'{key:g}' for key in keys)}"
                )
            return matches.argmax(axis=1)[index]

        return numbers

    def _by_position(self, function: Callable[[Array], Any]) -> Callable[[Grid], Array]:
        known: list[object] = []

        def number(soil: object, points: Array) -> int:
            if not isinstance(soil, Soil):
                raise TypeError(
                    f"soil must return a Soil for each point, as numpy.where(inside, clay, sand) "
                    f"does, not {type(soil).__name__}. Data that give numbers are for zones"
                )
            for i, other in enumerate(known):
                if _same(soil, other):
                    return i
            _require_few(len(known) + 1)
            known.append(soil)
            self.soils[f"the soil at (x, y) = ({points[0]:.9g}, {points[1]:.9g})"] = soil
            return len(known) - 1

        def numbers(grid: Grid) -> Array:
            points = np.reshape(np.broadcast_arrays(*grid.points, 0.0), (3, -1))
            soils = np.asarray(checks.call(function, points.copy(), "soil"), dtype=object)
            if soils.shape not in ((), points.shape[1:]):
                raise ValueError(f"soil returned shape {soils.shape} for {points.shape[1]} points")
            soils = np.broadcast_to(soils, points.shape[1:])
            _, first, index = np.unique(list(map(id, soils)), True, True)
            found = np.empty(len(first), dtype=int)
            for i in np.argsort(first):  # the order of addresses differs between the ranks
                found[i] = number(soils[first[i]], points[:, first[i]])
            return found[index].reshape(grid.shape)

        return numbers

    def warn_of_lost_zones(self) -> None:
        """Warn of a zone that the cells are too coarse for."""
        count = min(_SAMPLES, int(np.sqrt(_MOST_POINTS / self.of_cells.size)))
        if not self._irregular or count < 2:
            return
        fine, centres = self._grid(count), self._grid(1)
        numbers = self._numbers(fine)
        for i, name in enumerate(self.soils):
            true, meshed = (
                fine.integral(1.0 * (numbers == i)),
                centres.integral(1.0 * (self.of_cells == i)),
            )
            if abs(meshed - true) > _MISSED * true:
                warn(
                    f"the mesh is too coarse for the zone of {name}: it has an area of about "
                    f"{true:.3g}, but the cells with their centres in it have {meshed:.3g}. Refine "
                    f"the mesh, or put mesh lines on the edges of the zone",
                    RuntimeWarning,
                )


def _same(first: object, second: object) -> bool:
    """A user's own soil may have attributes that the comparison of dataclasses leaves out."""
    if first is second or type(first) is not type(second):
        return first is second
    ours, theirs = vars(first), vars(second)
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[k], theirs[k]) for k in ours)


def _require_few(count: int) -> None:
    if count > MOST_SOILS:
        raise ValueError(f"soil has more than {MOST_SOILS} soils: group them into fewer classes")
