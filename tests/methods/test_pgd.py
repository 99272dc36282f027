import numpy as np
import pytest
from random_problems import random_problem

import dolfinx_hmr as hmr


def boxes(cells=(40, 22), **changes):
    space = hmr.TensorSpace((0, 2), (0, 1.1), cells)
    return hmr.Problem(space, boundary=hmr.Dirichlet(), source=hmr.cases.box_source(), **changes)


@pytest.mark.parametrize("update", [True, False])
def test_orthogonal_products_are_found_in_the_order_of_their_energy(update):
    # Products of sines are eigenfunctions of the discrete operator, and so are the greedy terms.
    def waves(*terms):
        source = hmr.Separable(
            [
                (
                    lambda x, a=a, i=i: a * np.sin(i * np.pi * x),
                    lambda y, j=j: np.sin(j * np.pi * y),
                )
                for a, i, j in terms
            ]
        )
        space = hmr.TensorSpace((0, 1), (0, 1), (16, 16))
        return hmr.Problem(space, boundary=hmr.Dirichlet(), source=source)

    terms = [(100, 2, 3), (5, 1, 1), (1, 3, 2)]
    method = hmr.PGD(update=update, stagnation=1e-7, iterations=100)
    for count in (1, 2):
        solution = hmr.solve(waves(*terms), modes=count, method=method)
        expected = hmr.solve(waves(*terms[:count]), modes=100)
        assert hmr.error(solution, expected) < 1e-6 * expected.norm()
    assert hmr.solve(waves(*terms), tol=1e-6, method=method).num_modes == 3


def test_the_update_pays_and_stays_close_to_the_best_basis():
    methods = hmr.Alternating(), hmr.PGD(), hmr.PGD(update=False)
    best, updated, plain = (hmr.solve(boxes(), tol=1e-4, method=m).num_modes for m in methods)
    assert best <= updated <= best + 3
    assert updated < plain


def test_without_the_update_earlier_terms_stay():
    points = np.reshape(np.meshgrid(np.linspace(0, 2, 41), np.linspace(0, 1.1, 23)), (2, -1))
    three, four = (hmr.solve(boxes(), modes=m, method=hmr.PGD(update=False)) for m in (3, 4))
    assert np.linalg.matrix_rank((four(points) - three(points)).reshape(23, 41), rtol=1e-10) == 1


@pytest.mark.parametrize("seed", range(6))
def test_bounds_hold_on_all_kinds_of_problems(seed):
    problem = random_problem(seed)
    full = hmr.solve(problem, modes=1000)
    plain = hmr.solve(problem, modes=4, method=hmr.PGD(update=False))
    assert plain.num_modes == 4
    assert hmr.error(plain, full) <= plain.error_bound
    updated = hmr.solve(problem, tol=1e-3, method=hmr.PGD())
    assert hmr.error(updated, full) <= updated.error_bound <= 1e-3 * updated.norm()


def test_all_modes_give_the_solution_under_strong_advection():
    with pytest.warns(hmr.PecletWarning):
        problem = boxes((20, 11), advection=(100, 30))
    solution = hmr.solve(problem, modes=1000, method=hmr.PGD())
    assert solution.num_modes == 10
    assert solution.error_bound < 1e-9 * solution.norm()


def test_the_plain_sum_may_have_more_terms_than_there_are_modes():
    solution = hmr.solve(boxes((20, 5)), tol=1e-7, method=hmr.PGD(update=False))
    assert solution.num_modes == 4


@pytest.mark.parametrize(
    "limit", [{"modes": 3, "method": hmr.PGD()}, {"method": hmr.PGD(max_terms=3)}]
)
def test_a_tolerance_out_of_reach_raises_with_the_best_solution(limit):
    with pytest.raises(hmr.ToleranceError, match="PGD") as caught:
        hmr.solve(boxes(), tol=1e-6, **limit)
    assert caught.value.solution.num_modes == 3


def test_units_do_not_matter():
    def solve(length, diffusion):
        space = hmr.TensorSpace((0, 2 * length), (0, length), (20, 12))
        problem = hmr.Problem(
            space,
            boundary=hmr.Dirichlet(),
            diffusion=diffusion,
            source=lambda p: np.sin(5 * p[0] * p[1] / length**2) / length**2,
        )
        solution = hmr.solve(problem, tol=1e-4, method=hmr.PGD())
        return solution.num_modes, solution([[0.7 * length], [0.4 * length]])[0] * diffusion

    assert solve(1e-6, 1e-15) == pytest.approx(solve(1, 1), rel=1e-9)
    assert solve(1e5, 1e6) == pytest.approx(solve(1, 1), rel=1e-9)


@pytest.mark.parametrize(
    "argument", [{"update": "no"}, {"iterations": 0}, {"stagnation": 0}, {"max_terms": 1.5}]
)
def test_bad_arguments_are_refused_by_name(argument):
    with pytest.raises((TypeError, ValueError), match=next(iter(argument))):
        hmr.PGD(**argument)
