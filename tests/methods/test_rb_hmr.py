import json
import logging

import numpy as np
import pytest
import ufl
from random_problems import random_problem

import dolfinx_hmr as hmr
from dolfinx_hmr.methods.rb_hmr.training import TrainingSet
from dolfinx_hmr.results.solution import result_of

SMALL = {"initial_cells": 3, "training_modes": 4}


def boxes(cells=(40, 22)):
    space = hmr.TensorSpace((0, 2), (0, 1.1), cells)
    return hmr.Problem(space, source=hmr.cases.box_source(), boundary=hmr.Dirichlet(0))


def test_case_2_at_the_papers_size():
    problem = hmr.cases.paper(2, reconstruction="strong")
    solution = hmr.solve(problem, modes=10, method=hmr.RBHMR())
    assert solution.num_modes == 10
    assert solution.error_bound <= 1e-2 * 0.1884  # the norm of p


def test_reconstructions_take_the_front_out_of_the_snapshots():
    def bound(reconstruction):
        problem = hmr.cases.paper(1, (800, 400), reconstruction=reconstruction)
        return hmr.solve(problem, modes=4, method=hmr.RBHMR(**SMALL)).error_bound / 0.5504

    assert max(bound("riesz"), bound("local")) <= 1e-2 < bound("weak") / 5


@pytest.mark.parametrize(("seed", "points"), [(0, 1), (1, 2), (2, 3), (3, 2), (4, 2), (5, 2)])
def test_tolerance_is_met_on_all_kinds_of_problems(seed, points):
    problem = random_problem(seed)
    method = hmr.RBHMR(points, initial_cells=2, training_modes=3)
    solution = hmr.solve(problem, tol=1e-2, method=method)
    assert hmr.estimate(solution) <= solution.error_bound * (1 + 1e-9)
    assert solution.error_bound <= 1e-2 * solution.norm("energy")


def test_record():
    solution = hmr.solve(boxes(), modes=5, method=hmr.RBHMR(samples=2, **SMALL))
    training = solution.training
    cells = len(training.cells)
    assert cells > 9
    assert training.cells.shape == (cells, 2, 2)
    assert np.diff(training.cells, axis=1).prod(axis=2).sum() == pytest.approx(4)
    assert training.parameters.shape == (2 * cells, 2)
    assert training.snapshots.shape == (len(training.nodes), len(training.positions))
    assert training.eta.shape == training.sigma.shape == (cells,)
    assert np.isfinite(training.eta).all()
    np.testing.assert_allclose(training.basis[:5].values, solution.basis.values, atol=1e-12)
    coefficients = training.basis.values.T @ result_of(solution).lattice.y.mass @ training.snapshots
    np.testing.assert_allclose((coefficients**2).mean(axis=1), training.eigenvalues, rtol=1e-3)
    assert len(training.pod_errors) == len(training.basis) + 1


def test_training_refines_where_snapshots_help():
    space = hmr.TensorSpace((0, 4), (0, 1), (80, 20))
    source = hmr.Raster([[0, 0, 1, 0], [0, 0, 0, 0]], (0, 4), (0, 1))
    marking = {"refinements": 3, "theta": 0.01, "sigma_threshold": np.inf}
    method = hmr.RBHMR(1, initial_cells=4, training_modes=1, **marking)
    problem = hmr.Problem(space, source=source, boundary=hmr.Dirichlet(0))
    low, high = hmr.solve(problem, modes=1, method=method).training.cells[..., 0].T
    assert len(low) > 4
    assert ((high - low == 1) != ((low >= 2) & (high <= 3))).all()


def test_modes_are_nested_and_follow_the_seed():
    def basis(modes, seed):
        return hmr.solve(boxes(), modes=modes, method=hmr.RBHMR(seed=seed, **SMALL)).basis.values

    np.testing.assert_allclose(basis(3, 0), basis(6, 0)[:, :3], atol=1e-12)
    assert not np.allclose(basis(3, 0), basis(3, 1), atol=1e-3)


def test_pod_tolerance_chooses_the_modes():
    method = hmr.RBHMR(pod_tolerance=1e-3, **SMALL)
    solution = hmr.solve(boxes(), method=method)
    errors, m = solution.training.pod_errors, solution.num_modes
    assert errors[m] <= 1e-3 < errors[m - 1]
    assert hmr.solve(boxes(), modes=2, method=method).num_modes == 2


def test_search_for_a_tolerance_trains_once(caplog):
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        solution = hmr.solve(boxes((40, 44)), tol=1e-4, method=hmr.RBHMR(**SMALL))
    assert solution.num_modes > 16
    assert sum(message.startswith("mode 1:") for message in caplog.messages) == 1


def test_ends_are_coupled_when_the_snapshots_repeat_themselves():
    """Away from the ends every snapshot of this problem is the same parabola."""
    space = hmr.TensorSpace((0, 2), (0, 1), (4000, 30))
    problem = hmr.Problem(space, source=1, boundary=hmr.Dirichlet(0))
    with pytest.raises(hmr.ToleranceError, match=r"coupled_ends=False.* with 1 modes"):
        hmr.solve(problem, tol=1e-3, method=hmr.RBHMR(coupled_ends=False, **SMALL))
    assert hmr.solve(problem, tol=1e-3, method=hmr.RBHMR(**SMALL)).num_modes <= 5


