"""Runs that are written, interrupted and continued; on several ranks; and the demos."""

import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from transient_problems import moving_front

import dolfinx_hmr as hmr

TIMES = np.linspace(0, 0.1, 6)
POINTS = np.array([[0.3, 1.1, 1.9], [0.2, 0.5, 0.85]])
DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture(scope="module")
def problem():
    return moving_front((16, 12), width=0.3)


def interrupted(run, count):
    for _ in range(count):
        yield next(run)
    raise KeyboardInterrupt


def written_times(path):
    return [float(time.get("Value")) for time in ElementTree.parse(path).iter("Time")]


def test_interrupted_run_keeps_its_series_and_goes_on_within_its_bounds(problem, tmp_path):
    series, saved = tmp_path / "u.xdmf", tmp_path / "last.hmr"
    with pytest.raises(KeyboardInterrupt):
        run = interrupted(hmr.evolve(problem, TIMES, tol=1e-2), 3)
        hmr.export_series(run, series, checkpoint=saved, refine=1)
    assert written_times(series) == list(TIMES[:3])

    states = list(hmr.evolve(problem, TIMES, tol=1e-2, start=saved))
    final = hmr.export_series(states, series, append=True, refine=1)
    assert written_times(series) == list(TIMES)
    references = list(hmr.evolve_reference(problem, TIMES))
    assert states[0].accumulated_bound > 0
    for state, full in zip(states, references[2:], strict=True):
        assert hmr.error(state, full) <= state.error_bound
        assert states[0].accumulated_bound <= state.accumulated_bound
        assert state.accumulated_bound <= 1e-2 * state.accumulated_norm
    norms = [full.norm() for full in references[1:]]
    assert final.accumulated_norm == pytest.approx(np.sqrt(0.02) * np.linalg.norm(norms), rel=1e-2)


@pytest.mark.parametrize("reduced", [True, False])
def test_continued_run_takes_the_same_steps(problem, reduced, tmp_path):
    def run(**arguments):
        if reduced:
            return list(hmr.evolve(problem, TIMES[:4], modes=11, **arguments))
        return list(hmr.evolve_reference(problem, TIMES[:4], **arguments))

    whole = run()
    whole[2].save(tmp_path / "step.hmr")
    for start in (whole[2], tmp_path / "step.hmr"):
        np.testing.assert_allclose(run(start=start)[-1](POINTS), whole[-1](POINTS), rtol=1e-10)
    assert run(start=whole[-1]) == [whole[-1]]
    np.testing.assert_allclose(hmr.load(tmp_path / "step.hmr")(POINTS), whole[2](POINTS), atol=1e-5)


def test_start_that_does_not_fit_is_refused(problem, tmp_path):
    *_, state = hmr.evolve(problem, TIMES[:2])
    state.save(saved := tmp_path / "step.hmr", accuracy=1e-3)
    hmr.solve(hmr.Problem(problem.space, boundary=hmr.Dirichlet(1.0))).save(tmp_path / "steady")
    for other, times, start, message in [
        (problem, [0, 0.5], saved, "times must hold the time of start"),
        (problem.replace(lifting=None), TIMES, saved, "another lifting"),
        (moving_front((8, 8), width=0.3), TIMES, state, "another space"),
        (problem, TIMES, tmp_path / "steady", "saved step of a run"),
    ]:
        with pytest.raises(ValueError, match=message):
            hmr.evolve(other, times, start=start)
    with pytest.raises(TypeError, match="start must be a TransientReference"):
        hmr.evolve_reference(problem, TIMES, start=saved)


