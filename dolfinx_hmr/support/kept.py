"""A user's function that goes on giving the values it gave when it was read."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from . import checks, parallel
from .snapshot import Snapshot
from .types import Array, ArrayFunction

_SPREAD = np.arange(12) * (np.sqrt(5) - 1) / 2 % 1
"""Where in a call's points the witnesses are taken: irregularly, so not along one grid line."""

_MOST_WITNESSES = 256  # all are asked again in each turn
_AXIS = range(_MOST_WITNESSES, 1 << 12)
"""The sizes at which the first call of a function of one coordinate is kept whole."""

_NOISE = 1e-10
"""The part of its range by which a function may vary, as one with an iteration inside does."""


class Kept:
    """A function of an array of points, as it is now.

    Until the user's code runs again nothing can change, so the function itself is called, and it
    counts its calls or fills its cache as ever. After that its :class:`Snapshot` is called.
    Some of the points that were asked for are kept as witnesses, with their values. They show
    whether something has changed that the snapshot could not hold, such as a file.

    Args:
        function: The user's function.
        name: The argument that it came from.
        evaluate: ``evaluate(function, points)`` returns checked values. The points, and the values
            unless they are the same for all, run along the last axis.
        copy: Its part of a snapshot of several functions, which costs less than one for each.
    """

    def __init__(
        self,
        function: ArrayFunction,
        name: str,
        evaluate: Callable[[ArrayFunction, Array], Array],
        copy: ArrayFunction | None = None,
    ) -> None:
        self._name, self._copy = name, Snapshot(function).function if copy is None else copy
        self._original, self._evaluate = function, evaluate
        self._trusted, self._turn = function, parallel.turn()
        self._witnesses: tuple[Array, Array] | None = None
        self._calls, self._low, self._high = 0, np.inf, -np.inf

    def __call__(self, points: Array) -> Array:
        turn = parallel.turn()
        if turn is None or turn is not self._turn:
            self._trusted, self._turn = self._unchanged(), turn
        values = self._evaluate(self._trusted, points)
        if turn is not None and values.size:
            self._learn(points, values)
        return values

    def _unchanged(self) -> ArrayFunction:
        """Return a function that still gives the values of the witnesses."""
        if self._witnesses is None:
            return self._copy
        points, values = self._witnesses
        for function in self._copy, self._original:
            with suppress(ValueError, TypeError):
                if same_values(values, self._evaluate(function, points.copy())):
                    return function
        raise ValueError(
            f"{self._name} has changed since it was read, and what was made from it needs the old "
            f"values. The function draws random numbers, or reads something that cannot be copied, "
            f"such as a file or a very large array: give each case a function with its own data"
        )

    def _learn(self, points: Array, values: Array) -> None:
        """Take witnesses from ever fewer calls, and from those that find much larger values."""
        self._calls += 1
        if self._witnesses is None and points.ndim == 1 and points.size in _AXIS:
            self._witnesses = points.copy(), values.copy()  # cheaper than asking for some again
            return
        extremes = [values.argmin(), values.argmax()]
        low, high = (float(values.flat[i]) for i in extremes)
        reach = self._high - self._low
        if self._calls.bit_count() == 1 or low < self._low - reach or high > self._high + reach:
            self._low, self._high = min(self._low, low), max(self._high, high)
            count = points.shape[-1]
            self._witness(points[..., np.append((_SPREAD * count).astype(int), extremes) % count])

    def _witness(self, points: Array) -> None:
        """Add points to the witnesses, if the function has values there."""
        if self._witnesses is not None:
            points = np.concatenate([self._witnesses[0], points], axis=-1)
        if points.shape[-1] <= _MOST_WITNESSES:
            with suppress(ValueError, TypeError):
                self._witnesses = points, self._evaluate(self._trusted, points.copy()).copy()


class KeptOfCoordinate(Kept):
    """A function of one coordinate, which is called on arrays of any shape."""

    def __init__(
        self,
        function: ArrayFunction,
        name: str,
        variable: str = "x",
        copy: ArrayFunction | None = None,
    ) -> None:
        evaluate = partial(checks.call_1d, name=name, variable=variable)
        super().__init__(function, name, evaluate, copy)

    def __call__(self, points: Array) -> Array:
        return super().__call__(np.ravel(points)).reshape(np.shape(points))


def same_values(old: Array, new: Array) -> bool:
    """Tell whether two evaluations of a function differ by no more than noise."""
    return old.shape == new.shape and (
        np.array_equal(old, new) or np.allclose(old, new, 0, noise(old, _NOISE), equal_nan=True)
    )


def noise(values: Array, part: float) -> float:
    """Return a part of the range of the finite values, plus their rounding."""
    finite = values[np.isfinite(values)]
    return part * np.ptp(finite) + 4 * np.spacing(np.abs(finite).max()) if finite.size else 0.0
