"""PETSc's solvers give the right value in any units, or the true cause of their failure."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import petsc

SPACE = hmr.TensorSpace((0, 2), (0, 1), (40, 20))
LEFT = {"left": hmr.Dirichlet(0)}
NODES = np.array([[0.5, 1.0, 1.5, 2.0], [0.1, 0.5, 0.5, 0.9]])
PARABOLA = 2 * NODES[0] - NODES[0] ** 2 / 2  # -u'' = 1, u(0) = u'(2) = 0; exact at the nodes
SOLVERS = [
    None,
    {"ksp_type": "preonly", "pc_type": "lu"},
    {"ksp_type": "preonly", "pc_type": "cholesky", "ksp_error_if_not_converged": True},
    {"ksp_type": "cg", "pc_type": "ilu"},
    {"ksp_type": "cg", "pc_type": "icc", "ksp_atol": 1e-10},
    {"ksp_type": "cg", "pc_type": "gamg"},
    {"ksp_type": "fgmres", "pc_type": "gamg"},
]
needs_mumps = pytest.mark.skipif(not petsc.has_package("mumps"), reason="PETSc has no MUMPS")


@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_any_units(options):
    for k, f in (1e-30, 1e-30), (1e-30, 1e30), (1e30, 1e-30), (1e30, 1e30):
        problem = hmr.Problem(SPACE, diffusion=k, source=f, boundary=LEFT)
        assert hmr.solve_reference(problem, options)(NODES) * k / f == pytest.approx(PARABOLA)


@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_ill_conditioned_systems_are_solved(options):
    def layered(p):
        return np.where((p[0] > 0.5) & (p[0] < 1.5), 1e10, 1.0)

    ends = {"left": hmr.Dirichlet(0), "right": hmr.Dirichlet(1)}
    stiff = {"left": hmr.Robin(1e14, 3e14)}
    for arguments, exact in [
        ({"diffusion": layered, "boundary": ends}, [0.5, 0.5, 0.5, 1]),
        ({"diffusion": layered, "boundary": LEFT, "source": 1}, [0.875, 0.875, 0.875, 1]),
        ({"boundary": stiff, "source": 1}, 3 + PARABOLA),
    ]:
        solution = hmr.solve_reference(hmr.Problem(SPACE, **arguments), options)
        assert solution(NODES) == pytest.approx(exact, rel=1e-3)


def test_a_contrast_beyond_rounding_is_refused():
    problem = hmr.Problem(SPACE, diffusion=lambda p: 1e18 ** (p[0] > 1), source=1, boundary=LEFT)
    with pytest.raises(hmr.ConvergenceError, match="singular to working precision"):
        hmr.solve_reference(problem)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 50},
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 50, "ksp_rtol": 1e-2},
        {"ksp_type": "richardson", "pc_type": "gamg", "ksp_max_it": 1},
        {"ksp_type": "cg", "ksp_norm_type": "none", "ksp_max_it": 5},
        {"ksp_type": "gmres", "ksp_convergence_test": "skip", "ksp_max_it": 5},
        {"ksp_type": "cg", "ksp_max_it": 2, "ksp_error_if_not_converged": True},
        {"ksp_type": "none", "pc_type": "ilu"},
    ],
    ids=str,
)
def test_no_unconverged_solver_passes(options):
    with pytest.raises(hmr.ConvergenceError, match="did not converge"):
        hmr.solve_reference(hmr.Problem(SPACE, source=1, boundary=LEFT), options)


def test_a_loose_tolerance_and_enough_untested_iterations_are_allowed():
    problem = hmr.Problem(SPACE, source=1, boundary=LEFT)
    for pc in "gamg", "ilu", "jacobi":
        loose = hmr.solve_reference(problem, {"ksp_type": "cg", "pc_type": pc, "ksp_rtol": 1e-2})
        assert loose(NODES) == pytest.approx(PARABOLA, rel=2e-2)
    counted = {"ksp_type": "richardson", "pc_type": "gamg", "ksp_max_it": 100}
    assert hmr.solve_reference(problem, counted)(NODES) == pytest.approx(PARABOLA)


@pytest.mark.parametrize("package", ["petsc", pytest.param("mumps", marks=needs_mumps)])
def test_a_zero_pivot_is_named(package):
    matrix = petsc.matrix(scipy.sparse.csr_array(np.ones((2, 2))), 2, MPI.COMM_SELF)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
    with pytest.raises(hmr.ConvergenceError, match="zero pivot: the matrix is singular"):
        petsc.solve(petsc.solver(matrix, options), np.ones(2))


@needs_mumps
def test_mumps_without_memory_is_no_fault_of_the_form_or_the_options(monkeypatch):
    problem = hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), (120, 100)), source=1, boundary=LEFT)
    starved = petsc.direct_options(True) | {"mat_mumps_icntl_23": 1}  # one megabyte
    monkeypatch.setattr(petsc, "direct_options", lambda symmetric: starved)
    for solve in hmr.solve_reference, lambda problem: hmr.estimate(hmr.solve(problem)):
        with pytest.raises(hmr.TooLargeError, match=r"MUMPS \(INFOG\(1\) = -\d+\) ran out of"):
            solve(problem)


def test_without_mumps_in_serial(monkeypatch):
    monkeypatch.setattr(petsc, "has_package", lambda name: False)
    for k in 1e-30, 1.0, 1e30:
        problem = hmr.Problem(SPACE, diffusion=k, source=k, boundary=hmr.Dirichlet(0))
        solution = hmr.solve(problem, modes=1)
        error = hmr.error(solution, hmr.solve_reference(problem))
        assert hmr.estimate(solution) / error == pytest.approx(1)
        with pytest.raises(hmr.NotCoerciveError):
            hmr.solve(problem.replace(reaction=-30 * k))


WITHOUT_MUMPS = """
import pytest
import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import petsc

space = hmr.TensorSpace((0, 2), (0, 1), (12, 8))
problem = hmr.Problem(space, diffusion=1e-20, source=1, boundary=hmr.Dirichlet(0))
if petsc.has_package("superlu_dist"):
    petsc.has_package = lambda name: name == "superlu_dist"
    solution = hmr.solve(problem, modes=1)
    error = hmr.error(solution, hmr.solve_reference(problem))
    assert hmr.estimate(solution) == pytest.approx(error)
    with pytest.raises(hmr.NotCoerciveError):
        hmr.solve(problem.replace(reaction=-30e-20))

petsc.has_package = lambda name: False
solution = hmr.solve(problem, tol=1e-6)
for call, argument in (hmr.estimate, solution), (hmr.solve_reference, problem):
    with pytest.raises(ValueError, match="without MUMPS"):
        call(argument)
iterative = hmr.solve_reference(problem, {"ksp_type": "cg", "pc_type": "jacobi"})
assert hmr.error(solution, iterative) < 1e-5 * solution.norm()
"""


def test_without_mumps_on_two_ranks(run_python):
    run_python("-c", WITHOUT_MUMPS, ranks=2)


def test_nothing_leaks_communicators(run_python, tmp_path):
    run_python(Path(__file__).with_name("communicator_loops.py"), ranks=2, cwd=tmp_path)
