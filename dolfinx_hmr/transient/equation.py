"""A parabolic equation at one time, and the steady equations that a step makes of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.two_way import Factored, Values, expand, product, total
from ..data.fields import Field
from ..problem.equation import Bilinear, Equation, collect
from ..problem.supg import StreamlineTime
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..support.types import VALUE, Array

Combination = Iterable[tuple[float, Field | None]]
"""A linear combination of fields, in which None stands for the constant 1."""

_FEW, _SAME = 128, 1e-11  # points per direction, and the share of a datum, that tell a change


@dataclass(frozen=True, eq=False)
class ParabolicEquation:
    """The data at one time: ``storage * du/dt`` plus the ``steady`` equation."""

    steady: Equation
    storage: Field

    def mass(self, grid: Grid) -> Bilinear:
        """Return the terms of the storage, with SUPG's test function."""
        if isinstance(grid, SideGrid):
            return {}
        storage, tests = grid.sample(self.storage), {VALUE: 1.0, **self.steady.upwinding(grid)}
        return collect(((test, VALUE), product(storage, w)) for test, w in tests.items())

    def digest(self) -> Array:
        """Return two numbers for a sample of each datum: its size, and an uneven sum."""
        flat = [np.ravel(sample).astype(float) for sample in self._samples()]
        return np.array([[np.abs(a).sum(), a @ np.cos(np.arange(len(a)))] for a in flat])

    def has_digest(self, other: Array) -> bool:
        """Tell whether the data are those of another equation, as far as its digest shows."""
        own = self.digest()
        return own.shape == other.shape and bool((np.abs(own - other) <= _SAME * own[:, :1]).all())

    def _samples(self) -> list[Array]:
        steady, lattice = self.steady, self.steady.lattice
        inside = Grid(lattice, lattice.gauss[0].thinned(_FEW), lattice.gauss[1].thinned(_FEW))
        fields = steady.source, steady.reaction, self.storage, *steady.advection
        samples = [inside.array(f) for f in (*fields, *steady.diffusion.components.values())]
        for grid in steady.sides():
            samples += [steady.cuts(grid.side), *map(grid.array, steady.flux[grid.side])]
        if steady.points:
            samples += [steady.points.positions, steady.points.rates]
        return [*samples, steady.lifting.prescribed.nodes, steady.lifting.prescribed.values]

    def for_step(self, length: float) -> ParabolicEquation:
        """Return it with the SUPG parameter that a step of this length allows."""
        if self.steady.tau is None:
            return self
        tau = _LimitedStreamlineTime(self.steady, self.storage, length)
        return replace(self, steady=replace(self.steady, tau=tau))

    def adding(self, reaction: float = 0.0, source: Combination = ()) -> Equation:
        """Return the steady equation with multiples of the storage added to reaction and source.

        As parts of those, they get SUPG's test function too, so that the scheme is consistent.
        """
        equation, source = self.steady, [term for term in source if term[0]]
        if reaction:
            stored = _Stored(equation.reaction, self.storage, [(reaction, None)])
            equation = replace(equation, reaction=stored)
        if source:
            equation = replace(equation, source=_Stored(equation.source, self.storage, source))
        return equation


class _Stored(Field):
    """The field ``base + storage * terms``."""

    def __init__(self, base: Field, storage: Field, terms: Combination) -> None:
        super().__init__(base.name, base.lattice)
        self.base, self.storage, self.terms = base, storage, list(terms)
        plain = all(field is None for _, field in self.terms)
        if plain and base.constant is not None and storage.constant is not None:
            self.constant = base.constant + storage.constant * sum(c for c, _ in self.terms)

    def _combine(self, sample: Callable[[Field], Values]) -> Values:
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
