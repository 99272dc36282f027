"""The constant in the lifting of an equation that has no Dirichlet side to take it from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.two_way import product
from ..spaces.grid import Grid
from ..support.types import VALUE
from .equation import Equation

_POINTS = 256  # per direction; any constant is valid, so a sample serves
_CANCELLATION = 1e-4  # reaction and Robin terms that cancel to less than this give no level


def at_level(equation: Equation, level: float) -> Equation:
    """Return the equation with that constant in its lifting. It must have no Dirichlet side."""
    return replace(equation, lifting=replace(equation.lifting, offset=level))


def levelled(equation: Equation) -> Equation:
    """Put the constant that balances the load into the lifting.

    It follows any constant that is added to the solution, which then costs no mode and no digit.
    """
    if equation.prescribes:
        return equation
    supply, anchoring, size = equation.points.rates.sum() if equation.points else 0.0, 0.0, 0.0
    x, y = (rule.thinned(_POINTS) for rule in equation.lattice.gauss)
    for grid in (Grid(equation.lattice, x, y), *equation.sides()):
        anchor = equation.anchoring(grid).get((VALUE, VALUE), 0.0)
        supply += grid.integral(equation.load(grid).get(VALUE, 0.0))
        anchoring += grid.integral(anchor)
        size += np.sqrt(abs(grid.integral(product(anchor, anchor))) * grid.integral(1.0))
    if not anchoring > _CANCELLATION * size:
        return equation
    return at_level(equation, equation.lifting.offset + float(supply / anchoring))
