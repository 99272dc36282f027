import importlib
import sys

import numpy as np
import pytest

import dolfinx_hmr as hmr

pytest.importorskip("pyvista")
image = pytest.importorskip("matplotlib.image")
from matplotlib.figure import Figure  # noqa: E402


def contact(x):
    return 0.6 - 0.1 * x**2


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def problem():
    sides = (lambda x: 0.1 * np.sin(2 * x), 1.0)
    space = hmr.TensorSpace((0, 2), sides, (12, 10), degree=(2, 1), interfaces=[contact])
    return hmr.Problem(space, boundary=hmr.Dirichlet(), diffusion=hmr.Layered([1, 9]), source=1.0)


@pytest.fixture(scope="module")
def study(problem):
    return hmr.convergence(problem, [1, 2, 4], method=hmr.RBHMR(training_modes=2, initial_cells=3))


def cells_of(ax):
    """The centres of the drawn cells of a curved domain, shape (2, n), and their values."""
    corners = ax.collections[0].get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1] + corners[1:, :-1] + corners[:-1, 1:]) / 4
    return centres.reshape(-1, 2).T, np.ravel(ax.collections[0].get_array())


def test_a_solution_is_drawn_where_it_has_its_values(study, ax):
    hmr.plot.field(study.solution(), ax=ax)
    points, values = cells_of(ax)
    assert np.abs(values - study.solution()(points)).max() < 1e-3 * values.max()


def test_a_fitted_jump_stays_sharp(problem, ax):
    hmr.plot.field(problem.diffusion, problem.space, log=True, ax=ax)
    (x, y), values = cells_of(ax)
    assert np.array_equal(values, np.where(y < contact(x), 1, 9))


def test_a_raster_in_map_coordinates_is_drawn_the_right_way_up(tmp_path):
    box = (5e6, 5e6 + 300), (-20, 0)
    raster = hmr.Raster([[0, 0.25], [0.5, 1]], *box)
    space = hmr.TensorSpace(*box, (2, 2))
    ax = hmr.plot.field(raster, space, cmap="gray", path=tmp_path / "new" / "a.png").axes[0]
    assert image.imread(tmp_path / "new" / "a.png").std() > 0.1
    assert ax.images[0].get_array()[::199, ::399].tolist() == raster.values.tolist()
    assert (ax.images[0].origin, ax.get_ylim()) == ("lower", box[1])


def test_panels_share_their_colours_and_contours(study, tmp_path):
    panels = {"m = 1": study.solution(1), "data": lambda p: p[0] * p[1] / 100, "constant": 0.03}
    figure = hmr.plot.solutions(panels, contours=[0.005, 0.01], path=tmp_path / "a.png")
    axes = figure.axes[:3]
    assert [ax.get_title() for ax in axes] == list(panels)
    assert len({ax.collections[0].get_clim() for ax in axes}) == 1
    for path, level in zip(axes[1].collections[1].get_paths(), [0.5, 1], strict=True):
        assert np.median(np.abs(path.vertices.prod(axis=1) - level)) < 1e-5


def test_curves_are_drawn_only_inside_the_domain(problem, ax):
    hmr.plot.interfaces([contact, lambda x: 0.5 + x], 1.0, problem.space, ax=ax)
    (x, whole), (_, leaving) = (line.get_data() for line in ax.lines[-2:])
    assert whole == pytest.approx(contact(x))
    assert np.array_equal(np.isnan(leaving), x > 0.5)


def test_the_mesh_shows_its_interface(problem, ax):
    hmr.plot.mesh(problem.space, ax=ax)
    assert len(ax.collections[0].get_segments()) == 13 + 11
    x, y = ax.lines[-1].get_data()
    assert y == pytest.approx(contact(x))


def test_convergence_shows_errors_and_bounds(study, ax):
    hmr.plot.convergence({"fitted": study}, ax=ax)
    assert ax.get_yscale() == "log"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["fitted", "bound"]
    for line, values in zip(ax.lines, [study.errors, study.bounds], strict=False):
        assert np.array_equal(line.get_data(), [study.modes, values])


def test_modes_and_snapshots_are_those_of_the_solution(study):
    solution, (left, right) = study.solution(), Figure().subplots(2)
    hmr.plot.modes(solution, 2, ax=left)
    t, values = left.lines[1].get_data()
    assert values == pytest.approx(solution.basis(t)[:, 1])
    hmr.plot.snapshots(solution, 3, ax=right)
    training, drawn = solution.training, right.collections[0]
    assert len(drawn.get_array()) == 3
    for x, line in zip(drawn.get_array(), drawn.get_segments(), strict=True):
        assert np.array_equal(line[:, 1], training.snapshots[:, training.positions == x][:, 0])


