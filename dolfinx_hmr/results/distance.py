"""The norm of the difference between a solution and another one, or any data."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.two_way import Dense, Factored, Values, expand, slabs, total
from ..data.conversion import as_scalar
from ..data.fields import Field
from ..spaces.grid import GaussGrid, Grid, SideGrid
from ..spaces.lattice import Lattice
from ..storage.profile import sampling_error
from ..support.types import Data, Order
from .discrete_function import DiscreteField, DiscreteFunction
from .norms import form_square, l2_square, root

_NO_FORM = (
    "the error in the energy norm needs the coefficients of a Problem, which a loaded solution "
    "lacks: compare with a solution that has them, or use norm='l2'"
)


if TYPE_CHECKING:
    from .result import Result

_FINER = 3  # more Gauss points per direction, where the integrand is no finite element function


def to_data(solution: Result, data: Data, norm: str) -> float:
    """Return the distance to data of any kind."""
    function, equation = solution.function, solution.equation
    lattice = function.lattice
    other = as_scalar(data, "reference", lattice)

    def difference(grid: Grid, order: Order) -> Values:
        return total([function.on(grid, order), -grid.sample(other.derivative(order))])

    if norm == "l2":
        return root(l2_square(lattice, difference, lattice.points + _FINER))
    if equation is None:
        raise ValueError(_NO_FORM)
    return root(form_square(equation, equation.energy, difference, lattice.points + _FINER))


def between(solution: Result, reference: Result, norm: str) -> float:
    """Return the distance between two solutions."""
    first, second = solution.function, reference.function
    if type(first) is type(second) is DiscreteFunction and first.lattice.matches(second.lattice):
        return _on_one_space(solution, reference, norm)
    if _is_better_ground(reference, solution, norm):
        solution, reference = reference, solution
    data = DiscreteField(reference.function, "reference", solution.function.lattice)
    return to_data(solution, data, norm)


def _is_better_ground(candidate: Result, present: Result, norm: str) -> bool:
    """Tell whether to integrate on the candidate's mesh: quadrature misses kinks inside cells."""
    new, old = candidate.function.lattice, present.function.lattice
    if new.comm != old.comm or not (new.covers(old) and old.covers(new)):
        return False
    if norm == "energy" and (candidate.equation is None or present.equation is None):
        return candidate.equation is not None
    return new.x.cells * new.y.cells > old.x.cells * old.y.cells


def _on_one_space(solution: Result, reference: Result, norm: str) -> float:
    first, second = solution.function, reference.function
    lattice = first.lattice
    # Subtracting the nodal values and the offsets first keeps the digits of a small error.
    gap = first.nodal - second.nodal
    gap = gap if isinstance(gap, Dense) else gap.compact()
    discrete = DiscreteFunction(lattice, gap, None, first.offset - second.offset)
    same_profile = _same_profile(first.profile, second.profile, lattice)
    profiles = [] if same_profile else [(1.0, first.profile), (-1.0, second.profile)]

    def difference(grid: Grid, order: Order) -> Values:
        smooth = total(sign * grid.sample(h.derivative(order)) for sign, h in profiles if h)
        return total([discrete.on(grid, order), smooth])

    if norm == "l2":
        return root(l2_square(lattice, difference))
    equation = solution.equation or reference.equation
    if equation is None:
        raise ValueError(_NO_FORM)
    # a(e, e) is a norm only where e vanishes on the Dirichlet sides.
    held = [SideGrid(lattice, side) for side in equation.dirichlet]
    for side, shared in equation.shared.items():
        along = lattice.along(side)
        nodes = (along.at(along.nodes[part.inside]) for part, _ in shared.dirichlet)
        held += [SideGrid(lattice, side, rule) for rule in nodes]
    in_v = same_profile and all(_same_trace(first, second, grid) for grid in held)
    terms = equation.bilinear if in_v else equation.energy
    return root(form_square(replace(equation, lattice=lattice), terms, difference))


def _same_trace(first: DiscreteFunction, second: DiscreteFunction, grid: SideGrid) -> bool:
    a, b, nodal = (
        expand(values, grid.shape)
        for values in (first.on(grid), second.on(grid), grid.derivative(first.nodal))
    )
    slack = 2 * (sampling_error(first.profile) + sampling_error(second.profile))
    size = np.abs(a).max() + abs(first.offset) + np.abs(nodal).max()
    return bool(np.abs(a - b).max() <= slack + 1e-12 * size)


def _same_profile(first: Field | None, second: Field | None, lattice: Lattice) -> bool:
    """Tell whether the profiles agree at all Gauss points, as far as a saved one is accurate."""
    if first is None or second is None or first is second:
        return first is second
    slack = 2 * (sampling_error(first) + sampling_error(second))

    def differs(grid: Grid) -> float:
        a, b = grid.sample(first), grid.sample(second)
        if isinstance(a, Factored) and isinstance(b, Factored) and not slack:
            return not (np.array_equal(a.left, b.left) and np.array_equal(a.right, b.right))
        gap = a - b
        if not isinstance(gap, Factored):
            return bool(np.abs(gap).max() > slack)
        rows = slabs(slice(0, grid.shape[0]), grid.shape[1])
        return any(np.abs(gap.rows(part)).max() > slack for part in rows)

    return not GaussGrid(lattice).add_up(differs)
