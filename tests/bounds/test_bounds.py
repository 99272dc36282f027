"""Seeded property tests: the tuned assembly is the UFL one, and every bound holds."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from random_problems import random_problem

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import band_cholesky, block_banded
from dolfinx_hmr.algebra.two_way import Dense, Factored
from dolfinx_hmr.galerkin.discretisation import Discretisation
from dolfinx_hmr.galerkin.full import galerkin_system
from dolfinx_hmr.solve import prepare


@pytest.mark.parametrize("seed", range(14))
def test_bounds_hold_against_the_reference(seed):
    problem = random_problem(seed)
    reference = hmr.solve_reference(problem)
    for request in {"modes": 2}, {"tol": 3e-2}, {"tol": 1e-5}:
        solution = hmr.solve(problem, **request)
        error, estimate = hmr.error(solution, reference), hmr.estimate(solution)
        assert error <= solution.error_bound <= request.get("tol", np.inf) * solution.norm()
        assert error <= estimate
        if problem.advection is None:
            assert estimate == pytest.approx(error, rel=1e-6, abs=1e-9 * reference.norm())
    complete = hmr.solve(problem, modes=10**6)
    assert hmr.error(complete, reference) <= complete.error_bound < 1e-8 * reference.norm()
    assert complete.norm() == pytest.approx(reference.norm(), rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_tuned_reduced_system_is_the_ufl_one(seed):
    equation = prepare(random_problem(seed))
    system = Discretisation(equation).system()
    operator = system.operator
    basis = system.transverse.orthonormalised(
        np.random.default_rng(seed).normal(size=(operator.shape[1], 4))
    )
    with galerkin_system(equation, basis) as (matrix, rhs):
        expected = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1]).toarray()

    embedding = np.kron(np.eye(operator.free_shape[0]), basis[operator.free[1]])
    tuned = embedding.T @ (operator.owned_rows() @ embedding)
    assert np.abs(tuned - expected).max() < 1e-10 * np.abs(expected).max()
    load = system.load.contract(basis, 0)[operator.free[0]]
    assert np.abs(load.ravel() - rhs).max() < 1e-10 * np.abs(rhs).max()
    solution = operator.factorise(basis)(load).ravel()
    assert np.abs(expected @ solution - rhs).max() < 1e-10 * np.abs(rhs).max()


@pytest.mark.parametrize("degree", [1, 3])
def test_a_solve_in_segments_is_the_whole_one(degree, monkeypatch):
    space = hmr.TensorSpace((0, 2), (0, 1), (300, 6), degree)
    k = hmr.Raster([[1, 4], [3, 2]], (0, 2), (0, 1))
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(0), diffusion=k, source=1)
    whole = hmr.solve(problem, modes=3, method=hmr.FixedBasis("sine"))
    monkeypatch.setattr(block_banded, "_SEGMENT", 6000)
    monkeypatch.setattr(band_cholesky, "whole", None)
    assert hmr.error(hmr.solve(problem, modes=3, method=hmr.FixedBasis("sine")), whole) < 1e-11


def test_solve_through_ufl_gives_the_tuned_solution():
    problem = random_problem(3)
    tuned, through_ufl = (hmr.solve(problem, modes=4, assembly=a) for a in ("tuned", "ufl"))
    assert 0 < hmr.error(tuned, through_ufl) < 1e-10 * tuned.norm()


def test_minorants_lie_below_the_form_and_their_dual_norms_are_right():
    checked = 0
    for seed in range(100, 135):
        equation = prepare(random_problem(seed))
        if np.prod(equation.lattice.shape) > 700:
            continue
        discretisation = Discretisation(equation)
        riesz, operator = discretisation.certifier.norms.separable, discretisation.operator
        if riesz is None:
            continue
        (kx, mx), (ky, my) = (
            [p.times(np.eye(p.size), *km) for km in ((1, 0), (0, 1))] for p in riesz.pencils
        )
        s, a = np.kron(kx, my) + np.kron(mx, ky), operator.owned_rows().toarray()
        assert scipy.linalg.eigvalsh((a + a.T) / 2, s)[0] > 1 - 1e-9

        random = np.random.default_rng(seed)
        x, y = (np.cumsum(random.normal(size=(n, 9)), axis=0) for n in operator.shape)
        residual = Factored(x * 0.3 ** np.arange(9), y)
        r = operator.free_rows(residual).ravel()
        exact, probes = np.sqrt(r @ np.linalg.solve(s, r)), np.zeros((len(kx), 0))
        assert exact <= riesz.measure(residual, probes).norm < 1.05 * exact
        assert riesz.measure(Dense.whole(residual.rows()), probes).norm == pytest.approx(exact)
        checked += 1
    assert checked >= 10


@pytest.mark.filterwarnings("ignore::dolfinx_hmr.PecletWarning")
@pytest.mark.parametrize("lifting", ["blend", "interface"])
def test_strong_advection_has_a_sharp_bound(in_modes, lifting):
    problem = hmr.cases.paper(1, (60, 40), lifting, advection=(100, 0))
    solution = hmr.solve(problem, tol=1e-2)
    error = hmr.error(solution, hmr.solve_reference(problem))
    assert error <= solution.error_bound < 2 * error
    assert error <= hmr.estimate(solution)


@pytest.mark.parametrize(("length", "inclusion"), [(1e2, 1), (1e4, 1), (2, 1e6), (2, 1e9)])
def test_the_bound_allows_for_the_rounding_of_an_ill_conditioned_matrix(length, inclusion):
    space = hmr.TensorSpace((0, length), (0, 1), (60, 42))
    k = hmr.Raster([[1, 1, 1], [1, inclusion, 1], [1, 1, 1]], (0, length), (0, 1))
    source = 1 + space.coordinate[1]
    problem = hmr.Problem(space, boundary={"left": hmr.Dirichlet(0)}, diffusion=k, source=source)
    reference = hmr.solve_reference(
        problem, {"ksp_type": "richardson", "pc_type": "lu", "ksp_rtol": 0.1}
    )
    for request in {"tol": 5e-2}, {"modes": 43}:
        solution = hmr.solve(problem, **request)
        assert hmr.error(solution, reference) <= solution.error_bound


def test_a_form_that_is_not_coercive_has_no_bound():
    space = hmr.TensorSpace((0, 2), (0, 1), (40, 10))
    x = space.coordinate
    problem = hmr.Problem(
        space, boundary={"right": hmr.Dirichlet(0)}, advection=(3, 0), source=ufl.sin(x[0] * x[1])
    )
    with pytest.raises(hmr.NotCoerciveError, match="flux side"):
        hmr.solve(problem, tol=1e-2)
    with pytest.warns(RuntimeWarning, match="no error bound"):
        solution = hmr.solve(problem, modes=5)
    assert solution.error_bound == np.inf
    assert hmr.error(solution, hmr.solve_reference(problem), "l2") < 1e-4 * solution.norm("l2")
    with pytest.raises(hmr.NotCoerciveError):
        hmr.estimate(solution)


@pytest.mark.parametrize(("reaction", "coercive"), [(-11.0, True), (-13.0, False)])
def test_coercivity_ends_at_the_first_eigenvalue(reaction, coercive):
    space = hmr.TensorSpace((0, 2), (0, 1), (30, 20))  # the eigenvalue is 5 pi^2 / 4 = 12.3
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(0), reaction=reaction, source=1)
    assert Discretisation(prepare(problem)).certifier.norms.coercive == coercive


@pytest.mark.parametrize("cells", [(1, 1), (1, 5), (5, 1)])
def test_runs_and_studies_take_a_space_without_free_nodes(cells):
    space, boundary = hmr.TensorSpace((0, 1), (0, 1), cells), hmr.Dirichlet(lambda x: x[0] + x[1])
    *_, last = hmr.evolve(hmr.TransientProblem(space, boundary=boundary, source=1), [0, 0.1, 0.2])
    assert last([0.3, 0.6]) == pytest.approx(0.9)
    assert last.accumulated_bound == 0
    study = hmr.convergence(hmr.Problem(space, boundary=boundary, source=1), 3)
    assert study.modes.tolist() == [0]
    assert study.errors == pytest.approx([0], abs=1e-14)
