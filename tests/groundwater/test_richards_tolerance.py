"""What ``tol`` promises for Richards' equation, and that the reference can be its judge."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr
from dolfinx_hmr.cases import vauclin
from dolfinx_hmr.groundwater.richards.flow_state import flow_of

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("in_modes"),
]

LOAM = hmr.VanGenuchten(
    saturated_conductivity=0.25, porosity=0.43, residual_water_content=0.078, alpha=3.6, n=1.56
)


def layers(*conductivities, alpha=1.0, **others):
    return hmr.Layered(
        [
            hmr.Gardner(saturated_conductivity=k, porosity=0.3, alpha=alpha, **others)
            for k in conductivities
        ]
    )


def total_heads(state):
    return state.total_head(np.broadcast_arrays(*flow_of(state).medium.points))


def largest_error(state, reference):
    """The largest nodal error, relative to the range of the total head."""
    heads = total_heads(reference)
    return np.abs(total_heads(state) - heads).max() / np.ptp(heads)


def equal_steps(problem, end, steps, tol):
    times = np.linspace(0, end, steps + 1)
    runs = (
        problem.evolve(times, tol=tol, step_tol=None),
        problem.evolve_reference(times, step_tol=None),
    )
    pairs = list(zip(*runs, strict=True))[1:]
    assert [state.steps for state in pairs[-1]] == [steps, steps]
    return pairs


@pytest.fixture(scope="module")
def basin():
    """By plain DOLFINx: the heads at the nodes of a basin with an aquitard, and a lake's gain."""
    corners = [[0, -1], [10, 0]]
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [20, 10], mesh.CellType.quadrilateral)
    V, y = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)[1]
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda p: np.where(abs(p[1] + 0.3) < 0.1, 1e-3, 1))
    lobatto = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 1})
    a = k * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * lobatto
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy()
    x, y = points = V.tabulate_dof_coordinates().T[:2]
    left, lake = x < 1e-9, (y > -1e-9) & (x > 7.9)
    heads, free = 1.0 * left, ~(left | lake)
    heads[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], -(matrix @ heads)[free])
    return points, heads, -(matrix @ heads)[lake].sum()


@pytest.mark.parametrize(
    ("depth", "origin", "level", "drop", "k"),
    [
        (50, 0, 1, 1, 10),
        (500, 0, 1, 1, 10),
        (500, 0, 1800, 0.01, 10),
        (500, 1800, 1801, 1, 1e-15),
        (5e8, 0, 1e6, 1e6, 1e12),
    ],
)
def test_a_basin_has_one_flow_at_any_depth_and_datum(basin, depth, origin, level, drop, k):
    (x, y), heads, gain = basin
    bottom, low, high, top = origin - depth * np.array([1, 0.4, 0.2, 0])
    space = hmr.TensorSpace(
        (0, 10 * depth), (bottom, top), (20, 10), interfaces=[low, high], layer_cells=[6, 2, 2]
    )
    lake = hmr.TotalHead(level, between=(8 * depth, 10 * depth))
    boundary = {"left": hmr.TotalHead(level + drop), "top": lake}
    problem = hmr.Richards(space, soil=layers(k, k / 1000, k), boundary=boundary)
    state, reference = problem.steady(), problem.steady_reference()
    assert state.num_modes < 8
    for result, error in (state, 5e-3), (reference, 1e-6):
        computed = result.total_head([depth * x, origin + depth * y])
        assert np.abs((computed - level) / drop - heads).max() < error
        assert result.flux("top") / (k * drop) == pytest.approx(gain, rel=error)
        assert result.flux("left") / result.flux("top") == pytest.approx(-1, rel=1e-9)


def enclosed_aquifer(contrast, drop=1.0):
    space = hmr.TensorSpace((0, 1000), (0, 10), (6, 15), interfaces=[2, 4, 6, 8])
    boundary = {"top": hmr.TotalHead(1800 + drop), "bottom": hmr.TotalHead(1800)}
    return hmr.Richards(space, soil=layers(1, 1 / contrast, 1, 3 / contrast, 1), boundary=boundary)


