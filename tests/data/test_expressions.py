"""UFL expressions as data mean what FFCx means by them."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh
from random_expressions import Generator, S, compiled, constants_on

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra.two_way import Factored
from dolfinx_hmr.data.conversion import as_scalar
from dolfinx_hmr.data.symbolic import expression, factoring, program
from dolfinx_hmr.spaces.grid import GaussGrid, Grid
from dolfinx_hmr.spaces.tensor_space import lattice_of
from dolfinx_hmr.support.types import DX, DXX, DXY, DY, DYY, VALUE

ZERO = hmr.Dirichlet(0)
SPACE = hmr.TensorSpace((0, 2), (0, 1), (70, 60))
X = SPACE.coordinate
POINT = 0.3, 0.6


def field(datum, space=SPACE):
    return as_scalar(datum, "f", lattice_of(space))


def one_point_per_cell(space):
    lattice = lattice_of(space)
    rules = (
        axis.at(axis.vertices[:-1] + t * axis.widths)
        for axis, t in zip(lattice.axes, POINT, strict=True)
    )
    return Grid(lattice, *rules)


def by_ffcx(expressions, space=SPACE):
    """Return the values on :func:`one_point_per_cell`, shape (expressions, rows, columns)."""
    x, y, *values = compiled(expressions, space.mesh, [POINT])[..., 0]
    order = np.lexsort([y, np.round(x - x.min(), 6)])
    return np.array(values)[:, order].reshape(len(values), *one_point_per_cell(space).shape)


@pytest.fixture(scope="module")
def generators():
    return twin_generators()


def twin_generators():
    """Return a function of a seed: a generator for FFCx, and one that mixes all sorts of meshes."""
    functions = []
    for element in ("Lagrange", 2), ("DG", 0), ("Lagrange", 1, (2,)):
        functions.append(fem.Function(fem.functionspace(SPACE.mesh, element)))
        rows = functions[-1].ufl_shape or (1,)
        functions[-1].interpolate(lambda p, n=rows[0]: np.sin(2 * p[:n] + p[0] * p[1]))
    own = ufl.SpatialCoordinate(SPACE.mesh)
    other = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    constants = [constants_on(domain) for domain in (SPACE.mesh, X, SPACE.axial.mesh, cube)]
    return lambda seed: (
        Generator(seed, [own], constants[:1], functions),
        Generator(seed, [X, own, ufl.SpatialCoordinate(other)], constants, functions),
    )


def compare(pairs, orders):
    """Hold each route of evaluation to FFCx, and count the results that came in factors."""
    cases = [(*pair, order) for pair, own in zip(pairs, orders, strict=True) for order in own]
    derivatives, wave = [], ufl.SpatialCoordinate(SPACE.mesh)[0]
    for theirs, _, order in cases:
        axes = [0] * order[0] + [1] * order[1]
        derivatives.append((theirs + 1e-300 * wave).dx(*axes) if axes else theirs)
    grid, factored = one_point_per_cell(SPACE), 0
    few = Grid(grid.lattice, grid.x[::9], grid.y[::7])
    assert np.prod(few.shape) < program._WORTH_SKIPPING < np.prod(grid.shape)
    for number, ((_, ours, order), right) in enumerate(
        zip(cases, by_ffcx(derivatives), strict=True)
    ):
        datum, (x, y) = field(ours).derivative(order), np.broadcast_arrays(*grid.points)
        for values, expected in [
            (grid.array(datum), right),
            (few.array(datum), right[::9, ::7]),
            (datum(x.ravel(), y.ravel()), right.ravel()),
            (datum(x[5, 8], y[5, 8]), right[5, 8]),
        ]:
            error = np.abs(values - expected) / (1 + np.abs(right).mean() + np.abs(expected))
            assert error.max() < 1e-8, f"case {number}, derivative {order}: {ours}"
        factored += isinstance(grid.sample(datum), Factored)
    return factored


def check_operations(twins, depth):
    pairs = list(zip(*(twin.every_operation(depth) for twin in twins), strict=True))
    compare(pairs, [[VALUE]] * len(pairs))


def check_derivatives(twins, count, depth):
    pairs = [[twin.scalar(S, depth) for twin in twins] for _ in range(count)]
    compare(pairs, [[(DX, DY)[n % 2], (DXX, DXY, DYY)[n % 3]] for n in range(count)])


def check_factors(twins, count):
    pairs = [[twin.separable(2) for twin in twins] for _ in range(count)]
    assert compare(pairs, [[VALUE, (DX, DY)[n % 2]] for n in range(count)]) > count / 2


def test_every_operation_agrees_with_ffcx(generators):
    check_operations(generators(0), depth=1)


def test_derivatives_of_data_agree_with_ffcx(generators):
    check_derivatives(generators(1), count=9, depth=2)


def test_sums_of_products_agree_with_ffcx(generators):
    check_factors(generators(2), count=8)


def test_corner_cases_agree_with_ffcx():
    def cases(x):
        d, pair = x[0] - 1, ufl.variable(x)
        inclusions = 1 + x[1]
        for n in range(12):
            inclusions = ufl.conditional(
                ufl.sin(n * x[0] + x[1]) > 0, 1.1 * inclusions, inclusions - 1
            )
        return [
            ufl.max_value(ufl.sqrt(d), 0.2) + ufl.min_value(0.3, ufl.ln(d * x[1])),
            ufl.conditional(ufl.Or(d < 0, ufl.ln(d) > -1), 1, 2)
            / ufl.conditional(x[1] < 0.5, 3, 4),
            ufl.conditional(ufl.And(d > 5, x[1] > 0.5), ufl.ln(-x[1]), d),
            ufl.conditional(x[0] + x[1] > 1, ufl.ln(x[0] + x[1] - 0.999), 0),
            pair[0] * pair[1] + ufl.tr(ufl.variable(ufl.outer(x, pair))),
            ufl.tanh(300 * (d + x[1])).dx(0),
            inclusions,
        ]

    pairs = list(zip(cases(ufl.SpatialCoordinate(SPACE.mesh)), cases(X), strict=True))
    compare(pairs, [[VALUE]] * len(pairs))


def test_what_ffcx_lacks_agrees_with_scipy():
    x, y = np.linspace(0.1, 2, 9), np.linspace(0.2, 1, 9)
    for name in "IKJY":
        datum = field(getattr(ufl, f"bessel_{name}")(1.5, X[0] + X[1]) + ufl.imag(X[0]))
        value, slope = (getattr(scipy.special, name.lower() + end) for end in ("v", "vp"))
        assert datum(x, y) == pytest.approx(value(1.5, x + y))
        assert datum.derivative(DXY)(x, y) == pytest.approx(slope(1.5, x + y, 2))


@pytest.mark.parametrize("lines", [1, 2, expression._FEW_LINES - 1, expression._FEW_LINES])
def test_a_few_lines_are_evaluated_like_many(lines):
    whole = one_point_per_cell(SPACE)
    grid = Grid(whole.lattice, whole.x, whole.y[:lines])
    x, y = grid.points
    for datum, right in [
        (
            ufl.conditional(X[0] > 9 * X[1], ufl.sin(X[0] * X[1]), 2),
            np.where(x > 9 * y, np.sin(x * y), 2),
        ),
        (ufl.exp(X[0]), np.exp(x) + 0 * y),
    ]:
        assert field(datum).on(grid) == pytest.approx(right)


def test_only_what_varies_through_conditions_alone_has_no_slope():
    steps = ufl.exp(ufl.conditional(ufl.sin(X[0] * X[1]) > 0.5, fem.Constant(X, 2.0), 1))
    assert field(steps).derivative(DX).constant == 0
    assert field(steps * X[0]).derivative(DX)(0.1, 0.1) == pytest.approx(np.e)
    assert field(ufl.conditional(X[0] < 1, X[1], 0)).derivative(DY)(0.1, 0.1) == 1


def test_long_and_deep_expressions_are_evaluated():
    x, y = one_point_per_cell(SPACE).points
    series = sum(ufl.sin(n * X[0] * X[1]) / n for n in range(1, 400))
    assert field(series)(x, y) == pytest.approx(sum(np.sin(n * x * y) / n for n in range(1, 400)))
    nested, right = X[1], y
    for n in range(60):  # as a tree, it has 2^60 leaves
        nested = ufl.conditional(ufl.sin(n * X[0] + 9 * X[1]) > 0, nested / 2, nested + 1)
        right = np.where(np.sin(n * x + 9 * y) > 0, right / 2, right + 1)
    assert field(nested)(x, y) == pytest.approx(right)


@pytest.mark.parametrize("cells", [(2047, 3), (2048, 3), (3, 2047), (3, 2048), (3200, 1760)])
def test_boxes_may_be_products_of_conditionals_on_axes_of_any_length(cells):
    assert 2 * 2047 < program._WORTH_SKIPPING <= 2 * 2048
    space = hmr.TensorSpace((0, 2), (0, 1.1), cells)

    def within(t, ends):
        return ufl.conditional(t < ends[0], 0, ufl.conditional(t < ends[1], 1, 0))

    boxes = sum(
        q * within(X[0], xs) * within(X[1], ys) for q, xs, ys in hmr.cases.paper_cases._BOXES
    )
    assert field(boxes, space).factored(GaussGrid(lattice_of(space))) is not None
    first, second = (
        hmr.solve(hmr.Problem(space, boundary=ZERO, source=source), modes=2)
        for source in (boxes, hmr.cases.box_source())
    )
    assert first.integral() == pytest.approx(second.integral(), rel=1e-6)


@pytest.mark.parametrize("terms", [factoring._MAX_RANK, factoring._MAX_RANK + 1])
def test_only_short_sums_are_multiplied_out(terms):
    grid = one_point_per_cell(SPACE)
    datum = field(sum(ufl.sin(n * X[0]) * ufl.cos(n * X[1]) for n in range(1, terms + 1)))
    x, y = grid.points
    assert isinstance(grid.sample(datum), Factored) == (terms <= factoring._MAX_RANK)
    right = sum(np.sin(n * x) * np.cos(n * y) for n in range(1, terms + 1))
    assert np.abs(grid.array(datum) - right).max() < 1e-13


def step(t, start, stop, library):
    if library is np:
        return ((start < t) & (t < stop)).astype(float)
    return ufl.conditional(ufl.And(start < t, t < stop), 1, 0)


def lens(x, y, library):
    return step(x, 1.0, 1.03, library) * step(y, 0.5, 0.52, library)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y, _: (1e8 + x) * (1e8 + y) - (1e8 + x) * 1e8,
        lambda x, y, _: ((1e8 + x) - (1e8 - y)) * ((1e8 + x) - (1e8 - y)),
        lambda x, y, _: 1e-13 + (x - 12 * y / 7 + 0.06 / 7) * (x - 12 * y / 7 + 0.06 / 7),
        lambda x, y, m: 1e14 * (1 - lens(x, y, m)) + 0.3 * lens(x, y, m),
        lambda x, y, m: 1e14 * (1 - lens(x, y, m)) * (x - 1.5) + 0.3 * lens(x, y, m),
        lambda x, y, m: (m.exp(400 + x) * m.exp(-400 - y)) * (m.exp(401 - x) * m.exp(y - 400)),
        lambda x, y, m: (m.exp(x - 400) * m.exp(400 - y)) / (m.exp(400 + x) * m.exp(y - 400)),
        lambda x, y, m: (x * m.exp(800 * y - 400)) * ((1 + x) * m.exp(400 - 800 * y)),
        lambda x, y, m: m.exp(60 * y) + x,
    ],
)
def test_factors_lose_no_digits_that_the_formula_keeps(formula):
    grid = one_point_per_cell(SPACE)
    right = formula(*grid.points, np)
    assert grid.array(field(formula(X[0], X[1], ufl))) == pytest.approx(right, rel=1e-7, abs=0)


@pytest.mark.parametrize("width", [1.0, 100.0])
def test_map_coordinates_keep_both_digits_and_factors(width):
    east, north = 4.2e5, 6.1e6
    space = hmr.TensorSpace((east, east + 8 * width), (north, north + width), (30, 20))

    def cube(x):
        depth = (x[1] - (north + (x[0] - east) / 16)) / width
        return depth * depth * depth

    values = one_point_per_cell(space).sample(field(cube(X), space))
    assert isinstance(values, Factored)
    (right,) = by_ffcx([cube(ufl.SpatialCoordinate(space.mesh))], space)
    assert np.abs(values.rows() - right).max() < 20 * np.spacing(north) / width


@pytest.mark.parametrize(
    "source",
    [
        1 + X[0] * X[1],
        2 - X[0] * X[1] + ufl.sin(X[0]),
        3 - X[0] - X[1],
        5 * (1 - ufl.sin(np.pi * X[0] / 2) * ufl.sin(np.pi * X[1])),
        (X[0] - 2 * X[1]) * ufl.exp(-200 * (X[0] - 1) ** 2) * ufl.exp(-200 * (X[1] - 0.5) ** 2),
        -ufl.div(ufl.grad(X[0] * (2 - X[0]) * ufl.sin(5 * X[1]) * ufl.exp(X[0]))),
        1e15 * lens(X[0], X[1], ufl) - ufl.sin(3 * X[0]) * X[1],
    ],
)
def test_harmless_differences_stay_in_factors(source):
    space = hmr.TensorSpace((0, 2), (0, 1), (4000, 2000))
    assert field(source, space).factored(GaussGrid(lattice_of(space))) is not None


@pytest.mark.parametrize(
    ("datum", "formula"),
    [
        (
            lambda t: ufl.conditional(t > 0, ufl.exp(-X[0] / t), 0),
            lambda x, t: np.exp(-x / t) if t > 0 else 0 * x,
        ),
        (
            lambda t: X[0] * ufl.conditional(t > 0.4, ufl.ln(t - 0.4) + ufl.sqrt(t - 0.4), 1),
            lambda x, t: x * (np.log(t - 0.4) + np.sqrt(t - 0.4) if t > 0.4 else 1),
        ),
        (
            lambda t: X[0] / (1 + ufl.exp(4e4 * (0.4 - t))),
            lambda x, t: x * scipy.special.expit(4e4 * (t - 0.4)),
        ),
        (
            lambda t: ufl.diff(ufl.sin((v := ufl.variable(t)) * X[0]), v),
            lambda x, t: x * np.cos(t * x),
        ),
    ],
)
def test_the_time_may_be_a_constant_of_the_axial_mesh(datum, formula):
    space = hmr.TensorSpace((0, 2), (0, 1), (8, 4))

    def last(**data):
        *_, state = hmr.evolve(hmr.TransientProblem(space, boundary=ZERO, **data), [0, 0.3, 0.6])
        return state.integral()

    t = fem.Constant(space.axial.mesh, 0.0)
    in_numpy = hmr.TimeDependent(lambda t: lambda p: formula(p[0], t))
    assert last(source=datum(t), time=t) == pytest.approx(last(source=in_numpy))


def test_a_constant_may_be_infinite_but_not_nan():
    cap = fem.Constant(X, np.inf)
    assert field(ufl.min_value(X[0], cap))(1.5, 0.5) == 1.5
    with pytest.raises(ValueError, match="f must be finite"):
        field(cap)
    cap.value = np.nan
    with pytest.raises(ValueError, match="Constant in f must be finite"):
        field(ufl.min_value(X[0], cap))


def test_a_program_serves_new_values_and_keeps_no_mesh_alive():
    def read(value):
        domain = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
        u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        u.x.array[:] = value
        datum = field(fem.Constant(domain, value) * ufl.SpatialCoordinate(domain)[1] + u)
        return datum, weakref.ref(domain.ufl_domain())

    (first, domain), (second, _) = read(2.0), read(3.0)
    gc.collect()
    assert first.program is second.program
    assert domain() is None
    assert (first(0.1, 0.5), second(0.1, 0.5)) == pytest.approx((3, 4.5))


def test_what_has_no_value_at_a_point_is_refused_by_name():
    domain = SPACE.mesh
    u, cube = fem.Function(SPACE.function_space), mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    for datum, message in [
        (ufl.CellVolume(domain), "CellVolume"),
        (ufl.FacetNormal(domain)[0] * X[0], "FacetNormal"),
        (ufl.Jacobian(domain)[0, 0], "Jacobian"),
        (ufl.avg(u), "Restricted"),
        (ufl.cell_avg(u), "CellAvg"),
        (ufl.TestFunction(SPACE.function_space), "Argument"),
        (1j * X[0], "ComplexValue"),
        (ufl.Constant(domain), "without a value"),
        (ufl.SpatialCoordinate(cube)[2], r"x\[2\]"),
        (ufl.SpatialCoordinate(SPACE.transverse.mesh)[0], "reference fibre"),
    ]:
        with pytest.raises(TypeError, match=f"^f .*{message}"):
            field(datum)


@pytest.mark.parametrize("jump", [lambda d: ufl.atan(1 / d), lambda d: d * (d * d) ** -0.5])
def test_a_lifting_that_jumps_without_a_condition_is_refused(jump):
    with pytest.raises(ValueError, match="lifting must be continuous"):
        hmr.Problem(SPACE, boundary=ZERO, lifting=jump(X[1] + X[0] / 3 - 0.7123))
