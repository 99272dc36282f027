"""Saved solutions."""

import json
import os
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from random_problems import random_problem
from solutions import CURVED, front, front_solution, points_in

import dolfinx_hmr as hmr
from dolfinx_hmr.results.files import restore, save
from dolfinx_hmr.results.solution import result_of
from dolfinx_hmr.storage import fitting

VERSION_1 = Path(__file__).parent / "format_1" / "curved.hmr"


def wave(p):
    return np.tanh(3 * (p[1] + 0.3 * p[0] - 0.8))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solution.hmr"


@pytest.fixture(scope="module")
def small():
    return front_solution(wave, cells=(5, 4))


def reloaded(solution, path, **options):
    solution.save(path, **options)
    return hmr.load(path)


@pytest.mark.parametrize("seed", range(10))
def test_a_loaded_solution_is_the_saved_one(seed, path):
    solution = hmr.solve(random_problem(seed), modes=4)
    loaded, points = reloaded(solution, path), points_in(solution)
    assert loaded.lifting_error < 2e-6
    assert np.abs(loaded(points) - solution(points)).max() <= 1.5 * loaded.lifting_error
    assert loaded.gradient(points) == pytest.approx(solution.gradient(points), abs=2e-3)
    assert (loaded.num_modes, loaded.error_bound) == (solution.num_modes, solution.error_bound)
    assert np.array_equal(loaded.basis, solution.basis)
    assert np.array_equal(loaded.coefficients, solution.coefficients)
    assert [loaded.norm(), loaded.norm("l2")] == [solution.norm(), solution.norm("l2")]
    assert loaded.integral() == pytest.approx(solution.integral(), abs=1e-6)
    assert hmr.error(loaded, solution) < 1e-11
    loaded.save(path.with_name("again"))
    assert path.with_name("again").read_bytes() == path.read_bytes()


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-6), (5e6, 1e3)])
def test_a_front_comes_back_to_a_millionth_in_any_units(path, origin, unit):
    solution = front_solution(
        lambda p: 1000 + front((p - origin) / unit),
        x=(origin, origin + 2 * unit),
        y=[lambda x, c=c: origin + unit * c((x - origin) / unit) for c in CURVED],
    )
    loaded, points = reloaded(solution, path), points_in(solution, 50000)
    assert np.abs(loaded(points) - solution(points)).max() < 1e-6
    assert f"lifting_error={loaded.lifting_error:.1e}" in repr(loaded)
    assert path.stat().st_size < 600e3
    x = np.linspace(0, 2, 501)
    for curve in CURVED:
        rim = origin + unit * np.array([x, curve(x)])
        assert loaded(rim) == pytest.approx(solution(rim), abs=1e-6)


def test_a_narrow_feature_of_the_lifting_is_found(path):
    def bump(p):
        return p[0] + np.maximum(1 - ((p[0] - 0.731) ** 2 + (p[1] - 0.377) ** 2) / 1e-4, 0) ** 4

    solution = front_solution(bump, cells=(100, 50))
    points = 0.02 * points_in(solution) + [[0.71], [0.367]]
    assert reloaded(solution, path)(points) == pytest.approx(solution(points), abs=3e-6)


