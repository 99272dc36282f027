"""What a step costs in modes and on the whole lattice, from counts of its operations.

No clock and no number of ranks enters, so every run of a problem decides alike. The weights are
about nanoseconds per node on one core. Only their ratios matter, and only roughly.
"""

from __future__ import annotations

import math

from ...algebra.whole import WholeSolver
from ...spaces.lattice import Lattice
from .implicit_step import StepFailedError

_RESIDUAL, _JACOBIAN, _ATTEMPT, _CYCLE = 170.0, 150.0, 250.0, 250.0  # beside their reduced systems
_PROJECTION = 0.3  # times the square of the modes
_BLOCKS, _ELIMINATION = 25.0, 0.5  # per line of nodes: for an entry of a block, and m reach^2
_ITERATIONS = 1500.0  # on the lattice: all that goes with a factorisation, but for itself
_BAND, _DISSECTION = 0.35, 2500.0  # the former times the square of the bandwidth
_PLAIN_STEP = 2  # the factorisations of a step on the lattice, if it is an easy one


class Tally:
    """Counts the work of one try of the modes, before it is done. The unit is a plain step.

    Attributes:
        spent: The work so far.
    """

    def __init__(self, lattice: Lattice, solver: WholeSolver) -> None:
        self._axes = lattice.axes
        factorisation = _BAND * solver.bandwidth**2 if solver.is_banded else _DISSECTION
        self._unit = _PLAIN_STEP * (_ITERATIONS + factorisation)
        self.begin(math.inf)

    def begin(self, allowance: float) -> None:
        """Begin a try, which fails if it costs that much more than the lattice would."""
        self._allowance, self.spent = allowance, 0.0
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
        reach = (self._axes[axis].degree + 1) * modes
        band = _BLOCKS * modes**2 + _ELIMINATION * modes * reach**2
        return _PROJECTION * modes**2 + band / self._axes[1 - axis].size

    def _add(self, work: float) -> None:
        if work / self._unit > self._allowance + self.saved:
            raise StepFailedError("the modes would cost more")
        self.spent += work / self._unit
