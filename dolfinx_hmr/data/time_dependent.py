"""Data that vary in time, wherever they stand in a container."""

from __future__ import annotations

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..support import checks, parallel
from ..support.snapshot import Snapshot, variables_in
from ..support.types import Array, ArrayLike, Data

_SAME_TIME = 1e-9  # of the shortest interval of a series


@dataclass(frozen=True, eq=False)
class TimeDependent:
    """Data that vary in time: ``function(t)`` returns the data, of any kind, at the time t."""

    function: Callable[[Any], Data]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"TimeDependent takes a function of the time, not {self.function!r}")


class TimeSeries(TimeDependent):
    """Data that are constant between given times. The steps of a run end wherever they jump.

    Args:
        times: Ascending times; the first and the last may be infinite. They must span the run.
        values: ``values[i]`` holds from ``times[i]`` to ``times[i + 1]``: a number, or any other
            datum or condition. If there are as many values as times, the last one holds for as
            long as the one before it.
    """

    times: Array
    values: tuple[Data, ...]

    def __init__(self, times: ArrayLike, values: Iterable[Data]) -> None:
        edges = checks.real_array(times, "the times of a TimeSeries").copy()
        if edges.ndim != 1 or len(edges) < 2:
            raise ValueError(f"a TimeSeries needs a list of at least two times, not {times!r}")
        if not (rising := edges[1:] > edges[:-1]).all():
            i = int(rising.argmin())
            raise ValueError(
                f"the times of a TimeSeries must be strictly ascending, but times[{i}] = "
                f"{edges[i]:.9g} is followed by {edges[i + 1]:.9g}"
            )
        items = _checked_values(values)
        if len(items) not in (len(edges) - 1, len(edges)):
            raise ValueError(
                f"a TimeSeries with {len(edges)} times needs {len(edges) - 1} values, one for each "
                f"interval between them, not {len(items)}"
            )
        if len(items) == len(edges):
            edges = np.append(edges, edges[-1] + (edges[-1] - edges[-2]))
        edges.flags.writeable = False
        slack = _slack(edges)

        def value(time: float) -> Data:
            """At a jump the earlier value holds, since a step reads its data at its end."""
            if not edges[0] - slack <= time <= edges[-1] + slack:
                raise ValueError(f"the TimeSeries runs from {edges[0]:.9g} to {edges[-1]:.9g} only")
            return items[np.searchsorted(edges[1:-1], time - slack)]

        vars(self).update(function=value, times=edges, values=items)

    def __repr__(self) -> str:
        return f"TimeSeries({len(self.values)} values from {self.times[0]:g} to {self.times[-1]:g})"


def _checked_values(values: Iterable[Data]) -> tuple[Data, ...]:
    name = "the values of a TimeSeries"
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise TypeError(f"{name} must be a list or an array, not {values!r}")
    items = tuple(values)
    if np.ma.is_masked(values) or all(
        isinstance(item, numbers.Number | np.ndarray) for item in items
    ):
        array = checks.finite_array(values if np.ma.is_masked(values) else items, name)
        return tuple(array.tolist() if array.ndim == 1 else array)
    return items


def _slack(times: Array) -> float:
    """Return how far a time may be from one of a series, and be that one but for rounding."""
    finite = times[np.isfinite(times)]
    shortest = np.diff(finite).min() if len(finite) > 1 else 0.0
    return float(_SAME_TIME * shortest + 4 * np.spacing(np.abs(finite).max(initial=0)))


