"""The error of a solution, and the paper's estimator of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.planes import Dense, Values, product, total
from ..problem.conversion import as_scalar
from ..spaces.grid import GaussGrid, Grid
from ..support import checks, parallel
from ..support.types import VALUE, Order
from .discrete_function import DiscreteFunction
from .norms import form_square
from .solution import BaseSolution, Solution


def error(solution: BaseSolution, reference: Any, norm: str = "energy") -> float:
    """Return the absolute norm of ``solution - reference``.

    Args:
        solution: A reduced or a reference solution.
        reference: Another solution, or data of any kind, such as an exact solution. Unless it is
            a solution on the same space, the integral takes three more Gauss points per direction.
        norm: "energy" or "l2". Between solutions with the same space and lifting, "energy" is the
            V-norm, that of the symmetric part of a, in which ``error_bound`` is given. Otherwise it
            is the norm of the diffusion, reaction and Robin terms. Without advection they agree.
    """
    if not isinstance(solution, BaseSolution):
        raise TypeError(f"solution must be the result of a solve, not {type(solution).__name__}")
    lattice, first = solution._lattice, solution._function
    with parallel.collective(lattice.comm):
        checks.choice(norm, "norm", ("energy", "l2"))
        second = reference._function if isinstance(reference, BaseSolution) else None
        same_space = second is not None and lattice.matches(second.lattice)
        same_lifting = second is not None and same_space and _same_profile(first, second)
        if second is not None and same_lifting:
            # Subtracting the nodal values first keeps the digits of a small error.
            gap = first.nodal - second.nodal
            gap = gap if isinstance(gap, Dense) else gap.compact()
            difference = DiscreteFunction(lattice, gap, None, first.offset - second.offset).on
        else:
            other = as_scalar(reference, "reference", lattice)

            def difference(grid: Grid, order: Order = VALUE) -> Values:
                return total([first.on(grid, order), -grid.sample(other.derivative(order))])

        points = None if same_space else lattice.points + 3
        if norm == "l2":
            grid = GaussGrid(lattice, points)
            square = grid.integrate(lambda part: product(e := difference(part), e))
        else:
            equation = solution._equation or (reference._equation if same_space else None)
            if equation is None:
                raise ValueError(
                    "the energy norm needs a problem, which this solution lacks: use norm='l2'"
                )
            square = form_square(
                equation, equation.bilinear if same_lifting else equation.energy, difference, points
            )
        return float(np.sqrt(abs(square)))


def _same_profile(first: DiscreteFunction, second: DiscreteFunction) -> bool:
    if first.profile is None or second.profile is None:
        return first.profile is second.profile
    x, y = (rule[:: 1 + len(rule) // 200] for rule in first.lattice.gauss)
    points = Grid(first.lattice, x, y).points
    return np.array_equal(first.profile(*points), second.profile(*points))


def estimate(solution: Solution) -> float:
    """Return the paper's Delta_m: the V-norm of the residual's Riesz representative.

    It is at least the error against the reference, and equals it without advection. The
    representative comes from a sparse direct solve by PETSc, which costs as much as the reference.
    """
    if not isinstance(solution, Solution) or solution._system is None:
        raise TypeError("solution must be a reduced solution as solve returns it, with its problem")
    system = solution._system
    with parallel.collective(system.comm):
        if system._is_trivial:
            return 0.0
        return system._measure(solution._approximation._nodal, system._certifier.exact).norm
