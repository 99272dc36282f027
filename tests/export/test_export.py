"""Grids for PyVista, and files for ParaView."""

import sys
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from solutions import CURVED, cubic_solution, front_solution, points_in

import dolfinx_hmr as hmr
from dolfinx_hmr.export.viewers import open_series
from dolfinx_hmr.results.solution import result_of

needs_adios = pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx is built without ADIOS2")


@pytest.fixture(scope="module")
def sharp():
    return front_solution(y=CURVED, interfaces=[lambda x: 0.45 + 0.03 * x**2], degree=(2, 1))


def read_series(path):
    """Return the time, points, cells and attributes of each step of an XDMF series."""

    def array(parent):
        item = parent.find("DataItem")
        dtype = f"<{item.get('DataType')[0].lower()}{item.get('Precision')}"
        shape = [int(length) for length in item.get("Dimensions").split()]
        return np.fromfile(path.parent / item.text, dtype).reshape(shape)

    return [
        (
            float(step.find("Time").get("Value")),
            array(step.find("Geometry")).T,
            array(step.find("Topology")),
            {attribute.get("Name"): array(attribute) for attribute in step.iter("Attribute")},
        )
        for step in ElementTree.parse(path).find("Domain/Grid")
    ]


def holds(folder, values):
    """Tell whether the data files of a VTX folder contain these doubles, in any order."""
    data = b"".join(file.read_bytes() for file in folder.glob("data.*"))
    return all(value.tobytes() in data for value in values)


@pytest.mark.parametrize("make", [front_solution, cubic_solution])
def test_the_picture_is_faithful_between_its_points(make):
    pyvista = pytest.importorskip("pyvista")
    solution = make()
    grid, points = solution.to_pyvista(), points_in(solution)
    assert "mesh" not in result_of(solution).lattice.cache
    drawn = pyvista.PolyData(np.column_stack([*points, 0 * points[0]])).sample(grid)["u"]
    assert np.abs(drawn - solution(points)).max() < 0.006 * np.ptp(grid["u"])


def test_grid_points_have_the_values_of_the_solution(sharp):
    pytest.importorskip("pyvista")
    grid = sharp.to_pyvista(refine=3)
    assert grid.dimensions == (12 * 6 + 1, 8 * 3 + 1, 1)
    assert grid["u"] == pytest.approx(sharp(grid.points.T), abs=1e-12)
    assert front_solution(lifting=1.0).to_pyvista().dimensions == (13, 9, 1)


def test_without_pyvista_the_extra_is_named(sharp, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match=r"dolfinx_hmr\[plot\]"):
        sharp.to_pyvista()


def test_dolfinx_reads_the_mesh_of_an_export(sharp, tmp_path):
    sharp.export(tmp_path / "new" / "u.xdmf", refine=2)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "new" / "u.xdmf", "r") as file:
        points = file.read_mesh().geometry.x.T
    assert points.shape == (3, 49 * 17)
    assert np.isfinite(sharp(points)).all()
    with pytest.raises(ValueError, match="not what export writes"):
        hmr.load(tmp_path / "new" / "u.xdmf")


def test_vtk_reads_exports_and_series(sharp, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    pytest.importorskip("vtkmodules.vtkIOXdmf2")
    sharp.export(tmp_path / "u.xdmf", name="head")
    with open_series(tmp_path / "series.xdmf", result_of(sharp).lattice) as series:
        series.write(0, head=lambda grid: 0.0)
        series.write(0.5, head=result_of(sharp).function.on)
    reader = pyvista.XdmfReader(str(tmp_path / "series.xdmf"))
    assert reader.time_values == [0, 0.5]
    reader.set_active_time_value(0.5)
    for grid in (reader.read(), pyvista.read(tmp_path / "u.xdmf")):
        assert np.abs(grid["head"] - sharp(grid.points.T)).max() < 1e-12
        area = grid.compute_cell_sizes()["Area"].sum()
        assert area == pytest.approx(2 - 0.8 / 3 - 0.05 * (1 - np.cos(4)), rel=1e-3)


@needs_adios
def test_vtx_holds_the_values_after_every_step(sharp, tmp_path):
    with open_series(tmp_path / "u.xdmf", result_of(sharp).lattice, refine=1) as series:
        series.write(0, u=result_of(sharp).function.on)
    values = read_series(tmp_path / "u.xdmf")[0][3]["u"]
    sharp.export(tmp_path / "u.bp", refine=1)
    assert holds(tmp_path / "u.bp", values)
    with open_series(tmp_path / "u.bp", result_of(sharp).lattice, append=True, refine=1) as series:
        assert series.path == tmp_path / "u_1.bp"
        for step in (2, 4):
            series.write(step, u=lambda grid, step=step: step * result_of(sharp).function.on(grid))
            assert holds(series.path, step * values)
    assert not holds(tmp_path / "u.bp", 2 * values)


def test_a_series_is_whole_after_every_step_and_can_be_continued(sharp, tmp_path):
    path = tmp_path / "run.xdmf"

    def contents():
        return [(time, *set(fields["c"])) for time, _, _, fields in read_series(path)]

    def failing(grid):
        raise RuntimeError("interrupted")

    series = open_series(path, result_of(sharp).lattice, refine=2)
    for step in range(3):
        series.write(step / 10, u=result_of(sharp).function.on, c=lambda grid: 1.0)
        assert len(contents()) == step + 1
    with pytest.raises(RuntimeError):
        series.write(0.3, u=result_of(sharp).function.on, c=failing)
    with pytest.raises(ValueError, match="ascend"):
        series.write(0.2, u=failing, c=failing)
    with pytest.raises(ValueError, match="each step"):
        series.write(0.3, u=failing)

    with open_series(path, result_of(sharp).lattice, append=True, refine=1) as series:
        series.write(0.15, u=result_of(sharp).function.on, c=lambda grid: 2.0)
    assert contents() == [(0, 1), (0.1, 1), (0.15, 2)]
    for _, points, _, fields in read_series(path):
        assert np.abs(fields["u"] - sharp(points)).max() < 1e-12

    with open_series(path, result_of(sharp).lattice, refine=1) as series:
        assert len(contents()) == 3
        series.write(5, c=lambda grid: 3.0)
    assert contents() == [(5, 3)]
    assert len(list((tmp_path / "run_xdmf").iterdir())) == 3


def test_bad_exports_are_refused(sharp, tmp_path):
    for path, options, message in [
        ("u.vtu", {}, "must end in"),
        ("u.xdmf", {"refine": 0}, "refine"),
        ("u.xdmf", {"name": "a/b"}, "name"),
    ]:
        with pytest.raises(ValueError, match=message):
            sharp.export(tmp_path / path, **options)
    assert not list(tmp_path.iterdir())
    (tmp_path / "other.xdmf").write_text("<Xdmf/>")
    with pytest.raises(ValueError, match="cannot append"):
        open_series(tmp_path / "other.xdmf", result_of(sharp).lattice, append=True)
