"""How runs of Richards' equation are saved, continued, cut and refused."""

from xml.etree import ElementTree

import numpy as np
import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr.cases import vauclin

POINTS = np.array([[0.1, 1.4, 2.9], [1.9, 0.7, 0.8]])


@pytest.fixture(scope="module")
def problem():
    return vauclin((6, 10))


@pytest.mark.parametrize("method", ["evolve", "evolve_reference"])
def test_a_run_goes_on_from_a_saved_step_as_it_would_have(method, tmp_path, in_modes):
    evolve, times = getattr(vauclin((6, 10), "boussinesq"), method), [0, 0.5, 1]
    _, middle, end = evolve(times, step_tol=3e-3)
    middle.save(tmp_path / "step")
    np.testing.assert_array_equal(hmr.load(tmp_path / "step")(POINTS), middle(POINTS))
    for start in (middle, tmp_path / "step"):
        first, second = evolve(times, step_tol=3e-3, start=start)
        assert (first.time, first.num_modes) == (0.5, middle.num_modes)
        assert (first.flux("top"), second.steps) == (middle.flux("top"), end.steps)
        np.testing.assert_allclose(second(POINTS), end(POINTS), atol=1e-9)
        assert second.mass_balance.stored == pytest.approx(end.mass_balance.stored)
        with pytest.raises(ValueError, match="another space"):
            vauclin((5, 10)).evolve(times, start=start)
        with pytest.raises(ValueError, match="times must span"):
            evolve([0.6, 1], start=start)


def test_a_series_holds_the_saturation(problem, tmp_path):
    run = problem.evolve([0, 0.1, 0.2], step_tol=3e-3)
    state = hmr.export_series(run, tmp_path / "a.xdmf", checkpoint=tmp_path / "last", refine=1)
    steps = ElementTree.parse(tmp_path / "a.xdmf").findall(".//Grid[Time]")
    points, values = (
        np.fromfile(tmp_path / steps[-1].find(f"{name}/DataItem").text)
        for name in ("Geometry", "Attribute[@Name='saturation']")
    )
    assert len(steps) == 3
    np.testing.assert_allclose(values, state.saturation(points.reshape(-1, 2).T))
    assert next(problem.evolve([0, 1], start=tmp_path / "last")).time == 0.2


@pytest.mark.parametrize("method", ["evolve", "evolve_reference"])
def test_a_closed_box_raises_at_the_time_when_it_is_full(method):
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (2, 4)),
        soil=hmr.Gardner(saturated_conductivity=1, porosity=0.4, alpha=1),
        boundary={"top": hmr.Inflow(0.1)},
        initial=-np.log(2),
    )
    run = getattr(problem, method)([0, 1, 3], step_tol=None, min_step=1e-3)
    assert [next(run).time, next(run).time] == [0, 1]
    with pytest.raises(hmr.StepError, match=r"no step from t = (1\.99|2)") as failure:
        next(run)
    assert failure.value.time == failure.value.state.time == pytest.approx(2, abs=2e-3)
    assert failure.value.state.saturation([0.5, 0.9]) > 0.99
    assert (failure.value.state.num_modes is None) == (method == "evolve_reference")


def test_a_tolerance_that_the_modes_cannot_meet_raises(problem):
    with pytest.raises(hmr.StepError, match="tol = 1e-06 was not met"):
        list(problem.evolve([0, 1], tol=1e-6, modes=3, min_step=0.01))


def test_too_much_evaporation_has_no_steady_state():
    # This soil lifts at most 1 / (exp(5) - 1) through the column.
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (1, 8)),
        soil=hmr.Gardner(saturated_conductivity=1, porosity=0.4, alpha=5),
        boundary={"top": hmr.Inflow(-0.1), "bottom": hmr.PressureHead(0)},
    )
    with pytest.raises(hmr.ConvergenceError, match="no steady state"):
        problem.steady_reference()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 1, 1]}, "times must be strictly ascending"),
        ({"times": 8}, "times must hold"),
        ({"step_tol": 0}, "step_tol must be positive"),
        ({"max_step": -1}, "max_step must be positive"),
        ({"min_step": np.nan}, "min_step must be positive"),
        ({"min_step": 2, "max_step": 1}, "min_step = 2 must not exceed max_step"),
        ({"times": [1e9, 2e9], "max_step": 1e-9}, "max_step = 1e-09 is lost in rounding"),
        ({"tol": 1e-12}, "tol must be at least"),
        ({"modes": 1}, "modes must be at least 2"),
        ({"start": 0.5}, "start must be a state"),
    ],
)
def test_impossible_runs_are_refused_by_name(problem, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        list(problem.evolve(**{"times": [0, 1]} | arguments))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"soil": 0.3}, "soil must be a Soil"),
        ({"soil": hmr.Layered([1, 2])}, "soil has 2 layers, but the space has 1"),
        ({"boundary": {"up": hmr.Inflow(1)}}, "a side of boundary must be one of"),
        ({"boundary": {"top": hmr.Dirichlet(0)}}, "must be a PressureHead"),
        ({"boundary": {"top": hmr.FreeDrainage()}}, "for the bottom only"),
        ({"boundary": {"top": hmr.Inflow(1, between=(4, 5))}}, "misses the side"),
        ({"boundary": {"top": hmr.PressureHead(0, between=(0.1, 0.2))}}, "holds no node"),
        ({"boundary": {"left": hmr.TotalHead(np.nan)}}, "'left'.*must be finite"),
        ({"initial": lambda x: np.log(x[0])}, "initial must be finite"),
        ({"source": np.ones(2)}, "source must be a scalar"),
        ({"lifting": "boussinesq"}, "lifting must be None or a Boussinesq"),
        ({"lifting": vauclin((4, 4), "boussinesq").lifting}, "on the same space"),
    ],
)
def test_impossible_problems_are_refused_by_name(problem, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem.replace(**changes)


def test_what_a_solve_lacks_is_named(problem):
    with pytest.raises(ValueError, match="needs the problem's initial"):
        problem.replace(initial=None).evolve([0, 1])
    with pytest.raises(ValueError, match="no unique steady state"):
        problem.replace(boundary={}).steady()
    with pytest.raises(ValueError, match="without TimeDependent"):
        problem.replace(source=hmr.TimeDependent(lambda t: t)).steady()
    with pytest.raises(ValueError, match=r"x = 3\.5 is outside"):
        next(problem.evolve([0, 1])).water_table([1, 3.5])


def test_a_run_goes_on_from_the_file_of_its_initial_state(tmp_path):
    problem, times = vauclin((6, 4)), [0, 0.01]
    first, last = problem.evolve(times)
    first.save(tmp_path / "first")
    _, again = problem.evolve(times, start=tmp_path / "first")
    assert again.steps == last.steps and again.mass_balance == last.mass_balance
