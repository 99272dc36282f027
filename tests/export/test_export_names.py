"""Names that viewers open, and exports that take the place of older ones."""

from xml.etree import ElementTree

import dolfinx
import pytest

import dolfinx_hmr as hmr

needs_adios = pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx is built without ADIOS2")
SUFFIXES = [".xdmf", pytest.param(".bp", marks=needs_adios)]


@pytest.fixture(scope="module")
def states():
    space = hmr.TensorSpace((0, 2), (0, 1), (3, 2))
    problem = hmr.TransientProblem(space, boundary=hmr.Dirichlet(0), source=1)
    return list(hmr.evolve(problem, [0, 1, 2]))


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", ["état", "水位", " u", "h'", 'a&b <"c">', ".", "100%"])
def test_vtk_opens_unusual_names(states, name, tmp_path):
    single, series = (tmp_path / name / kind / f"{name}1.xdmf" for kind in ("single", "series"))
    states[1].export(single, name=name, refine=1)
    hmr.export_series(states[1:2], series, refine=1)
    assert ElementTree.parse(single).find(".//Attribute").get("Name") == name
    xdmf = pytest.importorskip("vtkmodules.vtkIOXdmf2")
    for path, field in (single, name), (series, "u"):
        reader = xdmf.vtkXdmfReader()
        reader.SetFileName(str(path))
        reader.Update()
        grid = reader.GetOutputDataObject(0)
        values = grid.GetPointData().GetArray(field)
        expected = states[1].eval([grid.GetPoint(i) for i in range(12)]).ravel()
        assert [values.GetValue(i) for i in range(12)] == pytest.approx(expected)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_impossible_names_are_refused_before_anything_changes(states, suffix, tmp_path):
    path = tmp_path / f"u{suffix}"
    states[1].export(path)
    before = contents(tmp_path)
    taken = ["geometry", "step", "types", "TIME"] if suffix == ".bp" else []
    for name in "", "a\0b", "a\x1bb", "\udcff", "n" * 300, "vtkGhostType", 3, *taken:
        with pytest.raises(ValueError, match="name must"):
            states[1].export(path, name=name)
    for stem in "a\\b", "a\\b/u", "new/a\x01b", "\udcff":
        with pytest.raises(ValueError, match="path must"):
            states[1].export(tmp_path / f"{stem}{suffix}")
        with pytest.raises(ValueError, match="path must"):
            hmr.export_series(states, tmp_path / f"{stem}{suffix}")
    with pytest.raises(ValueError, match="checkpoint must be another file"):
        hmr.export_series(states, path, checkpoint=path)
    assert contents(tmp_path) == before


def test_a_series_and_a_single_export_replace_each_other_whole(states, tmp_path):
    path = tmp_path / "u.xdmf"
    for _ in range(2):
        states[1].export(path)
        assert names_in(tmp_path) == ["u.h5", "u.xdmf"]
        hmr.export_series(states, path)
        assert names_in(tmp_path) == ["u.xdmf", "u_xdmf"]
    (tmp_path / "u_xdmf" / "notes.bin").touch()
    states[1].export(path)
    assert names_in(tmp_path / "u_xdmf") == ["notes.bin"]


def test_unrelated_data_beside_an_export_stay(states, tmp_path):
    path, data = tmp_path / "u.xdmf", tmp_path / "u.h5"
    data.write_text("measurements")
    hmr.export_series(states, path)
    with pytest.raises(FileExistsError, match="no export"):
        states[1].export(path)
    assert data.read_text() == "measurements"
    assert names_in(tmp_path) == ["u.h5", "u.xdmf", "u_xdmf"]

    data.unlink()
    states[1].export(path)
    path.unlink()  # the HDF5 file that remains is known as that of an export
    states[2].export(path)
    assert names_in(tmp_path) == ["u.h5", "u.xdmf"]


@needs_adios
@pytest.mark.parametrize("as_series", [False, True])
def test_vtx_is_replaced_with_its_continuations(states, as_series, tmp_path):
    path = tmp_path / "u.bp"
    for _ in range(4):
        hmr.export_series(states, path, append=True)
    states[1].export(tmp_path / "u_2.bp")  # no continuation any more
    (tmp_path / "u_3.bp").rename(tmp_path / "kept_3.bp")
    for name in "data.1", "mmd.0", "notes.txt":  # of more ranks, of another engine, of a user
        (path / name).write_text("old")
    if as_series:
        hmr.export_series(states[:1], path)
    else:
        states[1].export(path)
    assert names_in(tmp_path) == ["kept_3.bp", "u.bp", "u_2.bp"]
    assert set(names_in(path)) - {"profiling.json"} == {"data.0", "md.0", "md.idx", "notes.txt"}
