"""Both solvers of Richards' equation against exact solutions, and against each other."""

from pathlib import Path

import numpy as np
import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr.cases import tracy, tracy_solution, vauclin

LOAM = hmr.VanGenuchten(
    saturated_conductivity=0.25, porosity=0.43, residual_water_content=0.078, alpha=3.6, n=1.56
)


def gardner(conductivity=1.0, alpha=2.0, **others):
    return hmr.Gardner(saturated_conductivity=conductivity, porosity=0.4, alpha=alpha, **others)


def last(run):
    return list(run)[-1]


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def distance(state, reference):
    """The error in the measure of the indicator."""
    (x0, x1), (y0, y1) = reference.space.bounding_box
    points = np.meshgrid(np.linspace(x0, x1, 61), np.linspace(y0, y1, 61))
    scale = np.ptp(reference.total_head(points, "nearest")) * np.sqrt((x1 - x0) * (y1 - y0))
    return hmr.error(state, reference, "l2") / scale


def test_reference_converges_to_tracys_steady_solution():
    errors = [
        hmr.error(tracy((n, n)).steady_reference(), tracy_solution(), "l2") for n in (16, 32, 64)
    ]
    assert orders(errors).min() > 1.7


def test_reference_converges_to_tracys_transient_solution():
    # Backward Euler is of first order, so the steps shrink with the square of the cells.
    errors = []
    for n in (8, 16, 32):
        problem = tracy((n, n)).replace(initial=tracy_solution(0.2))
        state = last(problem.evolve_reference([0.2, 0.5], step_tol=None, max_step=9.6 / n**2))
        assert state.steps == n**2 // 32
        errors.append(hmr.error(state, tracy_solution(0.5), "l2"))
    assert orders(errors).min() > 1.6


def test_step_tol_controls_the_error_in_time():
    problem = tracy((4, 4))
    runs = [last(problem.evolve_reference([0, 0.5], step_tol=t)) for t in (1.6e-3, 1e-4, 6e-6)]
    coarse, fine = (hmr.error(run, runs[-1], "l2") for run in runs[:2])
    assert 2.5 < coarse / fine < 7  # 4 in the limit
    assert runs[0].steps < 25  # the jump of the head at the top calls for no tiny steps
    assert 2 < runs[1].steps / runs[0].steps < 5


def manufactured(cells, degree):
    """A steady flow between two curves, with a source and an inflow through the curved top."""

    def head(x):
        return -1 + 0.4 * np.sin(x[0]) * np.cos(2 * x[1])

    def gradient(x):
        return 0.4 * np.cos(x[0]) * np.cos(2 * x[1]), -0.8 * np.sin(x[0]) * np.sin(2 * x[1])

    def source(x):
        dx, dy = gradient(x)
        return -np.exp(2 * head(x)) * (2 * (dx**2 + dy**2 + dy) - 5 * (head(x) + 1))

    def inflow(x):
        (dx, dy), slope = gradient(x), 0.2 * np.cos(x[0])
        return np.exp(2 * head(x)) * (dy + 1 - slope * dx) / np.hypot(1, slope)

    sides = (lambda x: 0.05 * x**2, lambda x: 1 + 0.2 * np.sin(x))
    boundary = dict.fromkeys(("left", "bottom"), hmr.PressureHead(head))
    boundary |= {"right": hmr.TotalHead(lambda x: head(x) + x[1]), "top": hmr.Inflow(inflow)}
    space = hmr.TensorSpace((0, 2), sides, cells, degree)
    return hmr.Richards(space, soil=gardner(), boundary=boundary, source=source), head


@pytest.mark.parametrize(("degree", "order"), [(1, 2), ((3, 2), 3)])
def test_both_solvers_converge_on_a_curved_domain(degree, order, either_way):
    errors = []
    for n in (6, 12):
        problem, exact = manufactured((n, np.linspace(0, 1, n + 1) ** 1.2), degree)
        reference = problem.steady_reference()
        errors.append(hmr.error(reference, exact, "l2"))
    assert orders(errors)[0] > order - 0.2
    # With all modes, the tuned assembly has to give what the UFL forms give.
    assert distance(problem.steady(modes=100), reference) < 1e-8
    state = problem.steady(tol=1e-4)
    assert state.num_modes < 10
    assert state.error_indicator <= 1e-4
    assert 0.5 < state.error_indicator / distance(state, reference) < 2
    assert state.mass_balance.error < 1e-6


