"""The solutions that a run yields, and what a run needs to go on from one."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from ..algebra.compression import compress
from ..algebra.two_way import Dense, Factored
from ..bounds.ledger import Ledger
from ..data.fields import Field
from ..galerkin.expansion import Expansion
from ..problem.equation import Equation
from ..results.discrete_function import DiscreteFunction
from ..results.result import Extras, State
from ..results.solution import BaseSolution, Reference, Solution, describe
from ..spaces.grid import MOST_TERMS, Grid
from ..spaces.subspace import Subspace
from ..support.memory import require_memory
from ..support.types import Array

PROBES = 61
"""The points per direction of a :func:`probe`."""


@dataclass(frozen=True, eq=False)
class Past:
    """The last two time levels, newest first, and the length of the step between them."""

    times: tuple[float, float]
    levels: tuple[DiscreteFunction, DiscreteFunction]
    length: float | None = None

    def then(self, time: float, level: DiscreteFunction, length: float) -> Past:
        return Past((time, self.times[0]), (level, self.levels[0]), length)


class TimeLevel(State):
    """The solution at one time, with all that the next step needs.

    Attributes:
        ledger, l2_bound: The bounds of a reduced run; a reference has no ledger.
    """

    def __init__(
        self,
        past: Past,
        equation: Equation | None,
        expansion: Expansion | None = None,
        ledger: Ledger | None = None,
        l2_bound: float = 0.0,
    ) -> None:
        super().__init__(past.levels[0], equation, expansion)
        self.past, self.time, self.ledger, self.l2_bound = past, past.times[0], ledger, l2_bound

    def extras(self) -> Extras:
        """Add the level before; the profiles of both are found again from the problem."""
        past, before = self.past, self.past.levels[1].nodal
        arrays = (
            {"before": before.block}
            if isinstance(before, Dense)
            else {"left": before.left, "right": before.right}
        )
        notes = {"times": past.times, "length": past.length, "offset": past.levels[1].offset}
        if self.ledger is not None:  # JSON has no infinity
            bounds = asdict(self.ledger) | {"l2_bound": self.l2_bound}
            notes |= {key: value for key, value in bounds.items() if value != math.inf}
        return arrays | {"probe": probe(self.function)}, {"transient": notes}


class _AtTime(BaseSolution):
    def __init__(self, level: TimeLevel) -> None:
        super().__init__(level)
        self._level = level

    @property
    def time(self) -> float:
        """The time of the solution."""
        return self._level.time


def level_of(solution: TransientReference | TransientSolution) -> TimeLevel:
    """Return the engine of a solution at one time."""
    return solution._level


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
        assert self._level.ledger is not None
        return self._level.ledger

    @property
    def l2_bound(self) -> float:
        """A rigorous bound of the L2 norm of the error at this time."""
        return self._level.l2_bound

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
    x, y = (axis.at(np.linspace(0.003, 0.997, PROBES) * axis.length) for axis in lattice.axes)
    grid = Grid(lattice, x, y)
    return grid.array(function.profile) if function.profile else np.zeros(grid.shape)


def interpolated(initial: Field, equation: Equation) -> tuple[DiscreteFunction, Expansion]:
    """Return the lifting plus the interpolant of the rest, with all modes above round-off."""
    lattice, lifting = equation.lattice, equation.lifting
    x, y = (axis.at(axis.nodes) for axis in lattice.axes)

    def rows(which: slice | Array) -> Array:
        points = Grid(lattice, x[which], y).mesh_points
        given = initial(*points)
        lifted = lifting.blend.rows(which) + (lifting.profile(*points) if lifting.profile else 0)
        rest = given - lifting.offset - lifted
        noise = 16 * np.spacing(np.abs(given).max() + abs(lifting.offset))
        return np.where(np.abs(rest) > noise, rest, 0)

    rest = compress(rows, lattice.shape, MOST_TERMS, lattice.comm, contrast=1.0)
    if rest is None:
        require_memory(40.0 * len(x) * len(y), "initial, which has no low rank,")
        rest = Factored(rows(slice(None)), np.eye(len(y)))
    fibre = Subspace(lattice.y)
    modes = Factored(rest.left, fibre.weighted(rest.right)).compact()
    left, sizes, rotation = np.linalg.svd(modes.left, full_matrices=False)
    keep = sizes > 1e-14 * sizes.max(initial=0)
    reduced = Expansion(
        left[:, keep] * sizes[keep], fibre.unweighted(modes.right @ rotation[keep].T)
    )
    nodal = reduced.nodal + lifting.blend
    function = DiscreteFunction(lattice, nodal, lifting.profile, lifting.offset)
    return function, replace(reduced, bound=0.0)