def with_jumps(times: Array, named: Mapping[str, Data]) -> tuple[Array, Array]:
    """Return the ascending times of a run with the jumps of its series among them, and the jumps.

    A series that does not span the run is refused.
    """
    found: Array = np.empty(0)
    for name, data in named.items():
        for series in _series_in(data):
            edges, slack = series.times, _slack(series.times)
            if edges[0] > times[0] + slack or edges[-1] < times[-1] - slack:
                fault = "starts too late" if edges[0] > times[0] + slack else "ends too early"
                raise ValueError(
                    f"the TimeSeries of {name} {fault}: it runs from t = {edges[0]:.9g} to "
                    f"{edges[-1]:.9g}, and the run from {times[0]:.9g} to {times[-1]:.9g}. Its "
                    f"times are the ends of the intervals, one more than the values; the first "
                    f"and the last may be infinite"
                )
            pairs = itertools.pairwise(series.values)
            own = edges[:-1][[True, *(not (isinstance(a, float) and a == b) for a, b in pairs)]]
            own = own[(own >= times[0] - slack) & (own < times[-1] - slack)]
            after = times[np.searchsorted(times, own - slack)]
            own = np.where(after <= own + slack, after, own)
            times, found = np.union1d(times, own), np.union1d(found, own)
    parallel.require_same(parallel.current(), {"the jumps of a TimeSeries": found})
    return times, found


def _series_in(data: Data) -> Iterator[TimeSeries]:
    for leaf in leaves(data):
        if isinstance(leaf, TimeSeries):
            yield leaf
            yield from _series_in([v for v in leaf.values if not isinstance(v, float)])


class Container:
    """A base for the dataclasses that hold data and are called like a function."""


def _parts(data: Data) -> Mapping[object, Data]:
    """Return what a list, an array of objects, a dict or a condition, Layered or such holds."""
    if isinstance(data, list | tuple):
        return dict(enumerate(data))
    if isinstance(data, np.ndarray):
        return dict(np.ndenumerate(data)) if data.dtype == object else {}
    if isinstance(data, Mapping):
        return data
    passive = not callable(data) and not isinstance(data, TimeDependent)
    if dataclasses.is_dataclass(data) and (passive or isinstance(data, Container)):
        return {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    return {}


def _with_parts(data: Data, parts: dict[Any, Data]) -> Data:
    if isinstance(data, list | tuple):
        return tuple(parts.values())
    if isinstance(data, np.ndarray):
        return np.fromiter(parts.values(), object, data.size).reshape(data.shape)
    return parts if isinstance(data, Mapping) else dataclasses.replace(data, **parts)


def leaves(data: Data, whole: type | tuple[()] = ()) -> Iterator[Data]:
    """Yield the single data in containers of any depth, and those of the class ``whole``."""
    parts = {} if isinstance(data, whole) else _parts(data)
    if not parts:
        yield data
    for part in parts.values():
        yield from leaves(part, whole)


def varies(data: Data, clock: fem.Constant | None = None) -> bool:
    """Tell whether data hold, at any depth, a TimeDependent or the Constant ``clock``."""

    def reads_clock(leaf: Data) -> bool:
        if isinstance(leaf, ufl.core.expr.Expr):
            return any(variable is clock for variable in variables_in(leaf))
        return callable(leaf) and Snapshot(leaf).may_read(clock)

    return any(
        isinstance(leaf, TimeDependent) or (clock is not None and reads_clock(leaf))
        for leaf in leaves(data)
    )


def at_time(data: Data, time: float, name: str) -> Data:
    """Return the data with each TimeDependent in them evaluated, also those that one returns.

    Data that hold none are returned as they are.
    """
    if not isinstance(data, TimeDependent):
        old = _parts(data)
        new = {key: at_time(part, time, name) for key, part in old.items()}
        return data if all(new[key] is old[key] for key in old) else _with_parts(data, new)
    parallel.end_turn()
    try:
        result = data.function(time)
    except Exception as error:
        raise ValueError(
            f"{name} raised {type(error).__name__} at t = {time:.9g}: {error}"
        ) from error
    if not isinstance(data, TimeSeries) and any(_series_in(result)):
        raise TypeError(
            f"{name} has a TimeSeries inside a TimeDependent, which hides its jumps from the "
            f"steps: give the series itself. Its values may be any data or conditions"
        )
    return at_time(result, time, name)
