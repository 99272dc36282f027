"""Both solvers finish on textbook soils, whose conductivity no mesh resolves."""

import logging
import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import quad
from scipy.optimize import brentq

import dolfinx_hmr as hmr
from benchmarks import finite_volumes
from benchmarks.soils import COLUMNS, TEXTURES, filling_time, forsyth, hillslope, soil, storm, under
from dolfinx_hmr.algebra import whole
from dolfinx_hmr.groundwater.richards import newton, pace
from dolfinx_hmr.groundwater.richards.assembly import assembly_of
from dolfinx_hmr.groundwater.richards.implicit_step import ImplicitStep, StepFailedError
from dolfinx_hmr.groundwater.richards.linearisation import Linearisation
from dolfinx_hmr.spaces.axis import Axis

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

EXTREMES = "sand", "loam", "silty clay"


def last(run):
    return list(run)[-1]


@pytest.mark.parametrize("texture", TEXTURES)
def test_a_pond_without_depth_drives_exactly_the_saturated_conductivity(texture):
    problem, k = under(hmr.PressureHead(0), texture, 10), TEXTURES[texture][0]
    for run in (problem.evolve, problem.evolve_reference)[: 1 + (texture in EXTREMES)]:
        state = last(run([0, 5 * filling_time(texture)], step_tol=3e-2))
        assert [-state.flux("top"), state.flux("bottom")] == pytest.approx([k, k], rel=1e-4)
        assert state.darcy_flux([0.5, 0.97]) == pytest.approx([0, -k], abs=1e-3 * k)
        assert state.mass_balance.error < 1e-6
        assert (state.num_modes or 0) <= 3


@pytest.mark.parametrize("texture", EXTREMES)
def test_a_storm_runs_off_and_the_soil_dries_again(texture):
    problem, end = under(storm(texture), texture, 12), filling_time(texture)
    runs = problem.evolve, problem.evolve_reference
    (_, wet, dry), reference = (list(run([0, end, 2 * end], step_tol=1e-2)) for run in runs)
    k, water = TEXTURES[texture][0], dry.mass_balance
    assert -wet.flux("top") == pytest.approx(k, rel=0.02)
    assert water.inflow["top"] + water.runoff + water.evaporation == pytest.approx(2 * k * end)
    assert water.runoff == pytest.approx(reference[-1].mass_balance.runoff, rel=1e-6)
    assert 0 < water.evaporation <= 5e-3 * end * (1 + 1e-9)


@pytest.mark.parametrize("texture", TEXTURES)
def test_a_hillslope_is_found_from_no_guess(texture):
    problem = hillslope(texture)
    state, reference = problem.steady(), problem.steady_reference()
    assert state.flux("left") + state.mass_balance.runoff == pytest.approx(0.1)
    assert state.flux("left") == pytest.approx(reference.flux("left"), rel=1e-6)
    if TEXTURES[texture][0] > 0.2:  # nothing seeps out, and Dupuit's parabola holds
        dupuit = np.sqrt(16 + 10 / TEXTURES[texture][0])
        assert state.water_table(100.0) == pytest.approx(dupuit, rel=0.025)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_the_soil_is_not_changed(share):
    # At 99 % of K_s, the head of this clay is -1e-26 m.
    clay = soil(TEXTURES["clay"])
    problem = under(hmr.Inflow(share * clay.saturated_conductivity), "clay", 8)
    log = brentq(lambda s: clay.conductivity(-np.exp(s)) / 0.048 - share, -200, 5)
    assert problem.steady_reference()([0, 0.5]) == pytest.approx(-np.exp(log), rel=1e-4, abs=0)
    assert problem.steady().darcy_flux([0, 0.5])[1] == pytest.approx(-0.048 * share, rel=1e-6)


def test_modes_give_the_flux_density_of_a_wet_clay(in_modes):
    problem = hmr.Richards(
        hmr.TensorSpace((0, 7), (lambda x: x / 10, lambda x: 4 + x / 5), (8, 16)),
        soil=soil(TEXTURES["silty clay"]),
        boundary={"top": hmr.PressureHead(0), "bottom": hmr.TotalHead(3, leakance=1e-3)},
    )
    x = np.linspace(0, 7, 9)
    points = np.broadcast_arrays(x, x / 5 + np.array([[4], [3.9], [2]]))
    expected = problem.steady_reference().darcy_flux(points)
    assert problem.steady().darcy_flux(points) == pytest.approx(expected, abs=0.02 * 0.0048)


