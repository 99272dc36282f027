"""Checks of plain arguments. Each returns the value in its working type."""

import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from .types import Array, ArrayFunction

T = TypeVar("T")


def integer(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """Return a whole number between ``least`` and ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = int(value)
    if number < least or (most is not None and number > most):
        allowed = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {allowed}, not {number}")
    return number


def positive(value: object, name: str) -> float:
    """Return a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def instance(value: object, name: str, kind: type[T]) -> T:
    """Return an object of one of the package's classes."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
    return value


def communicator(comm: object) -> MPI.Comm:
    """Return an MPI communicator that this rank is a part of."""
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an MPI communicator that holds this rank, not {comm!r}")
    return comm


def options(value: object, name: str) -> dict[str, Any] | None:
    """Return None, or a copy of a dict of options, since DOLFINx writes into it."""
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{name} must be a dict, not {type(value).__name__}")
    return None if value is None else dict(value)


def choice(value: object, name: str, allowed: Collection[str | None]) -> Any:
    """Return one of the allowed values, which are strings or None."""
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def real_array(value: Any, name: str) -> Array:
    """Return an array of doubles. Masked entries become NaN."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has a wrong shape: its parts differ in length") from error
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else type(value).__name__
        if array.dtype.kind in "mM":
            kind = f"{array.dtype}: divide durations by one unit, such as numpy.timedelta64(1, 'D')"
        raise TypeError(f"{name} must be made of real numbers, not {kind}")
    array = array.astype(np.float64, copy=False)
    return np.where(np.ma.getmask(value), np.nan, array) if np.ma.is_masked(value) else array


def finite_array(value: object, name: str) -> Array:
    """Return a read-only copy in doubles that holds neither NaN nor infinity."""
    array = real_array(value, name).copy()
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist() if array.ndim else []
        place = f" at index {where}" if where else ""
        raise ValueError(f"{name} must be finite, but is {array[tuple(where)]}{place}")
    array.flags.writeable = False
    return array


def interval(value: object, name: str) -> tuple[float, float]:
    """Return the two ends of an interval that is neither empty nor reversed."""
    ends = finite_array(value, name)
    if ends.shape != (2,):
        raise ValueError(f"{name} must be an interval (start, end), not {value!r}")
    if not ends[0] < ends[1]:
        raise ValueError(f"the interval {name} = ({ends[0]:g}, {ends[1]:g}) is empty or reversed")
    return float(ends[0]), float(ends[1])


def call(function: Callable[[Array], T], argument: Array, name: str) -> T:
    """Call a user's function, and name it in whatever it raises."""
    try:
        with np.errstate(all="ignore"):  # NaN and infinity are reported with their position
            return function(argument)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} raised {type(error).__name__}: {error}") from error


def call_1d(function: ArrayFunction, points: Array, name: str, variable: str = "x") -> Array:
    """Evaluate a user's function of one coordinate: one finite value per point."""
    flat = np.array(points, dtype=np.float64).ravel()
    values = real_array(call(function, flat.copy(), name), f"the result of {name}")
    if values.shape not in ((), flat.shape):
        raise ValueError(f"{name} returned shape {values.shape} for {flat.size} points")
    values = np.broadcast_to(values, flat.shape)
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise ValueError(
            f"{name} must be finite, but is {values[bad[0]]} (NaN or infinite) "
            f"at {variable} = {flat[bad[0]]:.9g}"
        )
    return values.reshape(np.shape(points))
