"""Conditions on parts of sides, judged by exact solutions and by plain DOLFINx."""

import functools

import numpy as np
import plain_dolfinx as plain
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from problems_with_parts import problem_with_parts
from scipy.special import ellipk

import dolfinx_hmr as hmr
from dolfinx_hmr import Dirichlet, Neumann, Robin
from dolfinx_hmr.results.solution import result_of

SIDES = "left", "right", "bottom", "top"
SMALL = hmr.TensorSpace((0, 2), (0, 1), (10, 8))


def dam(cells=(240, 40), degree=2, low=100.0, rise=0.01):
    """A flat dam of width 20 on a layer of depth 10."""
    space = hmr.TensorSpace((-60, 60), (0, 10), cells, degree)
    top = [Dirichlet(low + rise, between=(-60, -10)), Dirichlet(low, where=lambda p: p[0] >= 10)]
    return hmr.Problem(space, boundary={"top": top})


def test_the_flow_under_a_flat_dam_is_pavlovskys():
    m = np.tanh(np.pi / 2) ** 2
    flow, solution = 0.01 * ellipk(1 - m) / (2 * ellipk(m)), hmr.solve(dam())
    assert solution.flux("top", between=(10, 60)) == pytest.approx(flow, rel=3e-3)
    assert solution.flux("top", where=lambda p: p[0] < 0) == pytest.approx(-flow, rel=3e-3)
    assert solution.flux("top", between=(-10, 10)) == pytest.approx(0, abs=1e-14)
    assert solution([[-60, -10, 10], [10] * 3]) == pytest.approx([100.01, 100.01, 100], abs=1e-13)
    assert solution.num_modes <= 9
    assert not result_of(solution).system.certifier.norms.has_exact


def test_a_river_bed_needs_no_full_factorisation_either():
    top = [Robin(2, 200, between=(-3.03, 3.11)), Neumann(0.01, between=(3.11, 60))]
    solution = hmr.solve(dam((240, 60), 1).replace(boundary={"top": top}))
    assert solution.flux("top", between=(-3.03, 3.11)) == pytest.approx(0.5689, rel=1e-9)
    assert not result_of(solution).system.certifier.norms.has_exact


@functools.cache
def plain_matrices(degree):
    """Return nodes, and a function that gives DOLFINx's matrix and load for data on cells."""
    domain = plain.rectangle((0, 2), (0, 1), (12, 10))
    tags, points = plain.tag_sides(domain), domain.geometry.x
    V, cells = (fem.functionspace(domain, e) for e in [("Lagrange", degree), ("DG", 0)])
    nodes, centres = V.tabulate_dof_coordinates().T, cells.tabulate_dof_coordinates().T
    points[:, 1] *= 1 + 0.2 * points[:, 0]
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, mass, *data = (fem.Function(cells) for _ in range(10))
    dx = ufl.dx(domain, degree=2 * degree + 1)
    ds = ufl.Measure("ds", domain, subdomain_data=tags)
    a = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + mass * u * v) * dx
    a = fem.form(a + sum(data[i] * u * v * ds(i) for i in range(4)))
    load = fem.form(x[0] * v * dx + sum(data[4 + i] * v * ds(i) for i in range(4)))

    def assemble(*values):
        for function, value in zip([k, mass, *data], values, strict=True):
            function.x.array[:] = value(centres) if callable(value) else value
        return fem.assemble_matrix(a).to_scipy().tocsr().copy(), fem.assemble_vector(load).array

    return nodes, assemble


def sloping(degree):
    """Return the space of `plain_matrices`, with an interface along its sixth mesh line."""
    y, interfaces = (0, lambda x: 1 + 0.2 * x), [lambda x: 0.6 + 0.12 * x]
    return hmr.TensorSpace((0, 2), y, (12, 10), degree, interfaces=interfaces, layer_cells=(6, 4))


