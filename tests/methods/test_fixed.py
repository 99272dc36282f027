import numpy as np
import pytest
import ufl
from random_problems import random_problem

import dolfinx_hmr as hmr

WAVES = {
    ("bottom", "top"): lambda k, t: np.sin(k * np.pi * t),
    ("bottom",): lambda k, t: np.sin((k - 0.5) * np.pi * t),
    ("top",): lambda k, t: np.cos((k - 0.5) * np.pi * t),
    (): lambda k, t: np.cos((k - 1) * np.pi * t),
}


def skew(p):
    return np.exp(p[0] * p[1]) * np.sin(3 * p[0] + 2 * p[1])


def problem_with(sides, cells=(10, 40), degree=1):
    space = hmr.TensorSpace((0, 2), (0, 1), cells, degree)
    return hmr.Problem(
        space, boundary=dict.fromkeys(("left", *sides), hmr.Dirichlet()), source=skew
    )


def distance(columns, basis):
    """The largest relative distance of a column from the span of the basis."""
    rest = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return (np.linalg.norm(rest, axis=0) / np.linalg.norm(columns, axis=0)).max()


@pytest.mark.parametrize("sides", WAVES)
def test_sines_fit_the_boundary_conditions(sides):
    basis = hmr.solve(problem_with(sides), modes=7, method=hmr.FixedBasis("sine")).basis
    waves = WAVES[sides](np.arange(1, 8), basis.nodes[:, None])
    for k in range(7):
        assert distance(waves[:, [k]], basis.values[:, [k]]) < 1e-12


@pytest.mark.parametrize("sides", WAVES)
def test_legendre_modes_span_the_polynomials_that_fit(sides):
    basis = hmr.solve(problem_with(sides), modes=5, method=hmr.FixedBasis("legendre")).basis
    t = basis.nodes[:, None]
    powers = t ** ("bottom" in sides) * (1 - t) ** ("top" in sides) * t ** np.arange(5)
    for count in range(1, 6):
        assert distance(powers[:, :count], basis.values[:, :count]) < 1e-12


@pytest.mark.parametrize("family", ["sine", "legendre"])
@pytest.mark.parametrize(
    ("across", "degree"),
    [(300, 1), (np.linspace(0, 1, 81) ** 2, 1), (30, 4), (1, 1)],
)
def test_all_modes_exist_and_give_the_solution(family, across, degree):
    space = hmr.TensorSpace((0, 2), (0, 1), (4, across), (1, degree))
    problem = hmr.Problem(space, boundary={"bottom": hmr.Dirichlet()}, source=skew)
    solution = hmr.solve(problem, modes=1000, method=hmr.FixedBasis(family))
    assert solution.num_modes == space.cells[1] * degree
    assert solution.error_bound < 1e-8 * solution.norm()


def test_sines_tell_very_close_nodes_apart():
    problem = problem_with((), (4, [0, 1e-10, 2e-10, 0.5, 1]))
    assert hmr.solve(problem, modes=5, method=hmr.FixedBasis("sine")).num_modes == 5


def test_sines_need_the_modes_that_their_series_predicts():
    # The error of the first m sines for u = x (2 - x) y (1 - y) is the tail of its sine series.
    space = hmr.TensorSpace((0, 2), (0, 1), (1, 100), degree=2)
    x, y = space.coordinate
    exact = x * (2 - x) * y * (1 - y)
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(), source=-ufl.div(ufl.grad(exact)))
    k = np.pi * np.arange(1, 10**5, 2)
    energies = (8 / k**3) ** 2 / 2 * (8 / 3 + 16 / 15 * k**2)
    tails = np.sqrt(energies[::-1].cumsum()[::-1] / energies.sum())
    solution = hmr.solve(problem, tol=1e-2, method=hmr.FixedBasis("sine"))
    terms = int(np.argmax(tails <= 1e-2))
    assert solution.num_modes == 2 * terms - 1
    assert solution.error_bound / solution.norm() == pytest.approx(tails[terms], rel=1e-2)


@pytest.mark.parametrize("seed", range(6))
def test_bounds_hold_on_all_kinds_of_problems(seed):
    problem = random_problem(seed)
    full = hmr.solve(problem, modes=1000)
    for family in ("sine", "legendre"):
        few = hmr.solve(problem, modes=3, method=hmr.FixedBasis(family))
        assert few.num_modes == 3
        assert hmr.error(few, full) <= few.error_bound
        fine = hmr.solve(problem, tol=1e-3, method=hmr.FixedBasis(family))
        assert hmr.error(fine, full) <= fine.error_bound <= 1e-3 * fine.norm()


def test_a_stored_basis_gives_its_solution_again():
    problem = problem_with(("bottom",))
    first = hmr.solve(problem, modes=4)
    again = hmr.solve(problem, method=hmr.FixedBasis(first.basis))
    assert again.num_modes == 4
    assert hmr.error(again, first) < 1e-12 * first.norm()


def test_a_stored_basis_serves_another_mesh_and_degree():
    stored = hmr.solve(problem_with(("top",), (20, 17), 3), modes=8).basis
    problem = problem_with(("top",), (31, np.linspace(0, 1, 61) ** 1.2))
    solution = hmr.solve(problem, tol=1e-3, method=hmr.FixedBasis(stored))
    assert solution.num_modes <= hmr.solve(problem, tol=1e-3).num_modes + 1


def test_a_stored_basis_shrinks_to_a_coarse_mesh():
    stored = hmr.solve(problem_with(()), modes=12).basis
    solution = hmr.solve(problem_with((), (10, 4)), method=hmr.FixedBasis(stored))
    assert solution.num_modes == 5
    assert solution.error_bound < 1e-9 * solution.norm()


@pytest.mark.parametrize(("before", "after"), [((), ("bottom", "top")), (("bottom", "top"), ())])
def test_a_stored_basis_adapts_to_other_boundary_conditions(before, after):
    stored = hmr.solve(problem_with(before), modes=6, method=hmr.FixedBasis("legendre")).basis
    solution = hmr.solve(problem_with(after), method=hmr.FixedBasis(stored))
    count = 4 if after else 8  # the polynomials of the same degree
    direct = hmr.solve(problem_with(after), modes=count, method=hmr.FixedBasis("legendre"))
    assert solution.num_modes == count
    assert hmr.error(solution, direct) < 1e-10 * direct.norm()


def test_a_short_stored_basis_does_not_pass_for_a_tolerance():
    problem = problem_with(("bottom",))
    with pytest.raises(hmr.ToleranceError) as caught:
        hmr.solve(problem, tol=1e-8, method=hmr.FixedBasis(hmr.solve(problem, modes=2).basis))
    assert caught.value.solution.num_modes == 2


def test_bad_functions_are_refused():
    with pytest.raises(ValueError, match="functions must be one of 'sine', 'legendre'"):
        hmr.FixedBasis("cosine")
    with pytest.raises(TypeError, match="`basis` of a solution, not ndarray"):
        hmr.FixedBasis(np.eye(3))
