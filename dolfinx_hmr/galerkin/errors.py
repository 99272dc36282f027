"""The error of a solution, and the paper's estimator of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.planes import Dense, Factored, Values, slabs, total
from ..problem.conversion import as_scalar
from ..spaces.grid import Grid
from ..support import checks, parallel
from ..support.types import Order
from .discrete_function import DiscreteFunction
from .norms import form_square, l2_norm, over_domain, root
from .solution import BaseSolution, Solution


def error(solution: BaseSolution, reference: Any, norm: str = "energy") -> float:
    """Return the absolute norm of ``solution - reference``.

    Args:
        solution: A reduced or a reference solution.
        reference: Another solution, or data of any kind, such as an exact solution. Unless it is
            a solution on the same space, the integral takes three more Gauss points per direction,
            on the finer of two meshes of the domain.
        norm: "energy" or "l2". Between solutions with the same space and lifting, "energy" is the
            V-norm, that of the symmetric part of a, in which ``error_bound`` is given. Otherwise it
            is the norm of the diffusion, reaction and Robin terms. Without advection they agree.
    """
    if not isinstance(solution, BaseSolution):
        raise TypeError(f"solution must be the result of a solve, not {type(solution).__name__}")
    with parallel.collective(solution._lattice.comm):
        checks.choice(norm, "norm", ("energy", "l2"))
        if isinstance(reference, BaseSolution):
            if solution._lattice.matches(reference._lattice):
                return _on_one_space(solution, reference, norm)
            if _is_better_ground(reference, solution, norm):
                solution, reference = reference, solution
        lattice, function = solution._lattice, solution._function
        other = as_scalar(reference, "reference", lattice)

        def difference(grid: Grid, order: Order) -> Values:
            return total([function.on(grid, order), -grid.sample(other.derivative(order))])

        if norm == "l2":
            return l2_norm(lattice, difference, lattice.points + 3)
        equation = solution._require_equation("the error in the energy norm, unlike that in 'l2',")
        return root(form_square(equation, equation.energy, difference, lattice.points + 3))


def _is_better_ground(candidate: BaseSolution, solution: BaseSolution, norm: str) -> bool:
    """Tell whether to integrate on the candidate's mesh: quadrature misses kinks inside cells."""
    new, old = candidate._lattice, solution._lattice
    alike = new.comm == old.comm and all(
        a._function.covers(b._lattice) for a, b in [(candidate, solution), (solution, candidate)]
    )
    if norm == "energy" and (candidate._equation is None or solution._equation is None):
        return alike and candidate._equation is not None
    return alike and new.x.cells * new.y.cells > old.x.cells * old.y.cells


def _on_one_space(solution: BaseSolution, reference: BaseSolution, norm: str) -> float:
    lattice, first, second = solution._lattice, solution._function, reference._function
    # Subtracting the nodal values and the offsets first keeps the digits of a small error.
    gap = first.nodal - second.nodal
    gap = gap if isinstance(gap, Dense) else gap.compact()
    discrete = DiscreteFunction(lattice, gap, None, first.offset - second.offset)
    same_lifting = _same_profile(solution, reference)

    def difference(grid: Grid, order: Order) -> Values:
        profiles = 0.0 if same_lifting else _profile_gap(first, second, grid, order)
        return total([discrete.on(grid, order), profiles])

    if norm == "l2":
        return l2_norm(lattice, difference)
    equation, system = solution._equation or reference._equation, solution._system
    if equation is None and system is not None and same_lifting:
        if isinstance(gap, Dense):
            gap = Factored(gap.block, np.eye(lattice.y.size))
        return root(system._operator.square(gap + discrete.offset))
    if equation is None:
        equation = solution._require_equation("the error in the energy norm, unlike that in 'l2',")
    terms = equation.bilinear if same_lifting else equation.energy
    return root(form_square(replace(equation, lattice=lattice), terms, difference))


def _profile_gap(
    first: DiscreteFunction, second: DiscreteFunction, grid: Grid, order: Order
) -> Values:
    mine, theirs = (
        grid.sample(f.profile.derivative(order)) if f.profile else 0.0 for f in (first, second)
    )
    return total([mine, -theirs])


def _same_profile(solution: BaseSolution, reference: BaseSolution) -> bool:
    """Tell whether the profiles agree at all Gauss points, as far as a saved one is accurate."""
    first, second = solution._function.profile, reference._function.profile
    if first is None or second is None or first is second:
        return first is second
    slack = 2 * (solution.lifting_error + reference.lifting_error)

    def differs(grid: Grid) -> float:
        a, b = grid.sample(first), grid.sample(second)
        if isinstance(a, Factored) and isinstance(b, Factored) and not slack:
            return not (np.array_equal(a.left, b.left) and np.array_equal(a.right, b.right))
        gap = a - b
        if not isinstance(gap, Factored):
            return bool(np.abs(gap).max() > slack)
        rows = slabs(slice(0, grid.shape[0]), grid.shape[1])
        return any(np.abs(gap.rows(part)).max() > slack for part in rows)

    return not over_domain(solution._lattice, differs)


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
