"""Data that vary in time, wherever they stand in a container."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..support import parallel
from ..support.snapshot import Snapshot, variables_in
from ..support.types import Data


@dataclass(frozen=True, eq=False)
class TimeDependent:
    """Data that vary in time: ``function(t)`` returns the data, of any kind, at the time t."""

    function: Callable[[Any], Data]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"TimeDependent takes a function of the time, not {self.function!r}")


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
    return at_time(result, time, name)
