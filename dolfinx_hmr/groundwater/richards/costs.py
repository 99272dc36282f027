"""What a step costs in modes and on the whole lattice, from counts of its operations.

No clock and no number of ranks enters, so every run of a problem decides alike. The weights are
about microseconds per node on one core. Only their ratios matter, and only roughly.
"""

from __future__ import annotations

import math

from ...algebra.lattice_band import band_cost
from ...algebra.whole import WholeSolver
from ...spaces.lattice import Lattice
from .implicit_step import StepFailedError

_RESIDUAL, _JACOBIAN, _ATTEMPT, _CYCLE = 0.17, 0.15, 0.25, 0.25  # beside their reduced systems
_PROJECTION = 3e-4  # times the square of the modes
_BLOCKS = 0.025  # not per node, but for each entry of a reduced system's diagonal blocks
_ITERATIONS = 1.5  # on the lattice: all that goes with a factorisation, but for itself
_PLAIN_STEP = 2  # the factorisations of a step on the lattice, if it is an easy one


class Tally:
    """Counts the work of one try of the modes, before it is done. The unit is a plain step.

    Attributes:
        spent: The work so far.
    """

    def __init__(self, lattice: Lattice, solver: WholeSolver) -> None:
        self._axes, self._nodes = lattice.axes, math.prod(lattice.shape)
        self._unit = _PLAIN_STEP * (_ITERATIONS + solver.cost(False) / self._nodes)
        self.begin()

    def begin(self, allowance: float = math.inf, most: float = math.inf) -> None:
        """Begin a try. It may cost an ``allowance`` above the lattice, and ``most`` in all."""
        self._allowance, self._most, self.spent = allowance, most, 0.0
        self._attempts = self._jacobians = 0

    @staticmethod
    def on_lattice(factorisations: int) -> float:
        """Return the cost of a solve on the lattice."""
        return factorisations / _PLAIN_STEP

    @property
    def saved(self) -> float:
        """What the lattice would cost more. It takes about the Jacobians of the first attempt."""
        return self.on_lattice(max(self._jacobians, _PLAIN_STEP)) - self.spent

    def attempt(self) -> None:
        """Count the choice of a basis."""
        self._attempts += 1
        self._add(_ATTEMPT)

    def residual(self) -> None:
        """Count a residual, and the update that it gives."""
        self._add(_RESIDUAL)

    def jacobian(self, modes: int) -> None:
        """Count a Jacobian, and its reduced system."""
        self._jacobians += self._attempts == 1
        self._add(_JACOBIAN + self._galerkin(modes, 0))

    def cycle(self, modes: int) -> None:
        """Count a cycle of the correction, with a reduced system along each axis."""
        self._add(_CYCLE + self._galerkin(modes, 0) + self._galerkin(modes, 1))

    def _galerkin(self, modes: int, axis: int) -> float:
        along = self._axes[axis]
        band = band_cost(along.size * modes, (along.degree + 1) * modes, False)
        return _PROJECTION * modes**2 + (band + _BLOCKS * along.size * modes**2) / self._nodes

    def _add(self, work: float) -> None:
        if work / self._unit > min(self._allowance + self.saved, self._most - self.spent):
            raise StepFailedError("the modes would cost more")
        self.spent += work / self._unit
