"""Integrals of products of functions, by quadrature."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ..algebra.two_way import Factored, Values, is_zero, product
from ..problem.equation import Bilinear, Equation
from ..spaces.grid import GaussGrid, Grid
from ..spaces.lattice import Lattice
from ..support.errors import NotCoerciveError
from ..support.types import VALUE, Order

Derivatives = Callable[[Grid, Order], Values]
"""Gives the physical derivatives of a function on a grid."""


def inner(grid: Grid, first: Values, second: Values, coefficient: Values = 1.0) -> float:
    """Integrate a product over a grid. Factors of rank r need memory for r terms, not r squared."""
    weight = product(coefficient, grid.measure)
    if any(map(is_zero, (first, second, weight))):
        return 0.0
    if isinstance(weight, float):
        weight = Factored.constant(weight, grid.shape)
    if not (
        isinstance(first, Factored)
        and isinstance(second, Factored)
        and isinstance(weight, Factored)
    ):
        return grid.integral(product(first, second, coefficient))
    along, across = weight.left.T * grid.x.weights, weight.right.T * grid.y.weights
    return sum(
        float(np.vdot((first.left.T * x) @ second.left, (first.right.T * y) @ second.right))
        for x, y in zip(along, across, strict=True)
    )


def _square(grid: Grid, terms: Bilinear, function: Derivatives) -> float:
    @cache
    def derivative(order: Order) -> Values:
        values = function(grid, order)
        # Terms that nearly cancel must do so before they are squared.
        return values.compact() if isinstance(values, Factored) else values

    return sum(inner(grid, derivative(i), derivative(j), c) for (i, j), c in terms.items())


def l2_square(lattice: Lattice, function: Derivatives, points: int | None = None) -> float:
    """Return the integral of the square of a function."""
    return GaussGrid(lattice, points).add_up(lambda g: _square(g, {(VALUE, VALUE): 1.0}, function))


def form_square(
    equation: Equation,
    terms: Callable[[Grid], Bilinear],
    function: Derivatives,
    points: int | None = None,
) -> float:
    """Return a bilinear form of a function with itself, with the equation's flux sides."""

    def part(grid: Grid) -> float:
        return _square(grid, terms(grid), function)

    return sum(map(part, equation.sides())) + GaussGrid(equation.lattice, points).add_up(part)


def root(square: float) -> float:
    """Return the norm that belongs to the value of a quadratic form."""
    if square < 0:
        raise NotCoerciveError(
            "the form of this problem is not positive definite, so it gives no norm: use 'l2'"
        )
    return float(np.sqrt(square))
