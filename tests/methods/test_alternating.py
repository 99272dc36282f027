import logging
import tracemalloc

import numpy as np
import pytest
import ufl

import dolfinx_hmr as hmr

pytestmark = pytest.mark.usefixtures("in_modes")

ZERO = hmr.Dirichlet(0.0)
SMALL = hmr.TensorSpace((0, 2), (0, 1), (20, 10))


def boxes(cells, **data):
    space = hmr.TensorSpace((0, 2), (0, 1.1), cells)
    return hmr.Problem(space, boundary=ZERO, source=hmr.cases.box_source(), **data)


@pytest.mark.parametrize(
    ("number", "lifting", "form", "norm", "best"),
    [
        (1, "interface", "strong", 0.5504, 1),
        (2, "interface", "strong", 0.1884, 8),
        (3, "interface", "weak", 3.084, 26),
    ],
)
def test_needs_about_the_fewest_modes_that_any_basis_needs(number, lifting, form, norm, best):
    problem = hmr.cases.paper(number, None, lifting, form)
    solution = hmr.solve(problem, modes=best + 1)
    assert solution.num_modes == best + 1
    assert solution.error_bound <= 1e-2 * norm


def test_beats_the_svd_of_the_reference():
    problem = boxes((60, 40), diffusion=lambda p: 2 + np.sin(3 * p[0] + 4 * p[1]))
    reference = hmr.solve_reference(problem)

    class SVD(hmr.Method):
        def basis(self, system, modes):
            points = np.meshgrid(np.linspace(0, 2, 61), 1.1 * system.nodes)
            return np.linalg.svd(reference(np.array(points)))[0][:, :modes]

    for modes in 3, 8:
        ours, svd = (hmr.solve(problem, modes=modes, method=m) for m in (None, SVD()))
        assert hmr.error(ours, reference) <= 1.02 * hmr.error(svd, reference)
    certified = hmr.solve(problem, tol=1e-2, method=SVD())
    assert hmr.error(certified, reference) <= certified.error_bound <= 1e-2 * certified.norm()
    fewer = hmr.solve(problem, modes=certified.num_modes - 1, method=SVD())
    assert fewer.error_bound > 1e-2 * fewer.norm()


def test_modes_are_orthonormal_and_ordered():
    solution = hmr.solve(boxes((40, 30)), modes=6)
    t, w = np.polynomial.legendre.leggauss(2)
    modes = solution.basis((np.arange(30)[:, None] + (t + 1) / 2) / 30)
    gram = modes.T @ (np.tile(w, 30)[:, None] * modes) * 1.1 / 60
    assert gram == pytest.approx(np.eye(6), abs=1e-12)
    function = solution.basis.to_functions()[2]
    heights = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert function.x.array == pytest.approx(solution.basis(heights / 1.1)[:, 2], abs=1e-12)
    assert (np.diff(np.linalg.norm(solution.coefficients, axis=0)) < 0).all()


def test_the_same_seed_gives_the_same_solution():
    first, second = (hmr.solve(boxes((40, 30)), tol=1e-3) for _ in range(2))
    assert np.array_equal(first.basis.values, second.basis.values)


def test_a_good_start_saves_sweeps(caplog):
    problem = boxes((80, 60))
    start = hmr.solve(boxes((40, 60)), tol=1e-6).basis
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        hmr.solve(problem, tol=1e-2, method=hmr.Alternating(start=start))
    assert len(caplog.records) == 1


def test_a_limit_on_the_modes_raises_with_the_best_solution():
    problem = boxes((40, 30))
    with pytest.raises(hmr.ToleranceError, match="cannot be met") as caught:
        hmr.solve(problem, tol=1e-4, modes=3)
    best = caught.value.solution
    assert best.num_modes == 3
    assert 1e-4 * best.norm() < hmr.error(best, hmr.solve_reference(problem)) <= best.error_bound


def test_a_tolerance_below_round_off_is_refused():
    with pytest.raises(hmr.ToleranceError, match="round-off") as caught:
        hmr.solve(boxes((40, 30)), tol=1e-17)
    assert caught.value.solution.error_bound < 1e-10


