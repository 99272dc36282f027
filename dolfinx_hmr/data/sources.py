"""The argument ``source``: distributed data, point sources, or a list that is their sum."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl

from ..algebra.two_way import Factored, merged
from ..spaces.factor import Rule
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..support import checks, parallel
from ..support.types import Array, ArrayLike, Data
from .conversion import as_scalar
from .fields import Constant, Field, place
from .time_dependent import TimeDependent


@dataclass(frozen=True, eq=False)
class PointSource:
    """``rate`` times Dirac's delta at ``position``, as a source: a well, or if negative a drain.

    Args:
        position: ``(x, y)``, anywhere in the domain or on its boundary.
        rate: What enters in all: a number, a ``fem.Constant`` or an expression of such. In a run
            it may be :class:`TimeDependent`.
    """

    position: ArrayLike
    rate: Data

    def __post_init__(self) -> None:
        point = checks.finite_array(self.position, "the position of a PointSource")
        if point.shape not in ((2,), (3,)) or point[2:].any():  # DOLFINx's points end with a zero
            raise ValueError(f"the position of a PointSource must be (x, y), not {self.position!r}")
        object.__setattr__(self, "position", tuple(point[:2].tolist()))
        if isinstance(self.rate, ufl.core.expr.Expr | TimeDependent):
            return
        if (
            not isinstance(self.rate, numbers.Real | np.ndarray)
            or getattr(self.rate, "shape", ()) != ()
        ):
            raise TypeError(
                f"the rate of a PointSource must be a number, a fem.Constant or "
                f"TimeDependent(lambda t: ...), not {self.rate!r}"
            )
        rate = checks.finite_array(self.rate, "the rate of a PointSource")
        object.__setattr__(self, "rate", float(rate))


@dataclass(frozen=True, eq=False)
class PointLoads:
    """Point sources on a lattice, with their rates as they were read. There may be none.

    Attributes:
        positions: The physical points, shape (2, points).
        x: Their places on the first factor.
        y: Their places on the second.
    """

    positions: Array
    rates: Array
    x: Rule
    y: Rule

    @classmethod
    def of(cls, sources: Sequence[PointSource], name: str, lattice: Lattice) -> PointLoads:
        """Read the rates and find the points. One outside the domain is refused."""
        positions = np.reshape([source.position for source in sources], (-1, 2)).T
        if not sources:  # as in most steps of most runs
            return cls(positions, np.empty(0), lattice.gauss[0][:0], lattice.gauss[1][:0])
        x, y, inside = lattice.locate(*positions)
        if not inside.all():
            raise ValueError(
                f"the PointSource of {name} {place(~inside, *positions)} is outside the domain"
            )

        def rate(source: PointSource) -> float:
            if isinstance(source.rate, float):
                return source.rate
            field = as_scalar(source.rate, f"the rate of a PointSource of {name}", lattice)
            return field(*np.reshape(source.position, (2, 1))).item()

        rates = np.array([rate(source) for source in sources])
        if parallel.current() == lattice.comm:
            parallel.require_same(lattice.comm, {f"a PointSource of {name}": (*positions, rates)})
        return cls(positions, rates, x, y)

    def __len__(self) -> int:
        return len(self.rates)

    def on(self, lattice: Lattice) -> PointLoads:
        """Return them on another mesh of the domain."""
        return replace(self, x=lattice.x.at(self.x.offsets), y=lattice.y.at(self.y.offsets))

    @cached_property
    def load(self) -> Factored:
        """The sum of ``rate v(position)`` for the basis function v of each node."""
        if not len(self):
            return Factored.constant(0, (self.x.factor.size, self.y.factor.size))
        left, right = self.x.values().T @ scipy.sparse.diags_array(self.rates), self.y.values()
        lines = np.unique(self.y.nodes)
        if len(self) <= len(lines):
            return merged(Factored(left.toarray(), right.T.toarray()))
        units = np.equal.outer(np.arange(self.y.factor.size), lines).astype(float)
        return Factored((left @ right[:, lines]).toarray(), units).pruned()


class _Sum(Field):
    """The sum of some fields, in factors if each of them is."""

    def __init__(self, terms: Sequence[Field], name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.parts = terms

    def evaluate(self, x: Array, y: Array) -> Array:
        return sum((term(x, y) for term in self.parts), np.zeros(()))

    def on(self, grid: Grid) -> Array:
        return sum((grid.array(term) for term in self.parts), np.zeros(()))

    def factored(self, grid: Grid) -> float | Factored | None:
        result: float | Factored = 0.0
        for term in self.parts:
            if (values := term.factored(grid)) is None:
                return None
            result = result + values
        return result


def summands(source: Data) -> list[Data]:
    """Return the single sources in lists of any depth."""
    if isinstance(source, list | tuple):
        return [single for part in source for single in summands(part)]
    return [source]


def as_source(source: Data, name: str, lattice: Lattice) -> tuple[Field, PointLoads]:
    """Return the distributed part of a source, and its points."""
    terms = summands(source)
    fields = [as_scalar(t, name, lattice) for t in terms if not isinstance(t, PointSource)]
    points = PointLoads.of([t for t in terms if isinstance(t, PointSource)], name, lattice)
    if len(fields) == 1:
        return fields[0], points
    constants = [field.constant for field in fields if field.constant is not None]
    if len(constants) == len(fields):
        return Constant(sum(constants), name, lattice), points
    return _Sum(fields, name, lattice), points
