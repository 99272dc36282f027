"""LinearProblem of degrees 3 and 4, whose degrees of freedom need not lie on the lattice."""

import numpy as np
import pytest
from dolfinx import fem
from linear_problem_cases import (
    General,
    cells_at,
    check,
    dirichlet,
    disc,
    ends,
    form_norm,
    full_solve,
    function,
    half_of_top,
    lagrange,
    left,
    outline,
    rectangle,
    shuffled,
    wavy,
)

import dolfinx_hmr as hmr
from dolfinx_hmr.drop_in import nodal_basis

elements = pytest.mark.parametrize(
    ("kind", "degree", "variant"),
    [
        ("quadrilateral", 3, "unset"),
        ("quadrilateral", 4, "equispaced"),
        ("left_right", 3, "equispaced"),
        ("left_right", 4, "unset"),
    ],
)


@elements
def test_solution_is_the_returned_function(kind, degree, variant, tmp_path):
    """The Dirichlet values end inside edges and cells."""
    V = lagrange(shuffled(kind, (7, 6)), degree, variant)
    forms = General(V)
    forms.k.interpolate(lambda x: np.where(x[1] > 0.3 + 0.2 * x[0], 20, 1.0))
    bcs = [dirichlet(V, at, wavy) for at in (left, half_of_top, disc)]
    problem, error = check(forms.a, forms.L, bcs, tol=None, modes=5)
    u, solution = problem.u, problem.solution
    assert np.array_equal(solution.to_function().x.array, u.x.array)
    assert np.allclose(solution.to_function(V.clone()).x.array, u.x.array, rtol=0, atol=1e-12)

    points, cells = cells_at(V.mesh, np.random.default_rng(0).random((300, 3)) * [2, 1, 0])
    values = u.eval(points, cells)[:, 0]
    assert np.allclose(solution(points.T), values, rtol=0, atol=1e-12)
    steps = [u.eval(points + e, cells) - u.eval(points - e, cells) for e in 1e-6 * np.eye(3)[:2]]
    assert np.allclose(solution.gradient(points.T), np.hstack(steps).T / 2e-6, rtol=0, atol=1e-6)
    solution.save(tmp_path / "solution.hmr")
    assert np.allclose(hmr.load(tmp_path / "solution.hmr")(points.T), values, rtol=0, atol=1e-12)

    assert solution.norm("energy") == pytest.approx(form_norm(forms.a, u), rel=1e-10)
    assert hmr.error(solution, full_solve(forms.a, forms.L, bcs)) == pytest.approx(error, rel=1e-10)
    forms.k.x.array[:], forms.c.value = 0, 1  # a is now the inner product of L2
    assert solution.norm("l2") == pytest.approx(form_norm(forms.a, u), rel=1e-10)


@elements
def test_a_product_of_functions_takes_few_modes(kind, degree, variant):
    """Its values at the degrees of freedom, as an array, have a higher rank."""

    def exact(x):
        return np.sin(np.pi * x[0]) * np.cos(np.pi * x[1])

    V = rectangle(kind, degree, (24, 12), variant=variant)
    forms = General(V)
    forms.f.x.array[:] = 2 * np.pi**2 * function(V, exact).x.array
    problem, error = check(forms.a, forms.L, [dirichlet(V, ends, exact)])
    assert problem.solution.num_modes == 1
    assert problem.solution.error_bound < 2 * error + 1e-9
    assert np.allclose(problem.u.x.array, function(V, exact).x.array, rtol=0, atol=1e-4)


@elements
def test_solving_again_with_other_conditions(kind, degree, variant, monkeypatch):
    monkeypatch.setattr(nodal_basis, "_SLAB", 5000)
    V = rectangle(kind, degree, (6, 5), graded=True, variant=variant)
    forms = General(V)
    forms.f.x.array[:] = 0
    problem = hmr.LinearProblem(forms.a, forms.L, [dirichlet(V, outline, lambda x: 7.3)], tol=1e-7)
    assert np.array_equal(np.unique(problem.solve().x.array), [7.3])
    for places, speed in ([left, disc], 0), ([left, disc], 9), ([ends], 9), ([half_of_top], 0):
        problem.bcs, forms.b.value = [dirichlet(V, at, wavy) for at in places], (speed, 0)
        error = form_norm(forms.a, problem.solve(), full_solve(forms.a, forms.L, problem.bcs))
        assert error <= problem.solution.error_bound <= 1e-7 * problem.solution.norm()


@elements
def test_short_steps_keep_the_tolerance(kind, degree, variant):
    V = rectangle(kind, degree, (8, 6), variant=variant)
    forms = General(V)
    forms.k.x.array[:], forms.c.value = 1e-3, 1
    start = forms.f.x.array.copy()
    for _ in range(8):
        forms.f.x.array[:] = full_solve(forms.a, forms.L, []).x.array
    right, forms.f.x.array[:] = forms.f.x.array.copy(), start
    problem = hmr.LinearProblem(forms.a, forms.L, u=forms.f, tol=1e-2)
    for _ in range(8):
        problem.solve()
    assert np.abs(forms.f.x.array - right).max() < 1e-2 * np.abs(right - start).max()


def test_a_function_of_another_variant_is_refused():
    V = rectangle("left_right", 4, (2, 2))
    forms, other = General(V), fem.Function(lagrange(V.mesh, 4, "equispaced"))
    with pytest.raises(ValueError, match="but u has another"):
        hmr.LinearProblem(forms.a, forms.L, u=other)