def test_pod_plots_pair_the_training_with_the_solution(study):
    left, right = Figure().subplots(2)
    hmr.plot.pod_errors(study, ax=left)
    assert np.array_equal(left.lines[0].get_ydata(), study.l2_errors)
    assert np.array_equal(left.lines[1].get_ydata(), study.training.pod_errors[1:5])
    space = hmr.TensorSpace((0, 2), (0, 1), (8, 8))
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(), source=lambda p: np.exp(p[0] * p[1]))
    solution = hmr.solve(problem, modes=3, method=hmr.RBHMR(training_modes=1, initial_cells=3))
    hmr.plot.eigenvalues(solution, ax=right)
    assert 2 * right.lines[0].get_ydata().sum() == pytest.approx(solution.norm("l2") ** 2)
    assert np.array_equal(right.lines[1].get_ydata(), solution.training.eigenvalues[:3])


@pytest.mark.parametrize("points", [1, 2, 3])
def test_the_training_grid_shows_every_cell(problem, ax, points):
    method = hmr.RBHMR(points, training_modes=1, initial_cells=2)
    solution = hmr.solve(problem, modes=1, method=method)
    hmr.plot.training_grid(solution, ax=ax)
    assert len(ax.collections[0].get_paths()) == len(solution.training.cells)
    assert np.array_equal(ax.lines[0].get_xdata(), solution.training.parameters[:, 0])


def test_a_zero_solution_is_drawn_without_warnings(tmp_path, recwarn):
    problem = hmr.Problem(hmr.TensorSpace((0, 1), (0, 1), (2, 2)), boundary=hmr.Dirichlet())
    study, axes = hmr.convergence(problem, 2), Figure().subplots(3)
    hmr.plot.convergence(study, ax=axes[0])
    hmr.plot.modes(study.solution(), ax=axes[1])
    hmr.plot.field(study.solution(), contours=5, ax=axes[2], path=tmp_path / "zero.svg")
    assert (tmp_path / "zero.svg").stat().st_size
    assert not [warning for warning in recwarn if warning.category in (UserWarning, RuntimeWarning)]


def test_the_picture_shows_the_whole_colour_range(study, tmp_path):
    try:
        hmr.plot.picture(study.solution(), tmp_path / "u.png", cmap="coolwarm")
    except RuntimeError as error:
        pytest.skip(str(error))
    red, _, blue = image.imread(tmp_path / "u.png")[:600, :, :3].T  # above the colour bar
    assert (red > blue + 0.2).mean() > 0.003
    assert (blue > red + 0.2).mean() > 0.03


def test_bad_arguments_are_refused_by_name(problem, study, ax, tmp_path):
    plain = hmr.solve(problem, modes=1)
    absolute = hmr.convergence(problem, 1, measure="absolute", reference=study.reference)
    for message, call in {
        "space must be": lambda: hmr.plot.field(1.0, ax=ax),
        "log=True needs": lambda: hmr.plot.field(-1.0, problem.space, log=True, ax=ax),
        "limits": lambda: hmr.plot.field(plain, limits=(1, 0), ax=ax),
        "ax must be": lambda: hmr.plot.modes(plain, ax="left"),
        "panels must not be empty": lambda: hmr.plot.solutions({}),
        "studies must be a ConvergenceStudy": lambda: hmr.plot.convergence(plain),
        "same measure": lambda: hmr.plot.convergence({"a": study, "b": absolute}, ax=ax),
        "method=RBHMR": lambda: hmr.plot.snapshots(plain),
        "path must end": lambda: hmr.plot.picture(plain, tmp_path / "u.txt"),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("library", ["matplotlib", "pyvista"])
def test_a_missing_library_names_the_extra(library, monkeypatch):
    check = importlib.import_module("dolfinx_hmr.plot.extra")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"needs {library}\b.*extra 'plot'"):
        importlib.reload(check)


TWO_RANKS = """
from mpi4py import MPI
import dolfinx_hmr as hmr

hmr.show_progress(False)
comm, errors = MPI.COMM_WORLD, []
for each in (comm, MPI.COMM_SELF):
    space = hmr.TensorSpace((0, 2), (0, lambda x: 1 + x / 4), (9, 8), comm=each)
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(), diffusion=lambda p: 1 + p[1], source=1.0)
    for method in (hmr.PGD(update=False), hmr.FixedBasis("legendre")):
        study = hmr.convergence(problem, 3, method=method)
        errors.append(study.errors)
    if each is comm:
        hmr.plot.field(study.solution(), path=f"rank{comm.rank}.png")
        try:
            hmr.plot.modes(study.solution(), path="rank0.png/modes.png")
        except OSError:
            refusals = comm.allreduce(1)
if comm.rank == 0:
    print(refusals, max(abs(errors[i] / errors[i + 2] - 1).max() for i in (0, 1)))
"""


def test_two_ranks_agree_with_one_and_write_once(run_python, tmp_path):
    refusals, difference = run_python("-c", TWO_RANKS, ranks=2, cwd=tmp_path).split()
    assert [file.name for file in tmp_path.iterdir()] == ["rank0.png"]
    assert refusals == "2"
    assert float(difference) < 1e-8


@pytest.mark.parametrize(("write", "name"), [(hmr.animate, "a.gif"), (hmr.export_series, "a.xdmf")])
def test_a_steady_state_is_no_run(write, name, tmp_path):
    with pytest.raises(TypeError, match="with a time, not a steady state"):
        write([hmr.cases.tracy((4, 4)).steady()], tmp_path / name)
    assert not list(tmp_path.iterdir())
