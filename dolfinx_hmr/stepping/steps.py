"""Checked times, and the backward differentiation formulas between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..data.time_dependent import with_jumps
from ..support import checks, parallel
from ..support.types import Array, Data

SCHEMES = ("euler", "bdf2")

# Steps that grow faster cost BDF2 its stability, and its error bound sooner. 1.5 itself passes.
_LARGEST_RATIO = 1.5 * (1 + 1e-9)
_SAME = 1e-6  # of a step: times and lengths that are further apart differ by more than rounding


def checked_times(value: object) -> Array:
    """Return at least two finite, strictly ascending times. The first is the initial time.

    They must be the same on all ranks.
    """
    times = checks.finite_array(value, "times")
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(
            "times must hold the initial time and at least one more, such as "
            f"numpy.linspace(start, end, steps + 1), not {value!r}"
        )
    lengths = np.diff(times)
    bad = np.flatnonzero(lengths <= rounding(times))
    if bad.size:
        i = int(bad[0])
        fault = "is lost in rounding" if lengths[i] > 0 else "is not positive"
        raise ValueError(
            f"times must be strictly ascending, but the time step from times[{i}] = "
            f"{float(times[i])!r} to times[{i + 1}] = {float(times[i + 1])!r} {fault}"
        )
    parallel.require_same(parallel.current(), {"times": times})
    return times


def rounding(times: Array) -> Array:
    """Return how far rounding may have moved the length of each step."""
    return 4 * np.spacing(np.maximum(np.abs(times[:-1]), np.abs(times[1:])))


def times_from(start: float, times: Array) -> Array:
    """Return the checked times from ``start`` on, which must be one of them but for rounding."""
    first = int(np.abs(times - start).argmin())
    if abs(times[first] - start) > _SAME * np.diff(times).min() + 4 * np.spacing(abs(start)):
        raise ValueError(f"times must hold the time of start, {start!r}")
    return np.append(start, times[first + 1 :])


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


def steps(
    times: Array, scheme: str, previous: float | None = None, data: Mapping[str, Data] | None = None
) -> list[Step]:
    """Return the steps between checked times; ``previous`` is the length of the one before.

    Steps also end where a series in the named ``data`` jumps. Lengths that differ by rounding alone
    become equal, so that they share one matrix. BDF2 takes a backward Euler step at the start,
    after such a jump, and where a step is over 1.5 times as long as the last.
    """
    checks.choice(scheme, "scheme", SCHEMES)
    parallel.require_same(parallel.current(), {"scheme": scheme, "start": (times[0], previous)})
    times, breaks = with_jumps(times, data or {})
    result, slack, smooth = [], rounding(times).max(initial=0), ~np.isin(times[:-1], breaks)
    for i, time in enumerate(map(float, times[1:])):
        length, ratio = time - float(times[i]), 0.0
        if previous is not None:
            if abs(length - previous) <= min(slack, _SAME * length):
                length = previous
            if scheme == "bdf2" and smooth[i] and length <= _LARGEST_RATIO * previous:
                ratio = length / previous
        result.append(Step(time, length, ratio))
        previous = length
    return result
