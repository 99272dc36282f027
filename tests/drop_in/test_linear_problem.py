"""LinearProblem against DOLFINx's own, on the forms that its users write."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from linear_problem_cases import (
    DIRECT,
    General,
    cells_at,
    check,
    demo_poisson,
    dirichlet,
    disc,
    ends,
    form_norm,
    full_solve,
    function,
    half_of_top,
    interior_penalty,
    left,
    outline,
    rectangle,
    tutorial_materials,
    wavy,
)

import dolfinx_hmr as hmr
from dolfinx_hmr.results.solution import result_of

pytestmark = pytest.mark.usefixtures("in_modes")

ELEMENTS = [("quadrilateral", 1), ("quadrilateral", 2), ("right", 1), ("left_right", 2)]


@pytest.mark.parametrize("script", [demo_poisson, tutorial_materials, interior_penalty])
def test_scripts_match_dolfinx(script):
    problem, error = check(*script(MPI.COMM_WORLD), tol=1e-2)
    assert 0 < problem.solution.num_modes < 12
    assert problem.solution.error_bound < 2 * error


@pytest.mark.parametrize(("kind", "degree"), [*ELEMENTS, ("left", 1), ("right_left", 1)])
@pytest.mark.parametrize("seed", range(4))
def test_random_problems_are_bounded(kind, degree, seed):
    random = np.random.default_rng([seed, degree, len(kind)])
    V = rectangle(kind, degree, (16, 14), graded=random.random() < 0.5)
    forms, contrast = General(V), 10 ** random.uniform(0, 3)
    forms.k.interpolate(lambda x: np.where(x[1] > 0.3 + 0.2 * x[0], contrast, 1.0))
    forms.c.value, forms.robin.value, forms.flux.value = random.choice([0, 3.0], 3)
    if seed % 2:
        forms.b.value, forms.tau.value = (random.uniform(1, 100), 0), 1e-4
    places = [[ends], [outline, disc], [half_of_top], [left, half_of_top]][seed]
    bcs = [dirichlet(V, where, wavy) for where in places]
    problem, error = check(forms.a, forms.L, bcs, tol=10 ** random.uniform(-3, -1.5))
    estimate = hmr.estimate(problem.solution)
    assert error <= estimate
    if seed == 0:  # symmetric, with whole sides prescribed
        assert estimate == pytest.approx(error, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "degree", "seed"),
    [(*element, seed) for element in ELEMENTS for seed in range(6)]
    + [(*element, seed) for element in [("quadrilateral", 3), ("right", 4)] for seed in (0, 3)],
)
def test_minorant_lies_below_the_matrix(kind, degree, seed):
    random = np.random.default_rng(seed)
    V = rectangle(kind, degree, (6, 5), graded=seed % 2)
    forms = General(V)
    forms.k.x.array[:] = 1 + 0.5 * random.random(len(forms.k.x.array)) * (seed > 1)
    forms.c.value = [0, 20, -0.1, 0, 1, 0][seed]
    forms.robin.value, forms.b.value = 2.0 * (seed in (3, 4)), (3.0 * (seed == 5), 0)
    places = [[outline, disc], [], [outline], [], [left], [ends]][seed]
    problem = hmr.LinearProblem(forms.a, forms.L, [dirichlet(V, at, wavy) for at in places])
    problem.solve()
    certifier = result_of(problem.solution).system.certifier
    (Kx, Mx), (Ky, My) = (
        [pencil.times(np.eye(pencil.size), *km) for km in ((1, 0), (0, 1))]
        for pencil in certifier.norms.separable.pencils
    )
    A = certifier.norms.operator.owned_rows().toarray()
    ratios = scipy.linalg.eigvalsh((A + A.T) / 2, np.kron(Kx, My) + np.kron(Mx, Ky))
    assert 1 - 1e-9 <= ratios[0] < 6


@pytest.mark.parametrize(("kind", "degree"), [*ELEMENTS, ("right", 4)])
def test_poisson_needs_no_factorisation(kind, degree):
    V = rectangle(kind, degree, (40, 40))
    forms = General(V)
    problem, _ = check(forms.a, forms.L, [dirichlet(V, ends, wavy)], tol=1e-2)
    assert not result_of(problem.solution).system.certifier.norms.has_exact


@pytest.mark.parametrize(("kind", "degree"), ELEMENTS)
def test_solution_is_the_returned_function(kind, degree, tmp_path):
    V = rectangle(kind, degree, (9, 8), graded=True)
    forms = General(V)
    bcs = [dirichlet(V, at, wavy) for at in (left, half_of_top, disc)]
    problem, error = check(forms.a, forms.L, bcs, tol=None, modes=3)
    u, solution = problem.u, problem.solution
    assert isinstance(solution, hmr.Solution)
    assert solution.basis.shape == (8 * degree + 1, 3)
    assert np.array_equal(solution.to_function().x.array, u.x.array)

    points, cells = cells_at(V.mesh, np.random.default_rng(0).random((50, 3)) * [2, 1, 0])
    values = u.eval(points, cells)[:, 0]
    assert np.allclose(solution(points.T), values, rtol=0, atol=1e-12)
    slopes = [(u.eval(points + 1e-7 * e, cells)[:, 0] - values) / 1e-7 for e in np.eye(3)[:2]]
    assert np.allclose(solution.gradient(points.T), slopes, rtol=0, atol=1e-3)

    reference = full_solve(forms.a, forms.L, bcs)
    assert solution.norm("energy") == pytest.approx(form_norm(forms.a, u), rel=1e-10)
    assert hmr.error(solution, reference) == pytest.approx(error, rel=1e-10)
    forms.k.x.array[:], forms.c.value = 0, 1  # a is now the inner product of L2
    assert solution.norm("l2") == pytest.approx(form_norm(forms.a, u), rel=1e-10)
    one = function(V, lambda x: 1 + 0 * x[0])
    mass = fem.assemble_matrix(problem.a).to_scipy()
    assert solution.integral() == pytest.approx(one.x.array @ mass @ u.x.array, rel=1e-10)
    assert hmr.error(solution, reference) == pytest.approx(error, rel=1e-10)

    solution.save(tmp_path / "solution.npz")
    loaded = hmr.load(tmp_path / "solution.npz")
    assert np.allclose(loaded(points.T), values, rtol=0, atol=1e-12)
    assert (loaded.norm(), loaded.error_bound) == (solution.norm(), solution.error_bound)


def test_error_against_an_exact_solution():
    V = rectangle("right", 1, (16, 8))
    forms = General(V)
    forms.f.x.array[:] = -2
    problem = hmr.LinearProblem(forms.a, forms.L, [dirichlet(V, outline, lambda x: x[0] ** 2)])
    problem.solve()
    # The solution interpolates x^2, whose error is known on cells of width h.
    h, exact = 1 / 8, lambda x: x[0] ** 2
    assert hmr.error(problem.solution, exact) == pytest.approx(h * np.sqrt(2 / 3), rel=1e-3)
    in_ufl = exact(ufl.SpatialCoordinate(V.mesh))
    assert hmr.error(problem.solution, in_ufl, "l2") == pytest.approx(h**2 / 15**0.5, rel=1e-2)
    forms.c.value = 1
    with pytest.raises(ValueError, match="coefficients that it had in the solve"):
        hmr.error(problem.solution, exact)


def test_agrees_with_solve():
    V = rectangle("quadrilateral")
    forms = General(V)
    forms.b.value, forms.c.value = (5, 0), 2
    problem, _ = check(forms.a, forms.L, [dirichlet(V, ends, wavy)], tol=1e-6)
    space = hmr.TensorSpace((0, 2), (0, 1), (24, 16))
    boundary = dict.fromkeys(["left", "right"], hmr.Dirichlet(wavy))
    twin = hmr.Problem(space, advection=(5, 0), reaction=2, source=forms.f, boundary=boundary)
    other = hmr.solve(twin, tol=1e-6)
    assert np.abs(other.to_function(V).x.array - problem.u.x.array).max() < 1e-5
    assert problem.solution.norm() == pytest.approx(other.norm(), rel=1e-2)


def test_solving_again_sees_every_change():
    V = rectangle()
    forms, value = General(V), fem.Constant(V.mesh, 1.0)
    bcs = [fem.dirichletbc(value, fem.locate_dofs_geometrical(V, left), V)]
    u = fem.Function(V)
    problem = hmr.LinearProblem(forms.a, forms.L, bcs, u, 1e-4)
    assert problem.solution is None
    assert problem.solver.getConvergedReason() == 0

    def stretch():
        V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x[:, 0]

    changes = [
        lambda: None,
        lambda: setattr(value, "value", -2.0),
        lambda: forms.f.interpolate(wavy),
        lambda: forms.k.interpolate(lambda x: 1 + x[0] * x[1]),
        lambda: setattr(forms.b, "value", (4, 0)),
        lambda: problem.bcs.append(dirichlet(V, half_of_top, wavy)),
        stretch,
    ]
    history = []
    for change in changes:
        change()
        assert problem.solve() is u
        error = form_norm(forms.a, u, full_solve(forms.a, forms.L, problem.bcs))
        assert error <= problem.solution.error_bound <= 1e-4 * problem.solution.norm()
        history.append((problem.solution, u.x.array.copy()))
    assert problem.solver.getConvergedReason() > 0
    assert problem.solution.space.bounding_box[0, 1] == pytest.approx(6)
    assert all(np.array_equal(old.to_function().x.array, values) for old, values in history)


def test_time_loop_whose_load_holds_the_solution():
    V = rectangle()
    forms = General(V)
    forms.k.x.array[:], forms.c.value = 0.01, 1
    start = forms.f.x.array.copy()
    for _ in range(5):
        forms.f.x.array[:] = full_solve(forms.a, forms.L, []).x.array
    expected, forms.f.x.array[:] = forms.f.x.array.copy(), start
    problem = hmr.LinearProblem(forms.a, forms.L, u=forms.f, tol=1e-6)
    for _ in range(5):
        problem.solve()
    assert np.allclose(forms.f.x.array, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", [hmr.PGD(), hmr.FixedBasis("sine"), hmr.FixedBasis("legendre")])
def test_other_methods(method):
    V = rectangle()
    forms = General(V)
    bcs = [dirichlet(V, at, wavy) for at in (left, half_of_top)]
    check(forms.a, forms.L, bcs, tol=3e-2, method=method)
    assert check(forms.a, forms.L, bcs, tol=None, modes=4, method=method)[0].solution.num_modes == 4


def test_arguments_of_dolfinx_are_taken():
    V = rectangle()
    forms = General(V)
    bcs = [dirichlet(V, ends, wavy)]
    expected = hmr.LinearProblem(forms.a, forms.L, bcs).solve().x.array
    ignored = {"petsc_options": DIRECT, "petsc_options_prefix": "a_", "P": forms.a, "kind": "mpi"}
    problems = [
        hmr.LinearProblem(forms.a, forms.L, bcs=bcs, entity_maps=None, jit_options={}, **ignored),
        hmr.LinearProblem(forms.a, forms.L, bcs, None, DIRECT, {}, {}),
        hmr.LinearProblem(fem.form(forms.a), fem.form(forms.L), iter(bcs), fem.Function(V)),
    ]
    for problem in problems:
        assert np.array_equal(problem.solve().x.array, expected)


def test_zero_form_as_load():
    V = rectangle()
    zero = ufl.ZeroBaseForm((ufl.TestFunction(V),))
    u = hmr.LinearProblem(General(V).a, zero, [dirichlet(V, ends, lambda x: x[0])]).solve()
    assert np.allclose(u.x.array, V.tabulate_dof_coordinates()[:, 0], rtol=0, atol=1e-12)


@pytest.mark.parametrize(("kind", "degree"), ELEMENTS)
@pytest.mark.parametrize("where", [outline, half_of_top, lambda x: np.hypot(x[0], x[1]) < 1e-9])
def test_constant_solution(kind, degree, where):
    V = rectangle(kind, degree, (7, 6), graded=True)
    forms = General(V)
    forms.f.x.array[:], forms.b.value = 0, (3.0 * (where is outline), 0)
    problem = hmr.LinearProblem(forms.a, forms.L, [dirichlet(V, where, lambda x: 7.3 + 0 * x[0])])
    assert np.allclose(problem.solve().x.array, 7.3, rtol=1e-14, atol=0)
    assert problem.solution.num_modes == 0
    assert problem.solution.error_bound < 1e-14


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_reaction_near_the_rounding_of_the_rows_acts_on_a_large_datum(degree):
    V = rectangle("quadrilateral", degree, (20, 10))
    forms, bcs = General(V), [dirichlet(V, left, lambda x: 300 + 0 * x[0])]
    forms.k.x.array[:], forms.f.x.array[:], forms.b.value = 1, 1, (0, 0)
    problem = hmr.LinearProblem(forms.a, forms.L, bcs)
    x, error = V.tabulate_dof_coordinates()[:, 0], fem.Function(V)
    for c in np.geomspace(1e-13, 1e-10, 16):
        forms.c.value = c
        exact = (1 - 300 * c) * x * (2 - x / 2)  # at the nodes, and to within 5 c
        error.x.array[:] = problem.solve().x.array - 300 - exact
        assert form_norm(forms.a, error) <= problem.solution.error_bound + 5 * c


def test_linear_solution_is_bounded_with_its_round_off():
    V = rectangle(graded=True)
    forms = General(V)
    forms.f.x.array[:] = 0
    problem, _ = check(forms.a, forms.L, [dirichlet(V, ends, lambda x: x[0])])
    assert problem.solution.num_modes == 0


def test_norm_of_forms_that_are_not_positive_on_the_dirichlet_values():
    V = rectangle("quadrilateral", 2, (40, 4))
    forms = General(V)
    forms.f.x.array[:], forms.b.value = 0, (10, 0)
    problem, _ = check(forms.a, forms.L, [dirichlet(V, ends, lambda x: 1 - x[0] / 2)])
    assert form_norm(forms.a, problem.u) < 0.01  # the inflow term cancels the diffusion, b / 2
    assert problem.solution.norm() == pytest.approx(np.sqrt(5), rel=1e-3)

    # u = sin(pi x / 4) has a(u, u) = 0, and the reaction term is -(pi / 4)^2.
    forms.b.value, forms.c.value = (0, 0), -((np.pi / 4) ** 2)
    problem, _ = check(forms.a, forms.L, [dirichlet(V, ends, lambda x: x[0] / 2)])
    assert problem.solution.norm() == pytest.approx(np.pi / 40, rel=1e-3)


@pytest.mark.parametrize("kind", ["quadrilateral", "right"])
@pytest.mark.parametrize(
    ("length", "k", "origin", "level"), [(1e-6, 1e-15, 0, 0), (1e5, 1e6, 0, 0), (10, 1, 5e6, 1e6)]
)
def test_other_units(kind, length, k, origin, level):
    def solved(length, k, origin, level):
        V = rectangle(kind)
        forms = General(V)
        bcs = [dirichlet(V, at, lambda x: level + wavy(x)) for at in (ends, half_of_top)]
        V.mesh.geometry.x[:, :2] = origin + length * V.mesh.geometry.x[:, :2]
        forms.k.x.array[:] *= k
        forms.f.x.array[:] *= k / length**2
        problem = hmr.LinearProblem(forms.a, forms.L, bcs, tol=1e-2)
        return problem.solve().x.array - level, problem.solution

    (plain, first), (scaled, second) = solved(1, 1, 0, 0), solved(length, k, origin, level)
    assert second.num_modes == first.num_modes
    assert np.allclose(scaled, plain, rtol=0, atol=1e-6)
    assert second.error_bound == pytest.approx(np.sqrt(k) * first.error_bound, rel=1e-4)
    at = np.array([[0.7, 2.0], [0.3, 1.0]])
    assert np.allclose(second(origin + length * at) - level, first(at), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("stretch", "contrast"), [(3e4, 1), (1, 1e9), (1, 1e-9)])
def test_bound_allows_for_a_bad_condition(stretch, contrast):
    V = rectangle("quadrilateral", cells=(40, 30))
    forms, bcs = General(V), [dirichlet(V, ends, lambda x: x[0])]
    forms.k.interpolate(lambda x: np.where(disc(x), contrast, 1))
    V.mesh.geometry.x[:, 0] *= stretch
    check(forms.a, forms.L, bcs, tol=None, modes=30)
    check(forms.a, forms.L, bcs, tol=1e-2)


@pytest.mark.parametrize("cells", [(1, 1), (1, 5), (5, 1), (2, 200)])
@pytest.mark.parametrize("where", [left, ends, outline, lambda x: x[0] > -1])
def test_thin_lattices(cells, where):
    V = rectangle(cells=cells)
    forms = General(V)
    check(forms.a, forms.L, [dirichlet(V, where, wavy)])


def test_refined_mesh_with_noise_in_its_coordinates():
    coarse = rectangle(cells=(8, 6)).mesh
    coarse.topology.create_entities(1)
    fine = mesh.refine(coarse)[0]
    fine.geometry.x[:, :2] += 1e-12 * np.random.default_rng(0).random((len(fine.geometry.x), 2))
    V = fem.functionspace(fine, ("Lagrange", 1))
    forms = General(V)
    assert check(forms.a, forms.L, [dirichlet(V, ends, wavy)])[0].solution.space.cells == (16, 12)
