"""Runs of a parabolic problem: reduced, and in the full space."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..bounds.ledger import Ledger
from ..methods.driver import check_request
from ..methods.method import DEFAULT_TOL, Method
from ..spaces.tensor_space import lattice_of
from ..stepping.loop import require_same_space
from ..stepping.steps import SCHEMES, Step, checked_times, steps
from ..support import checks, parallel
from ..support.reporting import progress
from ..support.types import Array
from .checkpoint import read_state
from .frames import Frames, naming
from .problem import TransientProblem
from .states import (
    Past,
    TimeLevel,
    TransientReference,
    TransientSolution,
    interpolated,
    level_of,
    probe,
)
from .steppers import ReducedStepper, reference_step

Kind = TypeVar("Kind", TransientSolution, TransientReference)


def evolve(
    problem: TransientProblem,
    times: Any,
    *,
    tol: float | None = None,
    modes: int | None = None,
    method: Method | None = None,
    scheme: str = "bdf2",
    start: Any = None,
) -> Iterator[TransientSolution]:
    """Yield the reduced solution at each of the ``times``, as it is computed.

    The first is the initial value, which is not truncated. The basis goes from step to step, and
    is enriched and truncated as the tolerance asks.

    Args:
        problem: The problem.
        times: Ascending times, from the initial one on. Each interval is one step.
        tol: Each solution has ``accumulated_bound <= tol * accumulated_norm``. If neither ``tol``
            nor ``modes`` is given, it is 1e-3.
        modes: Use that many modes in each step. Beside ``tol``, it is a limit.
        method: How new modes are found; by default :class:`Alternating`.
        scheme: "bdf2" (second order) or "euler" (backward Euler).
        start: A solution of an earlier run, or the file that it was saved to. The run goes on
            from it with its history and its bounds, and leaves out the earlier ``times``.

    Raises:
        ToleranceError: The tolerance was not met. It carries the solution of that step.
        NotCoerciveError: ``tol`` was given, but the problem and the steps allow no error bound.
    """
    with parallel.collective(_checked(problem).space.comm):
        tol, modes, method = check_request(tol, modes, method)
        frames, first, plan = _begin(TransientSolution, problem, times, scheme, start)
        if not plan:
            return iter([first])
        request = DEFAULT_TOL if tol is None and modes is None else tol, modes, method
        stepper = ReducedStepper(frames, level_of(first), plan, request)
    return _march(first, plan, lambda _, __: stepper())


def evolve_reference(
    problem: TransientProblem,
    times: Any,
    *,
    scheme: str = "bdf2",
    petsc_options: Mapping[str, Any] | None = None,
    start: Any = None,
) -> Iterator[TransientReference]:
    """Yield the full solution at each of the ``times``, by DOLFINx and PETSc.

    The arguments are those of :func:`evolve` and :func:`solve_reference`.
    """
    with parallel.collective(_checked(problem).space.comm):
        if not isinstance(petsc_options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {type(petsc_options).__name__}")
        frames, first, plan = _begin(TransientReference, problem, times, scheme, start)
        if plan:
            frames.survey_storage([first.time, *(step.time for step in plan)])
    return _march(
        first, plan, lambda last, step: reference_step(frames, last.past, step, petsc_options)
    )


def _checked(problem: Any) -> TransientProblem:
    if not isinstance(problem, TransientProblem):
        raise TypeError(f"problem must be a TransientProblem, not {type(problem).__name__}")
    return problem


def _march(
    first: Kind, plan: list[Step], advance: Callable[[TimeLevel, Step], TimeLevel]
) -> Iterator[Kind]:
    state, comm = level_of(first), first.space.comm
    yield first
    with progress(comm, "time steps", len(plan)) as bar:
        for step in plan:
            with parallel.collective(comm), naming(step.time):
                state = advance(state, step)
            bar.update()
            yield type(first)(state)


def _begin(
    kind: Any, problem: TransientProblem, times: Any, scheme: str, start: Any
) -> tuple[Frames, Any, list[Step]]:
    """Return the frames, the first state, which is of that class, and the steps of a run."""
    times = checked_times(times)
    checks.choice(scheme, "scheme", SCHEMES)
    if start is None:
        time = float(times[0])
        with naming(time):
            frames = Frames(problem, time)
            equation = frames(time).equation
            level, modes = interpolated(frames.field(problem.initial, "initial", time), equation)
        past = Past((time, time), (level, level))
        reduced = () if kind is TransientReference else (modes, Ledger(time), 0.0)
        return frames, kind(TimeLevel(past, equation, *reduced)), steps(times, scheme)

    from_file = isinstance(start, str | os.PathLike)
    saved = None
    if from_file:
        state, saved = read_state(start, problem.space.comm)
        start = (TransientReference if state.ledger is None else TransientSolution)(state)
    if not isinstance(start, kind):
        raise TypeError(
            f"start must be a {kind.__name__} or the path of a saved one, not a "
            f"{type(start).__name__}. Any other solution can be the problem's initial"
        )
    state = level_of(start)
    require_same_space(state.lattice, lattice_of(problem.space))
    first = int(np.abs(times - state.time).argmin())
    if abs(times[first] - state.time) > 1e-6 * np.diff(times).min() + 4 * np.spacing(
        abs(state.time)
    ):
        raise ValueError(f"times must hold the time of start, {state.time!r}")
    frames = Frames(problem, state.time, state.function.offset)
    if saved is not None:
        _restore_profiles(state, saved, frames)
    rest = np.append(state.time, times[first + 1 :])
    return frames, start, steps(rest, scheme, state.past.length) if len(rest) > 1 else []


def _restore_profiles(state: TimeLevel, saved: Array, frames: Frames) -> None:
    """Replace the sampled profile of a loaded state by the problem's own, which is exact."""
    lattice, past = frames.lattice, state.past
    equations = [frames(time).equation for time in past.times]
    last, before = (
        replace(level, lattice=lattice, profile=equation.lifting.profile)
        for level, equation in zip(past.levels, equations, strict=True)
    )
    if np.abs(probe(last) - saved).max() > 1e-10 * np.abs(saved).max():
        raise ValueError("start was saved from a problem with another lifting")
    state.past, state.function = replace(past, levels=(last, before)), last
    state.lattice, state.equation = lattice, equations[0]
