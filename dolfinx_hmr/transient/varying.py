"""Find the parts of data that depend on time, and give them a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..problem.boundary import Condition
from ..problem.data import Layered
from ..problem.timeline import TimeDependent, at_time


def varies(data: Any, clock: Any) -> bool:
    """Tell whether data hold a TimeDependent, or the Constant ``clock``."""
    if isinstance(data, ufl.core.expr.Expr):
        return any(terminal is clock for terminal in traverse_unique_terminals(data))
    if isinstance(data, Condition | Layered):
        data = vars(data)
    if isinstance(data, Mapping):
        data = tuple(data.values())
    if isinstance(data, tuple):
        return any(varies(part, clock) for part in data)
    return isinstance(data, TimeDependent)


def value_at(data: Any, time: float, name: str) -> Any:
    """Return the data with each TimeDependent in them evaluated."""
    data = at_time(data, time, name)
    if isinstance(data, Layered):
        return Layered(value_at(data.values, time, name))
    if isinstance(data, tuple | list):
        return tuple(value_at(part, time, name) for part in data)
    if data is None and name not in ("advection", "reaction", "lifting"):
        raise TypeError(f"{name} must be data, but is None at t = {time:.9g}")
    return data


def map_boundary(
    boundary: Mapping[str, Condition], function: Callable[[Any, str], Any]
) -> dict[str, Condition]:
    """Replace each datum of the conditions by ``function(datum, name)``."""
    return {
        side: type(condition)(
            *(
                function(data, f"{key} of boundary[{side!r}]")
                for key, data in vars(condition).items()
            )
        )
        for side, condition in boundary.items()
    }


@contextmanager
def clock_at(clock: Any, time: float) -> Iterator[None]:
    """Set the Constant ``clock``, if there is one, for a while."""
    if clock is None:
        yield
        return
    kept, clock.value = clock.value.copy(), time
    try:
        yield
    finally:
        clock.value = kept
