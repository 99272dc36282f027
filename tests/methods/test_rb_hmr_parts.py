"""The quadrature, the coupled system, the reconstructions, the indicator and the grid."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from random_problems import random_problem

import dolfinx_hmr as hmr
from dolfinx_hmr.galerkin.discretisation import Discretisation
from dolfinx_hmr.methods.rb_hmr.coupled import CoupledSystem
from dolfinx_hmr.methods.rb_hmr.indicator import CoarseSystem, Indicator
from dolfinx_hmr.methods.rb_hmr.parameter_grid import ParameterGrid
from dolfinx_hmr.methods.rb_hmr.quadrature import Quadrature
from dolfinx_hmr.methods.rb_hmr.reconstruction import reconstruct
from dolfinx_hmr.problem.problem import freeze

EVEN = np.arange(11.0)
GRADED = np.array([0, 8, 9, 9.5, 10])


def system_of(problem):
    return Discretisation(freeze(problem)).system()


@pytest.mark.parametrize(
    ("nodes", "points", "coupled_ends", "vertices", "midpoints", "weights"),
    [
        (EVEN, [2.5], False, [2, 3], [], [1]),
        (EVEN, [7.25, 2.5], False, [2, 3, 7, 8], [4.875], [1, 1, 1]),
        (EVEN, [2.5, 3.5], False, [2, 3, 4], [], [1, 1]),
        (EVEN, [2.8, 2.1, 2.3], False, [2, 3], [], [0.45, 0.2, 0.35]),
        (EVEN, [2.25, 2.25, 5.5], False, [2, 3, 5, 6], [3.875], [0.25, 0.75, 1, 1]),
        (EVEN, [0, 4, 10], False, [0, 1, 4, 5, 9, 10], [2, 7], [1] * 5),
        (EVEN, [2.5], True, [0, 2, 3, 10], [1.25, 6.25], [1] * 3),
        (GRADED, [1, 9.75], False, [0, 8, 9.5, 10], [8.75], [8, 0.5, 1]),
    ],
)
def test_quadrature(nodes, points, coupled_ends, vertices, midpoints, weights):
    quadrature = Quadrature.of(nodes, np.array(points, dtype=float), coupled_ends)
    np.testing.assert_allclose(quadrature.rule.factor.vertices + vertices[0], vertices)
    np.testing.assert_allclose(quadrature.offsets, points + midpoints)
    np.testing.assert_allclose(quadrature.rule.weights, weights)
    assert quadrature.ends == (vertices[0] == 0, vertices[-1] == 10)
    # The hat functions reproduce x, and its slope.
    values, slopes = quadrature.hats() @ np.array(vertices)
    np.testing.assert_allclose(values, quadrature.offsets, atol=1e-14)
    np.testing.assert_allclose(slopes, 1)


@pytest.mark.parametrize("seed", range(24))
def test_coupled_system_with_all_gauss_points_is_the_full_problem(seed):
    equation = freeze(random_problem(seed))
    if equation.lattice.x.degree > 1:
        lattice = equation.lattice.remeshed((7, None), degree=1)
        equation = replace(equation, lattice=lattice).with_profile(equation.lifting.profile)
    system, lattice = Discretisation(equation).system(), equation.lattice
    gauss = lattice.gauss[0]
    quadrature = Quadrature.of(lattice.x.nodes, gauss.offsets)
    if lattice.points > 2:  # only for two points are the paper's weights those of Gauss
        quadrature = replace(quadrature, rule=replace(quadrature.rule, weights=gauss.weights))
    expected = gauss.values() @ system.galerkin(np.eye(lattice.y.size)).nodal.rows()
    snapshots = CoupledSystem(equation).snapshots(quadrature)
    np.testing.assert_allclose(snapshots, expected, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("degree", [1, 4])
def test_snapshots_of_two_distant_points_match_the_closed_form(degree):
    """As H falls, the sum and the difference of the two lines solve equations of their own."""
    space = hmr.TensorSpace((0, 2), (0, 1), (20_000, 200 if degree == 1 else 6), degree=degree)
    x = space.coordinate
    source = x[0] * ufl.sin(ufl.pi * x[1])
    equation = freeze(hmr.Problem(space, source=source, boundary=hmr.Dirichlet(0)))
    a, b = 0.41234, 1.23456
    quadrature = Quadrature.of(equation.lattice.x.nodes, np.array([a, b]))
    mean, half = (a + b) / 2 / np.pi**2, (b - a) / 2 / (np.pi**2 + 2 / (b - a) ** 2)
    expected = np.outer([mean - half, mean + half, mean], np.sin(np.pi * equation.lattice.y.nodes))
    np.testing.assert_allclose(CoupledSystem(equation).snapshots(quadrature), expected, atol=2e-5)


def test_coupled_ends_balance_the_flux_through_an_end():
    space = hmr.TensorSpace((0, 2), (0, 1), (50, 4))
    boundary = {"left": hmr.Dirichlet(0), "right": hmr.Neumann(3)}
    equation = freeze(hmr.Problem(space, diffusion=2, boundary=boundary))
    quadrature = Quadrature.of(equation.lattice.x.nodes, np.array([1.001]), coupled_ends=True)
    snapshots = CoupledSystem(equation).snapshots(quadrature)
    # The flux H / 0.96 * 3 passes three cells of the widths 1, H and 0.96, each weighted with H.
    # So in the last one the gradient is the true 3 / 2.
    slopes = 1.5 * np.array([1, 0.04, 0.96]) / 0.96
    expected = slopes @ np.clip(quadrature.offsets - [[0], [1], [1.04]], 0, [[1], [0.04], [0.96]])
    np.testing.assert_allclose(snapshots, np.outer(expected, np.ones(5)), rtol=1e-9)


def test_singular_coupled_system_gives_zero():
    space = hmr.TensorSpace((0, 2), (0, 1), (50, 4))
    equation = freeze(hmr.Problem(space, source=1, boundary={"left": hmr.Dirichlet(0)}))
    nodes, coupled, points = equation.lattice.x.nodes, CoupledSystem(equation), np.array([0.7, 1.5])
    assert not coupled.snapshots(Quadrature.of(nodes, points)).any()
    assert (coupled.snapshots(Quadrature.of(nodes, points, coupled_ends=True)) > 0).all()


@pytest.mark.parametrize("reach", [None, 1, 8])
def test_reconstruction_of_a_load_in_the_space_is_exact(reach):
    """For h = x^3 y the load is that of 1 + Laplace h = 1 + 6 x y."""
    space = hmr.TensorSpace((0, 2), (0, 1), (np.linspace(0, 1, 61) ** 1.2 * 2, 5), degree=(2, 1))
    x = space.coordinate
    h = x[0] ** 3 * x[1]
    system = system_of(hmr.Problem(space, source=1, lifting=h, boundary=hmr.Dirichlet(h)))
    fibre, offsets = system.lattice.y, np.array([0.83, 1.2])
    expected = (1 + 6 * np.outer(offsets, fibre.nodes)) @ fibre.mass
    # What the ends of a strip disturb falls by a factor of 5.8 from cell to cell.
    tolerance = 1e-9 if reach is None else 5.8**-reach
    found = reconstruct(system, system.load, offsets, reach)
    np.testing.assert_allclose(found[:, 1:-1], expected[:, 1:-1], rtol=tolerance)


def test_local_reconstruction_sees_only_its_strip():
    space = hmr.TensorSpace((0, 2), (0, 1), (40, 5))
    box = hmr.Raster([[0, 0, 0, 1]], (0, 2), (0, 1))
    system = system_of(hmr.Problem(space, source=box, boundary=hmr.Dirichlet(0)))
    found = reconstruct(system, system.load, np.array([1.27, 1.32]), reach=4)
    assert found.any(axis=1).tolist() == [False, True]


def assert_indicator_is_the_estimator(coarse, system):
    random = np.random.default_rng(0)
    modes = system.transverse.orthonormalised(
        random.standard_normal((system.lattice.y.size, 3)).cumsum(0)
    )
    snapshots = system.transverse.orthonormalised(
        random.standard_normal((len(modes), 2)).cumsum(0)
    ).T
    snapshots = np.vstack([snapshots, 0 * modes[:, 0], modes @ [1, 2, 3]])
    for count in (0, 3):
        expected = [
            system.certified(system.galerkin(basis), system.certifier.norms.exact).bound
            for basis in (np.column_stack([modes[:, :count], row]) for row in snapshots)
        ]
        found = Indicator(coarse, modes[:, :count])(snapshots)
        np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_indicator_on_the_fine_mesh_is_the_estimator(seed):
    system = system_of(random_problem(seed))
    assert_indicator_is_the_estimator(CoarseSystem(system, 100), system)


@pytest.mark.parametrize("advection", [None, (2, 0)])
def test_indicator_is_the_estimator_of_the_coarse_problem(advection):
    def system(cells):
        space = hmr.TensorSpace((0, 2), (0, 1), (cells, 12), degree=(2, 1))
        x = space.coordinate
        data = {"diffusion": 1 + x[0] * x[1], "advection": advection, "source": x[0] - x[1] ** 2}
        return system_of(hmr.Problem(space, boundary={"left": hmr.Dirichlet(0)}, **data))

    assert_indicator_is_the_estimator(CoarseSystem(system(20), 5), system(5))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_refined_grid_covers_the_cube_and_keeps_its_parameters(dimension):
    grid, random = ParameterGrid(dimension, 3, seed=0), np.random.default_rng(1)
    first = grid.fill(2)
    for _ in range(3):
        grid.refine(random.random(len(grid)) < 0.3)
        grid.fill(2)
    assert (grid.widths**dimension).sum() == pytest.approx(1)
    np.testing.assert_array_equal(grid.parameters[: len(first)], first)
    shifts = (grid.parameters[:, None] - grid.corners) / grid.widths[:, None]
    inside = ((shifts >= 0) & (shifts < 1)).all(axis=2)
    np.testing.assert_array_equal(np.nonzero(inside)[1], grid.owners)
    assert (inside.sum(axis=0) == 2).all()


def test_marking_takes_the_least_eta_and_large_sigma():
    grid = ParameterGrid(1, 4, seed=0)
    grid.fill(2)
    eta = grid.eta(np.array([9, 5, 3, 8, 7, 6, 4, 9.0]))
    assert eta.tolist() == [5, 3, 6, 4]
    assert grid.mark(eta, 0.5, 1).tolist() == [False, True, False, True]
    grid.refine(grid.mark(eta, 0.5, 1))
    assert grid.sigma().tolist() == [0.25, 0.25, 0, 0, 0, 0]
    marked = grid.mark(np.array([9, 9, 9, 9, 1, 9]), 0.01, 0.2)
    assert np.flatnonzero(marked).tolist() == [0, 1, 4]
