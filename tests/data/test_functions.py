"""Functions as data have the values and derivatives that DOLFINx gives them."""

from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from random_expressions import compiled

import dolfinx_hmr as hmr
from dolfinx_hmr.data.symbolic import cells, function
from dolfinx_hmr.data.symbolic.expression import expression_fields
from dolfinx_hmr.spaces.tensor_space import lattice_of
from dolfinx_hmr.support import compat
from dolfinx_hmr.support.types import DX, DXX, DXY, DY, DYY, VALUE

ZERO = hmr.Dirichlet(0)
SPACE = hmr.TensorSpace((0, 2), (0, 1), (8, 6))
POINTS = [[0.21, 0.13], [0.07, 0.83], [0.62, 0.3]]


def elements(cell, dtype=np.float64):
    """Return elements of every family that Basix has on the cell, by name."""

    def make(family, degree, **options):
        return basix.ufl.element(family, cell, degree, dtype=dtype, **options)

    variant = basix.LagrangeVariant
    found = {
        "P1": make("P", 1),
        "P4": make("P", 4),
        "equispaced": make("P", 3, lagrange_variant=variant.equispaced),
        "Legendre": make("DG", 2, lagrange_variant=variant.legendre),
        "Gauss points": make("DG", 2, lagrange_variant=variant.gl_centroid),
        "DG0": make("DG", 0),
        "bubble": make("Bubble", 3),
        "iso": make("iso", 1),
        "iso2": make("iso", 2, lagrange_variant=variant.equispaced),
        "vector": make("P", 3, shape=(2,)),
        "long vector": make("DG", 1, shape=(3,)),
        "tensor": make("DG", 1, shape=(2, 3)),
        "symmetric": make("P", 2, shape=(2, 2), symmetry=True),
        "RT1": make("RT", 1),
        "RT3": make("RT", 3),
        "broken RT": make("RT", 2, discontinuous=True),
        "BDM": make("BDM", 2),
        "N1curl": make("N1curl", 2),
        "N2curl": make("N2curl", 2),
    }
    if cell == "triangle":
        found |= {
            "Bernstein": make("P", 3, lagrange_variant=variant.bernstein),
            "CR": make("CR", 1),
            "Regge": make("Regge", 1),
            "HHJ": make("HHJ", 1),
            "Hermite": make(basix.ElementFamily.Hermite, 3),
        }
    else:
        found |= {
            "DPC": make("DPC", 2, dpc_variant=basix.DPCVariant.diagonal_gll),
            "serendipity": make(
                "S", 4, lagrange_variant=variant.legendre, dpc_variant=basix.DPCVariant.legendre
            ),
        }
    if dtype == np.float64:
        found["enriched"] = basix.ufl.enriched_element([found["P1"], found["bubble"]])
    inner = basix.ufl.mixed_element([found["N1curl"], found["P4"]])
    found["mixed"] = basix.ufl.mixed_element([found["vector"], found["BDM"], inner])
    return found


def bent(p):
    return p + 0.07 * np.column_stack(
        [np.sin(5 * p[:, 1] + p[:, 0]), np.sin(3 * p[:, 0] * p[:, 1])]
    )


def shuffled_mesh(cell, degree, move, dtype=np.float64, comm=MPI.COMM_SELF, counts=(4, 3)):
    """Return a mesh of [0, 2] x [0, 1], moved, whose cells face every way."""
    geometry = basix.ufl.element("P", cell, degree, shape=(2,), dtype=dtype)
    random, local, corners = np.random.default_rng(0), geometry.basix_element.points, []
    for corner in np.ndindex(*counts):
        a, b, c, d = (np.add(corner, step) for step in [(0, 0), (1, 0), (1, 1), (0, 1)])
        for ring in [[a, b, c], [a, c, d]] if cell == "triangle" else [[a, b, c, d]]:
            ring = np.roll(ring[:: random.choice([1, -1])], random.integers(4), axis=0)
            corners.append(ring[0] + local @ (ring[[1, -1]] - ring[0]))
    nodes = np.concatenate(corners)
    _, first, numbers = np.unique(
        nodes.round(4) + 0, axis=0, return_index=True, return_inverse=True
    )
    order = random.permutation(len(first))
    points = move(nodes[first[order]] / counts * [2, 1]).astype(dtype)
    topology = np.argsort(order)[numbers].reshape(len(corners), -1)
    if points.shape[1] == 3:
        geometry = basix.ufl.element("P", cell, degree, shape=(3,), dtype=dtype)
    mine = slice(None if comm.rank == 0 else 0)
    return compat.create_mesh(comm, topology[mine], points[mine], ufl.Mesh(geometry))


