"""A parabolic problem as one steady equation for each time."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ..algebra.two_way import Factored, Values, expand, product, total
from ..data.conversion import as_scalar, as_tensor, as_vector
from ..data.fields import Field, place
from ..data.time_dependent import varies
from ..data.watch import Watch
from ..problem.equation import Equation
from ..problem.level import at_level
from ..problem.lifting import require_continuous
from ..problem.problem import freeze
from ..problem.supg import StreamlineTime
from ..solve import settle
from ..spaces.grid import GaussGrid, Grid
from ..spaces.tensor_space import lattice_of
from ..support import parallel
from ..support.types import Array
from .problem import DATA, TransientProblem
from .varying import clock_at, map_boundary, value_at

_FEW = 16  # nodes per direction

Terms = Iterable[tuple[float, Field | None]]
"""A linear combination of fields, in which None stands for the constant 1."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The data at one time: ``storage * du/dt`` plus the steady ``equation``."""

    equation: Equation
    storage: Field

    def for_step(self, length: float) -> Frame:
        """Return the frame with the SUPG parameter that a step of this length allows."""
        if self.equation.tau is None:
            return self
        tau = _LimitedStreamlineTime(self.equation, self.storage, length)
        return replace(self, equation=replace(self.equation, tau=tau))

    def adding(self, reaction: float = 0.0, source: Terms = ()) -> Equation:
        """Return the equation with multiples of the storage added to the reaction and the source.

        As parts of those, they get SUPG's test function too, so that the scheme is consistent.
        """
        equation, source = self.equation, [term for term in source if term[0]]
        if reaction:
            stored = _Stored(equation.reaction, self.storage, [(reaction, None)])
            equation = replace(equation, reaction=stored)
        if source:
            equation = replace(equation, source=_Stored(equation.source, self.storage, source))
        return equation


class Frames:
    """The frames of a problem. What does not vary is read once, here, and then watched.

    Args:
        level: The constant in the lifting if no side is a Dirichlet side; by default a typical
            initial value. A temperature in kelvin then costs no mode and no digit.

    Attributes:
        fixed_operator: Whether all frames have the same coefficients.
    """

    def __init__(self, problem: TransientProblem, start: float, level: float | None = None) -> None:
        self.problem, self.lattice, clock = problem, lattice_of(problem.space), problem.time
        with clock_at(clock, start):
            self._template = problem._steady(start)
        self._watch = Watch(self.lattice, clock)
        self._data = {name: self._read(getattr(problem, name), name) for name in (*DATA, "storage")}
        self._boundary = map_boundary(problem.boundary, self._read)
        coefficients = [self._data[name] for name in ("storage", "diffusion", "advection")]
        robin = [getattr(condition, "alpha", None) for condition in self._boundary.values()]
        self.fixed_storage = not varies(problem.storage, clock)
        self.fixed_operator = not varies((*coefficients, problem.reaction, *robin), clock)
        self._fixed = not varies((self._data, self._boundary), clock)
        others = self._data | {"source": None}, self._boundary
        self._only_source = not varies(others, clock) and not isinstance(problem.lifting, str)
        self._last: Frame | None = None
        self._level = level

    def _read(self, data: Any, name: str) -> Any:
        """Return fields for data that do not vary."""
        if data is None or isinstance(data, str) or varies(data, self.problem.time):
            return data
        self._watch.add(data, name)
        if name == "diffusion":
            return tuple(map(tuple, as_tensor(data, name, self.lattice)))
        return (as_vector if name == "advection" else as_scalar)(data, name, self.lattice)

    def __call__(self, time: float) -> Frame:
        """Return the frame of a time; the same object, if nothing varies."""
        self._watch.check()
        if self._last is not None and self._fixed:
            return self._last
        if self._last is not None and self._only_source:
            source = self.field(self.problem.source, "source", time)
            return replace(self._last, equation=replace(self._last.equation, source=source))
        # A copy spares each step the inspection of a new Problem; sampling checks the data.
        steady = copy.copy(self._template)
        with clock_at(self.problem.time, time):
            data = {name: value_at(self._data[name], time, name) for name in DATA}
            boundary = map_boundary(self._boundary, lambda g, name: value_at(g, time, name))
            vars(steady).update(data, boundary=boundary)
            equation = freeze(steady)
        profile = equation.lifting.profile
        if profile is not None and profile is not self._data["lifting"]:
            require_continuous(profile)
        frame = Frame(equation, self.storage(time))
        if isinstance(steady.lifting, str) and not equation.dirichlet:
            equation = equation.with_profile(settle(_anchored(frame), steady).lifting.profile)
        else:
            equation = settle(equation, steady)
        if not equation.dirichlet:
            if self._level is None:
                self._level = _typical(self.field(self.problem.initial, "initial", time), equation)
            equation = at_level(equation, self._level)
        self._last = replace(frame, equation=equation)
        return self._last

    def field(self, data: Any, name: str, time: float) -> Field:
        """Return scalar data at a time."""
        with clock_at(self.problem.time, time):
            return as_scalar(value_at(data, time, name), name, self.lattice)

    def storage(self, time: float) -> Field:
        return self.field(self._data["storage"], "storage", time)

    def survey_storage(self, times: list[float]) -> tuple[Array, Array]:
        """Return for each step the least storage, and the most it has grown (1 at least).

        Raises:
            ValueError: It is not positive.
        """
        least, growth, before = [], [], self.storage(times[0])
        for time in times[1:2] if self.fixed_storage else times[1:]:
            with naming(time, not self.fixed_storage):
                now = self.storage(time)
                low, shrinkage = _least(now, before)
            least.append(low)
            growth.append(1 / min(shrinkage, 1.0))
            before = now
        return np.resize(least, len(times) - 1), np.resize(growth, len(times) - 1)


