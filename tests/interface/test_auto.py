"""Liftings from curves and profiles, and lifting="auto"."""

import logging

import numpy as np
import pytest
import scipy.special
import ufl
from fronts import PROFILES, bubble, front, manufactured, random_front
from random_problems import random_problem

import dolfinx_hmr as hmr
from dolfinx_hmr.data.fields import field_of
from dolfinx_hmr.spaces.tensor_space import lattice_of

CELLS = 300, 150
POINTS = np.random.default_rng(0).uniform((0, 0), (2, 1), (4000, 2)).T
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_hmr.PecletWarning")


def modes(problem, **changes):
    return hmr.solve(problem.replace(**changes), tol=1e-2, method=hmr.Alternating()).num_modes


def line(x):
    return 0.8 - 0.4 * x


def wave(depth):
    return 0.55 + 0.45 * np.cos(10 * np.pi * np.clip(depth, 0, 0.1))


@pytest.mark.parametrize(("number", "most"), [(1, 4), (2, 10), (3, 8)])
def test_the_papers_cases_at_its_sizes(number, most):
    assert modes(hmr.cases.paper(number, lifting="auto")) <= most


@pytest.mark.parametrize("seed", [0, 4, 9, 19, 21])
def test_random_fronts(seed):
    h, _ = random_front(seed)
    assert modes(manufactured(lambda x: h(x) + bubble(x), CELLS)[0]) <= 5


def two_fronts(x):
    second = PROFILES["tanh"]((x[1] - 0.35 + 0.06 * x[0] ** 2) / 0.1)
    return front(x, "cosine", "arch", 0.15) - 0.6 * second


def smooth(x):
    return front(x, "tanh", "wavy", 0.12) + bubble(x)


@pytest.mark.parametrize(
    ("solution", "options"),
    [
        (two_fronts, {}),
        (lambda x: front(x, "cubic", "falling", 0.1 + 0.06 * x[0]), {}),
        (lambda x: front(x, width=0.15) * (1 + x[0]), {}),
        (lambda x: smooth(x) + ufl.sin(3 * x[0] + 2 * x[1]), {"reconstruction": "strong"}),
        (smooth, {"fixed": ["top"]}),
        (smooth, {"advection": (100, 0)}),
        (smooth, {"diffusion": lambda x: ufl.as_matrix([[2, -0.6], [-0.6, 0.7 + x[0]]])}),
        (smooth, {"y": (lambda x: 0.1 * np.sin(2 * x), lambda x: 1 - 0.1 * x)}),
        (smooth, {"scale": 1e-6, "diffusion": 1e-15, "fixed": ["top"]}),
        (smooth, {"scale": 100.0, "origin": 5e6, "diffusion": 1e6, "fixed": ["top"]}),
    ],
    ids=[
        "two",
        "widening",
        "growing",
        "strong",
        "flux",
        "advection",
        "tensor",
        "curved",
        "tiny",
        "map",
    ],
)
def test_other_problems_keep_their_solution(solution, options):
    problem, exact = manufactured(solution, CELLS, **options)
    reduced = hmr.solve(problem, tol=1e-2)
    assert reduced.num_modes <= 5
    # With the exact solution as its lifting, the discrete solution is the exact one.
    truth = hmr.solve(problem.replace(lifting=exact), tol=1e-2)
    (x0, x1), (y0, y1) = problem.space.bounding_box
    points = np.array([x0 + (x1 - x0) * POINTS[0] / 2, y0 + (y1 - y0) * (0.2 + 0.6 * POINTS[1])])
    assert np.abs(reduced(points) - truth(points)).max() < 1e-2


def test_data_as_numpy_functions():
    def depth(p):
        return (p[1] - 0.2 - 0.3 * p[0]) / 0.03

    def source(p):
        return 2 * 1.09 * np.tanh(depth(p)) / (0.03 * np.cosh(depth(p))) ** 2

    space = hmr.TensorSpace((0, 2), (0, 1), CELLS)
    boundary = hmr.Dirichlet(lambda p: np.tanh(depth(p)))
    solution = hmr.solve(
        hmr.Problem(space, boundary=boundary, source=source, lifting="auto"), tol=1e-2
    )
    assert solution.num_modes <= 1
    assert np.abs(solution(POINTS) - np.tanh(depth(POINTS))).max() < 1e-3


