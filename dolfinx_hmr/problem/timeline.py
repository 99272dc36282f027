"""What all time-dependent problems share: data that vary, checked times, and step formulas."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..support import checks, parallel
from ..support.snapshot import Snapshot
from ..support.types import Array

SCHEMES = ("euler", "bdf2")

_LARGEST_RATIO = 1.5  # steps that grow faster cost BDF2 its stability, and its error bound sooner


@dataclass(frozen=True, eq=False)
class TimeDependent:
    """Data that vary in time: ``function(t)`` returns the data, of any kind, at the time t."""

    function: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"TimeDependent takes a function of the time, not {self.function!r}")


class Container:
    """A base for the dataclasses that hold data and are called like a function."""


def _parts(data: Any) -> Mapping[Any, Any]:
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


def _with_parts(data: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(data, list | tuple):
        return tuple(parts.values())
    if isinstance(data, np.ndarray):
        return np.fromiter(parts.values(), object, data.size).reshape(data.shape)
    return parts if isinstance(data, Mapping) else dataclasses.replace(data, **parts)


def leaves(data: Any, whole: type | tuple[type, ...] = ()) -> Iterator[Any]:
    """Yield the single data in containers of any depth, and those of the class ``whole``."""
    parts = {} if isinstance(data, whole) else _parts(data)
    if not parts:
        yield data
    for part in parts.values():
        yield from leaves(part, whole)


def varies(data: Any, clock: Any = None) -> bool:
    """Tell whether data hold, at any depth, a TimeDependent or the Constant ``clock``."""

    def reads_clock(leaf: Any) -> bool:
        if isinstance(leaf, ufl.core.expr.Expr):
            return any(terminal is clock for terminal in traverse_unique_terminals(leaf))
        return callable(leaf) and Snapshot(leaf).may_read(clock)

    return any(
        isinstance(leaf, TimeDependent) or (clock is not None and reads_clock(leaf))
        for leaf in leaves(data)
    )


def at_time(data: Any, time: float, name: str) -> Any:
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


def checked_times(value: Any, name: str = "times") -> Array:
    """Return at least two finite, strictly ascending times. The first is the initial time.

    They must be the same on all ranks.
    """
    times = checks.finite_array(value, name)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(
            f"{name} must hold the initial time and at least one more, such as "
            f"numpy.linspace(start, end, steps + 1), not {value!r}"
        )
    lengths = np.diff(times)
    bad = np.flatnonzero(lengths <= rounding(times))
    if bad.size:
        i = int(bad[0])
        fault = "is lost in rounding" if lengths[i] > 0 else "is not positive"
        raise ValueError(
            f"{name} must be strictly ascending, but the time step from {name}[{i}] = "
            f"{float(times[i])!r} to {name}[{i + 1}] = {float(times[i + 1])!r} {fault}"
        )
    parallel.require_same(parallel.current(), {name: times})
    return times


def rounding(times: Array) -> Array:
    """Return how far rounding may have moved the length of each step."""
    return 4 * np.spacing(np.maximum(np.abs(times[:-1]), np.abs(times[1:])))


@dataclass(frozen=True)
class Step:
    """One step of a backward differentiation formula, which ends at ``time``.

    The time derivative there is ``rate * (u - past[0] * u_previous - past[1] * u_before)``.

    Attributes:
        ratio: The length over that of the step before; 0 makes the formula backward Euler.
    """

    time: float
    length: float
    ratio: float = 0.0

    @property
    def rate(self) -> float:
        return (1 + 2 * self.ratio) / (1 + self.ratio) / self.length

    @property
    def past(self) -> tuple[float, float]:
        momentum = self.ratio**2 / (1 + 2 * self.ratio)
        return 1 + momentum, -momentum


def steps(times: Array, scheme: str, previous: float | None = None) -> list[Step]:
    """Return the steps between checked times; ``previous`` is the length of the one before.

    Lengths that differ by rounding alone become equal, so that they share one matrix. BDF2 takes
    a backward Euler step at the start, and where a step is over 1.5 times as long as the last.
    """
    checks.choice(scheme, "scheme", SCHEMES)
    parallel.require_same(parallel.current(), {"scheme": scheme, "start": (times[0], previous)})
    result, slack = [], rounding(times).max()
    for time, length in zip(map(float, times[1:]), map(float, np.diff(times)), strict=True):
        ratio = 0.0
        if previous is not None:
            if abs(length - previous) <= min(slack, 1e-6 * length):
                length = previous
            if scheme == "bdf2" and length <= _LARGEST_RATIO * previous * (1 + 1e-9):
                ratio = length / previous
        result.append(Step(time, length, ratio))
        previous = length
    return result
