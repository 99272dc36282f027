"""Write the states of a run as they come."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from .export.viewers import open_series
from .groundwater.richards.flow_state import FlowState
from .results.solution import state_of
from .spaces.tensor_space import lattice_of
from .storage.paths import as_path, require_writable
from .support import checks, parallel
from .support.types import PathLike
from .transient.states import TransientReference, TransientSolution

S = TypeVar("S", bound=TransientSolution | TransientReference | FlowState)

_CHECKPOINT_ACCURACY = 1e-3  # saves quickly: a run takes the exact profile from its problem


def export_series(
    states: Iterable[S],
    path: PathLike,
    *,
    append: bool = False,
    checkpoint: PathLike | None = None,
    refine: int | None = None,
) -> S:
    """Write a time series for ParaView, and return the last state.

    The series is complete on the disk after each step, so an interrupted run keeps what it wrote.

    Args:
        states: A run, or any of its states in their order.
        path: A name that ends in ".xdmf" or ".bp" (VTX).
        append: Go on with an earlier series. XDMF keeps its steps before the first new time; VTX
            goes on in ``name_1.bp``, ``name_2.bp``, ...
        checkpoint: A file to which each state is saved once it is written, for ``start``.
        refine: As in ``Solution.export``.
    """
    state, states = _first_of(states)
    lattice = lattice_of(state.space)
    with parallel.collective(lattice.comm):
        series = open_series(path, lattice, append, refine)
        if checkpoint is not None and lattice.comm.rank == 0:
            if as_path(checkpoint).resolve() == as_path(path).resolve():
                raise ValueError(f"checkpoint must be another file than the series '{path}'")
            require_writable(as_path(checkpoint))
    with series:
        for state in states:
            series.write(state.time, **state_of(state).quantities())
            if checkpoint is not None:
                state.save(checkpoint, _CHECKPOINT_ACCURACY)
    return state


def animate(
    states: Iterable[S],
    path: PathLike,
    *,
    quantity: str | None = None,
    limits: tuple[float, float] | None = None,
    fps: float = 10.0,
    cmap: Any = "viridis",
) -> S:
    """Write a GIF with one frame for each state, and return the last state.

    It needs the extra ``plot``. If the run is interrupted, the frames so far are written.

    Args:
        states: A run, or any of its states in their order.
        path: A name that ends in ".gif".
        quantity: The name of what is drawn, as in a time series; by default the first.
        limits: The values at the ends of the colour scale; by default those of the whole run.
        fps: The frames per second.
        cmap: A Matplotlib colour map or its name.
    """
    from .plot.animation import Animation

    state, states = _first_of(states)
    comm, names = state.space.comm, list(state_of(state).quantities())
    with parallel.collective(comm):
        name = checks.choice(quantity, "quantity", [None, *names]) or names[0]
        animation = Animation(lattice_of(state.space), path, limits, fps, cmap)
    try:
        for state in states:
            with parallel.collective(comm):
                modes = getattr(state, "num_modes", None)
                count = "" if modes is None else f",  {modes} mode{'s' * (modes != 1)}"
                animation.add(f"t = {state.time:.6g}{count}", state_of(state).quantities()[name])
    finally:
        with parallel.collective(comm):
            animation.write(name)
    return state


def _first_of(states: Iterable[S]) -> tuple[S, Iterator[S]]:
    """Return the first of some states, and an iterator over all of them."""
    if not isinstance(states, Iterable):
        raise TypeError(f"states must be a run or a list of its states, not {states!r}")
    states = iter(states)
    first = next(states, None)
    if first is None:
        raise ValueError("states is empty. A run can be read only once: keep it in a list")
    state_of(first)
    if first.time is None:
        raise TypeError("states must be solutions with a time, not a steady state")
    return first, itertools.chain([first], states)