def test_infiltration_through_two_layers_has_the_exact_profile():
    space = hmr.TensorSpace((0, 1), (0, 2), (2, 16), (3, 2), interfaces=[0.8])
    soils = [gardner(1.0, 2.0), gardner(0.3, 1.0, residual_water_content=0.1)]
    boundary = {"bottom": hmr.PressureHead(0), "top": hmr.Inflow(0.1)}
    problem = hmr.Richards(space, soil=hmr.Layered(soils), boundary=boundary)

    def rise(soil, start, height):
        ratio, alpha = 0.1 / soil.saturated_conductivity, soil.alpha
        return np.log(ratio + (np.exp(alpha * start) - ratio) * np.exp(-alpha * height)) / alpha

    points = np.array([[0.3] * 3, [0.5, 0.81, 1.7]])
    heads = [rise(soils[0], 0, 0.5), *rise(soils[1], rise(soils[0], 0, 0.8), points[1, 1:] - 0.8)]
    contents = [soils[i].water_content(h) for i, h in zip((0, 1, 1), heads, strict=True)]
    for state in (problem.steady(tol=1e-6), problem.steady_reference()):
        np.testing.assert_allclose(state(points), heads, atol=1e-4)
        np.testing.assert_allclose(state.total_head(points), heads + points[1], atol=1e-4)
        np.testing.assert_allclose(state.water_content(points), contents, atol=1e-4)
        np.testing.assert_allclose(state.darcy_flux(points), [[0] * 3, [-0.1] * 3], atol=1e-3)
        assert state.flux("bottom") == pytest.approx(0.1)


def test_free_drainage_of_a_users_own_soil_settles_where_k_equals_the_inflow():
    class Rational(hmr.Soil):
        def effective_saturation(self, head):
            return 1 / (1 - head)

        def relative_conductivity(self, head):
            return (1 - head) ** -3

    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (3, 6)),
        soil=Rational(saturated_conductivity=2, porosity=0.3),
        boundary={"top": hmr.Inflow(0.25), "bottom": hmr.FreeDrainage()},
    )
    for state in (problem.steady(), problem.steady_reference()):
        assert hmr.error(state, -1.0, "l2") < 1e-6


def test_a_dam_has_a_seepage_face_and_charnys_discharge(either_way):
    right = [hmr.TotalHead(0.2, between=(0, 0.2)), hmr.SeepageFace(between=(0.2, 1.2))]
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1.2), (20, 30)),
        soil=gardner(alpha=20.0),
        boundary={"left": hmr.TotalHead(1, between=(0, 1)), "right": right},
    )
    reference, state = problem.steady_reference(), problem.steady()
    assert distance(state, reference) < 2e-3
    exit_height = state.water_table(1.0)
    assert 0.3 < exit_height < 0.5
    # Integrating Kirchhoff's potential over the two faces adds the capillary fringe's share.
    discharge = (1 - 0.2**2) / 2 + (1 - exit_height) / 20
    assert state.flux("right") == pytest.approx(discharge, rel=0.015)
    assert state([[1] * 9, np.linspace(0.2, 1.2, 9)]).max() < 1e-3


def test_specific_storage_makes_a_saturated_soil_diffusive():
    def exact(t):
        return lambda x: 5 - x[1] + np.cos(np.pi * x[0]) * np.exp(-(np.pi**2) * t / 0.01)

    space = hmr.TensorSpace((0, 1), (0, 1), (24, 2))
    problem = hmr.Richards(
        space, soil=gardner(specific_storage=0.01), boundary={}, initial=exact(0)
    )
    state = last(problem.evolve([0, 5e-4], step_tol=None, max_step=1e-5))
    assert hmr.error(state, exact(5e-4), "l2") < 2e-3
    assert state.water_table([0.0, 0.4]) == pytest.approx(1)


def test_water_at_rest_stays_at_rest_between_curves():
    space = hmr.TensorSpace((0, 2), (lambda x: 0.3 * x, 1), (5, 6), 2, interfaces=[0.8])
    soil = hmr.Layered([LOAM, gardner()])
    problem = hmr.Richards(space, soil=soil, boundary={}, initial=lambda x: 0.37 - x[1])
    state = last(problem.evolve([0, 100], modes=4))
    np.testing.assert_allclose(state.total_head([[0.1, 1.1, 1.9], [0.1, 0.7, 0.95]]), 0.37)
    np.testing.assert_allclose(state.water_table([0, 0.77, 2]), [0.37, 0.37, 0.6])
    assert state.mass_balance.error < 1e-6