def test_weighting_upstream_leaves_the_order_of_convergence():
    loam, rain = soil(TEXTURES["loam"]), 0.02
    height = quad(lambda h: 1 / (1 - rain / loam.conductivity(h)), -0.15, 0)[0]
    errors = []
    for cells in (10, 20, 40):
        space = hmr.TensorSpace((0, 1), (0, height), (1, cells))
        boundary = {"top": hmr.Inflow(rain), "bottom": hmr.PressureHead(0)}
        state = hmr.Richards(space, soil=loam, boundary=boundary).steady(tol=1e-7)
        errors.append(abs(state([0, height]) + 0.15))
    assert errors[0] < 1e-3
    assert errors[2] < errors[1] / 2.8 < errors[0] / 2.8**2  # K has only 1.56 - 1 derivatives


def test_the_jacobian_is_the_derivative_where_the_soils_are_steep():
    space = hmr.TensorSpace((0, 3), (0, lambda x: 2 + x / 4), (3, 4), interfaces=[0.9])
    soils = [soil(TEXTURES[name], anisotropy=[[1, 0.2], [0.2, 0.5]]) for name in ("sand", "clay")]
    boundary = {"bottom": hmr.FreeDrainage(), "top": hmr.TotalHead(2, leakance=0.3)}
    schedule = hmr.Richards(space, soil=hmr.Layered(soils), boundary=boundary)._schedule()
    random, medium = np.random.default_rng(0), schedule.medium
    head, change = -(10 ** random.uniform(-3, 0, (4, 5))), random.uniform(-1e-5, 1e-5, (4, 5))
    step = ImplicitStep(medium.all_water(head - 0.1), 0.5, schedule.at(0.0))
    at = Linearisation(assembly_of(medium), step, head)
    assert at.assembly.strip.steep is not None
    below, above = (at.at(head * (1 + sign * change)).deficit for sign in (-1, 1))
    product = at.jacobian @ (head * change)
    assert product == pytest.approx((below - above) / 2, rel=1e-4)


@pytest.mark.parametrize(("name", "cells"), [("Celia", 200), ("Miller's clay loam", 120)])
def test_columns_agree_with_finite_volumes(name, cells):
    column = COLUMNS[name]
    states = list(column.problem().evolve(np.linspace(0, column.days, 4), step_tol=1e-3))
    assert column.gain(states[-1]) == pytest.approx(finite_volumes.gain(column, cells), rel=0.01)
    assert max(state.num_modes for state in states[1:]) <= 3


def test_the_modes_of_a_wide_column_follow_its_rank(in_modes):
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (4, 30)),
        soil=soil(COLUMNS["Celia"].soil),
        boundary={"top": hmr.PressureHead(-0.75)},
        initial=-10.0,
    )
    _, *states = problem.evolve([0, 0.01, 0.1, 0.3], step_tol=3e-3)
    assert max(state.num_modes for state in states) <= 3


def test_forsyths_section_stores_what_it_is_given():
    problem = forsyth((16, 13))
    for run in problem.evolve, problem.evolve_reference:
        state = last(run([0, 30], step_tol=3e-3))
        assert state.mass_balance.stored == pytest.approx(1.35, rel=1e-6)
        assert state.steps < 100


def test_a_closed_column_of_clay_fills_up():
    # At the end the water table rises through all cells in next to no time.
    problem = under(hmr.Atmosphere(0.7 * 0.048), "clay", 60)
    problem = problem.replace(boundary={"top": problem.boundary["top"]})
    state = last(problem.evolve([0, 10], step_tol=1e-2))
    assert state.water_table(0.5) == pytest.approx(1)
    room = 0.38 - problem.soil.water_content(-4.0)
    assert state.mass_balance.runoff == pytest.approx(0.336 - room)


