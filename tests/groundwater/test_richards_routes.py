"""Which way a step of Richards' equation is solved, and what the tries of the modes may cost."""

import logging

import numpy as np
import pytest
from damaged_files import MISSING, changed, write

import dolfinx_hmr as hmr
from benchmarks.soils import basin, cloudburst, hillslope
from dolfinx_hmr.cases import vauclin
from dolfinx_hmr.groundwater.richards import modes, reduced, routes
from dolfinx_hmr.groundwater.richards.implicit_step import StepFailedError
from dolfinx_hmr.storage.archive import read_archive

POINTS = np.array([[0.1, 1.4, 2.9], [1.9, 0.7, 0.8]])


@pytest.fixture
def tries(monkeypatch):
    """Collect the counted cost of each try, on a lattice of any width."""
    solve, costs = reduced.InModes.solve, []

    def counted(self, step, guess):
        try:
            return solve(self, step, guess)
        finally:
            costs.append(self.tally.spent)

    monkeypatch.setattr(routes, "_NARROW", 0)
    monkeypatch.setattr(reduced.InModes, "solve", counted)
    return costs


def refuse_modes(monkeypatch, when):
    """Let the tries fail at their end, as those in a wet clay do."""

    def check(self, outcome):
        if when():
            raise StepFailedError("refused")

    monkeypatch.setattr(reduced.InModes, "require_conductivity", check)


@pytest.mark.parametrize(("cells", "route"), [((60, 46), "lattice"), ((60, 47), "modes")])
def test_a_state_and_the_log_tell_the_route(cells, route, caplog, tmp_path):
    problem, times = vauclin(cells), [0, 0.01, 0.02]
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        first, _, state = problem.evolve(times, step_tol=None)
    assert [text for text in caplog.messages if "route" in text] == [f"route: {route}"]
    assert (first.route, state.route) == (None, route)
    state.save(path := tmp_path / "step.hmr")
    assert next(problem.evolve(times, start=path)).route == route

    archive = read_archive(path, problem.space.comm)
    del archive.header["metadata"]["richards"]["route"]
    write(path, archive.header, changed(archive.arrays, "extra/credit", MISSING))
    first, later = problem.evolve([0.02, 0.03], step_tol=None, start=path)
    assert (first.route, later.route) == (None, route)


def test_a_reference_has_no_route_and_given_modes_keep_theirs():
    problem = basin(50, (6, 10))
    assert problem.steady_reference().route is None
    assert [problem.steady(tol=tol, modes=6).route for tol in (None, 1e-2)] == ["modes", "lattice"]


def test_a_steady_solve_gives_up_modes_that_cost_too_much(tries, caplog):
    assert basin(50, (60, 60)).steady().route == "modes"
    with caplog.at_level(logging.INFO, "dolfinx_hmr"):
        assert hillslope("sand", (25, 20)).steady().route == "lattice"
    assert "the modes would cost more" in caplog.text
    assert len(tries) == 2 and tries[1] < 2


def test_a_wet_clay_seldom_tries_the_modes(tries):
    problem, times = cloudburst("clay", (8, 20), (0, 0.4)), np.linspace(0, 0.2, 21)
    states = list(problem.evolve(times, step_tol=None))
    assert states[-1].route == "lattice" and len(tries) <= 5


def test_failures_cost_a_small_share_and_the_modes_come_back(tries, monkeypatch):
    refuse_modes(monkeypatch, lambda: len(tries) <= 4)
    states = list(vauclin((12, 16)).evolve(np.linspace(0, 0.2, 71), step_tol=None))
    first = [state.route for state in states].index("modes")
    assert first > 20
    assert sum(tries[:3]) < 1 + 0.06 * first  # a step on the lattice costs 1, or a little more


def test_given_modes_are_tried_in_every_step_and_meet_the_tolerance(tries, monkeypatch):
    refuse_modes(monkeypatch, lambda: len(tries) <= 6)
    problem, times = vauclin((12, 16)), np.linspace(0, 0.5, 11)
    states = list(problem.evolve(times, tol=1e-3, modes=10, step_tol=None))
    assert [state.route for state in states[1:]] == ["lattice"] * 6 + ["modes"] * 4
    *_, reference = problem.evolve_reference(times, step_tol=None)
    assert hmr.error(states[-1], reference, "l2") < 1e-3 * np.sqrt(6)  # the range is about 1 m


def test_a_continued_run_remembers_its_failures(tries, monkeypatch, tmp_path):
    refuse_modes(monkeypatch, lambda: True)
    problem, times = vauclin((12, 16)), np.linspace(0, 0.1, 11)
    states = [(state, len(tries)) for state in problem.evolve(times, step_tol=None)]
    (middle, before), (end, after) = states[5], states[-1]
    assert after - before < 3
    middle.save(tmp_path / "step")
    *_, again = problem.evolve(times, step_tol=None, start=tmp_path / "step")
    assert len(tries) - after == after - before
    np.testing.assert_array_equal(again(POINTS), end(POINTS))


def test_a_result_that_cannot_be_expanded_raises_with_the_last_one(monkeypatch):
    def fail(*_):
        raise StepFailedError("tol was not met")

    run = vauclin((6, 8)).evolve([0, 0.01, 0.02], step_tol=None)
    _, shown = next(run), next(run)
    monkeypatch.setattr(modes.Modes, "truncated", fail)
    with pytest.raises(hmr.StepError, match=r"at t = 0\.02, tol was not met") as failure:
        next(run)
    assert failure.value.state is shown


@pytest.mark.parametrize(("room", "route"), [(True, "lattice"), (False, "modes")])
def test_dear_modes_go_on_if_the_lattice_has_no_room(room, route, tries, monkeypatch):
    monkeypatch.setattr(routes, "_ADVANCE", -np.inf)
    monkeypatch.setattr(routes, "has_room", lambda size: room)
    *_, state = vauclin((12, 10)).evolve([0, 0.01], step_tol=None)
    assert state.route == route and tries
