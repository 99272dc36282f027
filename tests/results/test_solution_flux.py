"""The conservative flux through a side."""

import numpy as np
import pytest
import ufl
from random_problems import random_problem
from solutions import cubic_solution

import dolfinx_hmr as hmr
from dolfinx_hmr.data.conversion import as_scalar, as_vector
from dolfinx_hmr.results.result import Result
from dolfinx_hmr.results.solution import Reference, result_of
from dolfinx_hmr.spaces.grid import GaussGrid
from dolfinx_hmr.spaces.tensor_space import lattice_of

SIDES = "left", "right", "bottom", "top"


def fluxes(solution, **options):
    return np.array([solution.flux(side, **options) for side in SIDES])


def outflows_of_cubic(density):
    """Integrate ``density(x, y) . n`` along the sides of the trapezium."""
    s, w = np.polynomial.legendre.leggauss(8)
    edges = [(0, 1), (0, 0)], [(2, 0.2), (2, 0.8)], [(0, 0), (2, 0.2)], [(2, 0.8), (0, 1)]
    result = []
    for start, end in np.array(edges):
        dx, dy = step = end - start
        result.append([dy, -dx] @ np.array(density(*(start + np.outer(s + 1, step) / 2).T)) @ w / 2)
    return np.array(result)


@pytest.mark.parametrize("reconstruction", ["weak", "strong"])
def test_the_flux_of_an_exact_solution_is_exact_on_slanted_sides(reconstruction):
    expected = outflows_of_cubic(lambda x, y: (-2 * x * y - 0.5, 2 * y - x**2))
    assert fluxes(cubic_solution(reconstruction=reconstruction)) == pytest.approx(expected)


def test_the_advective_flux():
    solution = cubic_solution(advection=(1, 0), source=lambda p: 2.5 - 2 * p[1] + 2 * p[0] * p[1])
    carried = outflows_of_cubic(lambda x, y: (x**2 * y - y**2 + 0.5 * x + 3, 0 * x))
    assert fluxes(solution, advective=True) - fluxes(solution) == pytest.approx(carried)


@pytest.mark.filterwarnings("ignore::dolfinx_hmr.PecletWarning")
@pytest.mark.parametrize("seed", range(12))
def test_the_fluxes_balance_the_source_with_any_number_of_modes(seed):
    problem = random_problem(seed).replace(reconstruction="weak")
    solution = hmr.solve(problem, modes=2)
    lattice, u = lattice_of(problem.space), result_of(solution).function
    grid = GaussGrid(lattice).slab(slice(0, lattice.x.cells))
    b = as_vector((0, 0) if problem.advection is None else problem.advection, "b", lattice)
    supply = grid.integral(grid.sample(as_scalar(problem.source, "f", lattice)))
    for component, order in zip(b, [(1, 0), (0, 1)], strict=True):
        supply -= grid.integral(grid.array(component) * u.on(grid, order))
    if problem.reaction is not None:
        supply -= solution.integral(problem.reaction)
    outflows = fluxes(solution)
    assert outflows.sum() == pytest.approx(supply, abs=1e-9 * np.abs(outflows).max())
    # A reference has no reduced system, and assembles its residual.
    assert fluxes(Reference(Result(u, result_of(solution).equation))) == pytest.approx(
        outflows, abs=1e-8
    )


def test_the_flux_converges_at_second_order():
    errors = []
    for n in (8, 16):
        space = hmr.TensorSpace((0, 1), (0, 1), (n, n))
        x = space.coordinate
        problem = hmr.Problem(space, boundary=hmr.Dirichlet(ufl.exp(x[0]) * ufl.sin(x[1])))
        expected = [1, -np.e, 0, 0] * (1 - np.cos([1])) + [0, 0, 1, -np.cos(1)] * np.expm1([1])
        errors.append(np.abs(fluxes(hmr.solve(problem, modes=n)) - expected).max())
    assert errors[1] < 1 / 16**2
    assert errors[0] / errors[1] > 3.5


def test_few_modes_give_the_flux_of_the_reference():
    space = hmr.TensorSpace((0, 2), (0, 1), (80, 40))
    source = hmr.cases.box_source()
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(0), source=source)
    solution, reference = hmr.solve(problem, modes=6), hmr.solve_reference(problem)
    assert np.abs(fluxes(solution) - fluxes(reference)).max() < solution.error_bound
    assert fluxes(reference).min() > 0


def test_layers_in_series_and_in_parallel():
    space = hmr.TensorSpace((0, 2), (0, 1), (4, 6), interfaces=[0.25])
    k = hmr.Layered([1e-9, 1e-12])
    for sides, expected in [
        (("left", "right"), (0.25e-9 + 0.75e-12) / 2),
        (("bottom", "top"), 2 / (0.25e9 + 0.75e12)),
    ]:
        boundary = dict(zip(sides, [hmr.Dirichlet(1001), hmr.Dirichlet(1000)], strict=True))
        solution = hmr.solve(hmr.Problem(space, boundary=boundary, diffusion=k), modes=3)
        assert [solution.flux(side) / expected for side in sides] == pytest.approx([-1, 1])
    assert solution.flux("left") == 0
    with pytest.raises(ValueError, match="side must be"):
        solution.flux("north")
