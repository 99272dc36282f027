"""What the steps of a solve cost, counted from sizes alone so that every run decides alike.

The unit is about a microsecond of one core. Only ratios matter, and a factor of two hardly does.
"""

from __future__ import annotations

from functools import cached_property

from ..algebra.lattice_band import band_cost
from ..algebra.two_way import Factored
from ..algebra.whole import WholeSolver
from ..galerkin.system import GalerkinSystem

FIRST_MODES = 8
"""Those that a sweep adds at least. They are enough for smooth data."""

_CALL = 500.0  # the interpreter's share of a Galerkin solve, a measurement or an orthogonalisation
_PASS = 0.005  # for each entry of a matrix that is applied
_GATHER = 0.015  # for each that is taken into a factorisation, which tells at a high degree
_PRODUCT = 5.5e-5  # a multiplication and an addition in a product of matrices
_SUBSTITUTION = 0.18  # for each node
_SHIFTS = 0.1  # for each node of a factor and each term of a residual, by the ADI iteration
_SEPARATE = 0.05  # for each unknown, if the modes decouple
_GROWTH = 5 / 3  # of the modes, from sweep to sweep
_CUTS = 2  # the truncations that are tried


class Costs:
    """The costs of the two routes to the solution of a system.

    Attributes:
        factorisation: That of the whole lattice.
        substitution: A further solve with it, and the bound.
    """

    def __init__(self, system: GalerkinSystem) -> None:
        self.operator = operator = system.operator
        (x, y), stencil, (nx, ny) = operator.patterns, operator.stencil, operator.shape
        self._entries, self._most = len(x) * len(y), system.max_modes
        self._terms = stencil.rank if isinstance(stencil, Factored) else None
        self._load = system.load.rank if isinstance(system.load, Factored) else nx * ny
        solver = WholeSolver(x, y, operator.free)
        turn = 2 * _PRODUCT * nx * ny * min(nx, ny)  # of all nodal values to another basis
        solve = _SUBSTITUTION * nx * ny + _PASS * self._entries
        self.substitution = 2 * _CALL + solve + _PASS * self._entries + 2 * turn
        # The allowance for rounding and the order of the modes go with the first solve.
        first = 2 * _CALL + solve + 3 * turn + _GATHER * self._entries
        self.factorisation = first + solver.cost(operator.symmetric)

    def least(self, kept: bool) -> float:
        """Return the cost of an easy solve in modes, with a ``kept`` basis or without."""
        return self.reuse(FIRST_MODES) if kept else self._one_sweep

    @cached_property
    def _one_sweep(self) -> float:
        return self.sweeps(0, FIRST_MODES)

    def galerkin(self, modes: int, axis: int = 0) -> float:
        """Return the cost of the coefficients along ``axis`` for that many modes."""
        operator, terms = self.operator, self._terms
        pattern, other = operator.patterns[axis], operator.patterns[1 - axis]
        if terms is None:
            blocks = self._entries * (_PASS + _PRODUCT * modes**2)
        else:
            blocks = 2 * _PRODUCT * terms * modes**2 * (other.size + len(pattern))
        if terms == 2 and operator.symmetric:
            return _CALL + _PRODUCT * other.size * modes**2 + _SEPARATE * pattern.size * modes
        width = (pattern.bandwidth + 1) * modes
        return _CALL + blocks + band_cost(pattern.size * modes, width, operator.symmetric)

    def measurement(self, modes: int) -> float:
        """Return the cost of the residual, the bound and the sizes of a solution."""
        shape, dense = self.operator.shape, 3 * _PASS * self._entries
        if self._terms is None:
            return 2 * _CALL + dense
        rank = self._terms * modes + self._load
        if rank > min(shape):
            return 2 * _CALL + dense
        return 2 * _CALL + sum(shape) * rank * (_SHIFTS + 10 * _PRODUCT * rank)

    def reuse(self, modes: int) -> float:
        """Return the cost of a solve in a kept basis."""
        return _CALL + self.measurement(modes) + 4 * _SEPARATE * self.operator.shape[0] * modes

    def sweep(self, modes: int) -> float:
        """Return the cost of a sweep that ends with that many modes."""
        solves = self.galerkin(modes) + self.galerkin(modes, axis=1)
        return 2 * _CALL + solves + self.measurement(modes)

    def cut(self, modes: int) -> float:
        """Return the cost of one truncation. It needs a distance, and no dual norm."""
        return self.galerkin(modes) + self.measurement(modes) / 2

    def sweeps(self, modes: int, wanted: float) -> float:
        """Return the cost of going on from some modes until there are enough, and of truncating."""
        total, wanted = 0.0, round(min(wanted, self._most))
        while modes < wanted:
            modes = min(max(modes + FIRST_MODES, int(_GROWTH * modes)), wanted)
            total += self.sweep(modes)
        return total + self.truncation(int(modes / _GROWTH) + 1)

    def truncation(self, modes: int) -> float:
        """Return the cost of finding that the sweeps' result needs no more than so many modes."""
        return 4 * _CALL + _CUTS * self.cut(modes)