def constrained(matrix, load, given):
    known = np.isfinite(given)
    u = np.where(known, given, 0)
    u[~known] = scipy.sparse.linalg.spsolve(matrix[~known][:, ~known], (load - matrix @ u)[~known])
    return u


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_against_plain_dolfinx(seed):
    random, degree = np.random.default_rng(seed), (1, 3)[seed % 2]
    (x, t, _), assemble = plain_matrices(degree)
    y, datum, tight = t * (1 + 0.2 * x), random.choice([0, 100]), random.choice([1, 1e-3])

    def head(p):
        return datum + 0.01 * np.cos(3 * p[0] + 2 * p[1])

    boundary, given, alphas, gs = {}, np.full(len(x), np.nan), [], []
    for number, side in enumerate(SIDES):
        axis, scale = int(number < 2), (1, 1.4, 1, 1)[number]
        on = np.isclose((x, t)[1 - axis], (0, 2, 0, 1)[number])
        ends = np.sort(random.choice(np.linspace(0, (2, 1)[axis], (13, 11)[axis]), 4, False))
        alpha, g = random.choice([0, 3.0]), random.normal() / 100
        boundary[side] = [Robin(alpha, alpha * datum + g, between=scale * ends[2:])]
        for found, value in (alphas, alpha), (gs, alpha * datum + g):
            found.append(lambda c, v=value, i=axis, e=ends: v * (c[i] > e[2]) * (c[i] < e[3]))
        if number == seed % 4 or random.random() < 0.4:
            start, stop = scale * (ends[0] - 0.04), scale * (ends[1] + 0.04)
            boundary[side].append(Dirichlet(head, between=(start, stop)))
            held = on & ((x, y)[axis] > start) & ((x, y)[axis] < stop)
            given[held] = head([x, y])[held]
    matrix, load = assemble(lambda c: np.where(c[1] < 0.6, tight, 1), 0, *alphas, *gs)
    expected = constrained(matrix, load, given)

    data = {"diffusion": hmr.Layered([tight, 1]), "source": lambda p: p[0]}
    problem = hmr.Problem(sloping(degree), boundary=boundary, **data)
    assert hmr.solve_reference(problem)([x, y]) == pytest.approx(expected, rel=1e-8, abs=1e-9)
    for request in {"modes": 2}, {"tol": 1e-2}, {"modes": 5, "method": hmr.PGD()}:
        solution = hmr.solve(problem, **request)
        error = solution([x, y]) - expected
        assert np.sqrt(error @ matrix @ error) <= solution.error_bound
        assert np.abs(error[np.isfinite(given)]).max() < 1e-11


def test_a_run_with_a_rising_river_and_a_pump_follows_plain_dolfinx():
    (x, t, _), assemble = plain_matrices(1)
    y, times = t * (1 + 0.2 * x), np.linspace(0, 0.3, 7)
    stiffness, load = assemble(1, 0, *[0] * 7, lambda c: 0.5 * (c[0] > 1))
    mass = assemble(0, 1, *[0] * 8)[0]
    well = (np.hypot(x - 1, t - 0.5) < 1e-9) * 1.0
    river = hmr.TimeDependent(lambda time: 100 + np.sin(9 * time))
    top = [Dirichlet(river, between=(0, 0.5)), Neumann(0.5, where=lambda p: p[0] > 1)]
    source = [lambda p: p[0], hmr.PointSource((1, 0.6), hmr.TimeDependent(lambda time: -5 * time))]
    problem = hmr.TransientProblem(sloping(1), boundary={"top": top}, source=source, initial=100)
    reduced = hmr.evolve(problem, times, scheme="euler", tol=1e-2)
    full = hmr.evolve_reference(problem, times, scheme="euler")
    u, square = np.full(len(x), 100.0), 0.0
    assert next(reduced).flux("top", between=(0, 1.5)) == pytest.approx(-0.25 * np.hypot(1, 0.2))
    next(full)
    for time, state, reference in zip(times[1:], reduced, full, strict=True):
        given = np.where((t > 0.99) & (x < 0.51), river.function(time), np.nan)
        matrix, rhs = stiffness + mass / 0.05, load - 5 * time * well + mass @ u / 0.05
        u = constrained(matrix, rhs, given)
        error, outflow = state([x, y]) - u, (rhs - matrix @ u).sum()
        square += 0.05 * error @ stiffness @ error
        assert reference([x, y]) == pytest.approx(u, abs=1e-9)
        assert np.sqrt(square) <= state.accumulated_bound <= 1e-2 * state.accumulated_norm
        assert np.sqrt(error @ mass @ error) <= state.l2_bound
        assert reference.flux("top", between=(0, 0.7)) == pytest.approx(outflow, rel=1e-8)
        assert state.flux("top", between=(0, 0.7)) == pytest.approx(outflow, abs=2e-3)


