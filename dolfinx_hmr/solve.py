"""The reduced solve and the reference solve."""

from __future__ import annotations

from dataclasses import replace

from .algebra.pins import entries_at
from .algebra.two_way import Dense, Factored
from .data.fields import field_of
from .galerkin.discretisation import Discretisation, require_regular
from .galerkin.expansion import Expansion
from .galerkin.full import solve_full, solve_galerkin
from .galerkin.strong_form import require_smooth_flux
from .galerkin.system import GalerkinSystem
from .interface.auto import choose_lifting
from .methods.driver import check_request, run
from .methods.method import Method
from .problem.equation import Equation
from .problem.level import levelled
from .problem.problem import Problem, ProblemData, freeze, problem_lattice
from .results.discrete_function import with_lifting
from .results.result import Result
from .results.solution import Reference, Solution, solution_of
from .spaces.grid import GaussGrid
from .support import checks, parallel
from .support.types import Options


def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    modes: int | None = None,
    method: Method | None = None,
    assembly: str = "tuned",
) -> Solution:
    """Solve a problem with a few transverse modes, or on the whole lattice if that is cheaper.

    Args:
        problem: The problem.
        tol: Return only when ``error_bound`` is within ``tol`` of the solution's energy norm and
            of its shape's, and the largest nodal error is estimated to be within
            ``5 * tol`` of its range. If neither ``tol`` nor ``modes`` is given, it is 1e-3.
        modes: Use that many modes, or fewer if no more exist. Beside ``tol``, it is a limit.
        method: How the modes are found. By default :class:`Alternating` finds them; and unless
            ``modes`` is given, a solve on the whole lattice takes over where that is cheaper.
        assembly: "tuned" needs no 2D mesh. With "ufl" the reduced system of the final basis is
            assembled from the UFL forms and solved by PETSc, which gives the same result slowly.

    Raises:
        ToleranceError: The tolerance was not met. It carries the best solution.
        NotCoerciveError: ``tol`` was given, but the problem allows no error bound.
    """
    with parallel.collective(problem_lattice(problem).comm):
        request = check_request(tol, modes, method)
        if checks.choice(assembly, "assembly", ("tuned", "ufl")) == "ufl":
            request = request._replace(routed=False)
        parallel.require_same(parallel.current(), {"assembly": assembly})
        system = Discretisation(prepare(problem)).system()
        wrap = solution_of if assembly == "tuned" else _through_ufl
        expansion = run(system, request, wrap=wrap)
        if expansion.route == "lattice":
            system.certifier.norms.release()  # or each solution would keep its factorisation
        return wrap(system, expansion)


def _through_ufl(system: GalerkinSystem, tuned: Expansion) -> Solution:
    assert system.equation is not None
    weights = entries_at(system.operator.diagonal(), system.equation.lifting.pins.nodes)
    coefficients = solve_galerkin(system.equation, tuned.basis, weights=weights)
    solved = replace(tuned, coefficients=coefficients)
    gap = system.v_norm(Factored(solved.coefficients - tuned.coefficients, tuned.basis), True)
    return solution_of(system, solved.with_bound(tuned.bound + gap))


def solve_reference(problem: Problem, petsc_options: Options | None = None) -> Reference:
    """Solve in the full tensor-product space with DOLFINx and PETSc, distributed over the ranks.

    Args:
        problem: The problem.
        petsc_options: Options of PETSc's KSP. Unless they name a ``ksp_type`` or a ``pc_type`` the
            solver is MUMPS; otherwise ``ksp_rtol`` is 1e-10 by default.

    Raises:
        ConvergenceError: The solver did not converge.
    """
    lattice = problem_lattice(problem)
    with parallel.collective(lattice.comm):
        petsc_options = checks.options(petsc_options, "petsc_options")
        parallel.require_same(lattice.comm, {"petsc_options": petsc_options})
        equation = prepare(problem)
        grid = GaussGrid(lattice)
        require_regular(equation, grid)
        for _ in grid.visit(equation.diffusion.sample)[1]:  # checks every point
            pass
        function = with_lifting(equation, Dense.whole(solve_full(equation, petsc_options)))
        return Reference(Result(function, equation))


def prepare(problem: Problem) -> Equation:
    """Freeze the data of a problem, and settle its lifting."""
    return levelled(settle(freeze(problem), problem))


def settle(equation: Equation, problem: ProblemData) -> Equation:
    """Return the equation with the lifting that the problem asks for, checked."""
    if isinstance(problem.lifting, str):
        lifting = choose_lifting(equation)
        profile = lifting and field_of(lifting, "lifting", equation.lattice)
        return equation.with_profile(profile) if profile else equation
    if equation.strong:
        require_smooth_flux(equation)
    return equation
