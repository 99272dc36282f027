"""The state of a run from its file, with every field checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..bounds.ledger import Ledger
from ..results.discrete_function import DiscreteFunction
from ..results.files import restore
from ..stepping.steps import Step
from ..storage.archive import Archive, interpreting, number, require
from ..storage.paths import as_path
from ..support.types import Array, PathLike
from .run_data import RunData
from .states import PROBES, History, TimeLevel, TransientReference, TransientSolution, probe

_SAME_PROFILE = 1e-10  # of its largest value; machines round functions differently


def read_state(
    path: PathLike, comm: MPI.Comm
) -> tuple[TransientSolution | TransientReference, Array]:
    """Return a saved state, and the probe of its profile. The level before has no profile yet."""
    saved, arrays, metadata = restore(path, comm)
    if "transient" not in metadata and "probe" not in arrays:
        raise ValueError(f"start must be a saved step of a run, but '{path}' is not")
    with interpreting(as_path(path)):
        notes, extras = metadata["transient"], Archive({}, arrays)
        require(isinstance(notes, dict), "its account of the run is not a table")
        history = _history(saved.function, extras, notes)
        probed = extras.array("probe", PROBES, PROBES)
        ledger = digest = None
        if saved.expansion is None:
            require("gram" not in notes, "it is a reference with the bounds of a reduced run")
        else:
            ledger = _ledger(notes, math.isfinite(saved.expansion.bound))
            require(ledger.origin <= history.times[1], "its run begins after its last step")
        if "digest" in arrays or "data" in notes:
            digest = extras.array("digest", int(number(notes["data"], "data")), 2).copy
        level = TimeLevel(history, None, saved.expansion, ledger, digest)
        return (TransientSolution if ledger else TransientReference)(level), probed


def with_exact_profiles(saved: TimeLevel, probed: Array, data: RunData) -> TimeLevel:
    """Return a loaded state with the problem's own profiles in place of the sampled one."""
    (time, earlier), length = saved.history.times, saved.history.length
    now = data.at(time)
    then = now if data.fixed_profile else data.at(earlier)  # a series need not reach back so far
    last, before = (
        replace(level, lattice=data.lattice, profile=equation.steady.lifting.profile)
        for level, equation in zip(saved.history.levels, (now, then), strict=True)
    )
    if np.abs(probe(last) - probed).max() > _SAME_PROFILE * np.abs(probed).max():
        raise ValueError("start was saved from a problem with another lifting")
    history = replace(saved.history, levels=(last, before))
    solved = now.steady if saved.has_data_of(now) else None  # other data would give wrong fluxes
    if solved and length is not None:  # two levels give the storage of an Euler step
        start = History((earlier, earlier), (before, before))
        solved = start.solved_by(last, Step(time, length), now.for_step(length))
    return TimeLevel(history, solved, saved.expansion, saved.ledger, saved.digest)


def _history(function: DiscreteFunction, extras: Archive, notes: Mapping[str, object]) -> History:
    nodal = extras.two_way("before", function.lattice.shape)
    before = DiscreteFunction(function.lattice, nodal, None, number(notes["offset"], "offset"))
    now, earlier = _numbers(notes, "times", 2)
    length = None if notes["length"] is None else number(notes["length"], "length")
    # Steps that differ by up to a millionth are given one length.
    fits = math.isclose(now - earlier, length or 0, rel_tol=1e-5) and (length is None or length > 0)
    require(fits, "its last step does not fit its times")
    return History((now, earlier), (function, before), length)


def _ledger(notes: Mapping[str, object], bounded: bool) -> Ledger:
    # JSON has no infinity, so the bounds are left out, all together, where there are none.
    total = l2_bound = math.inf
    if bounded or "total" in notes or "l2_bound" in notes:
        total, l2_bound = (number(notes[key], key, least=0) for key in ("total", "l2_bound"))
        require(bounded, "it lacks 'error_bound'")
    a, b, c = _numbers(notes, "gram", 3)
    require(a > 0 and a * c > b * b, "gram is not positive definite")
    weight, rise = (number(notes[key], key) for key in ("weight", "rise"))
    require(weight > 0 and rise > 0, "weight and rise are not both positive")
    norm_square = number(notes["norm_square"], "norm_square", least=0)
    origin = number(notes["origin"], "origin")
    return Ledger(origin, (a, b, c), weight, total, rise, norm_square, l2_bound)


def _numbers(notes: Mapping[str, object], key: str, count: int) -> list[float]:
    values = listed if isinstance(listed := notes[key], list) else []
    require(len(values) == count, f"{key} is not {count} numbers")
    return [number(value, key) for value in values]