def _typical(initial: Field, equation: Equation) -> float:
    """Return the median of what the profile leaves of the initial value, on a few nodes."""
    x, y = (axis.at(axis.nodes).thinned(_FEW) for axis in equation.lattice.axes)
    points, profile = Grid(equation.lattice, x, y).mesh_points, equation.lifting.profile
    return float(np.median(initial(*points) - (profile(*points) if profile else 0)))


def _anchored(frame: Frame) -> Equation:
    """Add a mild reaction, since the search for a lifting solves the steady equation."""
    lattice = frame.equation.lattice
    x, y = (axis.at(axis.length / 2) for axis in lattice.axes)
    centre = Grid(lattice, x, y)
    pace = centre.array(frame.equation.diffusion.xx) / centre.array(frame.storage)
    return frame.adding(pace.item() / lattice.x.length**2)


def _least(now: Field, before: Field) -> Array:
    """Return the least of ``now`` and of ``before / now`` over the Gauss points."""
    lattice, result = now.lattice, np.full(2, np.inf)
    uniform = now.constant is not None and before.constant is not None
    x, y = lattice.gauss
    for grid in [Grid(lattice, x[:1], y[:1])] if uniform else GaussGrid(lattice).slabs():
        new, old = grid.array(now), grid.array(before)
        for values in (new, old):
            if not values.min() > 0:
                where = place(values == values.min(), *grid.points)
                raise ValueError(f"storage must be positive, but is {values.min():g} {where}")
        result = np.minimum(result, [new.min(), (old / new).min()])
    return parallel.reduce(lattice.comm, result, MPI.MIN)


@contextmanager
def naming(time: float, wanted: bool = True) -> Iterator[None]:
    """Add the time to the message of an error in the data."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if wanted and len(error.args) == 1 and "at t = " not in str(error):
            error.args = (f"at t = {time:.9g}: {error}",)
        raise


class _Stored(Field):
    """The field ``base + storage * terms``."""

    def __init__(self, base: Field, storage: Field, terms: Terms) -> None:
        super().__init__(base.name, base.lattice)
        self.base, self.storage, self.terms = base, storage, list(terms)
        plain = all(field is None for _, field in self.terms)
        if plain and base.constant is not None and storage.constant is not None:
            self.constant = base.constant + storage.constant * sum(c for c, _ in self.terms)

    def _combine(self, sample: Any) -> Values:
        terms = total(product(float(c), 1.0 if f is None else sample(f)) for c, f in self.terms)
        return total([sample(self.base), product(sample(self.storage), terms)])

    def evaluate(self, x: Array, y: Array) -> Array:
        return np.asarray(self._combine(lambda field: field(x, y)))

    def on(self, grid: Grid) -> Array:
        return expand(self._combine(grid.sample), grid.shape)

    def factored(self, grid: Grid) -> float | Factored | None:
        if not isinstance(grid, GaussGrid):
            return self.constant
        values = self._combine(grid.sample)
        assert not isinstance(values, np.ndarray)
        return values


class _LimitedStreamlineTime(StreamlineTime):
    """The SUPG parameter, cut off at ``length / (2 storage)``, which keeps short steps stable."""

    def __init__(self, equation: Equation, storage: Field, length: float) -> None:
        super().__init__(equation.diffusion, equation.advection)
        self.storage, self.length = storage, length

    def on(self, grid: Grid) -> Array:
        return np.minimum(super().on(grid), self.length / (2 * grid.array(self.storage)))

    def factored(self, grid: Grid) -> float | None:
        return None if self.storage.constant is None else super().factored(grid)
