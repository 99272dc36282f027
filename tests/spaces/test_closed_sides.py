"""Conditions and fluxes where the top meets the bottom."""

import numpy as np
import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr import Dirichlet

TRIANGLE = hmr.TensorSpace((0, 2), (0, hmr.Polyline([0, 1, 2], [0, 1, 0])), (40, 20))
SIDES = "left", "right", "bottom", "top"


@pytest.mark.parametrize("solve", [hmr.solve, hmr.solve_reference])
def test_a_point_has_no_flux(solve):
    # The solution is y (x - y) (2 - x - y).
    problem = hmr.Problem(TRIANGLE, boundary=Dirichlet(0), source=lambda p: 4 - 4 * p[1])
    u = solve(problem)
    fluxes = [u.flux(side) for side in SIDES]
    assert fluxes[:2] == [0, 0]
    assert fluxes[2:] == pytest.approx([4 / 3, 4 / 3], rel=2e-3)
    assert sum(fluxes) == pytest.approx(8 / 3)


def test_a_flux_condition_on_a_point_has_no_effect():
    boundary = {"left": hmr.Robin(1e12, 0), "right": hmr.Neumann(1e12), "bottom": Dirichlet(1)}
    u = hmr.solve(hmr.Problem(TRIANGLE, boundary=boundary))
    assert u([[0, 1, 2], [0, 1, 0]]) == pytest.approx(1)


def test_where_may_find_the_points_too():
    bed = Dirichlet(1, where=lambda p: np.isclose(p[1], 0, atol=1e-7))
    u = hmr.solve(hmr.Problem(TRIANGLE, boundary=bed, source=1))
    assert [u.flux(side) for side in SIDES] == pytest.approx([0, 0, 1, 0], abs=1e-6)


@pytest.mark.parametrize("top", [hmr.Neumann(0), Dirichlet(0, between=(1.5, 2))])
def test_a_value_on_a_point_alone_is_refused(top):
    with pytest.raises(ValueError, match=r"\['left'\] \(Dirichlet\) is on a single point"):
        hmr.Problem(TRIANGLE, boundary={"left": Dirichlet(1), "top": top})


def test_a_run_fills_an_embankment_through_its_slope():
    boundary = {"left": Dirichlet(1), "top": Dirichlet(1, between=(0, 0.5))}
    problem = hmr.TransientProblem(TRIANGLE, boundary=boundary, initial=0)
    *_, before, last = hmr.evolve(problem, [0, 0.1, 0.2], scheme="euler")
    assert last.flux("left") == 0
    assert -0.1 * last.flux("top") == pytest.approx(last.integral() - before.integral(), rel=1e-3)
