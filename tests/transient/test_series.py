"""A TimeSeries gives all that it holds, whatever the times of a run."""

import numpy as np
import pytest

import dolfinx_hmr as hmr

SPACE = hmr.TensorSpace((0, 2), (0, 1), (4, 3))
PULSES = hmr.TimeSeries([0, 0.3, 0.35, 1.2, 1.3, 2], [0, 4, 0, -1, 0.5])
TIMES, GIVEN = np.linspace(0, 2, 5), [0, 0.2, 0.2, 0.2, 0.45]


@pytest.mark.parametrize("evolve", [hmr.evolve, hmr.evolve_reference])
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_closed_box_stores_all_of_a_series(evolve, scheme):
    problem = hmr.TransientProblem(SPACE, boundary={}, source=hmr.PointSource((0.7, 0.4), PULSES))
    states = list(evolve(problem, TIMES, scheme=scheme))
    assert [state.time for state in states] == TIMES.tolist()
    assert [state.integral() for state in states] == pytest.approx(GIVEN, abs=1e-9)
    *_, again = evolve(problem, TIMES, scheme=scheme, start=states[2])
    assert again.integral() == pytest.approx(GIVEN[-1])


def test_a_water_table_takes_all_of_its_recharge():
    aquifer = hmr.Boussinesq(SPACE, boundary={}, recharge=PULSES)
    assert [table(1.0) - 1 for table in aquifer.evolve(1.0, TIMES)] == pytest.approx(GIVEN)


def test_jumps_that_differ_by_rounding_are_one():
    seen = []
    series = hmr.TimeSeries(np.cumsum([0] + [0.1] * 10), np.arange(10) // 2)
    fluxes = {
        "left": hmr.Neumann(series),
        "top": hmr.Neumann(hmr.TimeDependent(lambda t: seen.append(t) or 0)),
    }
    problem = hmr.TransientProblem(SPACE, boundary=fluxes)
    *_, last = hmr.evolve(problem, [0, 0.8, 1])
    assert np.unique(seen) == pytest.approx([0, 0.2, 0.4, 0.6, 0.8, 1])
    assert last.integral() == pytest.approx(2)


def test_values_may_be_any_data_and_the_last_needs_no_end():
    source = hmr.TimeSeries([0, 1], [lambda p: p[0], hmr.Raster([[1, 2]], (0, 2), (0, 1))])
    *_, last = hmr.evolve(hmr.TransientProblem(SPACE, boundary={}, source=source), [0, 2])
    assert last.integral() == pytest.approx(2 + 3)


def run(source, times=(0, 1)):
    return list(hmr.evolve(hmr.TransientProblem(SPACE, boundary={}, source=source), times))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: run(PULSES, [0, 2.5]), "TimeSeries of source ends too early"),
        (lambda: run(PULSES, [-1, 1]), "starts too late"),
        (lambda: run(hmr.TimeDependent(lambda t: PULSES)), "hides its jumps"),
        (lambda: hmr.TimeSeries([0], [1]), "at least two times"),
        (lambda: hmr.TimeSeries([0, 1, 1], [1, 2]), r"times\[1\] = 1 is followed by 1"),
        (lambda: hmr.TimeSeries([0, np.nan], [1]), "strictly ascending"),
        (lambda: hmr.TimeSeries([0, 1, 2], [1]), "needs 2 values"),
        (lambda: hmr.TimeSeries([0, 1, 2], [1, np.nan]), r"finite, but is nan at index \[1\]"),
        (lambda: hmr.TimeSeries([0, 1, 2], np.ma.masked_equal([1, -99], -99)), "finite"),
        (lambda: hmr.TimeSeries(np.arange(2).astype("M8[D]"), [1]), "divide durations"),
        (lambda: hmr.TimeSeries([0, 1], 3), "a list or an array"),
    ],
)
def test_impossible_series_are_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
