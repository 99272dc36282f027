"""Compression and difference quotients change no datum, and checks of data miss no point."""

from mpi4py import MPI

import numpy as np
import plain_dolfinx as plain
import pointwise_dolfinx
import pytest
import scipy.interpolate
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra.compression import compress
from dolfinx_hmr.algebra.two_way import expand
from dolfinx_hmr.data import quotients
from dolfinx_hmr.data.conversion import as_scalar
from dolfinx_hmr.data.fields import Formula
from dolfinx_hmr.problem.problem import freeze
from dolfinx_hmr.problem.supg import StreamlineTime
from dolfinx_hmr.spaces.grid import GaussGrid, Grid
from dolfinx_hmr.spaces.tensor_space import lattice_of
from dolfinx_hmr.support.types import DX, DXX, DXY, DY, DYY, VALUE

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_hmr.PecletWarning")

ZERO = hmr.Dirichlet(0.0)
SPACE = hmr.TensorSpace((0, 2), (0, 1), (40, 20))
EAST, NORTH = 4.3e5, 5.8e6
MAP = hmr.TensorSpace((EAST, EAST + 200), (NORTH, NORTH + 20), (40, 20))
LARGE = hmr.TensorSpace((0, 2), (0, 1), (400, 200))


def bed(x, m=np):
    return 0.3 * m.sin(2 * x)


CURVED = hmr.TensorSpace((0, 2), (bed, 1.5), (30, 16))
LAYERS = hmr.TensorSpace((0, 2), (-1, 1), (30, 16), interfaces=[bed])


def box(x, y, centre=(0.8, 0.4), half=0.15):
    return 1.0 * ((abs(x - centre[0]) < half) & (abs(y - centre[1]) < half))


def pulse(x, y, centre=(0.7, 0.3)):
    return np.exp(-200 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2))


def boxes(x, y):
    return 0.3 * box(x, y) + 0.7 * box(x, y, (0.9, 0.6)) + 1.1 * box(x, y, (1.5, 0.5))


def wells(x, y):
    return pulse(x, y) + pulse(x, y, (1.2, 0.5)) - pulse(x, y, (0.3, 0.8))


# Compression


@pytest.mark.parametrize("seed", range(24))
def test_factors_match_each_entry_beside_a_peak(seed):
    rng = np.random.default_rng(seed)
    x, y = np.sort(rng.uniform(0, 2, (300, 1)), axis=0), np.sort(rng.uniform(0, 1, 120))
    peak = (box, boxes, pulse, wells)[seed % 4](x, y) * 10 ** rng.uniform(8, 20)
    values = peak + [0, 1, np.sin(3 * x + 4 * y)][seed % 3]
    factored = compress(values.__getitem__, values.shape, 24, MPI.COMM_SELF)
    assert factored is not None or seed % 4  # one box is always of low rank
    if factored is not None:
        error = np.abs(factored.rows() - values)
        assert (error <= 1e-12 * (np.abs(values) + (seed % 3 > 0) + 1e-40 * peak.max())).all()


@pytest.mark.parametrize("space", [SPACE, MAP], ids=["origin", "map"])
@pytest.mark.parametrize(
    ("argument", "formula"),
    [
        ("source", boxes),
        ("source", wells),
        ("source", lambda x, y: np.sin(x * y)),
        ("reaction", pulse),
        ("reaction", lambda x, y: np.sin(3 * x + 4 * y)),
        ("diffusion", lambda x, y: 2 + np.sin(3 * x + 4 * y)),
        ("diffusion", lambda x, y: 1 + 1e12 * box(x, y)),
    ],
)
def test_ordinary_data_stay_in_factors(space, argument, formula):
    (left, right), (bottom, top) = lattice_of(space).box

    def data(p):
        return formula(2 * (p[0] - left) / (right - left), (p[1] - bottom) / (top - bottom))

    equation = freeze(hmr.Problem(space, boundary=ZERO, **{argument: data}))
    whole, _ = GaussGrid(lattice_of(space)).visit(lambda g: (equation.energy(g), equation.load(g)))
    assert whole