def test_tight_layers_in_series_set_the_head_and_the_flux():
    problem = enclosed_aquifer(1e10)
    for state in (problem.steady(), problem.steady_reference()):
        assert state.total_head([300, 5]) == pytest.approx(1800.75, abs=1e-7)
        assert state.flux("bottom") * 1e10 == pytest.approx(375)
        assert state.flux("top") * 1e10 == pytest.approx(-375)


def test_what_rounding_forbids_is_said():
    with pytest.warns(RuntimeWarning, match="rounding forbids tol = 1e-06"):
        enclosed_aquifer(10, drop=1e-6).steady(tol=1e-6)
    problem = enclosed_aquifer(10, drop=1e-6).replace(initial=lambda x: 1800 - x[1])
    with pytest.warns(RuntimeWarning, match="rounding forbids") as caught:
        list(problem.evolve([0, 1, 2], tol=1e-6, step_tol=None))
    assert len(caught) == 1
    with pytest.raises(RuntimeWarning, match=r"differ by a factor of 1e\+20"):
        enclosed_aquifer(1e20).steady_reference()


def section(seed):
    """A saturated, sloping section with tight layers, and heads on parts of two or three sides."""
    random = np.random.default_rng(seed)
    depth, count = 10 ** random.uniform(0, 2.5), random.integers(2, 6)
    length, base = depth * 10 ** random.uniform(-0.5, 2), random.choice([0, 1800])
    *interfaces, top = [
        lambda x, f=f: base + depth * f * (1 + 0.3 * x / length + 0.02 * np.sin(f + 5 * x / length))
        for f in np.cumsum(random.dirichlet([5] * count))
    ]
    cells = random.integers(10, 30), random.integers(20, 30)
    space = hmr.TensorSpace((0, length), (base, top), cells, interfaces=interfaces)
    tightness = random.choice([3, 6, 10]) * random.permutation(
        [0, 1, *random.choice([0, 1], count - 2)]
    )
    level, boundary = base + 2 * depth + random.choice([0, 1000]), {}
    sides = random.permutation(["left", "right", "bottom", "top"])[: random.integers(2, 4)]
    for side, rise in zip(sides.tolist(), (0, 1, 0.3), strict=False):
        part = random.uniform(0.1, 0.6) + np.array([0, 0.3])
        part = base + depth * part if side in ("left", "right") else length * part
        boundary[side] = hmr.TotalHead(level + rise, between=part)
    soil = layers(*10.0**-tightness, specific_storage=1e-5)
    problem = hmr.Richards(space, soil=soil, boundary=boundary, initial=lambda x: level - x[1])
    return problem, 1e-5 * depth * length * 10 ** random.uniform(-3, 3)


@pytest.mark.parametrize("seed", range(12))
def test_random_sections_meet_the_tolerance_at_every_node(seed):
    (problem, time), tol = section(seed), (1e-2, 1e-3, 1e-6)[seed % 3]
    pairs = [(problem.steady(tol=tol), problem.steady_reference())]
    for state, reference in pairs + equal_steps(problem, time, 3, tol):
        assert largest_error(state, reference) <= 5 * tol
        assert state.error_indicator <= tol
        assert state.mass_balance.error < 1e-6
        ours, theirs = ([s.flux(side) for side in problem.boundary] for s in (state, reference))
        assert np.abs(np.subtract(ours, theirs)).max() <= 5 * tol * np.abs(theirs).max()


def test_many_short_steps_lose_nothing():
    pairs = equal_steps(vauclin((6, 16)), 1.0, 150, 1e-2)
    assert max(largest_error(*pair) for pair in pairs) <= 5e-2
    assert max(state.num_modes for state, _ in pairs) < 10


