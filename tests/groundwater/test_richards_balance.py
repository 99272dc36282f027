"""Richards' solvers accept only what conserves water, and find it where Newton's method strays."""

import numpy as np
import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr.groundwater.richards.assembly import assembly_of
from dolfinx_hmr.groundwater.richards.convergence import Contraction, StepBalance
from dolfinx_hmr.groundwater.richards.implicit_step import ImplicitStep
from dolfinx_hmr.groundwater.richards.linearisation import Linearisation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

both_runs = pytest.mark.parametrize("method", ["evolve", "evolve_reference"])
both_steady = pytest.mark.parametrize("method", ["steady", "steady_reference"])


def gardner(k, alpha, **others):
    return hmr.Gardner(saturated_conductivity=k, porosity=0.4, alpha=alpha, **others)


def genuchten(k=0.25, alpha=3.6, n=1.56):
    return hmr.VanGenuchten(
        saturated_conductivity=k, porosity=0.43, residual_water_content=0.078, alpha=alpha, n=n
    )


def last(problem, method, times, **options):
    return list(getattr(problem, method)(times, **options))[-1]


def drained(soil, rain, table, interfaces=()):
    return hmr.Richards(
        hmr.TensorSpace((0, 100), (0, 5), (8, 16), interfaces=interfaces),
        soil=soil,
        boundary={"top": hmr.Inflow(rain), "bottom": hmr.FreeDrainage()},
        initial=lambda x: table - x[1],
    )


def box(level, cells=(12, 14), **boundary):
    space = hmr.TensorSpace((0, 2), (0, 1), cells)
    return hmr.Richards(space, soil=genuchten(), boundary=boundary, initial=lambda x: level - x[1])


@both_steady
@pytest.mark.parametrize(
    ("soils", "interfaces", "rain", "table"),
    [
        ([gardner(5, 1.5, specific_storage=1e-4)], [], 1e-3, 3),
        ([gardner(1, 0.5), genuchten(5, 0.5, 3)], [2.0], 1e-5, 4),
        ([gardner(0.2, 1), gardner(1e-5, 1), gardner(0.2, 1)], [1.5, 3.0], 5e-7, 4),
    ],
)
def test_free_drainage_passes_the_rain_on(method, soils, interfaces, rain, table):
    state = getattr(drained(hmr.Layered(soils), rain, table, interfaces), method)()
    assert state.flux("bottom") == pytest.approx(100 * rain, rel=1e-6)
    exact = np.log(rain / soils[0].saturated_conductivity) / soils[0].alpha
    assert state([50, 0]) == pytest.approx(exact, rel=1e-3)


@both_steady
def test_the_balance_alone_stops_a_runaway(method, monkeypatch):
    monkeypatch.setattr(Contraction, "confirmed_by", lambda *_: True)
    state = getattr(drained(gardner(5, 1.5, specific_storage=1e-4), 1e-3, 3), method)()
    assert state([50, 0]) == pytest.approx(np.log(2e-4) / 1.5, rel=1e-3)


def test_the_balance_judges_the_whole_and_each_strip():
    schedule = drained(gardner(1, 1), np.exp(-2), 0)._schedule()
    medium = schedule.medium
    right = np.full(medium.lattice.shape, -2.0)
    step = ImplicitStep(medium.all_water(right), 0.0, schedule.at(0.0))

    def passes(head):
        return StepBalance.closes_in_strips(
            Linearisation(assembly_of(medium), step, head), 0 * head
        )

    bump = right.copy()
    bump[4, 1:] += 0.5
    assert passes(right) and StepBalance(step, bump, 0 * bump).closes
    assert not any(map(passes, (bump, right + 0.01, right - 1e15, right + 1e15)))


@both_runs
@pytest.mark.parametrize("level", [1, 1.5, 2])
def test_a_full_box_keeps_its_level(method, level):
    state = last(box(level), method, [0, 1, 2])
    assert state.total_head([[0, 1, 2], [0, 0.5, 1]]) == pytest.approx(level, abs=1e-10)


@both_runs
def test_a_full_box_keeps_its_mean_head_under_a_flow_and_takes_no_more(method):
    state = last(box(5, left=hmr.Inflow(0.1), right=hmr.Inflow(-0.1)), method, [0, 1])
    assert state.total_head([[0, 2], [0.5, 0.5]]) == pytest.approx([5.4, 4.6], abs=1e-3)
    with pytest.raises(hmr.StepError, match="forced into a full domain"):
        last(box(5, left=hmr.Inflow(0.1)), method, [0, 1])


