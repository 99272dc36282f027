"""Without a method, the cheaper route is taken, and both give the same kind of result."""

import logging

import numpy as np
import pointwise_dolfinx as dolfinx_alone
import pytest
from random_problems import random_problem

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import direct, whole
from dolfinx_hmr.algebra.operator import Operator
from dolfinx_hmr.methods import routing
from dolfinx_hmr.methods.costs import Costs
from dolfinx_hmr.results.solution import result_of

BOX, ZERO = ((0, 2), (0, 1)), hmr.Dirichlet(0.0)
RANK_TWO = hmr.Separable([(lambda x: 2 + x, lambda y: 1 + y), (np.cos, np.sin)])


def field(cells, sigma=2.0):
    return hmr.Raster(np.exp(sigma * np.random.default_rng(0).normal(size=cells[::-1])), *BOX)


def problem_on(cells, speed=None, **data):
    advection = None if speed is None else (speed, 0)
    return hmr.Problem(hmr.TensorSpace(*BOX, cells), boundary=ZERO, advection=advection, **data)


def skew_front(p):
    return 1.0 * (p[1] < 0.2 + 0.3 * p[0])


@pytest.fixture
def factorisations(monkeypatch):
    calls, original = [], whole.WholeSolver.factorise
    monkeypatch.setattr(
        whole.WholeSolver, "factorise", lambda *given: calls.append(1) or original(*given)
    )
    return calls


@pytest.mark.filterwarnings("ignore:.*does not resolve")
@pytest.mark.parametrize("seed", range(12))
def test_the_lattice_gives_a_galerkin_solution_in_ordered_modes(seed, monkeypatch):
    monkeypatch.setattr(Costs, "sweeps", lambda *_: np.inf)
    monkeypatch.setattr(whole, "_WIDEST_BAND", 1000 * (seed % 2))
    problem, tol = random_problem(seed), 10.0 ** -(1 + seed % 4)
    solution = hmr.solve(problem, tol=tol)
    complete = hmr.solve(problem, modes=1000, method=hmr.FixedBasis("legendre"))
    assert solution.route == "lattice"
    assert hmr.error(solution, complete) <= solution.error_bound + complete.error_bound
    assert solution.error_bound <= tol * solution.norm()

    again = hmr.solve(problem, modes=solution.num_modes, method=hmr.FixedBasis(solution.basis))
    assert hmr.error(solution, again) <= 1e-9 * solution.norm()
    (x, y), basis = result_of(solution).lattice.factors, solution.basis.values
    assert basis.T @ y.mass @ basis == pytest.approx(np.eye(solution.num_modes), abs=1e-10)
    sizes = np.einsum("nm,nm->m", solution.coefficients, x.mass @ solution.coefficients)
    assert (np.diff(sizes) <= 1e-12 * sizes[0]).all()


@pytest.mark.parametrize(
    ("cells", "speed"),
    [((180, 170), None), ((12, 150), None), ((70, 70), 0.5), ((30, 20), 0.5)],
    ids=["dissected", "tall", "cheap dual norm", "exact dual norm"],
)
def test_a_rough_medium_ends_on_the_lattice(cells, speed, factorisations):
    data = {"diffusion": field(cells, 1.0 if speed else 2.0), "source": 1}
    solution = hmr.solve(problem_on(cells, speed, **data))
    error = dolfinx_alone.energy_error(solution, cells, speed=speed or 0, **data)
    assert solution.route == "lattice" and "from the whole lattice" in repr(solution)
    assert error <= solution.error_bound <= 1e-8 * solution.norm()
    assert len(factorisations) == 1 + (cells == (30, 20))
    assert not result_of(solution).system.certifier.norms.has_exact  # which would hold its memory


def test_few_modes_stay_few_on_either_route():
    for cells, route in ((40, 20), "lattice"), ((800, 440), "modes"):
        problem = problem_on(cells, source=lambda p: np.exp(-9 * (p[0] * p[1] - 0.5) ** 2))
        solution, swept = hmr.solve(problem), hmr.solve(problem, method=hmr.Alternating())
        assert solution.route == route and solution.num_modes == swept.num_modes < 9
        assert solution.error_bound == pytest.approx(swept.error_bound, rel=0.1)


def test_sweeps_that_converge_fast_go_on_for_a_tight_tolerance():
    def bump(p):
        return np.exp(-100 * ((p[0] - 1) ** 2 + (p[1] - 0.4) ** 2))

    problem = problem_on((300, 300), diffusion=RANK_TWO, source=bump)
    assert hmr.solve(problem, tol=1e-6).route == "modes"


def test_sweeps_that_converge_slowly_are_given_up_early(caplog):
    problem = problem_on((300, 200), diffusion=RANK_TWO, source=field((300, 200)))
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        assert hmr.solve(problem).route == "lattice"
    *sweeps, last = caplog.messages
    assert 2 <= len(sweeps) <= 4 and last.startswith("route: lattice; 199 modes")


@pytest.mark.parametrize(
    "request_",
    [{"method": hmr.Alternating()}, {"modes": 19}, {"modes": 19, "tol": 1e-3}, {"assembly": "ufl"}],
)
def test_an_explicit_request_is_solved_in_modes(request_):
    assert hmr.solve(problem_on((8, 20), source=1), **request_).route == "modes"


def test_the_route_is_saved(tmp_path):
    solution = hmr.solve(problem_on((9, 8), source=1))
    solution.save(tmp_path / "u.hmr")
    assert hmr.load(tmp_path / "u.hmr").route == solution.route == "lattice"


