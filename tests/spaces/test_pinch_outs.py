"""Layers that pinch out, and domains that close at their ends."""

from mpi4py import MPI

import numpy as np
import plain_dolfinx
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr
from dolfinx_hmr import Dirichlet, Layered, Polyline
from dolfinx_hmr.results.solution import result_of
from dolfinx_hmr.spaces.grid import Grid
from dolfinx_hmr.spaces.tensor_space import lattice_of, space_on
from dolfinx_hmr.storage.archive import read_archive, write_archive
from dolfinx_hmr.support.types import DY

DAM = Polyline([0, 0.8, 1.2, 2], [0, 1, 1, 0])
ACROSS = {"bottom": Dirichlet(0), "top": Dirichlet(1)}


def above(thickness):
    return {"interfaces": [0.4, lambda x: 0.4 + np.maximum(thickness(x), 0)]}


def ellipse(sign):
    return lambda x: (
        0.5 + 0.1 * np.sin(3 * x) + sign * np.maximum(0.04 - (x - 1) ** 2 / 5, 0) ** 0.5
    )


# Each has its curves, and the places where a layer begins or ends.
SHAPES = {
    "wedge": (above(lambda x: 0.3 - x / 4.1), [1.23]),
    "point": (above(lambda x: 0.3 * abs(x - 0.7071)), [0.7071]),
    "tangent": (above(lambda x: 0.2 * np.sin(x - 0.7071) ** 2), [0.7071]),
    "window": (above(lambda x: 0.3 * (abs(x - 1) - 0.01)), [0.99, 1.01]),
    "lens": ({"interfaces": [ellipse(1), ellipse(-1)]}, [1 - 0.2**0.5, 1 + 0.2**0.5]),
    "bottom to top": ({"interfaces": [Polyline([0, 0.9, 1.1, 2], [0, 0, 1, 1])]}, [0.9, 1.1]),
    "several": (
        {
            "interfaces": [
                Polyline([0, 0.5, 2], [0.2, 0, 0]),
                Polyline([0, 0.5, 1, 2], [0.4, 0.3, 0, 0]),
                Polyline([0, 1.5, 2], [0.6, 1, 1]),
                Polyline([0, 1.5, 2], [0.8, 1, 1]),
            ]
        },
        [0.5, 1, 1.5],
    ),
    "core": (
        {"y": (0, DAM), "interfaces": [Polyline([0, 0.7, 0.9, 1.3, 2], [0, 0, 0.8, 0, 0])]},
        [0, 0.7, 1.3, 2],
    ),
}


def space_of(shape, cells=(24, 15), degree=1):
    curves = SHAPES[shape][0] if isinstance(shape, str) else shape
    return hmr.TensorSpace(**{"x": (0, 2), "y": (0, 1), "cells": cells, "degree": degree} | curves)


def on_curves(space):
    """Return points on all curves: at the tips, right beside them, and elsewhere."""
    fibres = lattice_of(space).map
    x = np.add.outer(fibres.layout.lines, [-1e-7, 0, 1e-12, 1e-3, 0.2]).ravel().clip(0, 2)
    return np.hstack([[x, curve(x)] for curve in fibres.curves])


def jumping(space, values):
    interfaces = lattice_of(space).map.curves[1:-1]
    return lambda p: np.take(values, sum(p[1] > curve(p[0]) for curve in interfaces))


@pytest.mark.parametrize(("cells", "degree"), [(24, 1), (np.linspace(0, 2, 6), 3)])
@pytest.mark.parametrize("shape", SHAPES)
def test_tips_are_mesh_lines_and_a_plane_is_exact_up_to_them(shape, cells, degree):
    space = space_of(shape, (cells, 10), degree)
    lattice, points = lattice_of(space), on_curves(space)
    assert np.abs(np.subtract.outer(SHAPES[shape][1], lattice.x.vertices)).min(axis=1).max() < 1e-7
    problem = hmr.Problem(space, boundary=Dirichlet(lambda p: 2 * p[0] - 3 * p[1]))
    u = hmr.solve(problem, modes=lattice.y.size)
    assert u(points) == pytest.approx([2, -3] @ points, abs=1e-8)
    assert np.abs(u.gradient(points).T - [2, -3]).max() < 1e-6


def test_the_gradient_stays_right_in_cells_that_close():
    space = space_of({"y": (0, DAM)}, (40, 10))
    problem = hmr.Problem(
        space, boundary={"top": Dirichlet(lambda p: np.cos(p[0]) * np.cosh(p[1]))}
    )
    u, lattice = hmr.solve(problem, tol=1e-5), lattice_of(space)
    x = np.array([2 - 1e-3, 2 - 1e-8, 2])
    assert np.abs(u.gradient([x, DAM(x) / 2]).T - [-np.sin(2), 0]).max() < 0.03
    tip = Grid(lattice, lattice.x.at(2), lattice.y.at(lattice.y.nodes))
    assert np.abs(result_of(u).function.on(tip, DY)).max() < 0.03


