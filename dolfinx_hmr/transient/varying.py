"""Give the data of a parabolic problem a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..data.time_dependent import at_time, leaves
from ..problem.boundary import Condition
from ..support import parallel


def value_at(data: Any, time: float, name: str) -> Any:
    """Return the data at a time. Only those that a problem may lack can be None."""
    data = at_time(data, time, name)
    optional = name in ("advection", "reaction", "lifting")
    if not optional and any(leaf is None for leaf in leaves(data)):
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
    parallel.end_turn()
    try:
        yield
    finally:
        clock.value = kept
        parallel.end_turn()
