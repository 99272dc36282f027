"""Point sources, judged by image wells, by Theis's solution and by their moments."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.integrate import quad

import dolfinx_hmr as hmr
from dolfinx_hmr import PointSource

ENDS = dict.fromkeys(("left", "right"), hmr.Dirichlet(0))
STRIP = hmr.TensorSpace((-100, 100), (0, 20), (200, 40))


def drain(x, y, x0, y0):
    """The head of a unit sink in the strip, from its rows of images in the bottom and the top."""
    rows = (np.cosh(np.pi * (x - x0) / 20) - np.cos(np.pi * (y + s * y0) / 20) for s in (1, -1))
    return sum(np.log(2 * row) for row in rows) / (4 * np.pi) - 2.5 + x * x0 / 4000


@pytest.mark.parametrize("position", [(0, 10), (0.3, 10.1), (-2.2, 20)])
def test_a_drain_matches_its_image_series(position):
    problem = hmr.Problem(STRIP, boundary=ENDS, source=PointSource(position, -1))
    solution, points = hmr.solve(problem), np.array([[5, -9, 0, 40], [15, 10, 2, 7]])
    assert solution(points) == pytest.approx(drain(*points, *position), abs=1e-3)
    assert solution.flux("left") + solution.flux("right") == pytest.approx(-1, abs=1e-9)
    assert solution.num_modes <= 10


@pytest.mark.parametrize("method", [None, hmr.PGD(), hmr.FixedBasis()])
def test_a_list_is_a_sum_and_the_bound_holds(method):
    space = hmr.TensorSpace((0, 2), (0, 1), (20, 16))
    wells = [PointSource((0.53, 0.21), 2), PointSource((1.5, 0.5), -0.5)]
    problem = hmr.Problem(space, boundary=ENDS, source=[1, wells, lambda p: p[0]])
    solution, reference = hmr.solve(problem, tol=0.05, method=method), hmr.solve_reference(problem)
    assert hmr.error(solution, reference) == pytest.approx(hmr.estimate(solution), abs=1e-9)
    assert hmr.error(solution, reference) <= solution.error_bound
    for u, within in (solution, 1e-3), (reference, 1e-9):  # by the lever rule
        assert u.flux("right") == pytest.approx(1 + 4 / 3 + 0.53 - 0.375, rel=within)


def test_a_solver_reads_each_new_rate():
    rate = fem.Constant(hmr.TensorSpace((0, 1), (0, 1), (1, 1)).mesh, 1.0)
    leaky = {"top": hmr.Robin(0.01, 1)}
    solver = hmr.Solver(hmr.Problem(STRIP, boundary=leaky, source=PointSource((3, 4), 2 * rate)))
    rate.value = 3
    assert solver.solve().flux("top") == pytest.approx(6)
    assert solver.solve(source=PointSource((-50, 7.7), -1)).flux("top") == pytest.approx(-1)
    assert solver.solve(source=0).flux("top") == pytest.approx(0, abs=1e-9)


def test_a_varying_rate_gives_the_convolution_of_theis():
    def rate(t):
        return np.sin(3 * t) ** 2

    def exact(r):
        def kernel(t):
            return rate(1 - t) * np.exp(-(r**2) / (4 * t)) / (4 * np.pi * t)

        return 50 + quad(kernel, 0, 1)[0]

    line = 8 * np.sinh(np.linspace(-2, 2, 25)) / np.sinh(2)
    space = hmr.TensorSpace((-8, 8), (-8, 8), (line, line), 2)
    well = PointSource((0.03, -0.07), hmr.TimeDependent(rate))
    problem = hmr.TransientProblem(space, boundary=hmr.Neumann(), source=well, initial=50)
    *_, last = hmr.evolve(problem, np.linspace(0, 1, 41))
    assert last([[1.03, 0.03], [-0.07, 1.93]]) == pytest.approx([exact(1), exact(2)], abs=2e-4)


@pytest.mark.parametrize("position", [(0.5, 0.5), (0.512, 0.47)])
def test_an_upwinded_plume_has_its_mass_and_its_centre(position):
    space, b = hmr.TensorSpace((-0.5, 1.5), (0, 1), (40, 20)), np.array([1.0, 0.3])
    problem = hmr.TransientProblem(
        space,
        boundary=hmr.Dirichlet(0),
        diffusion=1e-3,
        advection=b,
        source=PointSource(position, 2),
        stabilization="supg",
    )
    *_, last = hmr.evolve(problem, np.linspace(0, 0.2, 5), scheme="euler", tol=1e-5)
    centre = np.array([last.integral(x) for x in space.coordinate]) / last.integral()
    assert last.integral() == pytest.approx(0.4, rel=1e-4)
    assert centre == pytest.approx(position + b * (0.2 + 0.05) / 2, abs=1e-4)  # of Euler's steps


def test_a_point_outside_is_refused_by_name():
    with pytest.raises(ValueError, match=r"PointSource of source at .*\(0, 21\) is outside"):
        hmr.Problem(STRIP, boundary=ENDS, source=[1, PointSource((0, 21), 1)])
    with pytest.raises(ValueError, match="is outside"):
        hmr.TransientProblem(
            STRIP, boundary=ENDS, source=PointSource((0, 21), hmr.TimeDependent(abs))
        )
    with pytest.raises(TypeError, match=r"rate of a PointSource .* TimeDependent"):
        hmr.Problem(STRIP, boundary=ENDS, source=PointSource((0, 1), hmr.TimeDependent(np.sin)))