def random_function(domain, element):
    u = fem.Function(fem.functionspace(domain, element), dtype=domain.geometry.x.dtype)
    u.x.array[:] = np.random.default_rng(domain.comm.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    return u


def ours(expression, x, y, order=VALUE, space=SPACE):
    fields = expression_fields(expression, "f", lattice_of(space))
    return np.array([field.derivative(order)(x, y) for field in fields.flat])


def check_values(domain, chosen, tolerance):
    """Compare with Function.eval, in each cell of this rank."""
    x, y = compiled([], domain, POINTS)
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel() + domain.geometry.x[0, 2]])
    owners = np.arange(len(x)).repeat(len(POINTS))
    for name, element in chosen.items():
        u = random_function(domain, element)
        parts = (
            [u.sub(0), u.sub(0).sub(1), u.sub(1), u.sub(2).sub(0), u.sub(2).sub(1)]
            if element.is_mixed
            else [u]
        )
        for part in parts:
            values = ours(part, *points.T[:2].astype(float))
            right = part.eval(points, owners).T
            assert np.abs(values - right).max() < tolerance * np.abs(right).max(), name


def check_derivatives(domain, chosen, orders, tolerance=1e-9):
    """Compare with FFCx, for a combination of the components of each Function."""
    cases, derivatives = [], []
    for name, element in chosen.items():
        u = random_function(domain, element)
        scalar = sum((n + 1) * u[c] for n, c in enumerate(np.ndindex(u.ufl_shape)))
        for order in orders:
            axes = [0] * order[0] + [1] * order[1]
            cases.append((name, scalar, order))
            varying = scalar + 1e-300 * ufl.SpatialCoordinate(domain)[0]
            derivatives.append(varying.dx(*axes) if axes else scalar)
    x, y, *expected = compiled(derivatives, domain, POINTS).astype(float)
    for (name, scalar, order), right in zip(cases, expected, strict=True):
        error = np.abs(ours(scalar, x, y, order)[0] - right).max()
        assert error < tolerance * (1 + np.abs(right).max()), (name, order)


MESHES = {
    "affine": (1, lambda p: p @ [[1, 0.2], [-0.3, 1]], np.float64, 1e-11),
    # Function.eval stops its own Newton iteration early.
    "straight edges": (1, bent, np.float64, 1e-6),
    "curved": (3, bent, np.float64, 1e-6),
    "single precision": (1, bent, np.float32, 1e-4),
    "map coordinates": (2, lambda p: 100 * bent(p) + [5e5, 5.6e6], np.float64, 1e-6),
}
CELLS = ["triangle", "quadrilateral"]


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("cell", CELLS)
def test_every_element_has_the_values_of_dolfinx(cell, kind):
    degree, move, dtype, tolerance = MESHES[kind]
    check_values(shuffled_mesh(cell, degree, move, dtype), elements(cell, dtype), tolerance)


@pytest.mark.parametrize("cell", CELLS)
def test_every_element_has_the_derivatives_of_ffcx_on_curved_cells(cell):
    domain, chosen = shuffled_mesh(cell, 2, bent), elements(cell)
    check_derivatives(domain, chosen, [DX if cell == "triangle" else DY])
    some = ["P4", "RT3", "Regge"] if cell == "triangle" else ["P1", "symmetric", "N1curl"]
    check_derivatives(domain, {name: chosen[name] for name in some}, [DXX, DXY, DYY])


def test_a_plane_mesh_may_have_three_coordinates():
    domain = shuffled_mesh("triangle", 1, lambda p: np.column_stack([bent(p), 3 + 0 * p[:, 0]]))
    chosen = elements("triangle")
    check_derivatives(domain, {name: chosen[name] for name in ("P4", "RT1")}, [VALUE, DY])


