"""The public description of saturated-unsaturated flow, and its solves."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from ...data.conversion import as_scalar
from ...data.sources import as_source
from ...data.structured import frozen
from ...data.time_dependent import at_time, varies, with_jumps
from ...methods.driver import check_request
from ...methods.method import DEFAULT_TOL
from ...problem.boundary import by_side
from ...problem.resolution import warn_of_source
from ...spaces.tensor_space import TensorSpace, lattice_of
from ...stepping.loop import march, require_same_space
from ...stepping.steps import checked_times, rounding
from ...support import checks, parallel
from ...support.memory import require_memory
from ...support.types import Array, ArrayLike, Data, PathLike
from ..boussinesq.problem import Boussinesq, aquifer_of
from ..conditions import FLOW_RULES
from .checkpoint import Checkpoint, mass_balance
from .convergence import NEWTON_TOL
from .exchanges import Drainage, Leak, Seepage
from .flow_state import FlowState, flow_of
from .gauge import HeadGauge
from .implicit_step import StepSolver
from .medium import Medium
from .reference import FullStepSolver
from .routes import ReducedStepSolver
from .safeguards import approach_steady
from .schedule import Schedule
from .stepper import FlowStepper, StepControl, initial_state

_STEP_TOL = 1e-4
_BYTES_PER_NODE = 1100.0  # for the nodal arrays and the stencils of a step


@dataclass(frozen=True, eq=False, repr=False)
class Richards:
    """``d theta(h)/dt - div(K(h) grad(h + y)) = f`` for the pressure head h, with y upwards.

    Values of conditions and the source are data of any kind that :class:`Problem` takes, or
    :class:`TimeDependent`, also in a part. What does not vary is read when a run starts.

    Args:
        space: The domain and its discretisation.
        soil: A :class:`Soil`; :class:`Layered` soils for the layers of the space; a function of
            points that returns a soil for each; or with ``zones`` a dict or a list of soils.
        boundary: A dict over "left", "right", "bottom" and "top". Each side has a condition, a
            list of them, or a :class:`TimeDependent` that gives either. Without one, a side or a
            part of it is closed.
        initial: The pressure head at the start of a run, and the first guess of a steady state.
        source: f, a volume of water per volume of soil and time; a :class:`PointSource`; or a list
            of sources.
        lifting: A :class:`Boussinesq` aquifer on this space. Its water table w is computed along
            with the flow, and the reduced solver expands only what the hydrostatic head ``w - y``
            leaves.
        zones: Data of any kind, such as a :class:`Raster`, whose values are keys of ``soil``. A
            cell has the soil of its centre.
    """

    space: TensorSpace
    _: KW_ONLY
    soil: Any
    boundary: Any
    initial: Data = None
    source: Data = 0.0
    lifting: Boussinesq | None = None
    zones: Data = None

    def __post_init__(self) -> None:
        checks.instance(self.space, "space", TensorSpace)
        with parallel.collective(self.space.comm):
            if not isinstance(self.lifting, Boussinesq | None):
                raise TypeError(f"lifting must be None or a Boussinesq, not {self.lifting!r}")
            lattice = lattice_of(self.space)
            if self.lifting and not aquifer_of(self.lifting).lattice.matches(lattice):
                raise ValueError("lifting must be a Boussinesq on the same space")
            object.__setattr__(self, "boundary", by_side(self.boundary, FLOW_RULES))
            for name in ("initial", "source", "zones"):
                object.__setattr__(self, name, frozen(getattr(self, name)))
            soil = dict(self.soil) if isinstance(self.soil, Mapping) else frozen(self.soil)
            object.__setattr__(self, "soil", soil)
            medium = self._schedule().medium
            medium.zones.warn_of_lost_zones()
            if not varies(self.source):
                warn_of_source(as_source(self.source, "source", lattice)[0])
            if self.initial is not None and not varies(self.initial):
                self._initial_head(medium, 0.0)

    def replace(self, **changes: Any) -> Richards:
        """Return a problem with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def evolve(
        self,
        times: ArrayLike,
        *,
        tol: float | None = None,
        modes: int | None = None,
        step_tol: float | None = _STEP_TOL,
        min_step: float | None = None,
        max_step: float | None = None,
        start: FlowState | PathLike | None = None,
    ) -> Iterator[FlowState]:
        """Yield the reduced solution at each of the ``times``, as it is computed.

        Args:
            times: Ascending times, from the initial one on. Steps end at each of them, and at the
                jumps of each :class:`TimeSeries`. List those at which other data jump.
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
            solver, control = _reduced(tol, modes), StepControl(step_tol, min_step, max_step)
            return self._evolve(solver, self.lifting, times, control, start)

    def evolve_reference(
        self,
        times: ArrayLike,
        *,
        step_tol: float | None = _STEP_TOL,
        min_step: float | None = None,
        max_step: float | None = None,
        start: FlowState | PathLike | None = None,
    ) -> Iterator[FlowState]:
        """Do what :meth:`evolve` does in the full space, with DOLFINx and PETSc."""
        with parallel.collective(self.space.comm):
            control = StepControl(step_tol, min_step, max_step)
            return self._evolve(FullStepSolver, None, times, control, start)

    def steady(self, *, tol: float | None = None, modes: int | None = None) -> FlowState:
        """Return the reduced steady state, for ``tol`` and ``modes`` as in :meth:`evolve`.

        Without ``initial`` the search starts from rest, at the mean level of the prescribed heads.

        Raises:
            ConvergenceError: No steady state was found, or none that meets ``tol``.
        """
        with parallel.collective(self.space.comm):
            return self._steady(_reduced(tol, modes), self.lifting)

    def steady_reference(self) -> FlowState:
        """Do what :meth:`steady` does in the full space, with DOLFINx and PETSc."""
        with parallel.collective(self.space.comm):
            return self._steady(FullStepSolver, None)

    def _schedule(self) -> Schedule:
        lattice = lattice_of(self.space)
        lattice.require_same()
        parallel.require_same(lattice.comm, {"lifting": self.lifting})
        require_memory(
            _BYTES_PER_NODE * lattice.x.size * lattice.y.size,
            f"Richards' equation on {lattice.x.cells} x {lattice.y.cells} cells",
        )
        return Schedule(Medium(lattice, self.soil, self.zones), self.boundary, self.source)

    def _initial_head(self, medium: Medium, time: float) -> Array:
        field = as_scalar(at_time(self.initial, time, "initial"), "initial", medium.lattice)
        head = np.array(field(*medium.points))
        medium.require_physical(head)
        return head

    def _evolve(
        self,
        create: Callable[[Medium], StepSolver],
        aquifer: Boussinesq | None,
        times: ArrayLike,
        control: StepControl,
        start: object,
    ) -> Iterator[FlowState]:
        """Check everything now, and return a generator that does the work."""
        times, schedule, comm = checked_times(times), self._schedule(), self.space.comm
        if control.longest <= 4 * rounding(times).max():
            raise ValueError(f"max_step = {control.longest:g} is lost in rounding at these times")
        first = self._first_state(schedule.medium, float(times[0]), start)
        now, head = float(first.time or 0), flow_of(first).outcome.head
        if not times[0] <= now <= times[-1]:
            raise ValueError(f"times must span the time of start, {now!r}")
        shown = times[times > now + rounding(times).max()]
        later = [float(t) for t in with_jumps(np.append(now, shown), schedule.data)[0][1:]]
        parallel.require_same(comm, {"start": (now, head)})
        if later:
            schedule.medium.require_physical(schedule.at(later[0]).imposed(head))
        schedule.medium.warn_of_contrast()
        return march(FlowStepper(schedule, create, control, aquifer, first), later, comm, shown)

    def _first_state(self, medium: Medium, time: float, start: object) -> FlowState:
        if start is None:
            if self.initial is None:
                raise ValueError("a run needs the problem's initial, the pressure head at times[0]")
            return initial_state(medium, self._initial_head(medium, time), time)
        if isinstance(start, str | os.PathLike):
            return FlowState(medium, Checkpoint.read(start, medium))
        if not isinstance(start, FlowState) or start.time is None:
            raise TypeError(
                f"start must be a state of a run or the path of a saved one, not {start!r}. Any "
                f"other solution can be the problem's initial"
            )
        require_same_space(flow_of(start).lattice, medium.lattice)
        return start

    def _steady(
        self, create: Callable[[Medium], StepSolver], aquifer: Boussinesq | None
    ) -> FlowState:
        schedule = self._schedule()
        if varies((self.boundary, self.source, self.initial)):
            raise ValueError("a steady state needs data without TimeDependent or TimeSeries")
        medium, forcing, (x, y) = schedule.medium, schedule.at(0.0), schedule.medium.points
        if not forcing.of_kind(Leak, Seepage, Drainage):
            raise ValueError(
                "boundary must have a head, a SeepageFace, FreeDrainage or an Atmosphere "
                "somewhere: with fluxes alone there is no unique steady state"
            )
        head = forcing.at_rest() if self.initial is None else self._initial_head(medium, 0.0)
        medium.require_physical(forcing.imposed(head))
        medium.warn_of_contrast()
        with closing(create(medium)) as solver:
            lifting = 0.0 if aquifer is None else aquifer.steady()(x) - y
            outcome = approach_steady(solver, forcing, lifting, head)
        gauge = HeadGauge(medium, outcome.head)
        gauge.warn_of_rounding(solver.tol)
        medium.warn_of_fronts(outcome.carried)
        noise = medium.saturated_conductivity.max() * gauge.rounding
        assert outcome.budget is not None
        balance = mass_balance(np.zeros(1), outcome.budget, noise)
        return FlowState(medium, Checkpoint(outcome, balance))

    def __repr__(self) -> str:
        return f"Richards({self.space!r}, soil={self.soil!r}, boundary={dict(self.boundary)!r})"


def _reduced(tol: float | None, modes: int | None) -> Callable[[Medium], StepSolver]:
    tol, modes, _, _ = check_request(tol, modes, None)
    if tol is not None and tol < NEWTON_TOL:
        raise ValueError(f"tol must be at least {NEWTON_TOL:g}, not {tol:g}")
    tol = DEFAULT_TOL if tol is None and modes is None else tol
    return partial(ReducedStepSolver, tol=tol, modes=modes)