def test_a_lifting_that_is_too_rough_is_reported_truthfully(path, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_PATCHES", 500)
    solution = front_solution(lambda p: np.abs(p[1] + 0.4 * p[0] - 0.8))
    with pytest.warns(RuntimeWarning, match="too rough for accuracy = 1e-06") as caught:
        loaded = reloaded(solution, path)
    assert caught[0].filename == __file__
    points = points_in(solution, 50000)
    assert np.abs(loaded(points) - solution(points)).max() == pytest.approx(
        loaded.lifting_error, rel=0.6
    )


def test_a_rough_lifting_in_a_checkpoint_is_reported_at_the_users_line(path, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_PATCHES", 2)
    space = hmr.TensorSpace((0, 2), (0, 1), (3, 2))
    problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(front), lifting=front)
    first = next(hmr.evolve(problem, [0, 1], modes=1))
    with pytest.warns(RuntimeWarning, match="too rough for accuracy = 0.001") as caught:
        hmr.export_series([first], path.with_suffix(".xdmf"), checkpoint=path, refine=1)
    assert caught[0].filename == __file__


def test_curves_come_back(path):
    survey = [0, 0.7, 1.1, 2], [0.4, 0.6, 0.5, 0.55]
    solution = front_solution(wave, y=CURVED, interfaces=[survey], degree=(2, 3))
    old, new = result_of(solution).lattice, result_of(reloaded(solution, path)).lattice
    assert new.matches(old)
    x = np.linspace(0, 2, 777)
    for original, curve in zip(old.map.curves, new.map.curves, strict=True):
        assert curve(x) == pytest.approx(original(x), abs=1e-10)


def test_a_step_in_the_bottom_does_not_widen_the_domain(path):
    loaded = reloaded(front_solution(1.0, y=(lambda x: 0.2 * (x > 0.77), 1)), path)
    values = loaded([[0.76, 1.5, 1.5], [0, 0.2, 0.1999]], outside="nan")
    assert np.isnan(values).tolist() == [False, False, True]


def test_a_loaded_solution_serves_as_basis_data_and_function(path):
    problem = random_problem(2)
    solution = hmr.solve(problem, modes=4)
    loaded, points = reloaded(solution, path), points_in(solution)
    again = hmr.solve(problem, modes=4, method=hmr.FixedBasis(loaded.basis))
    assert again(points) == pytest.approx(solution(points), abs=1e-8)
    assert loaded.to_function().x.array == pytest.approx(solution.to_function().x.array, abs=2e-6)
    assert solution.integral(loaded) == pytest.approx(solution.norm("l2") ** 2, rel=1e-5)
    for needs_problem in (lambda: loaded.flux("left"), lambda: hmr.error(loaded, 0)):
        with pytest.raises(ValueError, match="Problem"):
            needs_problem()


def test_a_reference_and_a_solution_without_modes(path):
    space = hmr.TensorSpace((0, 2), (0, 1), (5, 4))
    reference = hmr.solve_reference(hmr.Problem(space, boundary=hmr.Dirichlet(0), source=1))
    loaded, points = reloaded(reference, path), points_in(reference)
    assert repr(loaded) == repr(reference) == f"Reference(6 x 5 nodes, {space!r})"
    assert np.array_equal(loaded(points), reference(points))
    assert loaded.norm() == reference.norm()
    constant = reloaded(hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(7))), path)
    assert (constant.num_modes, constant.norm(), set(constant(points))) == (0, 0, {7})


def test_a_solution_on_triangles(path):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 5, 4), ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.interpolate(lambda p: np.sin(7 * p[0] * p[1]))
    problem = hmr.LinearProblem(u * v * ufl.dx, f * v * ufl.dx, tol=1e-8)
    problem.solve()
    loaded, points = reloaded(problem.solution, path), points_in(problem.solution)
    assert loaded(points) == pytest.approx(problem.solution(points), abs=1e-13)
    assert loaded.norm() == problem.solution.norm()


def test_extra_arrays_and_metadata(small, path):
    arrays = {"states/old": np.random.default_rng(0).random((3, 4)).T, "count": np.int32(3)}
    save(result_of(small), path, 1e-6, (arrays, {"run": {"time": 0.1 + 0.2, "step": np.int64(4)}}))
    _, found, metadata = restore(path)
    assert metadata == {"run": {"time": 0.1 + 0.2, "step": 4}}
    assert {name: a.tolist() for name, a in found.items()} == {
        name: a.tolist() for name, a in arrays.items()
    }
    with pytest.raises(TypeError, match="real numbers"):
        save(result_of(small), path, 1e-6, ({"objects": np.array([None])}, {}))


def test_a_failed_save_leaves_the_older_file(small, path, monkeypatch):
    small.save(path)
    before = path.read_bytes()

    def full_disk(file, *_, **__):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        small.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_save_writes_to_exactly_the_path_given(small, tmp_path):
    names = ["plain", "a.npz", "b.h5", "Größe 1.5.zip"]
    for name in names:
        assert reloaded(small, str(tmp_path / name)).num_modes == 3
    assert sorted(file.name for file in tmp_path.iterdir()) == sorted(names)
    (tmp_path / "plain").chmod(0o640)
    (tmp_path / "link").symlink_to("plain")
    small.save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "plain").stat().st_mode & 0o777 == 0o640
    os.mkfifo(tmp_path / "pipe")
    for bad, error in [
        (tmp_path, IsADirectoryError),
        (tmp_path / "missing" / "u", FileNotFoundError),
        (tmp_path / "pipe", FileExistsError),
        (3, TypeError),
    ]:
        with pytest.raises(error):
            small.save(bad)
    with pytest.raises(ValueError, match="accuracy"):
        small.save(tmp_path / "u", accuracy=0)


