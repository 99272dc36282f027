"""Runs of a parabolic problem: reduced, and in the full space."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace

from ..methods.driver import check_request
from ..methods.method import DEFAULT_TOL, Method
from ..problem.resolution import warn_of_interpolation
from ..spaces.tensor_space import lattice_of
from ..stepping.loop import march, require_same_space
from ..stepping.steps import Step, checked_times, steps, times_from
from ..support import checks, parallel
from ..support.types import Array, ArrayLike, Options, PathLike
from .checkpoint import read_state, with_exact_profiles
from .problem import TransientProblem, varying_names
from .run_data import RunData, naming
from .states import TransientReference, TransientSolution, first_level, level_of
from .steppers import ReducedStepper, ReferenceStepper, S


def evolve(
    problem: TransientProblem,
    times: ArrayLike,
    *,
    tol: float | None = None,
    modes: int | None = None,
    method: Method | None = None,
    scheme: str = "bdf2",
    start: TransientSolution | PathLike | None = None,
) -> Iterator[TransientSolution]:
    """Yield the reduced solution at each of the ``times``, as it is computed.

    The first is the initial value, which is not truncated. The basis goes from step to step, and
    is enriched and truncated as the tolerance asks.

    Args:
        problem: The problem.
        times: Ascending times, from the initial one on. Each interval is one step, unless a
            :class:`TimeSeries` jumps in it.
        tol: Each solution has ``accumulated_bound <= tol * accumulated_norm``. If neither ``tol``
            nor ``modes`` is given, it is 1e-3.
        modes: Use that many modes in each step. Beside ``tol``, it is a limit.
        method: How new modes are found. By default :class:`Alternating` finds them; and unless
            ``modes`` is given, steps are solved on the whole lattice where that is cheaper.
        scheme: "bdf2" (second order) or "euler" (backward Euler).
        start: A solution of an earlier run, or the file that it was saved to. The run goes on
            from it with its history and its bounds, and leaves out the earlier ``times``.

    Raises:
        ToleranceError: The tolerance was not met. It carries the solution of that step.
        NotCoerciveError: ``tol`` was given, but the problem and the steps allow no error bound.
    """
    comm = checks.instance(problem, "problem", TransientProblem).space.comm
    with parallel.collective(comm):
        request, times = check_request(tol, modes, method), checked_times(times)
        if tol is None and modes is None:
            request = request._replace(tol=DEFAULT_TOL)
        data, first, plan = _begin(TransientSolution, problem, times, scheme, start)
        if not plan:
            return iter([first])
        stepper = ReducedStepper(data, first, plan, request)
    return march(stepper, stepper.times, comm, times)


def evolve_reference(
    problem: TransientProblem,
    times: ArrayLike,
    *,
    scheme: str = "bdf2",
    petsc_options: Options | None = None,
    start: TransientReference | PathLike | None = None,
) -> Iterator[TransientReference]:
    """Yield the full solution at each of the ``times``, by DOLFINx and PETSc.

    The arguments are those of :func:`evolve` and :func:`solve_reference`.
    """
    comm = checks.instance(problem, "problem", TransientProblem).space.comm
    with parallel.collective(comm):
        petsc_options = checks.options(petsc_options, "petsc_options")
        times = checked_times(times)
        beginning = _begin(TransientReference, problem, times, scheme, start)
        stepper = ReferenceStepper(*beginning, petsc_options)
    return march(stepper, stepper.times, comm, times)


def _begin(
    kind: type[S], problem: TransientProblem, times: Array, scheme: str, start: object
) -> tuple[RunData, S, list[Step]]:
    """Return the data, the first state, which is of that class, and the steps of a run."""
    varying = {name: getattr(problem, name) for name in varying_names(problem)}
    if start is None:
        plan, time = steps(times, scheme, None, varying), float(times[0])
        with naming(time):
            data = RunData(problem, time)
            initial = data.field(problem.initial, "initial", time)
            first = first_level(time, data.at(time).steady, initial, kind is TransientSolution)
            warn_of_interpolation(initial, first.function.on)
            return data, kind(first), plan

    probe = None
    if isinstance(start, str | os.PathLike):
        start, probe = read_state(start, problem.space.comm)
    if not isinstance(start, kind):
        raise TypeError(
            f"start must be a {kind.__name__} or the path of a saved one, not a "
            f"{type(start).__name__}. Any other solution can be the problem's initial"
        )
    level = level_of(start)
    require_same_space(level.lattice, lattice_of(problem.space))
    times, data = times_from(level.time, times), RunData(problem, level.time, level.function.offset)
    plan = steps(times, scheme, level.history.length, varying)
    # BDF2 would carry the trend of one stress period over into the next.
    if plan and plan[0].ratio and not level.has_data_of(data.at(level.time)):
        plan[0] = replace(plan[0], ratio=0.0)
    return data, start if probe is None else kind(with_exact_profiles(level, probe, data)), plan