def test_few_modes_conserve_water_under_conditions_that_change():
    rain = hmr.Inflow(0.05, between=(0.13, 0.71))  # it ends inside cells
    problem = hmr.Richards(
        hmr.TensorSpace((0, 1), (0, 1), (8, 10)),
        soil=LOAM,
        boundary={
            "top": hmr.TimeDependent(lambda t: rain if t <= 0.4 else []),
            "left": hmr.Inflow(hmr.TimeDependent(lambda t: 0.01 * (t > 0.4)), between=(-5, 0.25)),
        },
        source=hmr.TimeDependent(lambda t: lambda x: -0.004 * x[0] * (t <= 0.4)),
        initial=-1.0,
    )
    first, *_, state = problem.evolve([0, 0.4, 1], modes=3, step_tol=1e-3)
    inflow = {"left": 0.0015, "right": 0, "bottom": 0, "top": 0.0116, "source": -0.0008}
    assert state.num_modes == 3
    assert state.mass_balance.inflow == pytest.approx(inflow)
    x, y = np.linspace(0, 1, 9), np.linspace(0, 1, 11)
    gain = state.water_content(np.meshgrid(x, y)) - first.water_content(np.meshgrid(x, y))
    assert np.trapezoid(np.trapezoid(gain, x), y) == pytest.approx(0.0123, rel=1e-5)
    assert state.mass_balance.stored == pytest.approx(0.0123, rel=1e-5)


def test_a_head_that_rises_in_time_is_met(either_way):
    boundary = {"left": hmr.TotalHead(hmr.TimeDependent(lambda t: 0.3 + t), between=(0, 0.3))}
    space = hmr.TensorSpace((0, 1), (0, 1), (8, 10))
    problem = hmr.Richards(space, soil=LOAM, boundary=boundary, initial=lambda x: 0.3 - x[1])
    state = last(problem.evolve([0, 0.2], step_tol=1e-3))
    np.testing.assert_allclose(state.total_head([[0, 0], [0, 0.3]]), 0.5, atol=1e-7)
    assert state.total_head([0, 0.6]) < 0.49


@pytest.mark.parametrize(
    ("length", "time", "origin"), [(1e-6, 1e9, 0), (1e5, 1e-6, 0), (1, 1, 5e6)]
)
def test_other_units_give_the_same_flow(length, time, origin):
    def solve(length, time, origin):
        def at(*values):
            return origin + length * np.array(values)

        problem = hmr.Richards(
            hmr.TensorSpace(at(0, 2), at(0, 1), (8, 10)),
            soil=gardner(length / time, 4 / length),
            boundary={
                "top": hmr.Inflow(0.3 * length / time, between=at(0, 0.6)),
                "right": hmr.TotalHead(*at(0.3), between=at(0, 0.3)),
            },
            initial=lambda x: at(0.3) - x[1],
        )
        runs = problem.evolve, problem.evolve_reference
        states = [last(run([0, 0.5 * time], step_tol=3e-3)) for run in runs]
        heads = [state([at(0.1, 1.3), at(0.9, 0.2)]) / length for state in states]
        return np.append(heads, [states[0].num_modes, states[0].steps, states[1].steps])

    np.testing.assert_allclose(solve(length, time, origin), solve(1, 1, 0), atol=1e-6)


@pytest.fixture(scope="module")
def recharge():
    return list(vauclin((30, 20)).evolve_reference([0, 2, 4, 8], step_tol=1e-3))


@pytest.mark.parametrize("lifting", [None, "boussinesq"])
def test_reduced_recharge_follows_the_reference(recharge, lifting, either_way):
    x = np.linspace(0, 3, 31)
    states = list(vauclin((30, 20), lifting).evolve([0, 2, 4, 8], step_tol=1e-3))
    assert [state.time for state in states] == [0, 2, 4, 8]
    for state, reference in zip(states[1:], recharge[1:], strict=True):
        assert np.abs(state.water_table(x) - reference.water_table(x)).max() < 0.005
        assert distance(state, reference) < 2e-3
        assert state.error_indicator <= 1e-3
        assert state.num_modes == len(state.basis) <= 13
        assert state.mass_balance.error < 1e-5
        assert state.mass_balance.inflow["top"] == pytest.approx(0.074 * state.time)