def test_a_tight_band_in_the_diffusion():
    space = hmr.TensorSpace((0, 2), (0, 1), CELLS)
    x = space.coordinate
    problem = hmr.Problem(
        space,
        boundary={"top": hmr.Dirichlet(1), "bottom": hmr.Dirichlet(0)},
        diffusion=ufl.conditional(abs(x[1] - 0.8 + 0.3 * x[0]) < 0.04, 0.01, 1),
        lifting="auto",
    )
    assert modes(problem) <= 10
    assert hmr.find_lifting(problem.replace(reconstruction="strong")) is None


def test_an_inflow_profile_spreads_along_the_streamlines():
    def exact(p):
        # The heat equation across the streamlines, which leaves out the diffusion along them.
        variance = 0.02**2 + 2e-3 * (1 + 0.25**2) * p[0]
        return scipy.special.ndtr((p[1] - 0.3 - 0.25 * p[0]) / np.sqrt(variance))

    problem = hmr.Problem(
        hmr.TensorSpace((0, 2), (0, 1), CELLS),
        boundary={"left": hmr.Dirichlet(exact), "bottom": hmr.Dirichlet(0)},
        diffusion=1e-3,
        advection=(1, 0.25),
        stabilization="supg",
    )
    lifting = hmr.advected_lifting(problem)
    assert np.abs(lifting(POINTS) - exact(POINTS)).max() < 0.05
    assert 2 * max(modes(problem, lifting=h) for h in (lifting, "auto")) < modes(problem)


@pytest.mark.parametrize(
    ("curves", "profile", "accuracy"),
    [
        ("located", None, 1e-6),
        ("located", "solve", 0.06),
        (line, "boundary", 1e-6),
        (line, wave, 1e-6),
        ([line, lambda x: line(x) + 0.1], None, 1e-6),
        ([line, lambda x: line(x) + 0.1], "solve", 0.06),
        ([(0, 0.8), (1, 0.4), (2, 0)], None, 1e-6),
    ],
)
def test_each_way_to_the_profile_of_case_1(curves, profile, accuracy):
    problem = hmr.cases.paper(1, (20, 10), "blend")
    curves = hmr.locate_interfaces(problem) if curves == "located" else curves
    lifting = hmr.interface_lifting(problem, curves, profile)
    # A solved profile also takes some of the smooth rest, which costs no modes.
    assert np.ptp(lifting(POINTS) - wave(POINTS[1] - line(POINTS[0]))) < accuracy
    assert modes(hmr.cases.paper(1, CELLS), lifting=lifting) <= 2


def test_a_hydrostatic_head_follows_a_water_table():
    def table(x):
        return np.sqrt(0.5 - 0.3 * x + 0.2 * x * (2 - x) + 0.15)

    head = hmr.Dirichlet(lambda p: table(p[0]) - p[1])
    problem = hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), (20, 10)), boundary={"left": head})
    assert np.allclose(hmr.interface_lifting(problem, table)(POINTS), head.g(POINTS), atol=1e-6)


def test_derivatives_agree_with_difference_quotients_on_points_and_on_grids():
    problem, _ = manufactured(
        lambda x: front(x, "tanh", "arch", 0.1 + 0.06 * x[0]) * (1 + x[0]), (20, 10)
    )
    lifting = hmr.interface_lifting(problem, hmr.locate_interfaces(problem), "solve")
    field = field_of(lifting, "h", lattice_of(problem.space))
    x, y = np.linspace(0.6, 0.9, 7)[:, None], np.linspace(0, 1, 500)[None]
    for order, lower, (dx, dy) in [
        ((1, 0), (0, 0), (1e-6, 0)),
        ((0, 1), (0, 0), (0, 1e-6)),
        ((2, 0), (1, 0), (1e-6, 0)),
        ((1, 1), (1, 0), (0, 1e-6)),
        ((0, 2), (0, 1), (0, 1e-6)),
    ]:
        base, values = field.derivative(lower), field.derivative(order)(x, y)
        quotient = (base(x + dx, y + dy) - base(x - dx, y - dy)) / 2e-6
        assert np.abs(values - quotient).max() < 1e-5 * np.abs(values).max()
    points = np.array(np.broadcast_arrays(x, y))
    assert np.allclose(lifting(points.reshape(2, -1)), field(x, y).ravel())
    assert np.allclose(lifting.gradient(points)[1], field.derivative((0, 1))(x, y))