def test_a_small_specific_storage_keeps_its_digits():
    # One cell, whose free nodes follow backward Euler for h' = 2 (1 - h) / storage.
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (1, 1)),
        soil=layers(1.0, specific_storage=1e-13),
        boundary={"left": hmr.TotalHead(3)},
        initial=lambda x: 2 - x[1],
    )
    for state in equal_steps(problem, 5e-14, 10, 1e-6)[-1]:
        assert state.total_head([1, 0.5]) == pytest.approx(3 - 1.1**-10, abs=1e-6)


def test_a_dry_soil_hides_no_error_of_the_wet_part():
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (8, 20)),
        soil=LOAM,
        boundary={"top": hmr.Inflow(0.1, between=(0, 0.4))},
        initial=-1000.0,
    )
    for state, reference in equal_steps(problem, 0.3, 20, 1e-3)[5:]:
        heads = total_heads(reference)
        assert largest_error(state, reference) <= 5e-3
        assert np.abs(total_heads(state) - heads)[heads > -1].max() <= 5e-3


@pytest.mark.parametrize("origin", [0, 5e6])
def test_water_at_rest_needs_few_modes_and_no_warning(origin):
    curves = [lambda x, y=y: origin + y + 0.1 * np.sin(x) for y in (0, 0.4, 2)]
    problem = hmr.Richards(
        hmr.TensorSpace((0, 5), (curves[0], curves[2]), (8, 16), interfaces=[curves[1]]),
        soil=hmr.Layered([LOAM, *layers(1e-8).values]),
        boundary={"left": hmr.TotalHead(origin + 0.7, between=(origin, origin + 0.7))},
        initial=lambda x: origin + 0.7 - x[1],
    )
    states = (
        problem.steady(tol=1e-7),
        problem.steady_reference(),
        *equal_steps(problem, 9, 2, 1e-7)[-1],
    )
    for state in states:
        assert np.abs(total_heads(state) - origin - 0.7).max() < 1e-8
        assert abs(state.flux("left")) < 1e-8
        assert (state.num_modes or 0) <= 6


def test_a_flow_that_dies_down_gets_no_warning():
    problem = enclosed_aquifer(10, drop=0).replace(
        soil=layers(1, 0.1, 1, 0.3, 1, specific_storage=1e-3), initial=lambda x: 1801 - x[1]
    )
    with warnings.catch_warnings(action="error"):
        *_, state = problem.evolve(np.arange(12), step_tol=None)
    assert np.abs(total_heads(state) - 1800).max() < 1e-9


def test_heads_that_disagree_in_a_corner_drive_no_water_through_it():
    # In one square cell each edge conducts 1/2. The left side decides the corner.
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (1, 1)),
        soil=layers(1.0),
        boundary={"left": hmr.TotalHead(3), "top": hmr.TotalHead(2)},
    )
    for state in (problem.steady(), problem.steady_reference()):
        assert state.total_head([[0, 1], [1, 0]]) == pytest.approx([3, 2.5])
        assert -state.flux("left") == pytest.approx(state.flux("top"))
        assert 0.25 <= state.flux("top") <= 0.75


def test_rain_runs_off_a_tight_soil_without_ponding():
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (2, 10)),
        soil=layers(1e-9),
        boundary={"top": [hmr.Inflow(1e-3), hmr.SeepageFace()], "bottom": hmr.PressureHead(0)},
        initial=0.0,
    )
    for state in (problem.steady(), problem.steady_reference()):
        assert state.flux("bottom") / 1e-9 == pytest.approx(1, rel=2e-3)


def test_a_water_table_between_tight_blocks_has_its_exact_height():
    def conductivity(x):
        return 1e-15 * np.select([abs(x - 25) < 5, abs(x - 75) < 5], [1e-10, 3e-10], 1)

    space = hmr.TensorSpace((0, 100), (1800, 1900), (20, 2))
    ends = {"left": hmr.Dirichlet(1851), "right": hmr.Dirichlet(1850)}
    table = hmr.Boussinesq(space, boundary=ends, conductivity=conductivity).steady()
    assert table(50.0) == pytest.approx(1800 + np.sqrt(51**2 / 4 + 3 * 50**2 / 4), abs=1e-5)
