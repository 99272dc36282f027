"""Notice that data which a run has read once are changed while it goes on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import ufl
from dolfinx import fem

from ..spaces.lattice import Lattice
from ..support import checks
from ..support.kept import same_values
from ..support.reporting import warn
from ..support.snapshot import Snapshot, variables_in
from ..support.types import Array, ArrayFunction, Data
from .conversion import values_at
from .fields import Field, has_field
from .structured import Separable
from .time_dependent import leaves, varies

_FEW, _MANY = 8, 256
"""The points per direction that a function is asked in each step, and if its variables change."""


class Watch:
    """Warns, once for each datum, of a change that the run ignores.

    A run calls :meth:`add` for the data that it reads once, and :meth:`check` before each step.
    Neither communicates.
    """

    def __init__(self, lattice: Lattice, clock: fem.Constant | None = None) -> None:
        self._lattice, self._clock = lattice, clock
        self._watched: dict[tuple[int, int | None], tuple[list[str], Callable[[], bool]]] = {}

    def add(self, data: Data, name: str, *, of_x: bool = False) -> None:
        """Watch the Constants, Functions and Python functions in data, unless the data vary.

        Python functions take points, or with ``of_x`` an array of x.
        """
        if varies(data, self._clock):
            return
        for leaf in leaves(data, whole=Separable):
            if isinstance(leaf, Separable):
                for term in leaf.terms:
                    for axis, factor in enumerate(term):
                        self._add(factor, f"a factor of {name}", axis)
            else:
                self._add(leaf, name, 0 if of_x else None)

    def _add(self, datum: Data, name: str, axis: int | None) -> None:
        if isinstance(datum, ufl.core.expr.Expr):
            for variable in variables_in(datum):
                kind = "Constant" if isinstance(variable, fem.Constant) else "Function"
                changed = partial(_differs, variable, _numbers(variable).copy())
                self._note((id(variable), None), f"a {kind} in {name}", changed)
        elif callable(datum) and not (isinstance(datum, Field) or has_field(datum)):
            function = _WatchedFunction(datum, self._lattice, axis)
            self._note((id(datum), axis), f"the function of {name}", function.has_changed)

    def _note(self, key: tuple[int, int | None], name: str, changed: Callable[[], bool]) -> None:
        """Look once at an object that is in several places, as on all four sides."""
        self._watched.setdefault(key, ([], changed))[0].append(name)

    def check(self) -> None:
        """Warn of the data that have changed."""
        changed = [key for key, (_, has_changed) in self._watched.items() if has_changed()]
        if changed:
            names = dict.fromkeys(name for key in changed for name in self._watched.pop(key)[0])
            warn(
                f"{' and '.join(names)} changed during the run, and the change is "
                f"ignored: a run reads its data once. Give data that vary as TimeDependent(lambda "
                f"t: ...). A TransientProblem also takes the Constant that is the time, as time=t",
                RuntimeWarning,
            )


def _numbers(variable: fem.Constant | fem.Function) -> Array:
    return variable.value if isinstance(variable, fem.Constant) else variable.x.array


def _differs(variable: fem.Constant | fem.Function, old: Array) -> bool:
    return not np.array_equal(_numbers(variable), old, equal_nan=True)


def _points(lattice: Lattice, axis: int | None, count: int) -> Array:
    x, y = lattice.spread(count)
    return np.array([x, y, np.zeros(len(x))]) if axis is None else np.unique((x, y)[axis])


class _WatchedFunction:
    """A Python function. Its values decide, since it may also count its calls or keep a log."""

    def __init__(self, function: ArrayFunction, lattice: Lattice, axis: int | None) -> None:
        self.function, self.points = function, cache(partial(_points, lattice, axis))
        self.values = {_FEW: self._sample(function, _FEW)}
        self.first = self.last = Snapshot(function)

    def _sample(self, function: ArrayFunction, count: int) -> Array:
        points = self.points(count).copy()
        try:
            if points.ndim == 2:
                return values_at(function, points, "the function").copy()
            return checks.real_array(checks.call(function, points, ""), "").copy()
        except (ValueError, TypeError):  # it need not have values everywhere
            return np.empty(0)

    def has_changed(self) -> bool:
        suspect = not self.last.matches(Snapshot(self.function))
        if suspect and _MANY not in self.values:
            self.values[_MANY] = self._sample(self.first.function, _MANY)
        known = [n for n in ([_FEW, _MANY] if suspect else [_FEW]) if self.values[n].size]
        same = all(same_values(self.values[n], self._sample(self.function, n)) for n in known)
        if suspect:
            self.last = Snapshot(self.function)
        # Of a function that has no values on the whole grid, the variables must tell.
        return not same if known else suspect