@both_runs
@pytest.mark.parametrize(("level", "cells"), [(1, (12, 14)), (1, (4, 40)), (3, (4, 20))])
def test_a_full_box_yields_to_evaporation(method, level, cells):
    sun = hmr.Inflow(hmr.TimeDependent(lambda t: -1e-3 * (t > 1)))
    state = last(box(level, cells, top=sun), method, [0, 1, 2])
    y = np.linspace(0, 1, cells[1] + 1)
    assert np.trapezoid(0.43 - state.water_content([1 + 0 * y, y]), y) == pytest.approx(1e-3, 0.02)


def test_a_seepage_face_settles_in_a_step_with_all_modes():
    face = [hmr.TotalHead(1, between=(0, 1)), hmr.SeepageFace(between=(1, 5))]
    dam = hmr.Richards(
        hmr.TensorSpace((0, 16), (0, 5), (10, 20)),
        soil=genuchten(5, 1, 2),
        boundary={"left": hmr.TotalHead(4, between=(0, 4)), "right": face},
        initial=lambda x: 4 - x[1],
    )
    state = last(dam, "evolve", [0, 1e-3], step_tol=None, modes=21)
    reference = last(dam, "evolve_reference", [0, 1e-3], step_tol=None)
    assert state.num_modes == 21 and state.mass_balance.error < 1e-6
    assert state.flux("right") == pytest.approx(reference.flux("right"), rel=1e-6)


@both_steady
def test_rain_wets_a_column_whose_first_guess_is_very_dry(method):
    column = hmr.Richards(
        hmr.TensorSpace((0, 2), (0, 5), (4, 100)),
        soil=gardner(1, 5),
        boundary={"top": hmr.Inflow(0.01), "bottom": hmr.PressureHead(0)},
    )
    y = np.linspace(0, 5, 11)
    exact = np.log(0.01 + 0.99 * np.exp(-5 * y)) / 5
    assert getattr(column, method)()([1 + 0 * y, y]) == pytest.approx(exact, abs=0.02)


def test_the_reference_drains_an_aquifer_under_an_aquitard():
    problem = hmr.Richards(
        hmr.TensorSpace((0, 180), (0, 11), (10, 16), interfaces=[2.5, 7.0]),
        soil=hmr.Layered([gardner(0.5, 0.4), gardner(1e-8, 0.4), gardner(3, 0.4)]),
        boundary={"bottom": hmr.TotalHead(2.7, between=(0, 90))},
        initial=lambda x: 3.4 - x[1],
    )
    state = last(problem, "evolve_reference", [0, 4e-3, 0.1, 30], step_tol=None)
    assert state.total_head([[0, 180], [2, 2]]) == pytest.approx(2.7, abs=1e-3)


@both_runs
def test_a_run_keeps_its_soil_and_warns_of_a_change(method):
    entry = {"head": -0.2}

    class Adjustable(hmr.Soil):
        def effective_saturation(self, head):
            return np.maximum(head / entry["head"], 1) ** -0.7

        def relative_conductivity(self, head):
            return self.effective_saturation(head) ** 6

    problem = box(0.3).replace(soil=Adjustable(saturated_conductivity=1, porosity=0.35))
    run = getattr(problem, method)([0, 1, 2, 3])
    next(run), next(run)
    entry["head"] = -0.25
    with pytest.warns(RuntimeWarning, match="soil changed during the run") as caught:
        *_, state = run
    assert len(caught) == 1
    assert state.water_table(1.0) == pytest.approx(0.3)
    assert state.saturation([1, 0.7]) == pytest.approx(2**-0.7)
    assert next(getattr(problem, method)([0, 1])).saturation([1, 0.8]) == pytest.approx(2**-0.7)


def test_a_saturated_zone_drains_from_the_first_short_step_on():
    problem = hmr.Richards(
        hmr.TensorSpace((0, 285), (0, 17), (12, 21)),
        soil=gardner(6.3, 0.2),
        boundary={"top": hmr.Inflow(2e-3), "bottom": hmr.FreeDrainage()},
        initial=lambda x: 15.4 - x[1],
    )
    state = last(problem, "evolve", [0, 2.7e-3, 200], step_tol=1e-3)
    assert state([100, 8]) == pytest.approx(np.log(2e-3 / 6.3) / 0.2, rel=0.05)
    assert state.mass_balance.error < 1e-5


@pytest.mark.parametrize("along", [2, 3])
def test_the_reference_goes_on_after_a_singular_jacobian(along):
    loam = hmr.VanGenuchten(
        saturated_conductivity=0.25, porosity=0.43, residual_water_content=0.078, alpha=3.6, n=1.56
    )
    space = hmr.TensorSpace((0, 2), (0, 1), (along, 5), degree=2)
    boundary = {"top": hmr.Inflow(0.01, between=(0, 1)), "bottom": hmr.FreeDrainage()}
    problem = hmr.Richards(space, soil=loam, boundary=boundary, initial=lambda p: 0.3 - p[1])
    assert problem.steady_reference().flux("bottom") == pytest.approx(0.01, rel=1e-8)
