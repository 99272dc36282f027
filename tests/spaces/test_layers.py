"""Spaces that are fitted to interfaces, curves, and stabilised transport."""

import warnings

import numpy as np
import pytest

import dolfinx_hmr as hmr

pytestmark = pytest.mark.usefixtures("in_modes")

ZERO = hmr.Dirichlet(0.0)


def dip(x):
    return 0.75 - x / 8 + 0.05 * np.sin(np.pi * x)


def aquifer(cells, diffusion, interfaces=(dip,)):
    space = hmr.TensorSpace((0, 4), (0, 1), cells, interfaces=interfaces)
    return hmr.Problem(space, boundary=ZERO, diffusion=diffusion, source=1.0)


@pytest.mark.parametrize("contrast", [1e-4, 1e-2, 100, 1e4])
def test_a_fitted_layer_takes_few_modes_with_a_sharp_bound(contrast):
    problem = aquifer((240, 120), hmr.Layered([1, contrast]))
    reference = hmr.solve_reference(problem)
    finer = aquifer((960, 480), hmr.Layered([1, contrast]))
    for tol, most in (1e-2, 6), (1e-3, 9):
        solution = hmr.solve(problem, tol=tol)
        error = hmr.error(solution, reference)
        assert error <= solution.error_bound <= 3 * error
        assert hmr.solve(finer, tol=tol).num_modes <= solution.num_modes <= most


def test_the_plain_space_takes_many_modes():
    problem = aquifer((240, 120), lambda p: np.where(p[1] < dip(p[0]), 1, 100), ())
    assert 58 <= hmr.solve(problem, tol=1e-2).num_modes <= 72


@pytest.mark.parametrize("cells", [(6, 400), (40, 20)])
def test_data_are_never_sampled_across_a_fitted_jump(cells):
    by_layer = hmr.solve(aquifer(cells, hmr.Layered([1, 1e4])), modes=5)
    problem = aquifer(cells, lambda p: np.where(p[1] < dip(p[0]), 1, 1e4))
    assert hmr.error(hmr.solve(problem, modes=5), by_layer) < 1e-8
    assert hmr.solve_reference(problem).norm() == pytest.approx(by_layer.norm(), rel=1e-4)


def test_samples_on_their_own_side_are_not_moved():
    space = hmr.TensorSpace((0, 2), (lambda x: 0.3 * x, 1), (5, 6), 2, interfaces=[0.8])
    exact = 0.37 - space.coordinate[1]
    solution = hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(exact)), modes=11)
    assert hmr.error(solution, exact, "l2") < 1e-12


def test_flow_across_level_layers_is_exact():
    space = hmr.TensorSpace((0, 1), (0, 1), (3, 7), interfaces=[0.9, 0.13])
    boundary = {"bottom": ZERO, "top": hmr.Dirichlet(1)}
    layers = hmr.Layered(
        [1, lambda p: np.where(abs(p[1] - 0.515) <= 0.385, 10, np.nan), np.eye(2) / 10]
    )
    solution = hmr.solve(hmr.Problem(space, boundary=boundary, diffusion=layers), tol=1e-10)
    resistance = np.cumsum([0.13, 0.077, 1])
    assert solution([[0.2] * 3, [0.13, 0.9, 1]]) == pytest.approx(resistance / resistance[-1])


def test_cells_are_shared_among_layers():
    def cells_below(height, **options):
        space = hmr.TensorSpace((0, 1), (0, 1), (2, 40), interfaces=[height], **options)
        return np.count_nonzero(space.transverse.tabulate_dof_coordinates()[:, 0] < height - 1e-9)

    assert cells_below(0.5) == 20
    assert 3 <= cells_below(1e-3) <= 8
    assert cells_below(0.5, layer_cells=[33, 7]) == 33


@pytest.mark.parametrize("arrange", [np.array, np.transpose, tuple, lambda p: np.fliplr(p)])
def test_surveyed_points_give_the_curve_through_them(arrange):
    x = np.linspace(0, 4, 200)
    space = hmr.TensorSpace((0, 4), (0, arrange([x, dip(x)])), (20, 4), degree=2)
    nodes = space.mesh.geometry.x
    assert (nodes[:, 1] - dip(nodes[:, 0])).max() == pytest.approx(0, abs=1e-5)
    one = hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(1)))
    assert one.norm("l2") ** 2 == pytest.approx(2, rel=1e-5)


def test_graded_nodes_become_the_mesh():
    x, y = 1 + np.linspace(0, 1, 6) ** 2, np.geomspace(2, 3, 5)
    nodes = hmr.TensorSpace((1, 2), (2, 3), (x, y.astype(np.float32))).mesh.geometry.x
    assert np.unique(nodes[:, 0]) == pytest.approx(x)
    assert np.unique(nodes[:, 1]) == pytest.approx(y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": (0, lambda x: 1.5 - x)}, r"cross at x = 1\.(5|4999)"),
        ({"y": (0, lambda x: (x - 0.7071) ** 2)}, r"touch or cross at x = 0\.707"),
        ({"y": (0, lambda x: abs(x - 0.70713))}, r"touch or cross at x = 0\.707"),
        ({"y": (lambda x: 0 * x + 2, 1)}, "at x = 0"),
        ({"interfaces": [lambda x: 0.5 + 0.4 * x]}, r"x = 1\.2(5|499).*leaves the domain"),
        (
            {"interfaces": [0.5, lambda x: 0.2 + 0.25 * x]},
            r"interfaces\[0\].*interfaces\[1\].*x = 1\.(2|1999)",
        ),
        ({"y": (0, lambda x: 1 + np.sqrt(1.25 - x))}, r"NaN.*x = 1\.[23]"),
        ({"y": (0, ([0, 1, 1.5], [1, 1, 1]))}, r"x = 1\.5 and do not cover"),
        ({"y": (0, ([0, 1, 1, 2], [1, 1, 2, 1]))}, "two points at x = 1"),
        ({"interfaces": [0.2, 0.4, 0.6, 0.8], "cells": (4, 3)}, "number of layers"),
    ],
)
def test_bad_curves_are_refused_with_their_position(arguments, message):
    with pytest.raises(ValueError, match=message):
        hmr.TensorSpace(**{"x": (0, 2), "y": (0, 1), "cells": (20, 10)} | arguments)


def boundary_layer(stabilization):
    space = hmr.TensorSpace((0, 1), (0, 1), (10, 4))
    boundary = {"left": ZERO, "right": hmr.Dirichlet(1)}
    return hmr.Problem(space, boundary=boundary, advection=(60, 0), stabilization=stabilization)


def test_supg_is_exact_at_the_nodes_of_a_boundary_layer():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = boundary_layer("supg")
    x = np.linspace(0, 1, 11)
    for solution in hmr.solve(problem, tol=1e-9), hmr.solve_reference(problem):
        assert solution([x, 0 * x + 0.3]) == pytest.approx(
            np.expm1(60 * x) / np.expm1(60), abs=1e-9
        )


def test_a_large_peclet_number_is_warned_of():
    with pytest.warns(hmr.PecletWarning, match="reaches 3,.*supg") as caught:
        problem = boundary_layer(None)
    assert caught[0].filename == __file__
    assert hmr.solve(problem)([[0.9], [0.5]]) < -0.4