def test_the_indicator_is_near_the_error_of_a_step(recharge):
    problem = vauclin((30, 20)).replace(initial=recharge[1])
    reference = last(problem.evolve_reference([2, 2.1], step_tol=None))
    for modes in (5, 8, 12):
        state = last(problem.evolve([2, 2.1], modes=modes, step_tol=None))
        assert state.steps == 1
        # Its mean over the nodes weighs an oscillation up to sqrt(3) times the integral.
        assert 0.7 < state.error_indicator / distance(state, reference) < 2


def test_the_lifting_holds_the_hydrostatic_head():
    problem = vauclin((6, 10), "boussinesq").replace(boundary={})
    lifted, plain = (
        last(p.evolve([0, 1], modes=1, step_tol=None))
        for p in (problem, problem.replace(lifting=None))
    )
    assert hmr.error(lifted, problem.initial, "l2") < 1e-7
    assert hmr.error(plain, problem.initial, "l2") > 1


PARALLEL = """
import numpy as np
from mpi4py import MPI
import dolfinx_hmr as hmr
from dolfinx_hmr.cases import vauclin
from dolfinx_hmr.groundwater.richards import routes

hmr.show_progress(False)
routes._ADVANCE = 10  # so that a small lattice gets to try the modes
points = [[0.1, 1.4, 2.9], [1.9, 0.7, 0.8]]
COMMS = MPI.COMM_WORLD, MPI.COMM_SELF


def section(comm):
    clay = hmr.VanGenuchten(saturated_conductivity=0.05, porosity=0.38, alpha=0.8, n=1.09)
    sand = hmr.Gardner(saturated_conductivity=1, porosity=0.3, alpha=5, anisotropy=(1, 0.3))
    return hmr.Richards(
        hmr.TensorSpace((0, 3), (0, 2), (4, 4), comm=comm),
        soil=lambda p: np.where((p[0] < 1.5) & (p[1] > 1), clay, sand),
        boundary={"top": hmr.Atmosphere(0.2, 0.01, -100), "bottom": hmr.FreeDrainage()},
        source=hmr.PointSource((2, 1.2), 0.1),
        initial=-0.5,
    )


for method, routes._NARROW in ("evolve", 0), ("evolve", 48), ("evolve_reference", 48):
    problems = [vauclin((9, 10), "boussinesq", comm=c) for c in COMMS]
    shared, alone = (list(getattr(p, method)([0, 1], step_tol=3e-3))[-1] for p in problems)
    assert shared.steps == alone.steps and shared.num_modes == alone.num_modes
    assert shared.route == alone.route
    np.testing.assert_allclose(shared(points), alone(points), atol=1e-6)

    shared, alone = (list(getattr(section(c), method)([0, 1], step_tol=1e-2))[-1] for c in COMMS)
    np.testing.assert_allclose(shared(points), alone(points), atol=1e-6)

    class Brittle(hmr.Gardner):
        def relative_conductivity(self, head):
            if MPI.COMM_WORLD.rank == 1 and (abs(head + 25) < 4).any():  # only a step gets there
                raise KeyError("table")
            return super().relative_conductivity(head)

    soil = Brittle(saturated_conductivity=1, porosity=0.3, alpha=0.1)
    run = getattr(problems[0].replace(soil=soil, initial=-30), method)([0, 1])
    try:
        list(run)
    except ValueError as error:
        print("refused" if "Brittle.relative_conductivity raised KeyError" in str(error) else error)
"""


def test_two_ranks_agree_with_one_and_fail_together(run_python):
    assert run_python("-c", PARALLEL, ranks=2, timeout=120).count("refused") == 6


def test_demo_compares_with_measurements(run_python, tmp_path):
    pytest.importorskip("matplotlib")
    # Made-up points, saved as a spreadsheet with decimal commas would.
    table = "Water table\r\nx_m;Hours;water_table_m\r\n\r\n2,5;0,01;0,72\r\n2,0;0,02;0,64\r\n;;\r\n"
    (tmp_path / "points.csv").write_text(table, encoding="utf-16")
    demo = Path(__file__).parents[2] / "demos" / "vauclin.py"
    printed = run_python(demo, "points.csv", "--quick", cwd=tmp_path)
    assert "2 measured points are missed by 5.0 cm" in printed  # the table is still at 0.65 m
    assert (tmp_path / "output" / "vauclin.png").stat().st_size > 10_000
