"""The flux density of a solution: at points, in UFL, and as the advection of another problem."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr
from dolfinx_hmr.data.conversion import as_scalar
from dolfinx_hmr.spaces.grid import GaussGrid
from dolfinx_hmr.spaces.lattice import Lattice
from dolfinx_hmr.spaces.tensor_space import lattice_of

HEADS = {"left": hmr.Dirichlet(1.0), "right": hmr.Dirichlet(0.0)}
SLOPING = (0, 2), (lambda x: x / 4, lambda x: 1 + x / 2)


def dispersion(q, along=0.3, across=0.1):
    speed = ufl.sqrt(ufl.dot(q, q))
    return across * speed * ufl.Identity(2) + (along - across) * ufl.outer(q, q) / speed


def points_in(space, count=50):
    s, t = np.random.default_rng(0).random((2, count))
    lattice = lattice_of(space)
    x = lattice.box[0, 0] + s * lattice.x.length
    bottom, top = lattice.outline(x)
    return np.array([x, bottom + t * (top - bottom)])


def exact_flow(solve=hmr.solve_reference, lifted=False):
    """Return a flow with a variable tensor k that its space holds exactly, and its flux in UFL."""
    space = hmr.TensorSpace(*SLOPING, (5, 4), degree=2, quadrature_degree=9)
    x = space.coordinate
    lifting = ufl.sin(x[0] + 2 * x[1]) / 10
    head = 0.2 * x[0] * x[1] + 0.1 * x[1] ** 2 - 2 * x[0] + lifted * lifting
    k = ufl.as_matrix([[2 + x[1], 0.3], [0.3, 1 + x[0]]])
    q = -k * ufl.grad(head)
    data = {"diffusion": k, "source": ufl.div(q), "lifting": lifting if lifted else None}
    flow = solve(hmr.Problem(space, boundary=hmr.Dirichlet(head), **data))
    return flow, q


def all_modes(problem):
    return hmr.solve(problem, tol=1e-10)


@pytest.mark.parametrize(("solve", "lifted"), [(all_modes, True), (hmr.solve_reference, False)])
def test_values_and_derivatives_are_exact(solve, lifted):
    flow, exact = exact_flow(solve, lifted)
    q, points = flow.flux_density, points_in(flow.space)
    fields = [as_scalar(part, "exact", lattice_of(flow.space)) for part in exact]
    assert q(points) == pytest.approx(np.array([f(*points) for f in fields]), abs=1e-8)

    x, c = flow.space.coordinate, fem.Constant(flow.space.coordinate, 0.25)
    for formula in [
        lambda q: q[0] / c + x[1] * q[1],
        lambda q: ufl.div(dispersion(q))[0] + q[1].dx(0),
        lambda q: ufl.conditional(x[1] + q[1] < 0.4, q[0] * q[1], q[0].dx(1)),
    ]:
        for space in flow.space, hmr.TensorSpace((0.5, 1.5), (0.4, 1.2), (3, 3)):
            one = hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(1.0)))
            for side in None, "top", "left":
                found, right = (one.integral(formula(v), side) for v in (q, exact))
                assert found == pytest.approx(right, abs=1e-6)
    with pytest.raises(ValueError, match="the flux density has first derivatives only"):
        flow.integral(ufl.div(ufl.grad(q[0])))


@pytest.mark.parametrize("cells", [None, (7, 3)])
def test_supg_with_dispersion_is_as_with_the_exact_velocity(cells):
    flow, exact = exact_flow(all_modes, lifted=True)
    space = flow.space if cells is None else hmr.TensorSpace(*SLOPING, cells)
    given = hmr.Dirichlet(ufl.sin(3 * space.coordinate[1]))

    def transport(q):
        data = {"advection": q / 0.3, "diffusion": dispersion(q), "stabilization": "supg"}
        return all_modes(hmr.Problem(space, boundary=given, **data))

    found, right = transport(flow.flux_density), transport(exact)
    assert hmr.error(found, right, "l2") < 1e-8
    close = 1e-7 if cells else 1e-3  # on the flow's own space, a rule of second order conserves
    assert found.flux("right", True) == pytest.approx(right.flux("right", True), rel=close)


def test_flow_and_transport_agree_with_plain_dolfinx():
    cells, size = (24, 12), (4.0, 1.0)
    values = np.exp(np.random.default_rng(3).standard_normal((3, 4)))
    raster = hmr.Raster(values, (0, size[0]), (0, size[1]))
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), size], cells, mesh.CellType.quadrilateral
    )
    V, k = fem.functionspace(domain, ("Q", 1)), fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(raster)
    nodes, head = V.tabulate_dof_coordinates().T, fem.Function(V)
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=3)
    left, right = np.isclose(nodes[0], 0), np.isclose(nodes[0], size[0])

    def plain(a, given, held):
        matrix, given = fem.assemble_matrix(fem.form(a)).to_scipy().tocsc(), given * held
        given[~held] = scipy.sparse.linalg.spsolve(
            matrix[~held][:, ~held], -(matrix @ given)[~held]
        )
        return given

    head.x.array[:] = plain(k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, 1.0 * left, left | right)
    q = -k * ufl.grad(head)
    a = ufl.dot(dispersion(q) * ufl.grad(u), ufl.grad(v)) + ufl.dot(q, ufl.grad(u)) * v
    expected = plain(a * dx, np.sin(3 * nodes[1]), left)

    space = hmr.TensorSpace((0, size[0]), (0, size[1]), cells)
    q = all_modes(hmr.Problem(space, boundary=HEADS, diffusion=raster)).flux_density
    inlet = {"left": hmr.Dirichlet(lambda p: np.sin(3 * p[1]))}
    problem = hmr.Problem(space, boundary=inlet, diffusion=dispersion(q), advection=q)
    assert all_modes(problem)(nodes) == pytest.approx(expected, abs=1e-8)
    reduced = hmr.solve(problem, tol=1e-2)
    assert 0 < hmr.error(reduced, all_modes(problem)) <= reduced.error_bound

    with pytest.raises(AttributeError, match="interpolate it into a DG space"):
        _ = q._cpp_object  # as fem.form does, after compiling
    velocity = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
    velocity.interpolate(q)
    mean = velocity.x.array[::2].mean()
    assert mean == pytest.approx(
        all_modes(hmr.Problem(space, boundary=HEADS, diffusion=raster)).flux("right")
    )


def test_k_and_the_gradient_come_from_the_same_side_of_a_mesh_line():
    space = hmr.TensorSpace((0.1, 1.3), (0, 1), (12, 3))
    values = np.array([[1, 1e3, 1e-2, 5, 1e2, 1]])
    rate = 1 / (0.2 / values).sum()
    x = np.linspace(0.1, 1.3, 13)
    for k in (
        hmr.Raster(values, (0.1, 1.3), (0, 1)),
        lambda p: values[0, np.searchsorted([0.3, 0.5, 0.7, 0.9, 1.1], p[0])],
    ):
        q = all_modes(hmr.Problem(space, boundary=HEADS, diffusion=k)).flux_density
        assert q([x, 0 * x + 0.5])[0] == pytest.approx(rate, rel=1e-8)
        start = next(hmr.evolve(hmr.TransientProblem(space, boundary={}, initial=q[0]), [0, 1]))
        assert start([x, 0 * x + 0.5]) == pytest.approx(rate, rel=1e-8)


def test_each_layer_has_its_own_k_where_the_mesh_cuts_a_bend():
    def bend(x):
        return 0.5 + 0.2 * np.sin(3 * x)

    space = hmr.TensorSpace((0, 2), (0, 1), (10, 8), interfaces=[bend])
    heads = {"bottom": hmr.Dirichlet(1.0), "top": hmr.Dirichlet(0.0)}
    x = np.linspace(0, 2, 81)
    for k in hmr.Layered([1e4, 1]), lambda p: np.where(p[1] > bend(p[0]), 1, 1e4):
        q = hmr.solve(hmr.Problem(space, boundary=heads, diffusion=k), tol=1e-6).flux_density
        upwards = np.array([q([x, bend(x) + step])[1] for step in (-1e-3, 0, 1e-3)])
        assert 0.5 < upwards.min() < upwards.max() < 4  # the wrong k is off by 1e4


def test_a_layer_that_has_pinched_out_has_no_say():
    lens = [0.4, hmr.Polyline([0, 1, 2], [0.6, 0.4, 0.4])]
    space = hmr.TensorSpace((0, 2), (0, 1), (10, 9), interfaces=lens)
    k = hmr.Layered([2, 1e-3, 2])
    rising = hmr.Dirichlet(space.coordinate[1])
    flow = hmr.solve(hmr.Problem(space, boundary=rising, diffusion=k), tol=1e-6)
    x, y = np.meshgrid(np.linspace(1, 2, 11), np.linspace(0.3, 0.5, 41))
    beyond = np.array([x + 1e-6 * (x == 1), y])
    assert flow.flux_density(beyond) == pytest.approx(-2 * flow.gradient(beyond))
    inside = [0.3, 0.45]
    assert flow.flux_density(inside) == pytest.approx(-1e-3 * flow.gradient(inside))


def test_it_serves_inside_layered_data_and_python_functions():
    space = hmr.TensorSpace((0, 2), (0, 1), (10, 8), interfaces=[0.25])
    flow = all_modes(hmr.Problem(space, boundary=HEADS, diffusion=hmr.Layered([4, 1])))
    q = flow.flux_density
    inlet = {"left": hmr.Dirichlet(lambda p: p[1])}

    def transport(advection):
        return all_modes(hmr.Problem(space, boundary=inlet, advection=advection, reaction=1))

    right = transport(hmr.Layered([(2 / 0.5, 0), (0.5 / 0.2, 0)]))
    for velocity in (
        hmr.Layered([q / 0.5, q / 0.2]),
        lambda p: q(p) / np.where(p[1] < 0.25, 0.5, 0.2),
    ):
        assert hmr.error(transport(velocity), right, "l2") < 1e-9


def test_on_its_own_space_no_point_is_located(monkeypatch):
    space = hmr.TensorSpace(*SLOPING, (8, 6))
    flow = hmr.solve(hmr.Problem(space, boundary=HEADS))
    q = flow.flux_density
    twin = hmr.TensorSpace(*SLOPING, (8, 6))
    data = {"advection": q, "diffusion": dispersion(q), "stabilization": "supg"}
    locate = Lattice.locate

    def of_no_points(lattice, x, y, **options):
        assert not np.size(x)
        return locate(lattice, x, y, **options)

    monkeypatch.setattr(Lattice, "locate", of_no_points)
    carried = hmr.solve(hmr.Problem(twin, boundary={"left": hmr.Dirichlet(2.0)}, **data))
    assert carried.flux("right", advective=True) == pytest.approx(2 * flow.flux("right"))


def test_a_solute_balances_to_second_order():
    def defect(cells):
        space = hmr.TensorSpace(*SLOPING, (4 * cells, 3 * cells))
        k = ufl.exp(ufl.sin(3 * space.coordinate[0]) * ufl.cos(2 * space.coordinate[1]))
        q = hmr.solve_reference(hmr.Problem(space, boundary=HEADS, diffusion=k)).flux_density
        inlet = {"left": hmr.Dirichlet(lambda p: np.cos(3 * p[1]))}
        c = hmr.solve_reference(hmr.Problem(space, boundary=inlet, advection=q, diffusion=0.2))
        return abs(sum(c.flux(side, True) for side in ("left", "right", "bottom", "top")))

    assert defect(8) < defect(2) / 12


def test_factors_are_kept_where_they_are_short():
    space = hmr.TensorSpace((0, 2), (0, 1), (20, 20))
    x, lattice = space.coordinate, lattice_of(space)
    boundary = {"left": hmr.Dirichlet(1 / (1 + 9 * x[1] ** 2)), "right": hmr.Dirichlet(0.0)}
    q = hmr.solve(hmr.Problem(space, boundary=boundary), modes=3).flux_density
    grid = GaussGrid(lattice)
    at = np.broadcast_arrays(*grid.points)
    values = q(at)
    for datum, right in [
        (q[1], values[1]),
        (x[1] * q[0] / (1 + x[0]), at[1] * values[0] / (1 + at[0])),
    ]:
        assert as_scalar(datum, "datum", lattice).factored(grid).rows() == pytest.approx(right)
    assert as_scalar(q[0] * q[1], "datum", lattice).factored(grid) is None


def test_a_uniform_flow_on_a_huge_space_is_never_sampled(monkeypatch):
    monkeypatch.setenv("DOLFINX_HMR_MEMORY_GB", "0.2")
    space = hmr.TensorSpace((0, 1), (0, 1), (4000, 4000))
    q = hmr.solve(hmr.Problem(space, boundary=HEADS), modes=1).flux_density
    carried = hmr.solve(hmr.Problem(space, boundary=HEADS, advection=q / 0.5), modes=1)
    assert carried([0.5, 0.5]) == pytest.approx((np.e**2 - np.e) / (np.e**2 - 1), rel=1e-6)


def test_points_outside():
    space = hmr.TensorSpace((0, 2), (0, 1), (4, 4))
    q = hmr.solve(hmr.Problem(space, boundary=HEADS, diffusion=3)).flux_density
    points = np.array([[1, 2.5, 2, 0], [0.5, 0.5, 1, 0]])
    assert q([1, 0.5]) == pytest.approx([1.5, 0])
    assert q(np.empty((3, 0))).shape == (2, 0)
    assert q(points, outside="nearest")[0] == pytest.approx(1.5)
    assert np.isnan(q(points, outside="nan")).tolist() == [[False, True, False, False]] * 2
    assert np.isnan(q([3, 3], outside="nan")).all()
    with pytest.raises(ValueError, match=r"one is outside, at \(x, y\) = \(2.5, 0.5\)"):
        q(points)
    with pytest.raises(ValueError, match="the flux density in advection does not cover the domain"):
        hmr.Problem(hmr.TensorSpace((0, 3), (0, 1), (4, 4)), boundary=HEADS, advection=q)


def test_it_keeps_the_k_that_was_read():
    space = hmr.TensorSpace((0, 2), (0, 1), (4, 4))
    scale, factor = fem.Constant(space.coordinate, 3.0), [3.0]
    flows = [
        hmr.solve(hmr.Problem(space, boundary=HEADS, diffusion=k))
        for k in (scale * (1 + space.coordinate[1]), lambda p: factor[0] * (1 + p[1]))
    ]
    scale.value = factor[0] = 7.0
    for flow in flows:
        assert flow.flux_density([1.2, 0.4]) == pytest.approx([1.5 * 1.4, 0])


@pytest.mark.parametrize("evolve", [hmr.evolve, hmr.evolve_reference])
def test_a_state_has_the_k_of_its_time(evolve):
    space = hmr.TensorSpace((0, 2), (0, 1), (4, 4))
    k, initial = hmr.TimeDependent(lambda t: 1 + t), 1 - space.coordinate[0] / 2
    states = list(
        evolve(hmr.TransientProblem(space, boundary=HEADS, diffusion=k, initial=initial), [0, 1, 3])
    )
    assert [state.flux_density([1.2, 0.4])[0] for state in states] == pytest.approx([0.5, 1, 2])


def test_ranks_share_and_compare_it(run_python):
    assert run_python("-m", "flux_density_ranks", ranks=2).count("agrees") == 2


def test_a_loaded_solution_is_refused(tmp_path):
    hmr.solve(hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), (4, 4)), boundary=HEADS)).save(
        tmp_path / "u"
    )
    with pytest.raises(ValueError, match=r"flux_density needs the diffusion.*loaded from a file"):
        _ = hmr.load(tmp_path / "u").flux_density