@pytest.mark.parametrize("seed", [2, 8, 23, 36])
def test_the_minorant_lies_below_the_form_where_the_pins_vanish(seed):
    system = result_of(hmr.solve(problem_with_parts(seed), modes=1)).system
    (kx, mx), (ky, my) = (
        [pencil.times(np.eye(pencil.size), *weights) for weights in np.eye(2)]
        for pencil in system.certifier.norms.separable.pencils
    )
    gap = system.operator.owned_rows().toarray() - np.kron(kx, my) - np.kron(mx, ky)
    free = ~system.equation.lifting.prescribed.mask()[system.operator.free].ravel()
    assert np.linalg.eigvalsh((gap + gap.T)[free][:, free])[0] > -1e-7


def test_the_ufl_forms_give_the_same_reduced_solution():
    problem = dam((24, 8), 1).replace(lifting=lambda p: np.tanh(p[0] / 9 + p[1] / 20) / 100)
    tuned, slow = (hmr.solve(problem, modes=3, assembly=how) for how in ("tuned", "ufl"))
    error = hmr.error(tuned, hmr.solve_reference(problem))
    assert hmr.error(slow, tuned) < 1e-8 * error
    assert error == pytest.approx(hmr.estimate(tuned), rel=1e-6)
    assert error <= tuned.error_bound


@pytest.mark.parametrize("alpha", [0.5, 1e9])
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_parts_that_end_anywhere_keep_a_linear_solution_and_its_fluxes(degree, alpha):
    def u(p):
        return 100 + 2 * p[0] + 3 * p[1]

    def parts(slope, ends):
        robin = Robin(alpha, lambda p: slope + alpha * u(p), between=ends[1:3])
        return [Neumann(slope, between=ends[:2]), robin, Neumann(slope, between=ends[2:])]

    space = hmr.TensorSpace((0, 2), (0, 1), (10, 8), degree)
    boundary = {
        "left": [Dirichlet(u, between=(0, 0.5)), Neumann(-2)],
        "right": parts(2, (0, 0.11, 0.77, 1)),
        "bottom": Dirichlet(u),
        "top": parts(3, (0, 0.01, 1.234, 2)),
    }
    solution = hmr.solve(hmr.Problem(space, boundary=boundary), modes=99)
    assert hmr.error(solution, u, "l2") < 1e-7
    for side, outflow in zip(SIDES, (2, -2, 3, -3), strict=True):
        for start, stop in (0, 0.05), (0.05, 0.47), (0.47, 0.48), (0.48, 1):
            flux = solution.flux(side, between=(start, stop))
            assert flux == pytest.approx(outflow * (stop - start), abs=1e-5)


def test_a_flux_is_integrated_exactly_up_to_its_ends_and_nowhere_else():
    top = Neumann(lambda p: np.where(abs(p[0] - 1) < 0.4, p[0] ** 2, np.nan), between=(0.63, 1.31))
    solution = hmr.solve(hmr.Problem(SMALL, boundary={"top": top, "left": Dirichlet()}))
    assert solution.flux("left") == pytest.approx((1.31**3 - 0.63**3) / 3, rel=1e-12)