@pytest.mark.parametrize("reconstruction", ["weak", "strong", "riesz", "local"])
def test_auto_is_the_lifting_that_is_shown_and_the_bound_holds(reconstruction):
    problem = hmr.cases.paper(3, (90, 60), "auto", reconstruction)
    solution, lifting = hmr.solve(problem, modes=3), hmr.find_lifting(problem)
    assert lifting is not None
    shown = hmr.solve(problem.replace(lifting=lifting), modes=3)
    assert np.array_equal(solution(POINTS), shown(POINTS))
    if reconstruction == "weak":
        assert hmr.error(solution, hmr.solve_reference(problem)) <= solution.error_bound


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda p: np.sin(p[0] * p[1]), "no front was found"),
        (hmr.cases.box_source(), "no front was found"),
        (lambda p: np.tanh(40 * (p[1] - 0.5)), "no front was found"),
        (lambda p: np.sin(9 * p[0] + 25 * p[1]), "saves no modes"),
        (lambda p: np.where(p[0] < 1e-6, np.nan, 1.0), "search for a front failed"),
    ],
)
def test_the_blend_is_used_and_the_log_says_why(source, message, caplog):
    space = hmr.TensorSpace((0, 2), (0, 1), (80, 40))
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(), source=source)
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        automatic = hmr.solve(problem.replace(lifting="auto"), tol=1e-2)
    assert message in caplog.text
    assert np.array_equal(automatic(POINTS), hmr.solve(problem, tol=1e-2)(POINTS))


@pytest.mark.parametrize("seed", range(5))
def test_auto_is_never_materially_worse_than_the_blend(seed, caplog):
    problem = random_problem(seed)
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        assert modes(problem, lifting="auto") <= 1.15 * modes(problem, lifting=None) + 2
    assert "failed" not in caplog.text


def test_all_ranks_get_the_serial_lifting(run_python):
    script = """
import numpy as np
import dolfinx_hmr as hmr
from mpi4py import MPI
points = np.random.default_rng(0).uniform(0, 1, (2, 50))
both = [hmr.cases.paper(3, (120, 80), "auto", comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF)]
assert np.array_equal(*(hmr.find_lifting(problem)(points) for problem in both))
assert np.allclose(*(hmr.solve(problem, modes=2)(points) for problem in both), atol=1e-7)
print(len(hmr.locate_interfaces(both[0])))
"""
    assert run_python("-c", script, ranks=2).count("2") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": None}, "problem must be a Problem"),
        ({"curves": []}, "curves is empty"),
        ({"curves": lambda x: np.sqrt(x - 1)}, "curves must be finite"),
        ({"curves": [line, lambda x: 0.5 + 0 * x]}, "they meet"),
        ({"curves": [line, line], "profile": wave}, "needs one curve"),
        ({"profile": "left"}, "profile must be one of"),
        ({"profile": "boundary"}, "needs Dirichlet data"),
        ({"profile": np.sign}, "profile must be continuous"),
        ({"profile": np.log}, "profile must be finite"),
    ],
)
def test_bad_input(arguments, message):
    problem = hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), (8, 8)), boundary=hmr.Dirichlet())
    with pytest.raises((TypeError, ValueError), match=message):
        hmr.interface_lifting(**{"problem": problem, "curves": line} | arguments)


def test_nothing_to_advect_is_refused():
    problem = hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), (8, 8)), boundary=hmr.Dirichlet(1))
    with pytest.raises(ValueError, match="must be constant"):
        hmr.advected_lifting(problem)
    with pytest.raises(ValueError, match="no front to advect"):
        hmr.advected_lifting(problem.replace(advection=(1, 0.2)))