@pytest.mark.parametrize("penalty", [1e13, 1e15, 1e25])
@pytest.mark.parametrize("shape", [box, boxes])
@pytest.mark.parametrize("background", [0, 10])
def test_a_penalty_drops_nothing_beside_it(penalty, shape, background):
    data = {
        "reaction": lambda p: penalty * shape(*p[:2]),
        "source": lambda p: 0.7 * penalty * shape(*p[:2]) + background * np.sin(3 * p[0] * p[1]),
    }
    nodes, expected = pointwise_dolfinx.solve((40, 20), **data)
    equation = freeze(hmr.Problem(SPACE, boundary=ZERO, **data))
    grid = GaussGrid(lattice_of(SPACE))
    _, parts = grid.visit(lambda g: (equation.energy(g), equation.load(g)))
    for part, _ in parts:
        points = np.broadcast_arrays(*part.points)
        for name in ("reaction", "source"):
            sampled = part.array(getattr(equation, name))
            assert sampled == pytest.approx(data[name](points), rel=1e-12, abs=1e-12 * background)
    reference = hmr.solve_reference(hmr.Problem(SPACE, boundary=ZERO, **data))
    assert reference(nodes) == pytest.approx(expected, abs=1e-9)


def test_a_source_beside_a_penalty_drives_the_reduced_solution():
    data = {
        "reaction": lambda p: 1e13 * box(*p[:2]),
        "source": lambda p: 1e13 * box(*p[:2]) + np.sin(3 * p[0] * p[1]),
    }
    nodes, expected = pointwise_dolfinx.solve((40, 20), **data)
    solution = hmr.solve(hmr.Problem(SPACE, boundary=ZERO, **data), modes=19)
    assert solution(nodes) == pytest.approx(expected, abs=2e-4)  # the sine alone gives 8e-2


# Difference quotients


def front(m, p, width=0.1):
    return m.tanh((p[1] - 0.77 + 0.31 * p[0]) / width)


def mapped_front(m, p):
    return m.tanh(p[1] - (NORTH + 0.05 * (p[0] - EAST)) - 5)


def above_bed(m, p):
    return m.sqrt(p[1] - bed(p[0], m) + 1e-3) ** 3


FUNCTIONS = {
    "wave": (SPACE, lambda m, p: m.sin(3 * p[0] + 4 * p[1] ** 2), 1e-12),
    "front": (SPACE, front, 1e-12),
    "thin front": (SPACE, lambda m, p: p[0] + front(m, p, 1e-3), 1e-11),
    "kink": (SPACE, lambda m, p: m.exp(p[0]) * abs(p[1] - 0.7 + 0.31 * p[0]), 1e-12),
    "high datum": (SPACE, lambda m, p: 1e4 + front(m, p), 1e-9),
    "map coordinates": (MAP, mapped_front, 1e-7),
    "undefined outside": (CURVED, above_bed, 1e-11),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_quotients_are_accurate_and_know_their_error(name):
    space, formula, accuracy = FUNCTIONS[name]
    lattice = lattice_of(space)
    field = as_scalar(lambda p: formula(np, p), "h", lattice)
    exact = as_scalar(formula(ufl, space.coordinate), "h", lattice)
    grid = Grid(lattice, *lattice.gauss)
    for order in (DX, DY, DXX, DXY, DYY):
        found, expected = (grid.array(f.derivative(order)) for f in (field, exact))
        error, size = np.linalg.norm(found - expected), np.linalg.norm(expected)
        estimate = np.linalg.norm(grid.array(field.derivative(order).uncertainty))
        scale = np.linalg.norm(grid.array(exact.derivative(DX))) if order == DYY else 0.0
        assert error <= accuracy * 1e3 ** (sum(order) - 1) * max(size, scale)
        assert error <= estimate <= 1e4 * accuracy * 1e3 ** (sum(order) - 1) * max(size, scale)


def test_quotients_are_as_accurate_on_the_boundary():
    def inside_only(p):
        assert ((p[:2].T >= 0) & (p[:2].T <= (2, 1))).all()
        return np.exp(p[0] * p[1])

    field = as_scalar(inside_only, "h", lattice_of(SPACE))
    x, y = np.array([0, 2, 2, 0, 1.0]), np.array([0, 0, 1, 1, 1.0])
    assert field.derivative(DX)(x, y) == pytest.approx(y * np.exp(x * y), abs=1e-9)
    assert field.derivative(DXY)(x, y) == pytest.approx((1 + x * y) * np.exp(x * y), abs=1e-6)


@pytest.mark.parametrize("piloted", [True, False])
def test_a_pilot_spares_data_that_jump_between_cells_the_wide_windows(piloted, monkeypatch):
    def steps(x, y):
        asked.append(np.broadcast(x, y).size)
        return np.floor(20 * x) % 3 + front(np, (x, y), 1e-3)  # the front needs windows of its own

    asked, lattice = [], lattice_of(SPACE)
    grid = Grid(lattice, *lattice.gauss)
    monkeypatch.setattr(quotients, "_WORTH_A_PILOT", np.prod(grid.shape) + (not piloted))
    exact = as_scalar(front(ufl, SPACE.coordinate, 1e-3), "k", lattice).derivative(DX)
    found = grid.array(Formula(steps, "k", lattice).derivative(DX))
    assert found == pytest.approx(grid.array(exact), abs=1e-7)
    assert (sum(asked) < 20 * found.size) == piloted


def test_quotients_keep_to_their_layer():
    def below(p):
        return np.where(p[1] <= bed(p[0]), p[0] * p[1], np.nan) if p.shape[1] > 7 else p[0]

    lattice = LAYERS._lattice
    grid = Grid(lattice, *lattice.gauss)
    x, y = grid.points
    found = grid.array(as_scalar(hmr.Layered([below, 1.0]), "k", lattice).derivative(DX))
    assert found == pytest.approx(np.where(y < bed(x), y, 0), abs=1e-11)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("front", {}),
        ("front", {"reconstruction": "strong"}),
        ("high datum", {}),
        ("high datum", {"advection": (3, 1)}),
        ("map coordinates", {}),
        ("map coordinates", {"advection": (3, 1)}),
    ],
)
def test_what_quotients_change_in_a_solution_is_measured(name, options):
    space, formula, accuracy = FUNCTIONS[name]
    problem = hmr.Problem(space, boundary=ZERO, source=1, diffusion=5, **options)
    exact, estimated = (
        problem.replace(lifting=h)
        for h in (formula(ufl, space.coordinate), lambda p: formula(np, p))
    )
    first, second = (hmr.solve(p, modes=19) for p in (exact, estimated))
    grid = GaussGrid(lattice_of(space))
    allowance = np.sqrt(grid.integrate(freeze(estimated).quotient_error))
    assert hmr.error(first, second) <= allowance + first.error_bound + second.error_bound
    assert hmr.error(first, second) <= 100 * accuracy * first.norm()
    assert 0 < allowance <= 1e5 * accuracy * first.norm()
    assert grid.integrate(freeze(exact).quotient_error) == 0


