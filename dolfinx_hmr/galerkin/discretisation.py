"""From an equation to the system that the methods work on."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial

import numpy as np

from ..algebra.operator import Operator
from ..algebra.planes import Factored, Plane, Values, product, total
from ..problem.equation import Equation, Linear, pull_back_linear
from ..problem.problem import SINGULAR
from ..spaces.grid import GaussGrid, Grid
from ..support import parallel
from ..support.types import VALUE
from .assembly import Accumulator, assemble_operator
from .certifier import Certifier
from .minorant import find_minorant
from .system import System


class Discretisation:
    """The matrices of an equation, which serve any source, boundary data and lifting."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.grid = equation, GaussGrid(equation.lattice, keep=True)
        require_regular(equation, self.grid)
        self.operator = assemble_operator(
            equation, self.grid, equation.bilinear, equation.symmetric
        )
        self.certifier = Certifier(self.operator, partial(find_minorant, equation, self.grid))

    @cached_property
    def energy(self) -> Operator:
        """The matrix of the energy norm."""
        equation = self.equation
        return (
            self.operator
            if equation.symmetric
            else assemble_operator(equation, self.grid, equation.energy, True)
        )

    def system(self, equation: Equation | None = None, extra_load: Plane | None = None) -> System:
        """Return the system of an equation that has this operator, with a nodal load added."""
        equation = equation or self.equation
        load, cross, square = _integrate_data(equation, self.grid.fork())
        if equation.lifting.blend.rank:
            load = load - self.operator.apply(equation.lifting.blend)
        if extra_load is not None:
            load = load + extra_load
        energy = EnergyNorm(self.energy, equation.lifting.blend, cross, square)
        return System(equation.lattice.axes, self.certifier, load, energy, equation, extra_load)


def _integrate_data(equation: Equation, grid: GaussGrid) -> tuple[Plane, Plane, float]:
    """Return the load, and e(h, .) and e(h, h) for the energy e and ``h = profile + offset``.

    They are integrated together because sampling h is the larger part of the work.
    """
    lattice, lifting = equation.lattice, equation.lifting

    def integrands(part: Grid) -> tuple[Linear, Linear, float]:
        lifted = equation.lifted(part, equation.energy(part)) if lifting.has_smooth_part else {}
        square = total(product(flux, lifting.smooth_part(part, d)) for d, flux in lifted.items())
        return equation.load_beside_energy(part), lifted, part.integral(square)

    load, cross = Accumulator(lattice), Accumulator(lattice)

    def add(parts: Iterable[tuple[Grid, tuple[Linear, Linear, float]]]) -> float:
        square = 0.0
        for part, (load_terms, cross_terms, integral) in parts:
            load.add(part, pull_back_linear(part, load_terms))
            cross.add(part, pull_back_linear(part, cross_terms))
            square += integral
        return square

    whole, parts = grid.visit(integrands)
    if not whole:
        load.use_slabs()
        if lifting.has_smooth_part:
            cross.use_slabs()
    square = add(parts) if whole else float(parallel.reduce(lattice.comm, add(parts)))
    square += add((side, integrands(side)) for side in equation.sides())
    rest, energy = load.result(), cross.result()
    return rest if equation.strong or not lifting.has_smooth_part else rest - energy, energy, square


class EnergyNorm:
    """The energy norm of ``lifting + p``, from what is integrated once for the lifting."""

    def __init__(self, operator: Operator, blend: Factored, cross: Plane, square: float) -> None:
        self.operator, self.blend, self.cross, self.square = operator, blend, cross, square

    def __call__(self, nodal: Factored) -> float:
        nodal = (nodal + self.blend).compact()
        square = self.square + 2 * self.cross.dot(nodal) + self.operator.square(nodal)
        # If p cancels the profile, nothing below the rounding of that difference is known.
        return float(np.sqrt(max(square, np.finfo(float).eps * self.square, 0.0)))


def require_regular(equation: Equation, grid: GaussGrid) -> None:
    """Refuse an equation that leaves a constant undetermined."""
    if equation.dirichlet:
        return

    def square(part: Grid) -> Values:
        anchor = equation.energy(part).get((VALUE, VALUE), 0.0)
        return product(anchor, anchor)

    if not any(side.integral(square(side)) for side in equation.sides()) and not grid.integrate(
        square
    ):
        raise ValueError(SINGULAR)