def test_every_truncation_is_refused(path):
    data = VERSION_1.read_bytes()
    for length in [0, 3, 20, *range(41, len(data), 311), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            hmr.load(path)


def test_a_changed_byte_is_noticed_or_harmless(path):
    data, random = VERSION_1.read_bytes(), np.random.default_rng(0)
    original = hmr.load(VERSION_1)
    points, messages = points_in(original, 20), []
    for position in random.integers(len(data), size=120):
        changed = bytearray(data)
        changed[position] ^= 1 << random.integers(8)
        path.write_bytes(changed)
        try:
            loaded = hmr.load(path)
        except ValueError as error:
            messages.append(str(error))
        else:
            assert np.array_equal(loaded(points), original(points))
    assert len(messages) > 80
    assert all(str(path) in message for message in messages)


def rewritten(path, header=None, **arrays):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        new.writestr(
            "header.json", json.dumps(json.loads(old.read("header.json")) | (header or {}))
        )
        for name in old.namelist()[1:]:
            key = name.removesuffix(".npy").replace("/", "_")
            with new.open(name, "w") as member:
                np.save(member, arrays[key]) if key in arrays else member.write(old.read(name))
    return path


def test_foreign_newer_and_inconsistent_files(path):
    with pytest.raises(FileNotFoundError):
        hmr.load(path)
    with path.open("wb") as file:
        np.savez(file, basis=np.ones(3))
    with pytest.raises(ValueError, match="not a solution saved by dolfinx_hmr"):
        hmr.load(path)
    path.write_text("x,y,u\n")
    with pytest.raises(ValueError, match="not a solution saved by dolfinx_hmr"):
        hmr.load(path)
    with pytest.raises(ValueError, match="version 2, which is newer"):
        hmr.load(rewritten(path, {"version": 2}))
    for changes in [
        {"header": {"offset": "none"}},
        {"header": {"arrays": []}},
        {"basis": np.ones((2, 2))},
        {"basis": np.array([print], dtype=object)},
        {"space_x": np.array([0, np.nan])},
        {"profile_axes": np.array([-1, 0, -1])},
    ]:
        with pytest.raises(ValueError, match="damaged"):
            hmr.load(rewritten(path, **changes))
    assert hmr.load(rewritten(path, {"a later addition": 1})).num_modes == 3


PARALLEL = """
import sys
from pathlib import Path
from mpi4py import MPI
import numpy as np, pytest
import dolfinx_hmr as hmr
from dolfinx_hmr.results.solution import result_of
from dolfinx import fem, mesh
from dolfinx_hmr.export.viewers import open_series
from solutions import CURVED, front_solution, points_in

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
def wave(p):
    return np.tanh(3 * (p[1] + 0.3 * p[0] - 0.8))
solution, alone = (
    front_solution(wave, y=CURVED, cells=(3, 5), comm=comm) for comm in (world, MPI.COMM_SELF)
)
points = points_in(solution)
for side in ("left", "top"):
    assert solution.flux(side) == pytest.approx(alone.flux(side))
assert solution.integral(wave) == pytest.approx(alone.integral(wave))
solution.save(folder / "u")
for comm in (world, MPI.COMM_SELF, world.Split(world.rank)):
    loaded = hmr.load(folder / "u", comm)
    assert loaded(points) == pytest.approx(alone(points), abs=2e-6)
    assert hmr.error(loaded, alone, "l2") < 2e-6
with pytest.raises(FileNotFoundError):
    hmr.load(folder / "missing")
with pytest.raises(ValueError, match="not a solution"):
    hmr.load(np.__file__)
with pytest.raises(FileNotFoundError):
    solution.save(folder / "missing" / "u")
with pytest.raises(OSError):
    solution.export(folder / "u" / "u.bp")

def box(top, cell=mesh.CellType.quadrilateral):
    domain = mesh.create_rectangle(world, [(0, 0.2), (2, top)], (1, 1), cell)
    return fem.functionspace(domain, ("Lagrange", 2))
for u in map(solution.to_function, [None, box(0.5), box(0.5, mesh.CellType.triangle)]):
    assert u.x.array == pytest.approx(alone(u.function_space.tabulate_dof_coordinates().T))
with pytest.raises(ValueError, match="outside"):
    solution.to_function(box(0.7))

tiny = front_solution(wave, cells=(1, 1))
assert sum(map(tiny.flux, ["left", "right", "bottom", "top"])) == pytest.approx(2)
for suffix in (".bp", ".xdmf"):
    tiny.export(folder / f"tiny{suffix}", refine=1)
    with open_series(folder / f"series{suffix}", result_of(tiny).lattice, refine=1) as series:
        series.write(0, u=result_of(tiny).function.on)
"""


def test_on_two_ranks_and_with_a_rank_that_has_no_cell(run_python, tmp_path):
    run_python("-m", "mpi4py", "-c", PARALLEL, tmp_path, ranks=2, timeout=120)
    loaded = hmr.load(tmp_path / "u")
    points = points_in(loaded)
    expected = front_solution(wave, y=CURVED, cells=(3, 5))(points)
    assert loaded(points) == pytest.approx(expected, abs=2e-6)