# Continuity


def disc(centre, radius, height=1.0):
    return lambda p: height * (np.hypot(p[0] - centre[0], p[1] - centre[1]) < radius)


def cellwise(degree, family="DG"):
    u = fem.Function(fem.functionspace(plain.rectangle((0, 2), (0, 1), (9, 7)), (family, degree)))
    u.interpolate(lambda p: np.sin(p[0] + p[1] ** 2))
    u.x.array[5] += 1e-2
    return u


def ramp(rows, columns):
    return hmr.Raster(np.add.outer(np.arange(rows), np.arange(columns)), (0, 2), (0, 1))


def spot(x):
    return ufl.conditional(ufl.lt((x[0] - 1.234) ** 2 + (x[1] - 0.567) ** 2, 0.004**2), 1, 0)


JUMPS = {
    "a raster in step with the mesh": lambda: (SPACE, ramp(1000, 2000)),
    "a raster on a large mesh": lambda: (LARGE, ramp(1000, 2000)),
    "a raster of one step": lambda: (LARGE, ramp(1, 2)),
    "layers": lambda: (LAYERS, hmr.Layered([lambda p: p[1], lambda p: p[1] + 1e-5])),
    "a DG function": lambda: (SPACE, cellwise(1)),
    "a disc around a Gauss point": lambda: (LARGE, disc((1.00106, 0.50106), 2e-4)),
    "a disc in UFL": lambda: (LARGE, spot(LARGE.coordinate)),
    "a low disc beside a front": lambda: (
        SPACE,
        lambda p: front(np, p) + disc((1.5, 0.8), 0.02, 1e-5)(p),
    ),
    "a mismatch at a kink": lambda: (SPACE, lambda p: np.where(p[1] < 0.33, 3 * p[1], 0.9901)),
    "the boundary": lambda: (SPACE, lambda p: p[0] + (p[1] > 0)),
    "a factor": lambda: (LARGE, hmr.Separable([(np.sin, 1), (np.cos, lambda y: 1e-4 * (y > 0.4))])),
    "map coordinates": lambda: (MAP, disc((EAST + 70, NORTH + 7), 2)),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_lifting_with_a_jump_is_refused(name):
    space, lifting = JUMPS[name]()
    with pytest.raises(ValueError, match="lifting must be continuous, but it jumps at"):
        hmr.Problem(space, boundary=ZERO, lifting=lifting)


@pytest.mark.parametrize("constant", [0, 300])
def test_a_lifting_in_single_precision_is_refused_as_such(constant):
    with pytest.raises(ValueError, match=r"values are rounded to single precision \(float32\)"):
        hmr.Problem(SPACE, boundary=ZERO, lifting=lambda p: np.float32(constant + front(np, p)))


def bilinear():
    lines = np.linspace(0, 2, 57), np.linspace(0, 1, 31)
    table = scipy.interpolate.RegularGridInterpolator(
        lines, np.random.default_rng(0).random((57, 31))
    )
    return lambda p: table(p[:2].T)


CONTINUOUS = {
    "a very thin front": lambda: (SPACE, lambda p: front(np, p, 1e-7)),
    "a tail of noise": lambda: (LARGE, lambda p: 1 + np.tanh((p[0] - 1.7) / 0.05)),
    "a root": lambda: (SPACE, lambda p: np.sqrt(p[1]) + np.hypot(p[0], p[1]) ** 0.5),
    "kinks everywhere": lambda: (SPACE, bilinear()),
    "a Function": lambda: (SPACE, cellwise(1, "Lagrange")),
    "layers": lambda: (LAYERS, hmr.Layered([lambda p: p[1] - bed(p[0]), 0.0])),
    "a high datum": lambda: (SPACE, lambda p: 1e9 + front(np, p)),
    "a thin front in map coordinates": lambda: (
        MAP,
        lambda p: np.tanh((p[1] - (NORTH + 0.05 * (p[0] - EAST)) - 5) / 0.01),
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_lifting_is_taken(name):
    space, lifting = CONTINUOUS[name]()
    assert freeze(hmr.Problem(space, boundary=ZERO, lifting=lifting)).lifting.profile is not None


# Other checks


def test_the_strong_form_finds_a_short_kink():
    x = SPACE.coordinate
    tent = ufl.max_value(0, 0.01 - abs(x[0] - 1.01) - abs(x[1] - 0.51))
    problem = hmr.Problem(SPACE, boundary=ZERO, lifting=x[1] + 0.1 * tent, reconstruction="strong")
    with pytest.raises(ValueError, match=r"strong.*kink.*at \(x, y\) = \(1\.0"):
        hmr.solve(problem)


def test_the_strong_form_takes_a_flux_that_jumps_along_a_layer():
    space = hmr.TensorSpace((0, 2), (0, 1), (20, 10), interfaces=[lambda x: 0.3 + x / 5])
    x = space.coordinate
    along = x[0] + x[1] / 5
    weak = hmr.Problem(space, boundary=ZERO, diffusion=hmr.Layered([1, 9]), lifting=along, source=1)
    first, second = (hmr.solve(p, modes=9) for p in (weak, weak.replace(reconstruction="strong")))
    assert hmr.error(first, second) < 1e-9


def one_point(value, elsewhere):
    """Return data in factors that differ at one Gauss point of LARGE."""
    near = (lambda t, at=at: 1.0 * (abs(t - at) < 2e-4) for at in (1.00106, 0.50106))
    fx, fy = near
    return hmr.Separable([(elsewhere, 1), (lambda x: (value - elsewhere) * fx(x), fy)])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"diffusion": [[1, 0.1], [one_point(0.2, 0.1), 1]]}, r"symmetric.*\(1\.001"),
        ({"diffusion": [[1, one_point(2, 0)], [one_point(2, 0), 1]]}, r"definite.*\(1\.001"),
        ({"diffusion": one_point(-1, 1), "lifting": "auto"}, r"definite.*\(1\.001"),
        (
            {"source": hmr.Separable([(lambda x: np.exp(300 * x), lambda y: np.exp(300 * y))])},
            "source must be finite",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_one_bad_point_of_data_in_factors_is_found(data, message):
    boundary = hmr.Dirichlet(front(ufl, LARGE.coordinate, 0.03))
    with pytest.raises(ValueError, match=message):
        hmr.solve(hmr.Problem(LARGE, boundary=boundary, **data))


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_a_symmetric_tensor_is_checked_at_any_size(size):
    def tensor(mixed):
        return size * (1 + SPACE.coordinate[0]) * ufl.as_matrix([[1, mixed], [mixed, 1]])

    k = freeze(hmr.Problem(SPACE, boundary=ZERO, diffusion=tensor(0.999))).diffusion
    assert k.xy is k.yx
    with pytest.raises(ValueError, match="positive definite"):
        hmr.Problem(SPACE, boundary=ZERO, diffusion=tensor(1.001))


def peclet_above(space, limit, **data):
    equation = freeze(hmr.Problem(space, boundary=ZERO, **data))
    return StreamlineTime(equation.diffusion, equation.advection).peclet_above(limit)


@pytest.mark.parametrize("kind", [lambda data: data, lambda data: data.__call__])
def test_the_peclet_number_of_one_point_is_found(kind):
    data = {"advection": (1, 0), "diffusion": kind(one_point(1e-3, 1))}
    assert peclet_above(LARGE, 1, **data) == pytest.approx(0.005 / 2e-3)
    assert peclet_above(LARGE, 2.6, **data) is None


@pytest.mark.parametrize("seed", range(8))
def test_limits_by_blocks_hide_no_peclet_number(seed):
    rng = np.random.default_rng(seed)
    cells = np.sort([0, 2, *rng.uniform(0, 2, 200)]), 90
    space = hmr.TensorSpace((0, 2), (bed if seed % 2 else 0, 1), cells)
    x, (a, b, c) = space.coordinate, rng.uniform(-1, 1, 3)
    data = {
        "advection": (a + ufl.sin(9 * x[0]), b * ufl.cos(7 * x[0])),
        "diffusion": [[1.1 + c * ufl.sin(30 * x[0]), 0.1], [0.1, 0.2]],
    }
    equation, lattice = freeze(hmr.Problem(space, boundary=ZERO, **data)), lattice_of(space)
    tau = StreamlineTime(equation.diffusion, equation.advection)
    largest = tau.peclet(Grid(lattice, *lattice.gauss))[0].max()
    assert tau.peclet_above(largest * (1 - 1e-9)) == pytest.approx(largest)


def test_separable_data_are_checked_without_sampling_them(monkeypatch):
    monkeypatch.setenv("DOLFINX_HMR_MEMORY_GB", "4")  # every point would need more
    space = hmr.TensorSpace((0, 2), (0, 1), (30000, 20000))
    x = space.coordinate
    data = {"advection": (x[1] - 0.5, 1 - x[0]), "lifting": abs(x[0] - 1) * x[1]}
    assert peclet_above(space, 1, diffusion=1e-4, **data) is None


def test_a_source_is_compressed_for_the_contrast_of_a_storage_too():
    def source(p):
        return 1e15 * box(*p[:2]) + np.sin(p[0])

    lattice = lattice_of(SPACE)
    equation, grid = freeze(hmr.Problem(SPACE, boundary=ZERO, source=source)), GaussGrid(lattice)
    grid.heed(as_scalar(lambda p: 1 + 1e15 * box(*p[:2]), "storage", lattice))
    for part, terms in grid.visit(equation.forcing)[1]:
        found = expand(terms[VALUE], part.shape)
        assert found == pytest.approx(source(np.broadcast_arrays(*part.points)), rel=1e-12)


def test_problem_warns_of_the_peclet_number_of_one_point():
    with pytest.warns(hmr.PecletWarning, match="reaches 2.5,"):
        hmr.Problem(LARGE, boundary=ZERO, advection=(1, 0), diffusion=one_point(1e-3, 1))


@pytest.mark.parametrize(
    "kind",
    [
        lambda h: h,
        lambda h: hmr.Layered([h]),
        lambda h: hmr.Separable([(lambda x: 1e7 + np.sin(x), 1)]),
    ],
)
def test_the_bound_allows_for_quotients(kind):
    x, problem = SPACE.coordinate, hmr.Problem(SPACE, boundary=ZERO, source=1)
    exact = hmr.solve(problem.replace(lifting=ufl.sin(x[0])), modes=19)
    lifting = kind(lambda p: 1e7 + np.sin(p[0]))
    found = hmr.solve(problem.replace(lifting=lifting), modes=19)
    assert hmr.error(found, exact) <= found.error_bound + exact.error_bound < 1e-4
