"""The public description of a linear parabolic problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dolfinx import fem

from ..data.conversion import as_scalar
from ..data.sources import PointSource
from ..data.structured import frozen
from ..data.time_dependent import varies
from ..problem.boundary import Dirichlet, conditions_of, linear_boundary
from ..problem.problem import DATA, ProblemData, require_valid
from ..problem.resolution import warn_of_density
from ..spaces.tensor_space import TensorSpace, lattice_of
from ..support import checks, parallel
from ..support.types import Data


@dataclass(frozen=True, eq=False, repr=False)
class TransientProblem(ProblemData):
    """``s du/dt - div(k grad u) + b . grad u + c u = f`` with boundary and initial values.

    The arguments are those of :class:`Problem`, and all sides may have flux conditions. Any datum,
    or a component of one, may be :class:`TimeDependent`. The others are read once by each run.

    Args:
        initial: u at the first time of a run. What the lifting leaves of it is interpolated.
        storage: s, positive.
        time: A scalar ``fem.Constant`` that stands for the time in UFL expressions. Its own value
            is not changed by a run.
        lifting: A profile that may move with the front; "auto" locates it at each step.
    """

    _: KW_ONLY
    initial: Data = 0.0
    storage: Data = 1.0
    time: fem.Constant | None = None

    def __post_init__(self) -> None:
        checks.instance(self.space, "space", TensorSpace)
        with parallel.collective(self.space.comm):
            scalar = isinstance(self.time, fem.Constant) and self.time.ufl_shape == ()
            if not (scalar or self.time is None):
                raise TypeError(f"time must be a scalar fem.Constant, not {self.time!r}")
            object.__setattr__(self, "boundary", linear_boundary(self.boundary))
            for name in (*DATA, "initial", "storage"):
                object.__setattr__(self, name, frozen(getattr(self, name)))
            # Data that vary need not exist at any time that is known yet; a run checks them.
            fixed = map_data(self, self._unless_varying)
            for side, given in self.boundary.items():
                fixed.boundary[side] = self._checkable(side, given, fixed.boundary[side])
            if varies(self.diffusion, self.time):  # there is no Peclet number to warn of yet
                fixed = dataclasses.replace(fixed, advection=None)
            require_valid_in_time(fixed)
            if not varies(self.initial, self.time):
                as_scalar(self.initial, "initial", lattice_of(self.space))
            if not varies(self.storage, self.time):
                warn_of_density(as_scalar(self.storage, "storage", lattice_of(self.space)))

    def _unless_varying(self, data: Data, name: str) -> Data:
        if name == "source" and isinstance(data, tuple):
            return tuple(self._unless_varying(term, name) for term in data)
        if isinstance(data, PointSource) and varies(data, self.time):
            return dataclasses.replace(data, rate=0.0)
        return getattr(ProblemData, name, 1.0) if varies(data, self.time) else data

    def _checkable(self, side: str, given: Any, fixed: Any) -> Any:
        """Return a side's conditions with stand-ins that cannot disagree with their neighbours."""
        conditions = conditions_of(given)
        if any(varies(condition.where, self.time) for condition in conditions):
            raise ValueError(
                f"where of boundary[{side!r}] reads the time, but a part cannot move during a run. "
                f"For a flux that moves, give the whole side data that vanish elsewhere"
            )
        values = [condition.g for condition in conditions if isinstance(condition, Dirichlet)]
        if len(values) < 2 or not varies(values, self.time):
            return fixed
        return tuple(dataclasses.replace(condition, g=1.0) for condition in fixed)

    def __repr__(self) -> str:
        varying = ", ".join(varying_names(self)) or "nothing"
        return f"TransientProblem({self.space!r}, varying in time: {varying})"


def varying_names(problem: TransientProblem) -> list[str]:
    """Return the names of the arguments that vary in time."""
    names = ("storage", *DATA, "boundary")
    return [name for name in names if varies(getattr(problem, name), problem.time)]


def map_data(problem: ProblemData, function: Callable[[Data, str], Data]) -> ProblemData:
    """Return the steady part of a problem, with ``function(datum, name)`` for each datum."""
    data = {name: function(getattr(problem, name), name) for name in DATA}
    boundary = {}
    for side, given in problem.boundary.items():
        mapped = tuple(_map_condition(c, function, side) for c in conditions_of(given))
        boundary[side] = mapped if isinstance(given, tuple) else mapped[0]
    data |= {"reconstruction": problem.reconstruction, "stabilization": problem.stabilization}
    return ProblemData(problem.space, boundary=boundary, **data)


def _map_condition(condition: Any, function: Callable[[Data, str], Data], side: str) -> Any:
    keys = [key for key in ("alpha", "g") if hasattr(condition, key)]
    data = {key: function(getattr(condition, key), f"{key} of boundary[{side!r}]") for key in keys}
    return dataclasses.replace(condition, **data)


def require_valid_in_time(steady: ProblemData) -> None:
    """Check a steady part with a stand-in reaction: flux on all sides is not singular here."""
    given = 0.0 if steady.reaction is None else steady.reaction
    vanishes = as_scalar(given, "reaction", lattice_of(steady.space)).constant == 0
    require_valid(dataclasses.replace(steady, reaction=1.0) if vanishes else steady)
