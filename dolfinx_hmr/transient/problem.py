"""The public description of a linear parabolic problem."""

from __future__ import annotations

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dolfinx import fem

from ..data.conversion import as_scalar
from ..data.structured import frozen
from ..data.time_dependent import varies
from ..problem.boundary import by_side
from ..problem.problem import Problem
from ..spaces.tensor_space import TensorSpace, lattice_of
from ..support import checks, parallel
from .varying import map_boundary, value_at

DATA = ("diffusion", "advection", "reaction", "source", "lifting")


@dataclass(frozen=True, eq=False, repr=False)
class TransientProblem:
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

    space: TensorSpace
    _: KW_ONLY
    boundary: Any
    initial: Any = 0.0
    storage: Any = 1.0
    diffusion: Any = 1.0
    advection: Any = None
    reaction: Any = None
    source: Any = 0.0
    lifting: Any = None
    reconstruction: str = "weak"
    stabilization: str | None = None
    time: Any = None

    def __post_init__(self) -> None:
        checks.instance(self.space, "space", TensorSpace)
        with parallel.collective(self.space.comm):
            if self.time is not None and not (
                isinstance(self.time, fem.Constant) and self.time.ufl_shape == ()
            ):
                raise TypeError(f"time must be a scalar fem.Constant, not {self.time!r}")
            object.__setattr__(self, "boundary", by_side(self.boundary))
            for name in (*DATA, "initial", "storage"):
                object.__setattr__(self, name, frozen(getattr(self, name)))
            # Data that vary need not exist at any time that is known yet; a run checks them.
            self._steady(None)
            for name in ("initial", "storage"):
                if not varies(data := getattr(self, name), self.time):
                    as_scalar(data, name, lattice_of(self.space))

    def _steady(self, time: float | None) -> Problem:
        """Return the checked problem of one time, or without one that of the fixed data.

        Its reaction is a stand-in, because flux on all sides is not singular here.
        """

        def read(data: Any, name: str, default: Any = 1.0) -> Any:
            if time is None:
                return default if varies(data, self.time) else data
            return value_at(data, time, name)

        data = {name: read(getattr(self, name), name, getattr(Problem, name)) for name in DATA}
        if time is None and varies(self.diffusion, self.time):
            data["advection"] = None  # there is no Peclet number to warn of yet
        if data["reaction"] is not None:
            as_scalar(data["reaction"], "reaction", lattice_of(self.space))
        return Problem(
            self.space,
            boundary=map_boundary(self.boundary, read),
            reconstruction=self.reconstruction,
            stabilization=self.stabilization,
            **data | {"reaction": 1.0},
        )

    def replace(self, **changes: Any) -> TransientProblem:
        """Return a problem with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        names = ("storage", *DATA, "boundary")
        moving = ", ".join(name for name in names if varies(getattr(self, name), self.time))
        return f"TransientProblem({self.space!r}, varying in time: {moving or 'nothing'})"
