"""LinearProblem on several ranks. Run as a script, this file is what the ranks execute."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from linear_problem_cases import (
    General,
    cells_at,
    check,
    demo_poisson,
    dirichlet,
    disc,
    ends,
    full_solve,
    interior_penalty,
    lagrange,
    left,
    rectangle,
    shuffled,
    tutorial_materials,
    wavy,
)
from linear_problem_loop import require_no_leak

import dolfinx_hmr as hmr

WORLD = MPI.COMM_WORLD
POINTS = np.array([[0.0, 0.77, 1.31, 2.0], [0.4, 0.93, 0.12, 1.0]])


def pinned(comm):
    V = rectangle("right", 1, (20, 14), comm, graded=True)
    forms = General(V)
    forms.b.value = (3, 0)
    places = [left, lambda x: np.abs(x[0] - 2 * x[1]) + (x[0] > 1.5) < 0.07]
    return forms.a, forms.L, [dirichlet(V, at, lambda x: 1 + x[0] * x[1]) for at in places]


def ranks_agree_with_one():
    for script in (demo_poisson, tutorial_materials, interior_penalty, pinned):
        a, L, bcs = script(WORLD)
        problem, error = check(a, L, bcs, tol=1e-2)
        shared, alone = problem.solution, check(*script(MPI.COMM_SELF), tol=1e-2)[0].solution
        assert shared.num_modes == alone.num_modes
        assert np.allclose(shared(POINTS), alone(POINTS), rtol=0, atol=1e-7)
        assert shared.error_bound == pytest.approx(alone.error_bound, rel=1e-5)
        assert shared.norm("l2") == pytest.approx(alone.norm("l2"), rel=1e-7)
        assert hmr.estimate(shared) == pytest.approx(hmr.estimate(alone), rel=1e-5)
        assert hmr.error(shared, full_solve(a, L, bcs)) == pytest.approx(error, rel=1e-8)


def ranks_without_cells():
    for cells in [(1, 1), (1, 6)]:
        V = rectangle("quadrilateral", 2, cells)
        forms = General(V)
        for where in (ends, lambda x: np.hypot(x[0], x[1]) < 1e-9):
            check(forms.a, forms.L, [dirichlet(V, where, lambda x: x[0] + x[1] ** 2)])
        if cells == (1, 1):
            assert 0 in WORLD.allgather(V.mesh.topology.index_map(2).size_local)


def nodes_off_the_lattice():
    """The second mesh leaves a rank without cells."""
    for domain in shuffled("left_right", (7, 6)), rectangle("quadrilateral", 1, (1, 1)).mesh:
        degree = 3 if domain.basix_cell().name == "triangle" else 4
        V = lagrange(domain, degree, "equispaced")
        forms, bcs = General(V), [dirichlet(V, at, wavy) for at in (left, disc)]
        problem, error = check(forms.a, forms.L, bcs, tol=1e-2)
        right = full_solve(forms.a, forms.L, bcs)
        assert hmr.error(problem.solution, right) == pytest.approx(error, rel=1e-8, abs=1e-12)
        points, cells = cells_at(domain, np.random.default_rng(0).random((200, 3)) * [2, 1, 0])
        values = problem.u.eval(points, cells).ravel()
        assert np.allclose(problem.solution(points.T), values, rtol=0, atol=1e-12)


def time_loop():
    """The matrix has a tight lens, and no side has Dirichlet values."""
    for cells in (20, 14), (1, 1):
        V = rectangle("quadrilateral", 1, cells)
        forms = General(V)
        forms.k.interpolate(lambda x: np.where(np.hypot(x[0] - 1, x[1] - 0.5) < 0.3, 1e-11, 1e-3))
        forms.c.value, start = 1, 293 + forms.f.x.array + V.tabulate_dof_coordinates()[:, 1]
        forms.f.x.array[:] = start
        for _ in range(5):
            forms.f.x.array[:] = full_solve(forms.a, forms.L, []).x.array
        right, forms.f.x.array[:] = forms.f.x.array.copy(), start
        problem = hmr.LinearProblem(forms.a, forms.L, u=forms.f)
        for _ in range(5):
            problem.solve()
        assert np.allclose(forms.f.x.array, right, rtol=0, atol=1e-3)


def sub_communicator():
    """The last rank does something else meanwhile."""
    comm = WORLD.Split(WORLD.rank == WORLD.size - 1)
    if WORLD.rank < WORLD.size - 1:
        check(*pinned(comm))
    comm.Free()


def one_rank_fails():
    V = rectangle()
    forms, last = General(V), WORLD.rank == WORLD.size - 1
    bc = dirichlet(V, lambda x: x[1] < 1e-9, lambda x: x[0])
    problem = hmr.LinearProblem(forms.a, forms.L, [bc])
    before = problem.solve().x.array.copy()
    corner = np.hypot(*(V.tabulate_dof_coordinates()[:, :2] - [2, 0]).T) < 1e-9
    cell = mesh.locate_entities(V.mesh, 2, lambda x: x[0] + x[1] > 2.85)
    for name, array, at in [("a", forms.k, cell), ("L", forms.f, corner), ("bcs", bc.g, corner)]:
        good, array.x.array[at] = array.x.array[at], np.nan
        with pytest.raises(ValueError, match=rf"^{name}\S* must be finite"):
            problem.solve()
        array.x.array[at] = good
    with pytest.raises(ValueError, match="tol must be positive"):
        hmr.LinearProblem(forms.a, forms.L, [bc], tol=-1 if last else 1)

    class Faulty(hmr.Method):
        def basis(self, system, modes):
            if last:
                raise KeyError("on the last rank")
            return np.ones((len(system.nodes), 1))

    with pytest.raises(KeyError, match="on the last rank"):
        hmr.LinearProblem(forms.a, forms.L, [bc], method=Faulty()).solve()
    with pytest.raises(hmr.NotCoerciveError, match="singular"):
        hmr.LinearProblem(forms.a, forms.L).solve()
    assert np.array_equal(problem.solve().x.array, before)
    V.mesh.geometry.x[:, 0] += 1e-3 * last
    with pytest.raises(ValueError, match="form a lattice"):
        problem.solve()


def no_leak():
    require_no_leak(4)


def test_two_ranks(run_python):
    checks = [
        "ranks_agree_with_one",
        "ranks_without_cells",
        "nodes_off_the_lattice",
        "time_loop",
        "one_rank_fails",
        "no_leak",
    ]
    assert run_python(__file__, *checks, ranks=2).count("passed") == 2


def test_three_ranks(run_python):
    assert run_python(__file__, "sub_communicator", ranks=3).count("passed") == 3


def test_one_rank_leaks_nothing(run_python):
    assert "passed" in run_python(__file__, "no_leak")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
    print("passed")