@pytest.mark.parametrize("contrast", [1e-12, 1e6])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_bound_holds_for_layered_and_for_jumping_data(shape, contrast):
    space = space_of(shape)
    k = np.resize([1, contrast], lattice_of(space).map.layers)
    problem = hmr.Problem(space, boundary=ACROSS, diffusion=Layered(k))
    u, reference = hmr.solve(problem), hmr.solve_reference(problem)
    assert hmr.error(u, reference) <= u.error_bound
    points = on_curves(space)
    assert u(points) == pytest.approx(reference(points), abs=5e-3)
    twin = hmr.solve_reference(problem.replace(diffusion=jumping(space, k)))
    assert twin(points) == pytest.approx(reference(points), abs=1e-9)


@pytest.mark.parametrize("kind", [lambda _, values: Layered(values), jumping])
@pytest.mark.parametrize("absent", [1e-12, 1e6])
def test_an_absent_layer_has_no_effect(absent, kind):
    space = space_of({"interfaces": [0, 0.4, 0.4, 1]})
    k = kind(space, [absent, 1, absent, 3, absent])
    inflow = hmr.Neumann(kind(space, [absent, 5 / 3, absent, 5 / 3, absent]))
    boundary = {"bottom": hmr.Robin(inflow.g, -5 / 3), "top": inflow}
    u = hmr.solve(hmr.Problem(space, boundary=boundary, diffusion=k), tol=1e-8)
    y = np.array([0, 0.01, 0.4, 0.401, 1])
    assert u([0 * y + 1, y]) == pytest.approx(np.interp(y, [0, 0.4, 1], [0, 2 / 3, 1]), abs=1e-9)
    assert u.flux("bottom") == pytest.approx(10 / 3, rel=1e-9)


@pytest.mark.parametrize(
    ("shape", "areas"),
    [
        ("wedge", [0.8, 0.1845, 1.0155]),
        ("several", [0.05, 0.2, 1.45, 0.15, 0.15]),
        ("core", [0.24, 0.96]),
    ],
)
def test_each_material_has_its_area_also_when_loaded_and_remeshed(shape, areas, tmp_path):
    hmr.solve(hmr.Problem(space_of(shape), boundary=Dirichlet(1))).save(tmp_path / "u.hmr")
    loaded = hmr.load(tmp_path / "u.hmr").space
    for space in space_of(shape), loaded, space_on(lattice_of(loaded).remeshed((7, 9), 2)):
        one = hmr.solve(hmr.Problem(space, boundary=Dirichlet(1)))
        found = [one.integral(Layered(unit)) for unit in np.eye(len(areas))]
        assert found == pytest.approx(areas, abs=1e-8)


@pytest.mark.parametrize(("name", "message"), [("lines", "vertices"), ("materials", "no layer")])
def test_a_damaged_layout_is_refused(name, message, tmp_path):
    path = tmp_path / "u.hmr"
    hmr.solve(hmr.Problem(space_of("wedge"), boundary=ACROSS)).save(path)
    archive = read_archive(path, MPI.COMM_WORLD)
    archive.arrays[f"space/{name}"] = 2 * archive.arrays[f"space/{name}"]
    write_archive(path, archive, MPI.COMM_WORLD)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        hmr.load(path)


def test_a_pinched_out_clay_is_the_limit_of_thin_slivers():
    def solution(least):
        clay = Polyline([0, 600, 1000], [30, 20 + least, 20 + least])
        space = hmr.TensorSpace((0, 1000), (0, 50), (50, 24), 2, interfaces=[20, clay])
        boundary = {"left": Dirichlet(1), "top": Dirichlet(lambda p: 1 - p[0] / 1000)}
        problem = hmr.Problem(space, boundary=boundary, diffusion=Layered([1, 1e-4, 1]))
        return hmr.solve(problem, tol=1e-5)

    points, limit = [[300, 700, 900], [5, 5, 20]], solution(0)
    misses = [np.abs(solution(least)(points) - limit(points)).max() for least in (0.1, 1e-3, 1e-6)]
    assert misses[0] > 10 * misses[1] > 100 * misses[2]
    assert misses[2] < 1e-4


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("contrast", [1e-3, 1e3])
def test_the_orders_of_convergence_are_kept(contrast, degree):
    """With a w that vanishes on the wedge's sides, u = w / k has the continuous flux grad w."""

    def exact(p):
        low, high = p[1] - 0.4, p[1] - 0.7 + p[0] / 4.1
        return np.sin(2 * low) * np.sin(2 * high) / np.where((low > 0) & (high < 0), contrast, 1)

    def error(cells):
        space = space_of("wedge", (2 * cells, cells), degree)
        x, y = space.coordinate
        w = ufl.sin(2 * (y - 0.4)) * ufl.sin(2 * (y - 0.7 + x / 4.1))
        data = {"diffusion": Layered([1, contrast, 1]), "source": -ufl.div(ufl.grad(w))}
        u = hmr.solve_reference(hmr.Problem(space, boundary=Dirichlet(exact), **data))
        return np.linalg.norm(u(points) - exact(points))

    points = np.random.default_rng(0).random((2, 4000)) * [[2], [1]]
    assert np.log2(error(16) / error(32)) > degree + 0.7


