"""What LinearProblem refuses, and how it says so."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from linear_problem_cases import General, dirichlet, ends, full_solve, left, rectangle

import dolfinx_hmr as hmr


def one(x):
    return 1 + 0 * x[0]


def projection(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(u, v) * ufl.dx, ufl.inner(fem.Function(V), v) * ufl.dx


def moved(change):
    domain = rectangle(cells=(4, 4)).mesh
    change(domain.geometry.x)
    return domain


def l_shape():
    domain = rectangle(cells=(4, 4)).mesh
    kept = mesh.locate_entities(domain, 2, lambda x: (x[0] < 1.01) | (x[1] < 0.51))
    return mesh.create_submesh(domain, 2, kept)[0]


@pytest.mark.parametrize(
    "domain",
    [
        lambda: rectangle("crossed").mesh,
        lambda: mesh.create_unit_interval(MPI.COMM_WORLD, 4),
        lambda: mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2),
        lambda: moved(lambda x: np.add(x[:, 1], 0.1 * x[:, 0], out=x[:, 1])),
        lambda: moved(lambda x: np.add(x[12, :1], 1e-3, out=x[12, :1])),
        lambda: moved(lambda x: x[:, 1].fill(0)),
        lambda: moved(lambda x: x[3].fill(np.nan)),
        l_shape,
    ],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_other_meshes(domain, degree):
    with pytest.raises(ValueError, match=r"form a lattice .* create_rectangle"):
        hmr.LinearProblem(*projection(fem.functionspace(domain(), ("Lagrange", degree))))


P1 = basix.ufl.element("Lagrange", "triangle", 1)


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (("Lagrange", 1, (2,)), "vector-valued"),
        (("RT", 1), "vector-valued"),
        (basix.ufl.mixed_element([P1, P1]), "mixed"),
        (("DG", 1), "discontinuous"),
        (("CR", 1), "has the element"),
        (basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.bernstein), "has the element"),
        (("Lagrange", 5), "degree 5"),
    ],
)
def test_other_spaces(element, cause):
    V = fem.functionspace(rectangle(cells=(3, 3)).mesh, element)
    with pytest.raises(ValueError, match=f"scalar, continuous Lagrange .* 1 to 4, but .*{cause}"):
        hmr.LinearProblem(*projection(V))


def test_wrong_arguments():
    V = rectangle(cells=(4, 4))
    other = fem.functionspace(V.mesh, ("Lagrange", 2))
    forms, bc = General(V), dirichlet(V, left, one)
    cases = [
        ({"a": None}, TypeError, "a must be a bilinear UFL form"),
        ({"a": forms.L}, ValueError, "a must be a bilinear form, but it has rank 1"),
        ({"a": [[forms.a]]}, TypeError, "not a list of blocks"),
        ({"a": fem.form(forms.a)}, TypeError, "u must be given"),
        ({"L": forms.a}, ValueError, "L must be a linear form, but it has rank 2"),
        ({"L": 0}, TypeError, "L must be a linear UFL form"),
        ({"L": General(other).L}, ValueError, "test function of L has another"),
        ({"L": General(rectangle(cells=(4, 4))).L}, ValueError, "test function of L has another"),
        ({"bcs": bc}, TypeError, "bcs must be a list"),
        ({"bcs": [bc, hmr.Dirichlet(0)]}, TypeError, r"bcs\[1\] must be a dolfinx"),
        ({"bcs": [dirichlet(other, left, one)]}, ValueError, r"bcs\[0\] is on another"),
        ({"u": np.zeros(25)}, TypeError, "u must be a dolfinx"),
        ({"u": fem.Function(other)}, ValueError, "but u has another"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"tol": "1e-3"}, TypeError, "tol must be a number"),
        ({"modes": 2.5}, TypeError, "modes must be an integer"),
        ({"method": "pgd"}, TypeError, "method must be"),
        ({"petsc_options": "lu"}, TypeError, "petsc_options must be a dict"),
        ({"jit_options": 1}, TypeError, "jit_options must be a dict"),
    ]
    for change, kind, message in cases:
        with pytest.raises(kind, match=message):
            hmr.LinearProblem(**{"a": forms.a, "L": forms.L, "bcs": [bc]} | change)
    with pytest.raises(ValueError, match="RBHMR"):
        hmr.LinearProblem(forms.a, forms.L, [bc], method=hmr.RBHMR()).solve()


@pytest.mark.parametrize("name", ["a", "L", r"bcs\[0\]"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_are_not_finite_lose_nothing(name, bad):
    V = rectangle()
    forms = General(V)
    bc = dirichlet(V, ends, one)
    problem = hmr.LinearProblem(forms.a, forms.L, [bc])
    before, solution = problem.solve().x.array.copy(), problem.solution
    array = {"a": forms.k, "L": forms.f}.get(name, bc.g).x.array
    place = bc.dof_indices()[0][3]
    good, array[place] = array[place], bad
    with pytest.raises(ValueError, match=rf"^{name} must be finite, .* \(x, y\) = "):
        problem.solve()
    assert problem.solution is solution
    assert np.array_equal(problem.u.x.array, before)
    array[place] = good
    assert np.array_equal(problem.solve().x.array, before)


@pytest.mark.parametrize("request_", [{"tol": 1e-2}, {"modes": 2}])
def test_singular_forms(request_):
    V = rectangle()

    def refused(change, bcs, message):
        forms = General(V)
        change(forms)
        with pytest.raises(hmr.NotCoerciveError, match=message):
            hmr.LinearProblem(forms.a, forms.L, bcs, **request_).solve()

    bcs = [dirichlet(V, left, one)]
    refused(lambda forms: None, [], "singular.* up to a constant")
    refused(lambda forms: forms.k.interpolate(lambda x: 1.0 * (x[0] < 1)), bcs, "= 0 for the basis")


@pytest.mark.parametrize(("k", "c", "b"), [(-1, 0, 0), (1, -5, 0), (1, -30, 0), (1, 0, -3)])
def test_indefinite_forms_are_solved_for_modes_only(k, c, b):
    V = rectangle()
    forms, bcs = General(V), [dirichlet(V, left, one)]
    forms.k.x.array[:], forms.c.value, forms.b.value = k, c, (b, 0)
    for request in {}, {"tol": 1e-2}, {"tol": 1e-2, "modes": 12}:
        with pytest.raises(hmr.NotCoerciveError, match="not coercive"):
            hmr.LinearProblem(forms.a, forms.L, bcs, **request).solve()
    problem = hmr.LinearProblem(forms.a, forms.L, bcs, modes=12)
    with pytest.warns(RuntimeWarning, match="no error bound"):
        values = problem.solve().x.array
    right = full_solve(forms.a, forms.L, bcs).x.array
    assert np.abs(values - right).max() < 1e-3 * np.ptp(right)
    assert problem.solution.error_bound == np.inf


@pytest.mark.parametrize("seed", range(8))
def test_part_that_nothing_holds(seed):
    """The last pivot is round-off, of either sign."""
    V = rectangle(cells=(12, 5 + seed))
    forms = General(V)
    forms.k.interpolate(lambda x: (np.abs(x[0] - 13 / 12) > 1 / 12) * (1.1 + np.sin(seed * x[1])))
    forms.f.x.array[:] = 0
    with pytest.raises(hmr.NotCoerciveError, match="singular"):
        hmr.LinearProblem(forms.a, forms.L, [dirichlet(V, left, one)]).solve()


def test_tolerance_that_cannot_be_met():
    V = rectangle()
    forms = General(V)
    problem = hmr.LinearProblem(forms.a, forms.L, [dirichlet(V, ends, one)], tol=1e-8, modes=2)
    with pytest.raises(hmr.ToleranceError) as caught:
        problem.solve()
    assert caught.value.solution.num_modes == 2
    assert caught.value.solution.to_function().x.array.max() > 1
    assert not problem.u.x.array.any()


def test_matrix_too_large_for_memory(monkeypatch):
    forms = General(rectangle())
    monkeypatch.setenv("DOLFINX_HMR_MEMORY_GB", "1e-4")
    with pytest.raises(hmr.TooLargeError, match="the matrix of a on 24 x 16 cells"):
        hmr.LinearProblem(forms.a, forms.L)
