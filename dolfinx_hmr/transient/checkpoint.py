"""The state of a run from its file, with every field checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from ..algebra.two_way import Dense, Factored, TwoWay
from ..bounds.ledger import Ledger
from ..results.discrete_function import DiscreteFunction
from ..results.loading import restore
from ..storage.archive import Archive, interpreting, number, require
from ..storage.paths import as_path
from ..support.types import Array
from .states import PROBES, Past, TimeLevel


def read_state(path: Any, comm: MPI.Comm) -> tuple[TimeLevel, Array]:
    """Return a saved state, and the probe of its profile. The level before has no profile yet."""
    saved, arrays, metadata = restore(path, comm)
    if "transient" not in metadata and "probe" not in arrays:
        raise ValueError(f"start must be a saved step of a run, but '{path}' is not")
    with interpreting(as_path(path)):
        notes, extras = metadata["transient"], Archive({}, arrays)
        require(isinstance(notes, dict), "its account of the run is not a table")
        past, probe = _past(saved.function, extras, notes), extras.array("probe", PROBES, PROBES)
        reduced = saved.expansion
        if reduced is None:
            require("gram" not in notes, "it is a reference with the bounds of a reduced run")
            return TimeLevel(past, None), probe
        # JSON has no infinity, so the bounds are left out, all together, where there are none.
        bounds = [math.inf, math.inf]
        if math.isfinite(reduced.bound) or "total" in notes or "l2_bound" in notes:
            bounds = [number(notes[key], key, least=0) for key in ("total", "l2_bound")]
            require(math.isfinite(reduced.bound), "it lacks 'error_bound'")
        ledger = _ledger(notes, bounds[0])
        require(ledger.origin <= past.times[1], "its run begins after its last step")
        return TimeLevel(past, None, reduced, ledger, bounds[1]), probe


def _past(function: DiscreteFunction, extras: Archive, notes: Mapping[str, Any]) -> Past:
    nx, ny = function.lattice.shape
    nodal: TwoWay
    if "left" in extras.arrays or "right" in extras.arrays:
        left = extras.array("left", nx, None)
        nodal = Factored(left, extras.array("right", ny, left.shape[1]))
    else:
        nodal = Dense.whole(extras.array("before", nx, ny))
    before = DiscreteFunction(function.lattice, nodal, None, number(notes["offset"], "offset"))
    now, earlier = _numbers(notes, "times", 2)
    length = None if notes["length"] is None else number(notes["length"], "length")
    # Steps that differ by up to a millionth are given one length.
    fits = math.isclose(now - earlier, length or 0, rel_tol=1e-5) and (length is None or length > 0)
    require(fits, "its last step does not fit its times")
    return Past((now, earlier), (function, before), length)


def _ledger(notes: Mapping[str, Any], total: float) -> Ledger:
    a, b, c = _numbers(notes, "gram", 3)
    require(a > 0 and a * c > b * b, "gram is not positive definite")
    weight, rise = (number(notes[key], key) for key in ("weight", "rise"))
    require(weight > 0 and rise > 0, "weight and rise are not both positive")
    norm_square = number(notes["norm_square"], "norm_square", least=0)
    return Ledger(number(notes["origin"], "origin"), (a, b, c), weight, total, rise, norm_square)


def _numbers(notes: Mapping[str, Any], key: str, count: int) -> list[float]:
    values = notes[key]
    require(isinstance(values, list) and len(values) == count, f"{key} is not {count} numbers")
    return [number(value, key) for value in values]
