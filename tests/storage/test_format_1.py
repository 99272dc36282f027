"""The files that the release wrote open whole, and its runs go on."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from format_1 import write
from format_1.write import FOLDER, POINTS, RUNS, SAVED_STEP, TIMES, TOL, told_by

import dolfinx_hmr as hmr
from dolfinx_hmr.results.files import restore
from dolfinx_hmr.storage.archive import read_archive

RELEASED = json.loads((FOLDER / "values.json").read_text(encoding="utf-8"))
REDUCED = ["steady", "lifting", "curved", "triangles", "transient"]
FULL = ["reference", "transient_reference", "richards", "richards_reference", "richards_steady"]
LIFTED = ["lifting", "curved", "transient", "transient_reference"]


def load(name):
    return hmr.load(FOLDER / f"{name}.hmr")


def assert_as_released(told, name, lifting_error):
    errors = {"values": 1.5 * lifting_error, "integral": 2 * lifting_error}
    if name in LIFTED:  # a lifting's gradient is that of a sample, or a difference quotient
        errors |= {"gradient": 1e-3, "energy": 1e-9}
    for key, value in told.items():
        expected, error = np.array(RELEASED[name][key]), errors.get(key, 0) + 1e-12
        assert np.array(value) == pytest.approx(expected, rel=0, abs=error), key


def assert_saved_alike(solution, name, folder):
    """Hold a new file to the release's: it may have more, but nothing less and nothing else."""
    solution.save(folder / "again.hmr")
    old, new = (
        read_archive(path, MPI.COMM_WORLD)
        for path in (FOLDER / f"{name}.hmr", folder / "again.hmr")
    )
    # A run samples its problem's lifting anew, and the release did not read is_compact.
    skipped = ("arrays", "profile", "extra/is_compact")
    if name not in RUNS:  # load keeps the solution alone
        skipped = ("arrays", "metadata", "extra/")

    def entries(value, path=""):
        if not isinstance(value, dict):
            return {} if path.startswith(skipped) else {path[:-1]: value}
        return {k: v for key in value for k, v in entries(value[key], f"{path}{key}/").items()}

    written = entries(new.header | new.arrays)
    for key, value in entries(old.header | old.arrays).items():
        if np.asarray(value).dtype == float:
            assert written[key] == pytest.approx(value, rel=1e-10, abs=1e-14), key
        else:
            assert np.array_equal(written[key], value), key


@pytest.mark.parametrize("name", REDUCED + FULL)
def test_a_file_holds_what_the_release_told(name):
    solution = load(name)
    assert type(solution) is (hmr.Solution if name in REDUCED else hmr.Reference)
    assert (solution.lifting_error > 0) == (name in LIFTED)
    assert solution.lifting_error < 2e-6
    told = told_by(solution)
    assert ("energy" in told) == ("energy" in RELEASED[name])
    assert_as_released(told, name, solution.lifting_error)
    for key in told.keys() & {"coefficients", "basis", "error_bound", "l2", "energy"}:
        assert told[key] == RELEASED[name][key], key  # to the last bit


@pytest.mark.parametrize("name", ["steady", "lifting", "curved", "reference", "triangles"])
def test_a_loaded_solution_is_saved_as_the_release_did(name, tmp_path):
    assert_saved_alike(load(name), name, tmp_path)


def gardner(p):
    conductivity = write.RAIN + (1 - write.RAIN) * np.exp(-write.GARDNER_ALPHA * p[1])
    return np.log(conductivity) / write.GARDNER_ALPHA


@pytest.mark.parametrize(
    ("name", "exact", "error"),
    [
        ("steady", write.polynomial, 1e-12),
        ("lifting", write.wave_and_bubble, 2e-6),
        ("reference", lambda p: p[0] * (2 - p[0]) / 2 + 7, 1e-12),
        ("triangles", write.ripple, 1e-12),
        ("richards_steady", gardner, TOL),
    ],
)
def test_a_file_holds_the_exact_solution(name, exact, error):
    nodes = np.reshape(np.meshgrid(np.linspace(0, 2, 6), np.linspace(0.25, 1, 4)), (2, -1))
    assert load(name)(nodes) == pytest.approx(exact(nodes), rel=0, abs=error)