@pytest.mark.parametrize("seed", [1, 4, 11, 24, 35])
def test_parts_that_tile_a_side_add_up_to_its_flux(seed):
    solution = hmr.solve(problem_with_parts(seed), modes=3)
    for side, axis in zip(SIDES, (1, 1, 0, 0), strict=True):
        parts = [solution.flux(side, True, between=ends) for ends in [(-1, 0.333), (0.333, 0.71)]]
        parts.append(solution.flux(side, True, where=lambda p, i=axis: p[i] > 0.71))
        assert sum(parts) == pytest.approx(solution.flux(side, True), abs=1e-9)


def test_a_clay_gets_none_of_the_flux_of_the_gravel_beside_it():
    space = hmr.TensorSpace((0, 2), (0, 1), (10, 8), interfaces=[0.5])
    ends = {"left": Dirichlet(1), "right": Dirichlet(0)}
    solution = hmr.solve(hmr.Problem(space, boundary=ends, diffusion=hmr.Layered([1e-6, 1])))
    assert solution.flux("right", between=(0, 0.5)) == pytest.approx(0.25e-6, rel=1e-6)


def test_the_flux_through_a_part_converges():
    boundary = Dirichlet(lambda p: np.sin(2 * p[0]) * np.exp(2 * p[1]))
    exact = np.exp(2) * (np.cos(2 * 0.7123) - np.cos(2 * 0.2345))

    def error(cells):
        problem = hmr.Problem(hmr.TensorSpace((0, 1), (0, 1), (cells, cells)), boundary=boundary)
        return abs(hmr.solve(problem, tol=1e-6).flux("top", between=(0.2345, 0.7123)) / exact - 1)

    assert error(40) < min(error(10) / 10, 3e-4)


def test_where_may_stand_for_all_sides_and_may_hold_a_single_node():
    left, right = (Dirichlet(x, where=lambda p, x=x: np.isclose(p[0], x)) for x in (0, 2))
    solution = hmr.solve(hmr.Problem(SMALL, boundary=[left, right]))
    assert list(map(solution.flux, SIDES)) == pytest.approx([1, -1, 0, 0], abs=1e-12)
    outlet = Dirichlet(0, where=lambda p: (p[0] == 1) & (p[1] == 0))
    solution = hmr.solve(hmr.Problem(SMALL, boundary=outlet, source=1))
    assert solution.flux("bottom", between=(0.99, 1.01)) == pytest.approx(2)


def test_a_side_keeps_what_it_was_given():
    one, many = Dirichlet(1), [Dirichlet(0, between=(0, 1))]
    boundary = hmr.Problem(SMALL, boundary={"left": one, "top": many}).replace(source=1).boundary
    assert (boundary["left"], boundary["top"]) == (one, tuple(many))
    assert isinstance(boundary["right"], Neumann)


def test_a_solver_takes_new_values_on_the_same_parts_and_a_file_keeps_them(tmp_path):
    solver, higher = hmr.Solver(dam((60, 10), 1), tol=1e-4), dam((60, 10), 1, 7, 2)
    solver.solve()
    top = [*higher.boundary["top"], Neumann(0.1, between=(-3.3, 4))]
    solution = solver.solve(boundary={"top": top})
    expected = hmr.solve_reference(higher.replace(boundary={"top": top}))
    solution.save(tmp_path / "dam.npz")
    assert hmr.error(hmr.load(tmp_path / "dam.npz"), expected) <= solution.error_bound
    with pytest.raises(ValueError, match="a Dirichlet part"):
        solver.solve(boundary={"top": top[:1]})


