import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_problems import random_problem

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra.operator import Operator

pytestmark = pytest.mark.usefixtures("in_modes")


@pytest.mark.filterwarnings("ignore::dolfinx_hmr.PecletWarning")
@pytest.mark.parametrize("seed", [2, 4, 5])
def test_new_data_are_solved_within_their_bound(seed):
    problem = random_problem(seed)
    x = problem.space.coordinate
    side = next(s for s, c in problem.boundary.items() if isinstance(c, hmr.Dirichlet))
    new_side = {side: hmr.Dirichlet(ufl.cos(4 * x[0] + 3 * x[1]))}
    solver = hmr.Solver(problem, tol=1e-2)
    for data in {}, {"source": 50 * ufl.sin(9 * x[1])}, {"boundary": new_side}, {"lifting": None}:
        solution = solver.solve(**data)
        if "boundary" in data:
            data = {"boundary": {**problem.boundary, **new_side}}
        complete = hmr.solve(problem.replace(**data), modes=1000)
        assert hmr.error(solution, complete) <= solution.error_bound <= 1e-2 * solution.norm()


def test_the_basis_grows_only_when_the_bound_asks_for_it(monkeypatch):
    def bump(x, y):
        return hmr.Separable(
            [(lambda s: np.exp(-40 * (s - x) ** 2), lambda t: np.exp(-90 * (t - y) ** 2))]
        )

    space = hmr.TensorSpace((0, 2), (0, 1), (80, 60))
    solver = hmr.Solver(hmr.Problem(space, boundary=hmr.Dirichlet(0)))
    assert solver.solve().num_modes == 0
    first = solver.solve(source=bump(1.0, 0.3)).num_modes
    solver.solve(source=bump(0.9, 0.3))
    with monkeypatch.context() as patch:
        patch.setattr(Operator, "factorise", None)
        assert solver.solve(source=bump(1.1, 0.3)).num_modes == len(solver.basis) == first
    solver.solve(source=bump(1.0, 0.8))
    assert len(solver.basis) > first


@pytest.mark.parametrize("condition", [hmr.Dirichlet(0), hmr.Robin(2, 0), hmr.Neumann(1)])
def test_a_change_of_the_operator_is_refused(condition):
    space = hmr.TensorSpace((0, 2), (0, 1), (8, 6))
    solver = hmr.Solver(hmr.Problem(space, boundary=hmr.Robin(1, 0)))
    with pytest.raises(ValueError, match=r"boundary\['top'\].*new Solver"):
        solver.solve(boundary={"top": condition})
    assert solver.solve(boundary=hmr.Robin(1, 3))([1.0, 0.5]) == pytest.approx(3)


def test_solves_leave_nothing_behind_even_without_the_garbage_collector():
    problem = hmr.cases.paper(1, (100, 60))

    def solve():
        return hmr.estimate(hmr.solve(problem, modes=2))

    solve()
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        solve()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < 0.1 * peak


def test_an_expression_does_not_keep_its_mesh_alive():
    space = hmr.TensorSpace((0, 2), (0, 1), (8, 6))
    constant = fem.Constant(space.mesh, 2.0)
    hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(0), source=constant * space.coordinate[0]))
    domain = weakref.ref(space.mesh.ufl_domain())
    del space, constant
    gc.collect()
    assert domain() is None