def test_the_curves_of_a_file_tell_what_is_inside():
    solution, x = load("curved"), np.linspace(0, 2, 41)
    for curve, outwards in zip(write.SIDES, (-1e-3, 1e-3), strict=True):
        rim = np.array([x, curve(x)])
        assert solution(rim) == pytest.approx(write.wave(rim), abs=1e-3)
        assert np.isnan(solution([x, curve(x) + outwards], outside="nan")).all()


def test_what_a_writer_has_added_comes_back():
    """It holds some points, and the values that the solution had there before it was saved."""
    solution, archive = load("curved"), read_archive(FOLDER / "curved.hmr", MPI.COMM_WORLD)
    points, values = archive.arrays["extra/points"], archive.arrays["extra/values"]
    assert solution(points) == pytest.approx(values, abs=2e-6)
    assert (solution.num_modes, solution.space.degree) == (3, (2, 3))
    assert {"bound": solution.error_bound, "energy": solution.norm()} == archive.header["metadata"]


@pytest.fixture(scope="module")
def runs():
    """For each run its states from the saved step on: continued, and uninterrupted."""
    return {
        name: (list(run(start=FOLDER / f"{name}.hmr")), list(run())[SAVED_STEP:])
        for name, run in RUNS.items()
    }


@pytest.mark.parametrize("name", RUNS)
def test_a_run_starts_with_all_that_was_saved(name, runs, tmp_path):
    continued, _ = runs[name]
    assert [state.time for state in continued] == TIMES[SAVED_STEP:]
    told = told_by(continued[0])
    assert told.pop("mass_balance runoff", 0) == told.pop("mass_balance evaporation", 0) == 0
    assert told.keys() == RELEASED[name].keys()
    assert_as_released(told, name, continued[0].lifting_error)
    assert_saved_alike(continued[0], name, tmp_path)


@pytest.mark.parametrize("name", RUNS)
def test_a_continued_run_ends_like_an_uninterrupted_one(name, runs):
    last, uninterrupted = (states[-1] for states in runs[name])
    error = {"transient_reference": 1e-10, "richards_reference": 1e-6}.get(name, TOL)
    assert hmr.error(last, uninterrupted, "l2") < error * uninterrupted.norm("l2")
    assert last(POINTS) == pytest.approx(RELEASED[f"{name}, last"]["values"], abs=error)


def test_the_bounds_hold_across_the_interruption(runs):
    states, references = runs["transient"][0], runs["transient_reference"][1]
    for state, reference in zip(states, references, strict=True):
        assert hmr.error(state, reference, "l2") <= state.l2_bound
        assert hmr.error(state, reference) <= state.error_bound
        assert state.accumulated_bound <= TOL * state.accumulated_norm
    assert states[-1].accumulated_bound >= RELEASED["transient"]["accumulated_bound"]
    norm = RELEASED["transient, last"]["accumulated_norm"]
    assert states[-1].accumulated_norm == pytest.approx(norm, rel=TOL)


@pytest.mark.parametrize("name", ["richards", "richards_reference"])
def test_the_mass_balance_goes_on(name, runs):
    last, released = runs[name][0][-1], RELEASED[f"{name}, last"]
    assert last.steps > RELEASED[name]["steps"]
    assert last.mass_balance.inflow["top"] == pytest.approx(write.RAIN * TIMES[-1])
    assert last.mass_balance.stored == pytest.approx(released["mass_balance stored"], rel=1e-2)
    assert last.mass_balance.error < 1e-6


def test_a_steady_state_is_an_initial_head_and_no_step():
    problem = write.column().replace(initial=load("richards_steady"))
    *_, last = problem.evolve([0, 1], tol=TOL)
    assert last(POINTS) == pytest.approx(RELEASED["richards_steady"]["values"], abs=TOL)
    with pytest.raises(ValueError, match="start must be a saved step"):
        problem.evolve([0, 1], start=FOLDER / "richards_steady.hmr")


def test_the_file_of_version_1_still_loads():
    """The release's own tests had it. It holds points, and the values there before it was saved."""
    solution, (_, arrays, metadata) = load("version_1"), restore(FOLDER / "version_1.hmr")
    assert solution(arrays["points"]) == pytest.approx(arrays["values"], abs=2e-6)
    assert (solution.num_modes, solution.space.degree) == (3, (2, 3))
    assert {"bound": solution.error_bound, "energy": solution.norm()} == metadata