@pytest.mark.parametrize(("cells", "degree"), [((1, 1), 2), ((2, 2), 1), ((1, 3), (3, 1))])
@pytest.mark.parametrize("reconstruction", ["weak", "local"])
def test_tiny_meshes(cells, degree, reconstruction):
    space = hmr.TensorSpace((0, 2), (0, 1), cells, degree=degree)
    x = space.coordinate
    data = {"source": 1 + x[1], "lifting": x[0] * x[1], "reconstruction": reconstruction}
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(0), **data)
    solution = hmr.solve(problem, tol=1e-8, method=hmr.RBHMR(initial_cells=2, training_modes=2))
    assert solution.norm("l2") == pytest.approx(hmr.solve(problem, tol=1e-8).norm("l2"), rel=1e-7)


def test_problem_without_a_bound():
    problem = boxes().replace(reaction=-30.0)
    with pytest.warns(RuntimeWarning, match="no error bound"):
        solution = hmr.solve(problem, modes=12, method=hmr.RBHMR(**SMALL))
        full = hmr.solve(problem, modes=21)
    assert hmr.error(solution, full, "l2") <= 1e-3 * full.norm("l2")


@pytest.mark.parametrize(("length", "k", "origin"), [(1e-6, 1e-15, 0), (1e5, 1e6, 5e6)])
def test_other_units(length, k, origin):
    def solve(length, k, origin):
        box = (origin, origin + 2 * length), (origin, origin + length)
        space = hmr.TensorSpace(*box, (30, 20))
        x, y = ((space.coordinate[i] - origin) / length for i in (0, 1))
        source = k / length**2 * ufl.sin(5 * x * y)
        problem = hmr.Problem(space, diffusion=k, source=source, boundary=hmr.Dirichlet(x * y))
        return hmr.solve(problem, modes=4, method=hmr.RBHMR(**SMALL))

    plain, scaled = solve(1.0, 1.0, 0.0), solve(length, k, origin)
    np.testing.assert_allclose((scaled.training.cells - origin) / length, plain.training.cells)
    np.testing.assert_allclose(scaled.basis.values * length**0.5, plain.basis.values, atol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"points": 9},
        {"points": 30},
        {"points": 5000},
        {"initial_cells": 10**5},
        {"theta": 1},
        {"sigma_threshold": 1e-9},
        {"training_modes": 10**9},
        {"samples": 10**12},
    ],
)
def test_too_many_training_cells_are_refused_at_once(arguments, monkeypatch):
    monkeypatch.delattr(TrainingSet, "add_snapshots")
    with pytest.raises(hmr.TooLargeError, match=r"training cells, would need .* GB"):
        hmr.solve(boxes(), modes=2, method=hmr.RBHMR(**arguments))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("points", 0),
        ("points", 1.5),
        ("initial_cells", 0),
        ("samples", -1),
        ("theta", 0),
        ("theta", 1.5),
        ("sigma_threshold", np.nan),
        ("coarse_cells", 1),
        ("pod_tolerance", "small"),
        ("coupled_ends", "yes"),
        ("strip", 0),
        ("seed", -1),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        hmr.RBHMR(**{name: value})


def test_a_point_source_reaches_the_snapshots():
    problem = boxes().replace(source=hmr.PointSource((0.83, 0.31), 1))
    solution = hmr.solve(problem, modes=10, method=hmr.RBHMR(**SMALL))
    assert solution.error_bound <= 2e-2 * solution.norm()


def test_progress_bar(capsys):
    hmr.show_progress(True)
    try:
        for progress in (True, False):
            hmr.solve(boxes(), modes=1, method=hmr.RBHMR(progress=progress, **SMALL))
            assert ("RB-HMR training" in capsys.readouterr().err) == progress
    finally:
        hmr.show_progress(False)


PARALLEL = """
import json
from mpi4py import MPI
import dolfinx_hmr as hmr

def results(comm):
    found = []
    for cells, reconstruction in ((60, 30), "weak"), ((60, 30), "local"), ((2, 8), "riesz"):
        problem = hmr.cases.paper(3, cells, reconstruction=reconstruction, comm=comm)
        method = hmr.RBHMR(initial_cells=1, training_modes=4, progress=False)
        solution = hmr.solve(problem, modes=4, method=method)
        training = solution.training
        found += [*training.parameters.flat, *solution.basis.values.flat, solution.error_bound]
    return found

world = MPI.COMM_WORLD
everything = world.gather([results(world), results(world.Split(world.rank // 2))])
if world.rank == 0:
    print(json.dumps(everything))
"""


def test_one_two_and_three_ranks_agree(run_python):
    results = np.array(json.loads(run_python("-c", PARALLEL, ranks=3))).reshape(6, -1)
    np.testing.assert_allclose(results - results[-1], 0, atol=1e-8)
