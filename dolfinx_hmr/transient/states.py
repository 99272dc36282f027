"""The solutions that a run yields, and what a run needs to go on from one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import cast

import numpy as np

from ..algebra.compression import compress
from ..algebra.two_way import Factored, TwoWay, merged
from ..bounds.ledger import Ledger
from ..data.fields import Field
from ..galerkin.expansion import Expansion
from ..problem.equation import Equation
from ..problem.lifting import Lifting
from ..results.discrete_function import DiscreteField, DiscreteFunction, with_lifting
from ..results.result import Extras, State
from ..results.solution import BaseSolution, Reference, Solution, describe, result_of
from ..spaces.grid import MOST_TERMS, Grid
from ..spaces.subspace import Subspace
from ..stepping.steps import Step
from ..storage.archive import as_arrays
from ..support.memory import require_memory
from ..support.types import Array, Index
from .equation import Combination, ParabolicEquation

PROBES = 61  # points per direction; saved files hold the values there
_INSET = 0.003  # of each axis, which keeps those points off the sides and the vertices
_CANCELLED = 1e-15  # what rounding leaves of the weights of a profile that does not move
_NOISE = 16  # units in the last place, within which the initial value is the lifting
_NEGLIGIBLE = 1e-14  # of the largest mode of the initial value
_BYTES = 40.0  # per node, for the modes of an initial value of full rank


@dataclass(frozen=True, eq=False)
class History:
    """The last two time levels, newest first, and the length of the step between them."""

    times: tuple[float, float]
    levels: tuple[DiscreteFunction, DiscreteFunction]
    length: float | None = None

    def source(self, step: Step) -> Combination:
        """Return ``rate * earlier levels``: what the step's time derivative adds to the source."""
        return [(step.rate * w, _field(u)) for w, u in zip(step.past, self.levels, strict=True)]

    def solved_by(self, new: DiscreteFunction, step: Step, now: ParabolicEquation) -> Equation:
        """Return the steady equation that the next level solves: the storage is in its source."""
        return now.adding(source=[(-step.rate, _field(new)), *self.source(step)])

    def beyond(self, lifting: Lifting, step: Step) -> tuple[Combination, Factored]:
        """Return ``rate * (earlier levels - lifting)``, as profiles and nodal values.

        Parts of the lifting that do not move are left out, since they would cancel.
        """
        last, before = self.levels
        weights: dict[Field | None, float] = {lifting.profile: -1.0}
        for weight, level in zip(step.past, self.levels, strict=True):
            weights[level.profile] = weights.get(level.profile, 0.0) + weight
        profiles = [(step.rate * w, h) for h, w in weights.items() if h and abs(w) > _CANCELLED]
        rise = last.offset - lifting.offset + step.past[1] * (before.offset - last.offset)
        nodal = last.nodal * step.past[0] + before.nodal * step.past[1] - lifting.blend
        nodal = merged(nodal + Factored.constant(rise, last.lattice.shape))
        assert isinstance(nodal, Factored)
        return profiles, nodal * step.rate


def _field(level: DiscreteFunction) -> Field:
    return DiscreteField(level, "the solution", level.lattice)


class TimeLevel(State):
    """The solution at one time, with all that the next step needs. A reference has no ledger.

    Attributes:
        digest: Gives that of the data of the step that led to it, if they are known.
    """

    def __init__(
        self,
        history: History,
        equation: Equation | None,
        expansion: Expansion | None = None,
        ledger: Ledger | None = None,
        digest: Callable[[], Array] | None = None,
    ) -> None:
        super().__init__(history.levels[0], equation, expansion)
        self.digest = digest
        self.history, self.time, self.ledger = history, history.times[0], ledger
        self.balances = history.length is not None  # what an initial state stores is not known

    def then(
        self,
        step: Step,
        now: ParabolicEquation,
        nodal: TwoWay,
        expansion: Expansion | None = None,
        ledger: Ledger | None = None,
    ) -> TimeLevel:
        """Return the next level, ``lifting + nodal``, with the equation that gives its fluxes."""
        new = with_lifting(now.steady, nodal)
        history = History((step.time, self.time), (new, self.function), step.length)
        solved = self.history.solved_by(new, step, now)
        return TimeLevel(history, solved, expansion, ledger, now.digest)

    def has_data_of(self, equation: ParabolicEquation) -> bool:
        """Tell whether nothing shows that its step had other data."""
        return self.digest is None or equation.has_digest(self.digest())

    def extras(self) -> Extras:
        """Add the level before; the profiles of both are found again from the problem."""
        history, before = self.history, self.history.levels[1]
        arrays = as_arrays(before.nodal, "before")
        notes = {"times": history.times, "length": history.length, "offset": before.offset}
        if self.digest is not None:
            arrays["digest"] = self.digest()
            notes["data"] = len(arrays["digest"])
        if self.ledger is not None:  # JSON has no infinity
            notes |= {key: value for key, value in asdict(self.ledger).items() if value != math.inf}
        return arrays | {"probe": probe(self.function)}, {"transient": notes}


