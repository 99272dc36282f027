"""Quadratic forms of a function, by quadrature."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

from ..algebra.planes import Values, product, total
from ..problem.equation import Bilinear, Equation
from ..spaces.grid import GaussGrid, Grid
from ..support.types import Order


def form_square(
    equation: Equation,
    terms: Callable[[Grid], Bilinear],
    function: Callable[[Grid, Order], Values],
    points: int | None = None,
) -> float:
    """Return a bilinear form of a function with itself, with the equation's flux sides.

    ``function(grid, order)`` gives its physical derivatives; ``points`` overrides the Gauss rule.
    """

    def density(grid: Grid) -> Values:
        derivative = cache(partial(function, grid))
        return total(
            product(coefficient, derivative(test), derivative(trial))
            for (test, trial), coefficient in terms(grid).items()
        )

    sides = sum(side.integral(density(side)) for side in equation.sides())
    return GaussGrid(equation.lattice, points).integrate(density) + sides
