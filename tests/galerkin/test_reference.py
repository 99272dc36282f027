"""The reference against exact solutions and against plain DOLFINx."""

import numpy as np
import plain_dolfinx as plain
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_hmr as hmr


def test_case_1_converges_at_first_order():
    errors = []
    for cells in (80, 40), (160, 80), (320, 160):
        problem = hmr.cases.paper(1, cells, reconstruction="strong")
        exact = hmr.cases.exact_solution(1, problem.space.coordinate)
        errors.append(hmr.error(hmr.solve_reference(problem), exact))
    assert errors == pytest.approx([0.0329, 0.0165, 0.00824], rel=3e-3)


def bottom(x, library=np):
    return 0.15 * library.sin(2 * x)


def top(x, library=np):
    return 1 + 0.2 * library.cos(1.5 * x)


def coefficients(x):
    k = ufl.as_matrix([[2 + x[1], 0.4 * x[0]], [0.4 * x[0], 1 + x[0] ** 2]])
    return k, ufl.as_vector([2 + x[1] ** 2, 0.5]), 1 + x[0]


def manufactured(cells, degree, **options):
    """A curved channel with a tensor, advection, and all kinds of sides."""
    space = hmr.TensorSpace((0, 2), (bottom, top), cells, degree)
    x = space.coordinate
    k, b, c = coefficients(x)
    u = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[1] / 2)

    def flux(curve, sign):
        normal = sign * ufl.as_vector([-curve(x[0], ufl).dx(0), 1])
        return ufl.dot(k * ufl.grad(u), normal) / ufl.sqrt(ufl.dot(normal, normal))

    boundary = {
        "left": hmr.Dirichlet(u),
        "right": hmr.Neumann((k * ufl.grad(u))[0]),
        "bottom": hmr.Robin(3 + x[0], flux(bottom, -1) + (3 + x[0]) * u),
        "top": hmr.Neumann(flux(top, 1)),
    }
    source = -ufl.div(k * ufl.grad(u)) + ufl.dot(b, ufl.grad(u)) + c * u
    data = {"diffusion": k, "advection": b, "reaction": c, "source": source}
    return hmr.Problem(space, boundary=boundary, **data, **options), u


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_curved_domain_converges_at_the_order_of_the_degree(degree):
    errors = []
    for n in 6, 12:
        problem, exact = manufactured((2 * n, n), degree)
        reference = hmr.solve_reference(problem)
        errors.append(hmr.error(reference, exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.15)
    assert hmr.error(hmr.solve(problem, modes=1000), reference) < 1e-9 * reference.norm()


@pytest.mark.parametrize("degree", [2, 3])
def test_supg_keeps_the_order(degree):
    errors = []
    for n in 4, 8:
        problem, exact = manufactured((2 * n, n), degree, stabilization="supg")
        errors.append(hmr.error(hmr.solve(problem, modes=1000), exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.2)


@pytest.mark.parametrize(("degree", "cells"), [((1, 3), (3, 2)), ((4, 2), (2, 3))])
def test_each_direction_has_its_own_degree(degree, cells):
    space = hmr.TensorSpace((0, 2), (0, 1), cells, degree)
    x = space.coordinate
    errors = []
    for extra in (0, 0), (1, 0), (0, 1):
        u = (1 + x[0]) ** (degree[0] + extra[0]) * (1 + x[1]) ** (degree[1] + extra[1])
        problem = hmr.Problem(space, boundary=hmr.Dirichlet(u), source=-ufl.div(ufl.grad(u)))
        errors.append(hmr.error(hmr.solve_reference(problem), u))
    assert errors[0] < 1e-9
    assert min(errors[1:]) > 1e-3


@pytest.mark.parametrize("curved", [False, True])
def test_agrees_with_plain_dolfinx_on_a_moved_mesh(curved):
    domain = plain.rectangle((0, 2), (0, 1), (14, 9))
    tags, nodes = plain.tag_sides(domain), domain.geometry.x
    if curved:
        nodes[:, 1] = bottom(nodes[:, 0]) + nodes[:, 1] * (top(nodes[:, 0]) - bottom(nodes[:, 0]))

    def data(x):
        return *coefficients(x), ufl.cos(3 * x[0] * x[1]), 3 + x[0], x[0] - x[1] ** 2

    def head(p):
        return np.exp(p[1])

    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, b, c, f, alpha, g = data(ufl.SpatialCoordinate(domain))
    dx, ds = ufl.dx(degree=3), ufl.ds(subdomain_data=tags, degree=3)
    a = (ufl.dot(k * ufl.grad(u), ufl.grad(v)) + (ufl.dot(b, ufl.grad(u)) + c * u) * v) * dx
    a += alpha * u * v * ds(2)
    points, expected = plain.solve(a, f * v * dx + g * v * ds, plain.dirichlet(V, tags, [0], head))

    space = hmr.TensorSpace((0, 2), (bottom, top) if curved else (0, 1), (14, 9))
    k, b, c, f, alpha, g = data(space.coordinate)
    boundary = dict.fromkeys(["right", "top"], hmr.Neumann(g))
    boundary |= {"left": hmr.Dirichlet(head), "bottom": hmr.Robin(alpha, g)}
    problem = hmr.Problem(space, boundary=boundary, diffusion=k, advection=b, reaction=c, source=f)
    assert hmr.solve_reference(problem)(points) == pytest.approx(expected, abs=1e-11)
    assert hmr.solve(problem, modes=10)(points) == pytest.approx(expected, abs=1e-11)


def test_weak_and_strong_form_agree_for_a_smooth_lifting_on_flux_sides():
    problem, exact = manufactured((8, 6), 3)
    x = problem.space.coordinate
    lifted = problem.replace(lifting=ufl.cos(x[0] - 2 * x[1]))
    weak, strong = (
        hmr.solve(lifted.replace(reconstruction=r), modes=99) for r in ("weak", "strong")
    )
    assert hmr.error(weak, strong) < 1e-5
    assert hmr.error(strong, exact) < 1e-3 * strong.norm()


def test_petsc_options_choose_the_solver_and_are_not_left_behind():
    problem = hmr.cases.paper(1, (40, 20))
    before = PETSc.Options().getAll()
    iterative = hmr.solve_reference(problem, {"ksp_type": "cg", "pc_type": "gamg"})
    assert 0 < hmr.error(iterative, hmr.solve_reference(problem)) < 1e-7
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
    ],
)
def test_an_unconverged_solver_raises(options):
    with pytest.raises(hmr.ConvergenceError, match="did not converge"):
        hmr.solve_reference(hmr.cases.paper(1, (40, 20)), options)


def test_unknown_solver_is_named():
    with pytest.raises(ValueError, match="petsc_options"):
        hmr.solve_reference(hmr.cases.paper(1, (8, 4)), {"ksp_type": "no_such_solver"})