def test_a_flooded_clay_drains_when_the_rain_stops():
    top = hmr.Atmosphere(hmr.TimeSeries([0, 1, 2], [0.1, 0]))
    problem = hmr.Richards(
        hmr.TensorSpace((0, 10), (0, 2), (4, 40)),
        soil=soil(TEXTURES["clay"]),
        boundary={"top": top, "right": hmr.TotalHead(0.5, between=(0, 0.5))},
        initial=lambda p: 0.5 - p[1],
    )
    _, full, later = problem.evolve([0, 1, 2], step_tol=1e-2)
    assert full.water_table(0.0) == pytest.approx(2)
    assert later.water_table(0.0) < 2
    assert later.mass_balance.error < 1e-6


def test_a_failure_names_a_flat_curve_and_a_high_degree():
    class Tabulated(hmr.Soil):
        def effective_saturation(self, head):
            return np.interp(head, [-3, 0], [0.2, 1])

        def relative_conductivity(self, head):
            return self.effective_saturation(head) ** 2

    problem = under(hmr.Inflow(0), "sand").replace(
        space=hmr.TensorSpace((0, 1), (0, 1), (1, 2), 2),
        soil=Tabulated(saturated_conductivity=1, porosity=0.4),
    )
    with pytest.raises(hmr.StepError, match=r"try degree 1\. At the head -4 .* end of a table"):
        last(problem.evolve([0, 1], min_step=1e-3))


def test_a_fixed_number_of_modes_finishes_on_the_whole_lattice(caplog):
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        state = hillslope("clay", (8, 10)).steady(modes=4)
    assert "going on with the whole lattice" in caplog.text
    assert state.num_modes == 4
    assert state.flux("left") + state.mass_balance.runoff == pytest.approx(0.1)


@pytest.mark.parametrize("widest", [0, 128])
@pytest.mark.parametrize("cells", [(2, 7), (7, 2)])
def test_band_and_sparse_solves_agree_with_a_dense_one(cells, widest, monkeypatch):
    monkeypatch.setattr(whole, "_WIDEST_BAND", widest)
    x, y = (Axis(0.0, np.arange(n + 1.0), p).pattern for n, p in zip(cells, (1, 2), strict=True))
    random = np.random.default_rng(0)
    stencil, load = random.random((len(x), len(y))), random.random((x.size, y.size))
    index = (
        np.add.outer(a * y.size, b).ravel() for a, b in [(x.rows, y.rows), (x.columns, y.columns)]
    )
    matrix = scipy.sparse.coo_array((stencil.ravel(), tuple(index))).toarray()
    solver = whole.WholeSolver(x, y)
    assert solver.factorise(stencil)(load).ravel() == pytest.approx(
        np.linalg.solve(matrix, load.ravel())
    )
    with pytest.raises(np.linalg.LinAlgError):
        solver.factorise(0 * stencil)


def test_a_front_in_a_cell_of_higher_degree_is_reported():
    problem = under(hmr.PressureHead(0), "sand")
    with pytest.warns(RuntimeWarning, match="within a cell of degree 2 in y") as caught:
        last(problem.replace(space=hmr.TensorSpace((0, 1), (0, 1), (1, 9), 2)).evolve([0, 0.01]))
    assert len(caught) == 1
    along_x = problem.replace(space=hmr.TensorSpace((0, 1), (0, 1), (1, 9), (2, 1)))
    assert last(along_x.evolve([0, 0.01], step_tol=1e-2)).mass_balance.stored > 0.07  # K_s t


def test_a_run_that_crawls_raises_soon(monkeypatch):
    solve, attempts = newton.LatticeNewton.solve, []

    def only_short(self, step, guess):
        attempts.append(step.rate)
        if step.rate < 1e7:
            raise StepFailedError("the step is too long")
        return solve(self, step, guess)

    monkeypatch.setattr(newton.LatticeNewton, "solve", only_short)
    with pytest.raises(hmr.StepError, match=r"has stalled at t = .*too long") as failure:
        last(under(hmr.Inflow(0.01), "loam", 3).evolve([0, 1]))
    assert len(attempts) <= 120
    assert 0 < failure.value.state.time < 1e-4


def test_a_slow_run_says_so_unless_the_steps_were_chosen(monkeypatch):
    for chosen, count in (False, 1), (True, 0):
        watch = pace.Pace(0.0, 1.0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert not any(watch.note(1e-7 * i, None, chosen) for i in range(5000))
        assert ["the run is slow" in str(each.message) for each in caught] == [True] * count