def test_without_room_for_the_lattice_the_sweeps_go_on(monkeypatch):
    problem = problem_on((60, 60), source=1)
    assert hmr.solve(problem).route == "lattice"
    monkeypatch.setenv("DOLFINX_HMR_MEMORY_GB", "1e-3")
    assert hmr.solve(problem).route == "modes"
    with pytest.raises(hmr.ToleranceError, match="the whole lattice does not fit into the memory"):
        hmr.solve(problem.replace(source=skew_front), tol=1e-9)


@pytest.mark.parametrize(("speed", "route"), [(None, "lattice"), (1.0, "modes")])
def test_a_poor_factor_is_not_believed(speed, route, monkeypatch):
    """PETSc stands in for a Cholesky factor, and the sweeps for any other."""
    original = whole.WholeSolver.factorise
    monkeypatch.setattr(
        whole.WholeSolver, "factorise", lambda self, A, definite: original(self, 3 * A, definite)
    )
    solution = hmr.solve(problem_on((12, 10), speed, source=skew_front), tol=1e-5)
    error = dolfinx_alone.energy_error(solution, (12, 10), speed=speed or 0, source=skew_front)
    assert solution.route == route and error <= solution.error_bound <= 1e-5 * solution.norm()


@pytest.mark.parametrize("contrast", [1e4, 1e8, 1e11])
def test_dissection_measures_as_petsc_does_around_floating_inclusions(contrast, monkeypatch):
    monkeypatch.setattr(whole, "_WIDEST_BAND", 0)
    k = hmr.Raster(np.where(np.random.default_rng(3).random((12, 16)) < 0.2, contrast, 1), *BOX)
    problem = problem_on((48, 36), diffusion=k, source=1)
    system = result_of(hmr.solve(problem, modes=1, method=hmr.FixedBasis())).system
    norms = system.certifier.norms
    assert not norms.exact.solver.by_petsc and norms.by_petsc.solver.by_petsc
    ours, theirs = (riesz.norm(system.load) for riesz in (norms.exact, norms.by_petsc))
    assert ours == pytest.approx(theirs, rel=1e-14 * contrast)


def test_the_allowance_for_rounding_covers_the_reference_at_a_high_degree():
    """Flat cells and a stiff band, in which DOLFINx's rows miss a zero sum by several eps."""
    space = hmr.TensorSpace((0, 1000), (0, 1000), (1, 3000), (3, 1))
    k = hmr.Raster([[1e5], [1e11], [1e5]], (0, 1000), (0, 1000))
    problem = hmr.Problem(space, diffusion=k, boundary={"top": hmr.Dirichlet(1), "bottom": ZERO})
    solution = hmr.solve(problem, tol=1e-2)
    assert hmr.error(solution, hmr.solve_reference(problem)) <= solution.error_bound


def test_a_tolerance_below_rounding_is_refused_without_further_sweeps(monkeypatch):
    monkeypatch.setattr(Operator, "factorise", None)
    problem = problem_on((40, 40), diffusion=field((40, 40), 6.0), source=1)
    with pytest.raises(hmr.ToleranceError, match=r"whole lattice reached.*rounding") as caught:
        hmr.solve(problem, tol=2e-12)
    assert caught.value.solution.route == "lattice"


def test_a_solver_keeps_its_factorisation(factorisations):
    cells, k = (30, 24), field((30, 24))
    solver = hmr.Solver(problem_on(cells, diffusion=k))
    for source in 1.0, lambda p: p[0] * p[1], field((3, 4)):
        solution = solver.solve(source=source)
        error = dolfinx_alone.energy_error(solution, cells, diffusion=k, source=source)
        assert solution.route == "lattice" and error <= solution.error_bound
        assert np.array_equal(solver.basis, solution.basis)
    assert len(factorisations) == 1


def test_a_solver_returns_to_the_modes_when_they_pay_again(monkeypatch):
    monkeypatch.setattr(routing, "_TRYING", 0.5)  # or it takes five times as many solves
    solver = hmr.Solver(problem_on((160, 120), diffusion=RANK_TWO, source=field((160, 120))))
    easy = hmr.Separable([(np.sin, lambda y: np.sin(np.pi * y))])
    routes = [solver.solve().route] + [solver.solve(source=easy).route for _ in range(50)]
    assert routes[:2] == ["lattice"] * 2 and routes[-5:] == ["modes"] * 5


@pytest.mark.parametrize("k", [1.0, field((20, 16))], ids=["few modes would do", "rough"])
def test_a_run_on_the_lattice_keeps_its_bounds(k, factorisations):
    space, times = hmr.TensorSpace(*BOX, (20, 16)), np.linspace(0, 0.1, 7)
    problem = hmr.TransientProblem(
        space, boundary={"left": ZERO}, diffusion=k, initial=lambda p: p[0] * np.exp(p[0] * p[1])
    )
    _, *states = hmr.evolve(problem, times, scheme="euler")
    _, *references = hmr.evolve_reference(problem, times, scheme="euler")
    for state, reference in zip(states, references, strict=True):
        assert state.route == "lattice"
        assert hmr.error(state, reference, "l2") <= state.l2_bound < 1e-8
    assert len(factorisations) == 2  # the step's matrix, and that of the dual norm


def test_petsc_finishes_where_one_rank_has_no_room(monkeypatch):
    monkeypatch.setattr(direct, "has_room", lambda size: False)
    monkeypatch.setattr(whole.WholeSolver, "factorise", None)
    data = {"diffusion": field((20, 16), 1.0), "source": 1, "speed": 0.5}
    solution = hmr.solve(problem_on((20, 16), **data))
    assert solution.route == "lattice"
    assert dolfinx_alone.energy_error(solution, (20, 16), **data) <= solution.error_bound
