"""What a loop keeps of its assemblies never changes what it solves."""

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from linear_problem_cases import ends, function, rectangle

import dolfinx_hmr as hmr
from dolfinx_hmr.drop_in import assembly, reuse

TERMS = {
    "linear": lambda w, z, v: (
        ((2 * w - z / 3) * v + ufl.dot(ufl.grad(w), ufl.grad(v)) / 9) * ufl.dx
    ),
    "product": lambda w, z, v: w * z * v * ufl.dx,
    "threshold": lambda w, z, v: (z + ufl.conditional(w > 3, 9, 0)) * v * ufl.dx,
}


def counted(monkeypatch, owner):
    calls, original = [], owner._assemble
    monkeypatch.setattr(owner, "_assemble", lambda *given: calls.append(1) or original(*given))
    return calls


@pytest.mark.parametrize(
    ("kind", "degree", "term"),
    [("right", 3, "linear"), *(("quadrilateral", 1, term) for term in TERMS)],
)
def test_each_step_is_that_of_dolfinx(kind, degree, term, monkeypatch):
    loads, matrices = (counted(monkeypatch, c) for c in (reuse.LocalLoad, assembly.CompiledForms))
    V, random = rectangle(kind, degree, (7, 5)), np.random.default_rng(0)
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    w, z, k, g = (function(V, lambda p: 1 + p[0]) for _ in range(4))
    a = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
    L = c * TERMS[term](w, z, v) + k * v * ufl.ds
    bc = fem.dirichletbc(g, fem.locate_dofs_geometrical(V, ends))
    problem, a, L = hmr.LinearProblem(a, L, [bc], tol=1e-9), fem.form(a), fem.form(L)

    def step(height=1.0):
        w.x.array[:], z.x.array[:] = given = height * random.random((2, len(w.x.array)))
        load = fem.assemble_vector(L).array
        fem.apply_lifting(load, [a], bcs=[[bc]])
        bc.set(load)
        right = scipy.sparse.linalg.spsolve(fem.assemble_matrix(a, bcs=[bc]).to_scipy(), load)
        assert problem.solve().x.array == pytest.approx(right, abs=1e-8 * np.ptp(right))
        assert np.array_equal([w.x.array, z.x.array], given)

    for _ in range(2 * (2 * degree + 1) ** 2 + 2):
        step()
    loads.clear()
    step(5.0)
    g.x.array[:] += 1
    step(1e6)
    assert len(loads) == (0 if term == "linear" else 2) and len(matrices) == 1
    c.value = 4
    step()
    k.x.array[3] *= 9
    step()
    assert len(matrices) == 3
    w.x.array[5] = np.nan
    if term != "threshold":
        with pytest.raises(ValueError, match="L must be finite"):
            problem.solve()


def test_the_list_of_conditions_stays_the_users():
    V = rectangle(cells=(4, 3))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), []
    problem = hmr.LinearProblem(u * v * ufl.dx, v * ufl.dx, bcs)
    assert problem.solve().x.array == pytest.approx(1)
    bcs.append(fem.dirichletbc(5.0, fem.locate_dofs_geometrical(V, ends), V))
    assert problem.solve().x.array.max() == 5