@pytest.mark.parametrize(
    ("boundary", "data"),
    [
        (ZERO, {}),
        (hmr.Dirichlet(1000.1), {"diffusion": lambda p: 1 + p[0] * p[1]}),
        ({"top": hmr.Dirichlet(lambda p: 1000.1 + 0 * p[0])}, {}),
        (hmr.Dirichlet(1000.1), {"lifting": 3.0, "advection": (1, 1)}),
        (hmr.Dirichlet(1000.1), {"reaction": 0.3, "source": 0.3 * 1000.1}),
        (hmr.Dirichlet(1000.1), {"lifting": SMALL.coordinate[0] * SMALL.coordinate[1] / 3}),
        (hmr.Robin(2.0, 2000.2), {}),
        ({}, {"reaction": 2.0, "source": 2000.2}),
    ],
)
def test_constant_solutions_are_ordinary(boundary, data):
    problem = hmr.Problem(SMALL, boundary=boundary, **data)
    solution, value = hmr.solve(problem, tol=1e-3), 0 if boundary is ZERO else 1000.1
    assert solution([[0, 0.33, 2], [1, 0.71, 0]]) == pytest.approx(value, rel=1e-10)
    assert solution.num_modes <= 2
    assert solution.error_bound <= 1e-3 * solution.norm()
    assert hmr.estimate(solution) < 1e-6


@pytest.mark.parametrize("cells", [(1, 1), (1, 5), (5, 1), (2, 2), (2, 30)])
@pytest.mark.parametrize("boundary", [hmr.Dirichlet(lambda p: p[0] * p[1]), hmr.Robin(1.0, 1.0)])
def test_the_smallest_meshes_work(cells, boundary):
    problem = hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), cells), boundary=boundary, source=1)
    reference = hmr.solve_reference(problem)
    for request in {"tol": 1e-8}, {"modes": 1}, {"modes": 4}:
        solution = hmr.solve(problem, **request)
        assert hmr.error(solution, reference) <= solution.error_bound + 1e-14
    assert hmr.error(hmr.solve(problem, tol=1e-8), reference) < 1e-7


def test_separable_data_never_form_the_grid():
    space = hmr.TensorSpace((0, 2), (0, 1.1), (6000, 4000))
    x = space.coordinate
    problem = hmr.Problem(
        space,
        boundary={"left": hmr.Dirichlet(1 + x[1] ** 2), "top": hmr.Robin(1.0, x[0])},
        diffusion=hmr.Raster([[1, 2, 1.5], [3, 1, 2]], (0, 2), (0, 1.1)),
        source=hmr.cases.box_source(),
        reaction=x[0] * x[1],
    )
    tracemalloc.start()
    solution = hmr.solve(problem, tol=2e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000 * 4000 / 2
    coarse = hmr.TensorSpace((0, 2), (0, 1.1), (120, 88))
    points = [[0.5, 1.0, 1.9], [0.2, 0.9, 0.5]]
    assert solution(points) == pytest.approx(
        hmr.solve(problem.replace(space=coarse))(points), rel=5e-3
    )


@pytest.mark.parametrize(
    ("length", "diffusion", "origin", "value"),
    [
        (1e-6, 1e-15, 0, 1),
        (1e5, 1e6, 0, 1e-9),
        (1e-6, 1e6, 0, 1e12),
        (100, 1e-15, 5e6, 1),
        (1, 1, -5e6, 1),
    ],
)
def test_other_units_give_the_same_modes_and_the_scaled_answer(length, diffusion, origin, value):
    def solve(length, diffusion, origin, value):
        box = origin + length * np.array([[0, 2], [0, 1]])
        space = hmr.TensorSpace(*box, (48, 40))
        x = (space.coordinate - ufl.as_vector([origin, origin])) / length
        problem = hmr.Problem(
            space,
            boundary={"left": hmr.Dirichlet(value * x[1]), "top": hmr.Robin(diffusion / length, 0)},
            diffusion=hmr.Raster(diffusion * np.array([[1, 5], [3, 1]]), *box),
            advection=(diffusion / length, 0),
            source=value * diffusion / length**2 * ufl.sin(5 * x[0] * x[1]),
            lifting=lambda p: (
                value * np.tanh(((p[1] - origin) + 0.3 * (p[0] - origin)) / length - 0.8)
            ),
        )
        solution = hmr.solve(problem, tol=1e-3)
        assert hmr.error(solution, hmr.solve_reference(problem)) <= solution.error_bound
        points = origin + length * np.array([[0, 0.7, 2], [0.3, 0.6, 1]])
        return solution.num_modes, solution(points) / value, solution.error_bound / solution.norm()

    (modes, values, bound), scaled = solve(1, 1, 0, 1), solve(length, diffusion, origin, value)
    assert scaled[0] == modes
    assert scaled[1] == pytest.approx(values, rel=1e-6)
    assert scaled[2] == pytest.approx(bound, rel=1e-3)
