"""The demos in their quick mode. They run in this process, which saves starting one for each."""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr

pytest.importorskip("pyvista")
Figure = pytest.importorskip("matplotlib.figure").Figure

DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def demo(monkeypatch, tmp_path):
    """Run a demo, and return its variables."""
    savefig = Figure.savefig

    def draft(figure, path, **options):  # laying out takes longer than everything else
        figure.set_layout_engine("none")
        savefig(figure, path, dpi=30)

    monkeypatch.setattr(Figure, "savefig", draft)
    monkeypatch.syspath_prepend(DEMOS)

    def run(name, *arguments):
        options = ["--quick", "--output", str(tmp_path), *map(str, arguments)]
        monkeypatch.setattr(sys, "argv", [name, *options])
        return runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")

    return run


def test_case_1(demo, tmp_path, capsys):
    run = demo("case1")
    blend, front = run["studies"].values()
    assert front.modes_for(1e-2) <= 3
    assert blend.modes_for(1e-2) > 30
    assert str(front) in capsys.readouterr().out
    assert (tmp_path / "case1_convergence.png").exists()

    # The problems that the demo states are the paper's.
    for study, options in (blend, {"lifting": "blend"}), (front, {"reconstruction": "strong"}):
        paper = hmr.solve_reference(hmr.cases.paper(1, run["space"].cells, **options))
        assert hmr.error(study.reference, paper, "l2") < 1e-10


def test_overview(demo, tmp_path):
    without, lifted = (study.modes_for(1e-2) for study in demo("overview")["studies"].values())
    assert lifted < without / 3
    assert (tmp_path / "overview.png").exists()


def test_case_2(demo):
    counts = {label: study.modes_for(1e-2) for label, study in demo("case2")["studies"].items()}
    assert counts["alternating"] <= counts["RB-HMR"] <= 10 < counts["sines"]


def test_case_3(demo):
    blend, straight, located = (study.errors[3] for study in demo("case3")["studies"].values())
    assert max(straight, located) < blend / 4


def test_dipping_layer(demo):
    plain, given, located = (s.modes_for(1e-3) for s in demo("dipping_layer")["studies"].values())
    assert given == located <= 9
    assert plain > 15


def test_channel(demo):
    run = demo("channel")
    x = np.linspace(4, 5, 13)
    galerkin, supg = (u([x, np.mean(run["walls"](x), axis=0)]) for u in run["solutions"].values())
    assert np.diff(supg).max() < 0.01
    assert np.diff(galerkin).max() > 0.1


def test_paper_figures(demo, tmp_path):
    demo("paper_figures")
    assert sorted(int(file.name[6:8]) for file in tmp_path.glob("*.png")) == list(range(3, 15))
    claims = (tmp_path / "claims.md").read_text(encoding="utf-8")
    assert "nan" not in claims.split()
    # The documentation judges every statement that the script measures.
    page = DEMOS.parent / "docs" / "paper.md"
    for row in claims.splitlines()[2:] if page.exists() else []:
        assert row.split(" | ")[1] in page.read_text(encoding="utf-8")


def plain_dolfinx(values, size, cells):
    """Solve the raster demo's problem without the package; return nodes, head and matrix."""
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), size], cells, mesh.CellType.quadrilateral
    )
    V, k = fem.functionspace(domain, ("Q", 1)), fem.Function(fem.functionspace(domain, ("DG", 0)))
    rows, columns = values.shape
    k.interpolate(
        lambda x: values[
            (x[1] / size[1] * rows).astype(int), (x[0] / size[0] * columns).astype(int)
        ]
    )
    a = k * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy().tocsc()
    points = V.tabulate_dof_coordinates().T
    head = np.isclose(points[0], 0) * 1.0
    free = (head == 0) & ~np.isclose(points[0], size[0])
    head[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], -(matrix @ head)[free])
    return points, head, matrix


def test_the_raster_demo_agrees_with_plain_dolfinx(demo, tmp_path):
    values = np.exp(3 * np.random.default_rng(1).standard_normal((8, 15)))
    np.savetxt(tmp_path / "k.txt", values[::-1])
    run = demo("raster", tmp_path / "k.txt", "--top-first", "--size", 90, 10, "--cells", 45, 40)
    points, head, matrix = plain_dolfinx(values, (90, 10), (45, 40))
    solution = run["solution"]
    gap = solution(points) - head
    assert solution.num_modes < 41
    assert np.sqrt(gap @ matrix @ gap) <= solution.error_bound <= 1e-2 * solution.norm()
    assert run["low"] * (1 - 1e-8) <= 9 * head @ matrix @ head <= run["high"]


def test_the_raster_demo_generates_a_field(demo):
    run = demo("raster")
    assert 1 / np.mean(1 / run["values"]) < run["low"] < run["high"] < np.mean(run["values"])


def test_the_raster_demo_reports_a_missing_file(demo, capsys):
    with pytest.raises(SystemExit):
        demo("raster", "absent.txt")
    assert "absent.txt" in capsys.readouterr().err


def test_the_raster_demo_takes_the_extent_of_a_grid(demo, tmp_path, capsys):
    header = "ncols 2\nnrows 2\nxllcorner 500\nyllcorner 20\ncellsize 5\n"
    (tmp_path / "k.asc").write_text(header + "1,5 -9999\n4,5 4,5\n")
    run = demo("raster", tmp_path / "k.asc", "--decimal", ",", "--fill", 1.5)
    assert run["space"].bounding_box.tolist() == [[500, 510], [20, 30]]
    assert run["high"] == pytest.approx(3)  # the mean of two layers
    for options, message in ([], "has no data"), (["--fill", 0], "must be positive"):
        with pytest.raises(SystemExit):
            demo("raster", tmp_path / "k.asc", *options)
        assert message in capsys.readouterr().err
