"""The public description of saturated-unsaturated flow, and its solves."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from ...data.conversion import as_scalar
from ...data.structured import frozen
from ...data.time_dependent import at_time, varies
from ...methods.driver import check_request
from ...methods.method import DEFAULT_TOL
from ...results.solution import result_of
from ...spaces.tensor_space import TensorSpace, lattice_of
from ...stepping.steps import checked_times, rounding
from ...support import checks, parallel
from ...support.memory import require_memory
from ...support.reporting import progress
from ...support.types import Array
from ..boussinesq.problem import Boussinesq
from ..conditions import by_side
from .flow_state import FlowState, require_same_space
from .forcing import Schedule
from .implicit_step import StepSolver
from .medium import Medium
from .reduced import LEAST_TOL, ReducedSolver
from .reference import FullSolver
from .stepper import Run, StepControl, initial_state, steady_state

_STEP_TOL = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Richards:
    """``d theta(h)/dt - div(K(h) grad(h + y)) = f`` for the pressure head h, with y upwards.

    Values of conditions and the source are data of any kind that :class:`Problem` takes, or
    :class:`TimeDependent`, also in a part. What does not vary is read when a run starts.

    Args:
        space: The domain and its discretisation.
        soil: A :class:`Soil`, or :class:`Layered` soils for the layers of the space.
        boundary: A dict over "left", "right", "bottom" and "top". Each side has a condition, a
            list of them, or a :class:`TimeDependent` that gives either. Without one, a side or a
            part of it is closed.
        initial: The pressure head at the start of a run, and the first guess of a steady state.
        source: f, a volume of water per volume of soil and time.
        lifting: A :class:`Boussinesq` aquifer on this space. Its water table w is computed along
            with the flow, and the reduced solver expands only what the hydrostatic head ``w - y``
            leaves.
    """

    space: TensorSpace
    _: KW_ONLY
    soil: Any
    boundary: Any
    initial: Any = None
    source: Any = 0.0
    lifting: Boussinesq | None = None

    def __post_init__(self) -> None:
        checks.instance(self.space, "space", TensorSpace)
        with parallel.collective(self.space.comm):
            if not isinstance(self.lifting, Boussinesq | None):
                raise TypeError(f"lifting must be None or a Boussinesq, not {self.lifting!r}")
            if self.lifting and not self.lifting._lattice.matches(lattice_of(self.space)):
                raise ValueError("lifting must be a Boussinesq on the same space")
            object.__setattr__(self, "boundary", by_side(self.boundary))
            for name in ("initial", "source"):
                object.__setattr__(self, name, frozen(getattr(self, name)))
            medium = self._schedule().medium
            if self.initial is not None and not varies(self.initial):
                self._initial_head(medium, 0.0)

    def replace(self, **changes: Any) -> Richards:
        """Return a problem with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def evolve(
        self,
        times: Any,
        *,
        tol: float | None = None,
        modes: int | None = None,
        step_tol: float | None = _STEP_TOL,
        min_step: float | None = None,
        max_step: float | None = None,
        start: Any = None,
    ) -> Iterator[FlowState]:
        """Yield the reduced solution at each of the ``times``, as it is computed.

        Args:
            times: Ascending times, from the initial one on. Steps end at each of them, so list
                those at which data jump.
            tol: The error against the reference, relative to the range of the total head: its
                root mean square stays within ``tol``, and its largest value within ``5 tol``. This
                is an estimate. If neither ``tol`` nor ``modes`` is given, it is 1e-3.
            modes: Use that many modes. Beside ``tol``, it is a limit.
            step_tol: The root mean square error in the water content that a time step may make.
                With None, the steps are as long as ``times`` and ``max_step`` allow.
            min_step: The length down to which a step is cut. By default it is 1e-10 of the
                interval between two ``times``.
            max_step: The length of the longest step.
            start: A state of an earlier run, or the file that it was saved to. The run goes on from
                it with its mass balance, and leaves out the earlier ``times``.

        Raises:
            StepError: A step of the least length failed. It carries the last good state.
        """
        with parallel.collective(self.space.comm):
            solver, control = _reduced(tol, modes), _control(step_tol, min_step, max_step)
            return self._evolve(solver, self.lifting, times, control, start)

    def evolve_reference(
        self,
        times: Any,
        *,
        step_tol: float | None = _STEP_TOL,
        min_step: float | None = None,
        max_step: float | None = None,
        start: Any = None,
    ) -> Iterator[FlowState]:
        """Do what :meth:`evolve` does in the full space, with DOLFINx and PETSc's SNES."""
        with parallel.collective(self.space.comm):
            control = _control(step_tol, min_step, max_step)
            return self._evolve(FullSolver, None, times, control, start)

    def steady(self, *, tol: float | None = None, modes: int | None = None) -> FlowState:
        """Return the reduced steady state, for ``tol`` and ``modes`` as in :meth:`evolve`.

        Without ``initial`` the search starts from rest, at the mean level of the prescribed heads.

        Raises:
            ConvergenceError: No steady state was found, or none that meets ``tol``.
        """
        with parallel.collective(self.space.comm):
            return self._steady(_reduced(tol, modes), self.lifting)

    def steady_reference(self) -> FlowState:
        """Do what :meth:`steady` does in the full space, with DOLFINx and PETSc's SNES."""
        with parallel.collective(self.space.comm):
            return self._steady(FullSolver, None)

    def _schedule(self) -> Schedule:
        lattice = lattice_of(self.space)
        lattice.require_same()
        parallel.require_same(lattice.comm, {"lifting": self.lifting})
        require_memory(
            400.0 * lattice.x.size * lattice.y.size,
            f"Richards' equation on {lattice.x.cells} x {lattice.y.cells} cells",
        )
        return Schedule(Medium(lattice, self.soil), self.boundary, self.source)

    def _initial_head(self, medium: Medium, time: float) -> Array:
        field = as_scalar(at_time(self.initial, time, "initial"), "initial", medium.lattice)
        head = np.array(field(*medium.points))
        medium.require_physical(head)
        return head

    def _evolve(
        self,
        create: Callable[[Medium], StepSolver],
        aquifer: Boussinesq | None,
        times: Any,
        control: StepControl,
        start: Any,
    ) -> Iterator[FlowState]:
        """Check everything now, and return a generator that does the work."""
        times, schedule, comm = checked_times(times), self._schedule(), self.space.comm
        if control.longest <= 4 * rounding(times).max():
            raise ValueError(f"max_step = {control.longest:g} is lost in rounding at these times")
        first = self._first_state(schedule.medium, float(times[0]), start)
        now = float(first.time or 0)
        if not times[0] <= now <= times[-1]:
            raise ValueError(f"times must span the time of start, {now!r}")
        later = times[times > now + rounding(times).max()].tolist()
        parallel.require_same(comm, {"start": (now, first._head)})
        if later:
            schedule.medium.require_physical(schedule.at(later[0]).imposed(first._head))
        schedule.medium.warn_of_contrast()
        watch = schedule.watch()

        def states() -> Iterator[FlowState]:
            yield first
            with ExitStack() as stack:
                with parallel.collective(comm):
                    solver = stack.enter_context(closing(create(schedule.medium)))
                    run = Run(schedule, solver, control, aquifer, first)
                bar = stack.enter_context(progress(comm, "times", len(later)))
                warned = False
                for time in later:
                    with parallel.collective(comm):
                        state = run.advance(time)
                        watch.check()
                        warned = warned or schedule.medium.warn_of_changes()
                    bar.update()
                    yield state

        return states()

    def _first_state(self, medium: Medium, time: float, start: Any) -> FlowState:
        if start is None:
            if self.initial is None:
                raise ValueError("a run needs the problem's initial, the pressure head at times[0]")
            return initial_state(medium, self._initial_head(medium, time), time)
        if isinstance(start, str | os.PathLike):
            return FlowState._revived(start, medium)
        if not isinstance(start, FlowState) or start.time is None:
            raise TypeError(
                f"start must be a state of a run or the path of a saved one, not {start!r}. Any "
                f"other solution can be the problem's initial"
            )
        require_same_space(result_of(start), medium)
        return start

    def _steady(
        self, create: Callable[[Medium], StepSolver], aquifer: Boussinesq | None
    ) -> FlowState:
        schedule = self._schedule()
        if schedule.varies or varies(self.initial):
            raise ValueError("a steady state needs data without TimeDependent")
        medium, forcing = schedule.medium, schedule.at(0.0)
        if not any(side.holds_head or side.drainage.any() for side in forcing.sides.values()):
            raise ValueError(
                "boundary must have a head, a SeepageFace or FreeDrainage somewhere: with fluxes "
                "alone there is no unique steady state"
            )
        head = forcing.at_rest() if self.initial is None else self._initial_head(medium, 0.0)
        medium.require_physical(forcing.imposed(head))
        medium.warn_of_contrast()
        with closing(create(medium)) as solver:
            return steady_state(forcing, solver, aquifer, head)

    def __repr__(self) -> str:
        return f"Richards({self.space!r}, soil={self.soil!r}, boundary={dict(self.boundary)!r})"


def _reduced(tol: Any, modes: Any) -> Callable[[Medium], StepSolver]:
    tol, modes, _ = check_request(tol, modes, None)
    if tol is not None and tol < LEAST_TOL:
        raise ValueError(f"tol must be at least {LEAST_TOL:g}, not {tol:g}")
    tol = DEFAULT_TOL if tol is None and modes is None else tol
    return partial(ReducedSolver, tol=tol, modes=modes)


def _control(step_tol: Any, min_step: Any, max_step: Any) -> StepControl:
    given = {"step_tol": step_tol, "min_step": min_step, "max_step": max_step}
    tol, low, high = (None if v is None else checks.positive(v, name) for name, v in given.items())
    parallel.require_same(parallel.current(), given)
    if low and high and low > high:
        raise ValueError(f"min_step = {low:g} must not exceed max_step = {high:g}")
    return StepControl(tol, low, high or np.inf)
