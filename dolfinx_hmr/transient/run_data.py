"""The data of a parabolic problem, as one equation for each time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from ..data.conversion import as_scalar, as_tensor, as_vector
from ..data.fields import Field, require_positive
from ..data.sources import PointSource, as_source, summands
from ..data.time_dependent import at_time, leaves, varies
from ..data.watch import Watch
from ..problem.boundary import conditions_of
from ..problem.equation import Equation
from ..problem.level import at_level
from ..problem.lifting import require_continuous
from ..problem.problem import ProblemData, freeze
from ..problem.sides import places_of
from ..solve import settle
from ..spaces.grid import GaussGrid, Grid
from ..spaces.tensor_space import lattice_of
from ..support import parallel
from ..support.types import Array, Data
from .equation import ParabolicEquation
from .problem import TransientProblem, map_data, require_valid_in_time, varying_names

_FEW = 16  # nodes per direction; any constant is a valid level, so a sample serves


class RunData:
    """The data of one run. What does not vary is read once, here, and then watched.

    Args:
        level: The constant in the lifting if no side is a Dirichlet side; by default a typical
            initial value. A temperature in kelvin then costs no mode and no digit.

    Attributes:
        fixed_operator: Whether the coefficients are the same at all times.
        fixed_profile: Whether that of the lifting is.
    """

    def __init__(self, problem: TransientProblem, start: float, level: float | None = None) -> None:
        self.problem, self.lattice, self._level = problem, lattice_of(problem.space), level
        with self._clock_at(start):
            require_valid_in_time(map_data(problem, partial(_value_at, start)))
        self._watch = Watch(self.lattice, problem.time)
        self._steady = map_data(problem, self._read)
        self._storage = self._read(problem.storage, "storage")
        self._varying = set(varying_names(problem))
        self._places, robin = places_of(problem.boundary, self.lattice), []
        for side, given in problem.boundary.items():
            for condition in conditions_of(given):
                robin.append(getattr(condition, "alpha", None))
                self._watch.add(condition.where, f"where of boundary[{side!r}]")
        coefficients = problem.storage, problem.diffusion, problem.advection, problem.reaction
        self.fixed_operator = not varies((coefficients, robin), problem.time)
        self.fixed_profile = not (isinstance(problem.lifting, str) or "lifting" in self._varying)
        self._last: ParabolicEquation | None = None

    def _read(self, data: Data, name: str) -> Data:
        """Return fields for data that do not vary."""
        if name == "source" and isinstance(data, tuple):
            return tuple(self._read(term, name) for term in summands(data))
        if data is None or isinstance(data, str) or varies(data, self.problem.time):
            return data
        self._watch.add(data, name)
        if name == "source" and isinstance(data, PointSource):
            return replace(data, rate=as_source(data, name, self.lattice)[1].rates[0])
        if name == "diffusion":
            return tuple(map(tuple, as_tensor(data, name, self.lattice)))
        return (as_vector if name == "advection" else as_scalar)(data, name, self.lattice)

    def at(self, time: float) -> ParabolicEquation:
        """Return the equation of a time. Sampling checks its data."""
        self._watch.check()
        last = self._last
        if last and not self._varying:
            return last
        if last and self._varying == {"source"} and not isinstance(self.problem.lifting, str):
            with self._clock_at(time):
                given = _value_at(time, self._steady.source, "source")
                source, points = as_source(given, "source", self.lattice)
            return replace(last, steady=replace(last.steady, source=source, points=points))
        with self._clock_at(time):
            data = map_data(self._steady, partial(_value_at, time))
            steady = freeze(data, self._places)
        profile = steady.lifting.profile
        if profile is not None and profile is not self._steady.lifting:
            require_continuous(profile)
        storage = self.field(self._storage, "storage", time)
        steady = _settled(ParabolicEquation(steady, storage), data)
        if not steady.prescribes:
            if self._level is None:
                self._level = _typical(self.field(self.problem.initial, "initial", time), steady)
            steady = at_level(steady, self._level)
        self._last = ParabolicEquation(steady, storage)
        return self._last

    def field(self, data: Data, name: str, time: float) -> Field:
        """Return scalar data at a time."""
        with self._clock_at(time):
            return as_scalar(_value_at(time, data, name), name, self.lattice)

    def survey_storage(self, times: list[float]) -> tuple[Array, Array]:
        """Return for each step the least storage, and the most it has grown (1 at least).

        Raises:
            ValueError: It is not positive.
        """
        fixed, rows = "storage" not in self._varying, []
        before = self.field(self._storage, "storage", times[0])
        for time in times[1:2] if fixed else times[1:]:
            with nullcontext() if fixed else naming(time):
                now = self.field(self._storage, "storage", time)
                rows.append(_least(now, before))
            before = now
        least, shrinkage = np.resize(rows, (len(times) - 1, 2)).T
        return least, 1 / np.minimum(shrinkage, 1.0)

    @contextmanager
    def _clock_at(self, time: float) -> Iterator[None]:
        """Set the Constant that stands for the time, if there is one, for a while."""
        if (clock := self.problem.time) is None:
            yield
            return
        kept, clock.value = clock.value.copy(), time
        parallel.end_turn()
        try:
            yield
        finally:
            clock.value = kept
            parallel.end_turn()


@contextmanager
def naming(time: float) -> Iterator[None]:
    """Add the time to the message of an error in the data."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1 and "at t = " not in str(error):
            error.args = (f"at t = {time:.9g}: {error}",)
        raise


def _value_at(time: float, data: Data, name: str) -> Data:
    """Return the data at a time. Only those that a problem may lack can be None."""
    data = at_time(data, time, name)
    optional = name in ("advection", "reaction", "lifting")
    if not optional and any(leaf is None for leaf in leaves(data)):
        raise TypeError(f"{name} must be data, but is None at t = {time:.9g}")
    return data


def _settled(equation: ParabolicEquation, data: ProblemData) -> Equation:
    """Return the steady equation with the lifting that the data ask for."""
    steady, lattice = equation.steady, equation.steady.lattice
    if steady.prescribes or not isinstance(data.lifting, str):
        return settle(steady, data)
    # The search for a lifting solves the steady equation, which a mild reaction keeps regular.
    x, y = (axis.at(axis.length / 2) for axis in lattice.axes)
    centre = Grid(lattice, x, y)
    pace = centre.array(steady.diffusion.xx) / centre.array(equation.storage)
    regular = equation.adding(pace.item() / lattice.x.length**2)
    return steady.with_profile(settle(regular, data).lifting.profile)


def _typical(initial: Field, equation: Equation) -> float:
    """Return the median of what the profile leaves of the initial value, on a few nodes."""
    x, y = (axis.at(axis.nodes).thinned(_FEW) for axis in equation.lattice.axes)
    points, profile = Grid(equation.lattice, x, y).mesh_points, equation.lifting.profile
    return float(np.median(initial(*points) - (profile(*points) if profile else 0)))


def _least(now: Field, before: Field) -> Array:
    """Return the least of ``now`` and of ``before / now`` over the Gauss points."""
    lattice, result = now.lattice, np.full(2, np.inf)
    uniform = now.constant is not None and before.constant is not None
    x, y = lattice.gauss
    for grid in [Grid(lattice, x[:1], y[:1])] if uniform else GaussGrid(lattice).slabs():
        new, old = grid.array(now), grid.array(before)
        for values in (new, old):
            require_positive(values, grid, "storage")
        result = np.minimum(result, [new.min(), (old / new).min()])
    return parallel.reduce(lattice.comm, result, MPI.MIN)