def test_an_automatic_lifting_removes_a_front_beside_parts_and_a_well():
    space = hmr.TensorSpace((0, 2), (0, 1), (120, 100))
    x = space.coordinate
    front = ufl.tanh((x[1] + 0.2 * x[0] - 0.7) / 0.03)
    boundary = {"left": Dirichlet(front, between=(0.3, 1)), "right": Dirichlet(front)}
    source = [-ufl.div(ufl.grad(front)), hmr.PointSource((1, 0.1), 0.1)]
    problem = hmr.Problem(space, boundary=boundary, source=source)
    plain, lifted = (hmr.solve(problem.replace(lifting=h), tol=1e-2) for h in (None, "auto"))
    assert lifted.num_modes <= 3 < plain.num_modes / 4
    assert hmr.error(lifted, plain, "l2") < 1e-2


def test_the_papers_method_sees_the_parts():
    method = hmr.RBHMR(training_modes=2, initial_cells=4, coarse_cells=6)
    solution = hmr.solve(dam((60, 30), 1), tol=1e-2, method=method)
    assert solution.num_modes <= 10


@pytest.mark.parametrize(
    ("top", "words"),
    [
        (
            [Dirichlet(1, between=(0, 1)), Dirichlet(0, between=(1, 2))],
            r"'top'\]\[0\] \(Dirichlet\) and .*\[1\] .* overlap and disagree.*\(1, 1\)",
        ),
        (Dirichlet(between=(0.25, 0.35)), r"between of boundary\['top'\] .* holds no node"),
        (Dirichlet(where=lambda p: abs(p[0] - 0.3) < 0.05), "where of .* holds no node"),
        (Neumann(1, between=(2, 3)), "misses the side"),
        (Robin(1, where=lambda p: p[1] < 0.5), "misses the side"),
        (Neumann(1, between=(0, 1)), "singular"),
        ([Dirichlet(), 1], r"boundary\['top'\] must be"),
        (hmr.TimeDependent(Dirichlet), "not its kind or its part"),
    ],
)
def test_bad_parts_are_refused_by_name(top, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hmr.Problem(SMALL, boundary={"top": top})


def test_a_water_table_has_no_parts():
    with pytest.raises(ValueError, match="cannot have between or where"):
        hmr.Boussinesq(SMALL, boundary={"left": Dirichlet(1, between=(0, 1))}, conductivity=1)


def test_parts_in_time_may_neither_move_nor_come_to_disagree():
    clock = fem.Constant(SMALL.mesh, 0.0)
    moving = Dirichlet(where=lambda p: p[0] < 1 + clock.value)
    with pytest.raises(ValueError, match="cannot move"):
        hmr.TransientProblem(SMALL, boundary={"top": moving}, time=clock)
    late = hmr.TimeDependent(lambda time: max(time, 2))
    top = [Dirichlet(2, between=(0, 1)), Dirichlet(late, between=(1, 2))]
    with pytest.raises(ValueError, match=r"at t = 3: .* overlap and disagree"):
        list(hmr.evolve(hmr.TransientProblem(SMALL, boundary={"top": top}), range(4)))


PARALLEL = """
import pytest, dolfinx_hmr as hmr
from mpi4py import MPI
from problems_with_parts import problem_with_parts

pytestmark = pytest.mark.usefixtures("in_modes")

hmr.show_progress(False)
for seed in 19, 24:
    problem, alone = problem_with_parts(seed), problem_with_parts(seed, MPI.COMM_SELF)
    reference, expected = hmr.solve_reference(problem), hmr.solve(alone, modes=99)
    solution = hmr.solve(problem, modes=4, assembly="ufl")
    assert hmr.error(solution, reference) <= solution.error_bound
    for side in problem.boundary:
        fluxes = [u.flux(side, between=(0.2, 0.7)) for u in (reference, expected)]
        assert fluxes[0] == pytest.approx(fluxes[1], abs=1e-6)
y = 0.5 + MPI.COMM_WORLD.rank / 10
for change in {"boundary": hmr.Dirichlet(between=(0, y))}, {"source": hmr.PointSource((1, y), 1)}:
    with pytest.raises(ValueError, match="differs between the ranks"):
        problem.replace(**change)
"""


def test_two_ranks_agree_with_one(run_python):
    run_python("-c", PARALLEL, ranks=2)