def test_ranks_share_a_function(run_python):
    script = """
from test_functions import *
for cell in CELLS:
    domain, chosen = shuffled_mesh(cell, 1, bent, comm=MPI.COMM_WORLD), elements(cell)
    check_values(domain, {name: chosen[name] for name in ("P4", "RT3", "mixed")}, 1e-6)
lonely = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1, mesh.CellType.quadrilateral)
u = fem.Function(fem.functionspace(lonely, ("RT", 2)))
u.interpolate(lambda p: p[:2])
print(np.allclose(ours(u, 0.2, 0.7), [0.2, 0.7]))
"""
    assert (
        run_python("-m", "mpi4py", "-c", script, ranks=2, cwd=Path(__file__).parent).count("True")
        == 2
    )


def test_a_flux_without_divergence_has_none_on_a_curved_mesh():
    space = hmr.TensorSpace((0, 3), (lambda x: np.cos(2 * x) / 3, 1), (9, 5))
    stream = random_function(space.mesh, ("Lagrange", 1))
    flux = fem.Function(fem.functionspace(space.mesh, ("RT", 1)))
    points = flux.function_space.ufl_element().basix_element.points
    flux.interpolate(fem.Expression(ufl.curl(stream), points))
    one = hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(1)))
    assert one.integral(weight=ufl.dot(flux, flux)) > 1
    assert one.integral(weight=ufl.div(flux) ** 2) < 1e-20


def test_a_macro_element_keeps_its_kinks():
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [2, 1]], (2, 1), mesh.CellType.quadrilateral
    )
    teeth = fem.Function(fem.functionspace(domain, basix.ufl.element("iso", "quadrilateral", 1)))
    teeth.interpolate(lambda p: np.sin(np.pi * p[0]) ** 2)
    x = np.linspace(0, 2, 3 * function._POINTS_PER_TABLE // 2)
    assert np.abs(ours(teeth, x, 0.3)[0] - (1 - 2 * np.abs(x % 1 - 0.5))).max() < 1e-12


def test_a_real_element_is_its_value():
    try:
        element = basix.ufl.real_element("quadrilateral", (2,))
        u = fem.Function(fem.functionspace(SPACE.mesh, element))
    except (NotImplementedError, AttributeError, TypeError):
        pytest.skip("this DOLFINx has no real element")
    u.x.array[:] = 3, 4
    assert ours(u, 1.3, 0.2) == pytest.approx([3, 4])
    assert ours(u, 1.3, 0.2, DX) == pytest.approx([0, 0])


def test_a_quadrature_element_has_values_at_its_own_points_only():
    def at_gauss_points(degree):
        element = basix.ufl.quadrature_element("quadrilateral", degree=degree)
        u = fem.Function(fem.functionspace(SPACE.mesh, element))
        x, y = compiled([], SPACE.mesh, element.custom_quadrature()[0])
        u.x.array[u.function_space.dofmap.list] = np.exp(x * y)
        return u

    def solve(source):
        return hmr.solve(hmr.Problem(SPACE, boundary=ZERO, source=source), modes=5)

    assert hmr.error(solve(at_gauss_points(3)), solve(lambda p: np.exp(p[0] * p[1]))) < 1e-12
    for source in at_gauss_points(5), at_gauss_points(3).dx(0):
        with pytest.raises(ValueError, match="source holds a Function of a quadrature element"):
            solve(source)


def around_a_well(p):
    return np.exp(6 * p[:, 1:]) * np.column_stack([np.cos(3 * p[:, 0]), np.sin(3 * p[:, 0])])


def thin_and_dipping(p):
    return np.column_stack([p[:, 0], 1e-2 * p[:, 1] + np.sin(p[:, 0])])


@pytest.mark.parametrize(
    ("move", "degree"),
    [
        (lambda p: np.column_stack([2 * (p[:, 0] / 2) ** 6, p[:, 1] ** 5]), 1),
        (around_a_well, 1),
        (around_a_well, 3),
        (thin_and_dipping, 1),
        (thin_and_dipping, 2),
    ],
)
@pytest.mark.parametrize("cell", CELLS)
def test_a_point_gets_the_value_of_the_cell_that_holds_it(cell, move, degree):
    domain = shuffled_mesh(cell, degree, move, counts=(30, 30))
    label = random_function(domain, ("DG", 0))
    near_the_rim = [[1e-4, 0.5], [0.6, 1e-4], [0.998, 1e-3], [1e-3, 0.998], [0.3, 0.3]]
    x, y = compiled([], domain, near_the_rim)
    right = label.x.array[label.function_space.dofmap.list]
    assert x.size > cells._POINTS_PER_SEARCH
    assert np.abs(ours(label, x, y)[0] - right).max() < 1e-12


def test_a_point_is_found_in_a_cell_that_bends_by_a_right_angle():
    def ring(p):
        return (1 + 2 * p[:, 1:]) * np.column_stack([np.cos(1.5 * p[:, 0]), np.sin(1.5 * p[:, 0])])

    label = random_function(shuffled_mesh("triangle", 4, ring, counts=(2, 5)), ("DG", 0))
    x, y = compiled(
        [], label.function_space.mesh, basix.make_quadrature(basix.CellType.triangle, 12)[0]
    )
    assert (
        np.abs(ours(label, x, y)[0] - label.x.array[label.function_space.dofmap.list]).max() < 1e-12
    )


def linear_on(domain):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), dtype=domain.geometry.x.dtype)
    u.interpolate(lambda p: 1 + p[0] + 2 * p[1])
    return u