def level_of(solution: BaseSolution) -> TimeLevel:
    """Return the engine of a solution at one time."""
    return cast(TimeLevel, result_of(solution))


class _AtTime(BaseSolution):
    @property
    def time(self) -> float:
        """The time of the solution."""
        return level_of(self).time


class TransientReference(_AtTime, Reference):
    """The full solution at one time."""

    def __repr__(self) -> str:
        return describe(self, f"time={self.time:g}")


class TransientSolution(_AtTime, Solution):
    """The reduced solution at one time.

    Its bounds are against :func:`evolve_reference` with the same problem, times and scheme, and
    hold the errors of all steps so far. They say nothing of the error of the time steps
    themselves. ``error_bound`` is that of the V-norm at this time; ``tol`` limits
    :attr:`accumulated_bound`.
    """

    @property
    def _ledger(self) -> Ledger:
        return cast(Ledger, level_of(self).ledger)

    @property
    def l2_bound(self) -> float:
        """A rigorous bound of the L2 norm of the error at this time."""
        return self._ledger.l2_bound

    @property
    def accumulated_bound(self) -> float:
        """A rigorous bound of ``sqrt(sum of dt ||error||_V^2)`` over the steps so far."""
        return self._ledger.accumulated_bound

    @property
    def accumulated_norm(self) -> float:
        """``sqrt(sum of dt norm("energy")^2)`` over the steps so far."""
        return math.sqrt(self._ledger.norm_square)

    def __repr__(self) -> str:
        facts = f"{self.num_modes} modes", f"accumulated_bound={self.accumulated_bound:.3g}"
        return describe(self, f"time={self.time:g}", *facts)


def probe(function: DiscreteFunction) -> Array:
    """Return some exact values of the profile, by which a continued run knows it again."""
    lattice = function.lattice
    x, y = (axis.at(np.linspace(_INSET, 1 - _INSET, PROBES) * axis.length) for axis in lattice.axes)
    grid = Grid(lattice, x, y)
    return grid.array(function.profile) if function.profile else np.zeros(grid.shape)


def first_level(time: float, equation: Equation, initial: Field, reduced: bool) -> TimeLevel:
    """Return the lifting plus the interpolant of the rest, with all modes above round-off."""
    lattice, lifting = equation.lattice, equation.lifting
    x, y = (axis.at(axis.nodes) for axis in lattice.axes)

    def rows(which: Index) -> Array:
        points = Grid(lattice, x[which], y).mesh_points
        given = initial(*points)
        lifted = lifting.blend.rows(which) + (lifting.profile(*points) if lifting.profile else 0)
        rest = given - lifting.offset - lifted
        noise = _NOISE * np.spacing(np.abs(given).max() + abs(lifting.offset))
        return np.where(np.abs(rest) > noise, rest, 0)

    rest = compress(rows, lattice.shape, MOST_TERMS, lattice.comm, contrast=1.0)
    if rest is None:
        require_memory(_BYTES * len(x) * len(y), "initial, which has no low rank,")
        rest = Factored(rows(slice(None)), np.eye(len(y)))
    fibre = Subspace(lattice.y)
    modes = Factored(rest.left, fibre.weighted(rest.right)).compact()
    left, sizes, rotation = np.linalg.svd(modes.left, full_matrices=False)
    keep = sizes > _NEGLIGIBLE * sizes.max(initial=0)
    basis = fibre.unweighted(modes.right @ rotation[keep].T)
    expansion = Expansion(left[:, keep] * sizes[keep], basis, bound=0.0)
    history = History((time, time), (with_lifting(equation, expansion.nodal),) * 2)
    if reduced:
        return TimeLevel(history, equation, expansion, Ledger(time))
    return TimeLevel(history, equation)