def test_an_embankment_with_a_lens_agrees_with_triangles():
    def inside(p):
        return abs(p[0] - 1) + abs(p[1] - 0.375) < 0.25

    def on_slopes(p):
        return np.isclose(p[1], 1 - abs(p[0] - 1))

    corners, crossed = [[0, 0], [2, 1]], mesh.DiagonalType.crossed
    box = mesh.create_rectangle(MPI.COMM_SELF, corners, (64, 32), diagonal=crossed)
    below = mesh.locate_entities(box, 2, lambda p: p[1] < 1 + 1e-9 - abs(p[0] - 1))
    domain = mesh.create_submesh(box, 2, below)[0]
    V = fem.functionspace(domain, ("Lagrange", 2))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda p: np.where(inside(p), 0.1, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, on_slopes), V)
    nodes, right = plain_dolfinx.solve(
        k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, bc
    )

    xs, top = [0, 0.75, 1, 1.25, 2], Polyline([0, 1, 2], [0, 1, 0])
    lens = [Polyline(xs, [0, 0.375, y, 0.375, 0]) for y in (0.125, 0.625)]
    space = hmr.TensorSpace((0, 2), (0, top), (64, 32), 2, interfaces=lens)
    problem = hmr.Problem(
        space, boundary={"top": Dirichlet(0)}, diffusion=Layered([1, 0.1, 1]), source=1
    )
    solution = hmr.solve(problem, tol=1e-4)
    assert solution(nodes) == pytest.approx(right, abs=5e-3 * right.max())
    assert solution.flux("top") == pytest.approx(1, rel=1e-8)
    assert lattice_of(space).closed == ["left", "right"]


def test_the_modes_do_not_grow_with_the_mesh():
    def modes(cells):
        problem = hmr.Problem(
            space_of("lens", cells), boundary=ACROSS, diffusion=Layered([1, 9, 1])
        )
        return hmr.solve(problem, tol=1e-2).num_modes

    assert modes((400, 200)) <= modes((100, 50)) + 2 <= 12


def test_a_lifting_is_saved_with_its_gradient(tmp_path):
    space = space_of("core")
    x, y = space.coordinate
    problem = hmr.Problem(space, boundary=ACROSS, source=1, lifting=ufl.tanh(3 * y - x))
    u, points = hmr.solve(problem), on_curves(space)
    u.save(tmp_path / "u.hmr")
    loaded = hmr.load(tmp_path / "u.hmr")
    assert loaded(points) == pytest.approx(u(points), abs=1e-5)
    assert loaded.gradient(points) == pytest.approx(u.gradient(points), abs=0.05)


def test_supg_carries_a_plane_through_a_tip_in_time():
    space = space_of("wedge")
    plane = hmr.TimeDependent(lambda t: lambda p: p[0] + p[1] - 120 * t)
    data = {"advection": (100, 20), "stabilization": "supg"}
    problem = hmr.TransientProblem(
        space, boundary=Dirichlet(plane), initial=lambda p: p[0] + p[1], **data
    )
    *_, last = hmr.evolve(problem, [0, 0.005, 0.01], tol=1e-7, scheme="euler")
    points = on_curves(space)
    assert last(points) == pytest.approx(points.sum(axis=0) - 1.2, abs=1e-6)


def test_pictures_show_an_interface_only_between_two_layers():
    pytest.importorskip("matplotlib")
    lines = hmr.plot.mesh(space_of("core")).axes[0].lines
    x, y = lines[-1].get_data()
    assert x[np.isfinite(y)][[0, -1]] == pytest.approx([0.7, 1.3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": (0, Polyline([0, 1, 2], [1, 0, 1]))}, "x = 1: the domain may close only"),
        ({"y": (0, Polyline([0, 0.5, 2], [0, 0, 1]))}, r"x = 0 and on to x = 0\.5: the domain"),
        ({"y": (0, lambda x: 0 * x)}, "x = 0 and on to x = 2"),
        ({"y": (0, DAM), "interfaces": [0.5]}, "cross at x = 0, where the interface leaves"),
        (
            {"interfaces": [0.4, Polyline([0, 1, 1.5, 2], [0.6, 0.4, 0.4, 0.399])]},
            r"interfaces\[1\] must lie above interfaces\[0\].*cross at x = 1\.5.*up to 0\.001",
        ),
        (SHAPES["window"][0] | {"cells": (3, 3)}, r"cells\[0\] must be at least 4"),
    ],
)
def test_what_is_no_pinch_out_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        space_of(arguments)