def test_interrupted_animation_has_the_frames_so_far(problem, tmp_path):
    image = pytest.importorskip("PIL.Image")
    with pytest.raises(KeyboardInterrupt):
        hmr.animate(interrupted(hmr.evolve(problem, TIMES), 2), tmp_path / "u.gif", fps=5)
    with image.open(tmp_path / "u.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (2, 200)
    with pytest.raises(ValueError, match=r"path must end in one of \.gif"):
        hmr.animate(hmr.evolve(problem, TIMES), tmp_path / "u.mp4")
    with pytest.raises(ValueError, match="states is empty"):
        hmr.animate([], tmp_path / "u.gif")


def test_animation_shows_the_solution_the_right_way_round(tmp_path):
    image = pytest.importorskip("PIL.Image")
    space = hmr.TensorSpace((0, 2), (0, 1), (8, 8))
    problem = hmr.TransientProblem(space, boundary={}, initial=lambda p: p[0] > 1, diffusion=1e-6)
    hmr.animate(hmr.evolve(problem, [0, 1]), tmp_path / "u.gif", cmap="bwr", limits=(0, 1))
    with image.open(tmp_path / "u.gif") as film:
        film.seek(1)
        pixels = np.asarray(film.convert("RGB")).astype(int)
    redness, (height, width) = pixels[..., 0] - pixels[..., 2], pixels.shape[:2]
    for row in (height // 3, 2 * height // 3):
        assert redness[row, width // 4] < -200 < 200 < redness[row, 7 * width // 10]


def test_ranks(run_python, tmp_path):
    script = f"""
import numpy as np
import dolfinx_hmr as hmr
from transient_problems import check_bounds, moving_front, random_run

hmr.show_progress(False)
check_bounds(*random_run(1))
problem, times = moving_front((16, 12), width=0.3), {TIMES[:4].tolist()}
hmr.export_series(hmr.evolve(problem, times[:3], tol=1e-7), "u.xdmf", checkpoint="last", refine=1)
*_, final = hmr.evolve(problem, times, tol=1e-7, start="last")
if problem.space.comm.rank == 0:
    print(*final({POINTS.tolist()}))
"""
    printed = run_python("-c", script, ranks=2, cwd=tmp_path)
    *_, serial = hmr.evolve(moving_front((16, 12), width=0.3), TIMES[:4], tol=1e-7)
    np.testing.assert_allclose(np.array(printed.split(), float), serial(POINTS), atol=1e-6)


@pytest.mark.parametrize(
    ("demo", "picture"), [("moving_front", "moving_front.gif"), ("water_table", "water_table.png")]
)
def test_demo_needs_a_fifth_of_the_modes(demo, picture, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.setattr(sys, "argv", [demo, "--quick", "--output", str(tmp_path)])
    runpy.run_path(DEMOS / f"{demo}.py", run_name="__main__")
    lines = [line for line in capsys.readouterr().out.splitlines() if "lifting" in line]
    without, lifted = (int(line.split(" mode")[0].split()[-1]) for line in lines)
    assert 5 * lifted <= without
    assert (tmp_path / picture).stat().st_size > 5000


@pytest.mark.parametrize("run", [hmr.evolve, hmr.evolve_reference])
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_the_first_state_of_a_run_has_its_fluxes(run, scheme, tmp_path):
    space, times = hmr.TensorSpace((0, 2), (0, 1), (16, 12), degree=3), np.linspace(0, 2e-3, 3)
    x, y = space.coordinate
    mode = ufl.sin(np.pi * x / 2) * ufl.sin(np.pi * y)
    problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0), initial=mode)
    first, _, last = run(problem, times, scheme=scheme)
    first.save(tmp_path / "first")
    last.save(tmp_path / "last")
    again, later = (next(run(problem, times, start=tmp_path / name)) for name in ("first", "last"))
    for state, accuracy in (first, 1e-3), (again, 1e-3), (later, 1e-2):
        exact = np.exp(-1.25 * np.pi**2 * state.time) * np.array([1, 1, 4, 4])
        fluxes = [state.flux(side) for side in ("left", "right", "bottom", "top")]
        assert fluxes == pytest.approx(exact, rel=accuracy)
    if scheme == "euler":
        assert later.flux("left") == pytest.approx(last.flux("left"), rel=1e-10)