def rectangle(right, top, dtype=np.float64):
    return mesh.create_rectangle(MPI.COMM_SELF, [[0, -1], [right, top]], (2, 2), dtype=dtype)


@pytest.mark.parametrize("bottom", [0, lambda x: np.sin(3 * x) / 3])
def test_a_function_is_not_extrapolated_past_a_straight_side(bottom):
    space = hmr.TensorSpace((0, 0.7), (bottom, 0.9), (8, 6))

    def solve(domain):
        return hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(linear_on(domain))), tol=1e-6)

    for domain in rectangle(0.7, 0.9, np.float32), rectangle(0.6999999, 0.8999999):
        assert solve(domain)([0.7, 0.9]) == pytest.approx(3.5)
    for domain in rectangle(0.699, 0.9), rectangle(0.7, 0.899):
        with pytest.raises(ValueError, match="does not cover the domain"):
            solve(domain)


@pytest.mark.parametrize("counts", [[(16, 8), (90, 20)], [(90, 8), (16, 20)]])
def test_two_meshes_of_a_curved_side_serve_each_other(counts):
    first, second = (
        hmr.TensorSpace((0, 2), (0, lambda x: 1 + np.sin(3 * x) / 3), n) for n in counts
    )
    x = np.linspace(0, 2, 200)
    y = lattice_of(second).outline(x)[1]
    assert ours(linear_on(first.mesh), x, y, space=second)[0] == pytest.approx(1 + x + 2 * y)


@pytest.mark.parametrize("count", [10, 5000])
def test_a_function_need_only_cover_the_branch_that_reads_it(count):
    u, (x, y) = linear_on(rectangle(1, 1)), np.random.default_rng(0).random((2, count)) * [[2], [1]]
    guarded = ufl.conditional(SPACE.coordinate[0] < 1, u, 7)
    assert ours(guarded, x, y)[0] == pytest.approx(np.where(x < 1, 1 + x + 2 * y, 7))
    with pytest.raises(ValueError, match="does not cover"):
        ours(ufl.max_value(u, 7), x, y)


def test_unfit_functions_are_refused_by_name():
    hollow = linear_on(rectangle(2, 1))
    hollow.x.array[:] = np.nan
    slope = shuffled_mesh("triangle", 1, lambda p: np.column_stack([p, p[:, 0]]))
    for source, message in [
        (ufl.max_value(hollow, 0), "source must be finite"),
        (linear_on(slope), "mesh of source must lie in a plane"),
        (linear_on(SPACE.axial.mesh), "Function in source must be .* on a 2D mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            hmr.Problem(SPACE, boundary=ZERO, source=source)
