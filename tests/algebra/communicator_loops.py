"""Repeat each entry point on new meshes and communicators, and count what MPI has left.

mpiexec -n 2 python tests/algebra/communicator_loops.py
"""

import gc
from contextlib import suppress
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from linear_problem_loop import highest_handle

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import direct
from dolfinx_hmr.results.solution import result_of


def steady(comm, **data):
    space = hmr.TensorSpace((0, 2), (0, 1), (6, 4), comm=comm)
    return hmr.Problem(space, **{"source": 1, "boundary": hmr.Dirichlet(0)} | data)


def chequered(comm):
    return steady(comm, diffusion=lambda p: 1e6 ** ((p[0] > 1) ^ (p[1] > 0.5)))


def transient(comm):
    problem = chequered(comm)
    data = {"diffusion": problem.diffusion, "source": 1, "boundary": hmr.Dirichlet(0)}
    return hmr.TransientProblem(problem.space, **data)


def drop_in(comm, reaction):
    V = fem.functionspace(domain := mesh.create_unit_square(comm, 4, 4), ("Lagrange", 1))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, reaction)
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) & (x[1] < 0.6))
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
    problem = hmr.LinearProblem(a, v * ufl.dx, bcs=[fem.dirichletbc(0.0, held, V)])
    problem.solve()
    hmr.estimate(problem.solution)


def exact_norm(comm):
    """A reaction that is negative in part leaves no separable form below this one."""
    problem = steady(comm, reaction=lambda p: -30.0 * (p[0] + p[1] < 0.7))
    with mock.patch.object(direct, "has_room", return_value=False):  # or PETSc has no part
        solution = hmr.solve(problem, tol=1e-6, method=hmr.Alternating())
        assert hmr.solve(problem).route == "lattice"
    assert result_of(solution).system.certifier.norms.exact.solver.by_petsc


def exports(comm):
    states = list(hmr.evolve(transient(comm), [0, 1]))
    for suffix in ["xdmf", "bp"] if dolfinx.has_adios2 else ["xdmf"]:
        states[1].export(f"u.{suffix}", refine=1)
        hmr.export_series(states, f"u.{suffix}", checkpoint="u.hmr", refine=1)
    hmr.load("u.hmr", comm).to_function()


def failures(comm):
    for error, options in [
        (hmr.ConvergenceError, {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 0}),
        (hmr.ConvergenceError, {"ksp_type": "preonly", "pc_type": "jacobi"}),
        (ValueError, {"pc_type": "no_such_thing"}),
    ]:
        with pytest.raises(error):
            hmr.solve_reference(steady(comm), options)
    with pytest.raises(hmr.NotCoerciveError):
        hmr.solve(steady(comm, reaction=-50))
    with pytest.raises(hmr.NotCoerciveError):
        drop_in(comm, -20.0)
    with suppress(KeyboardInterrupt):
        for _ in hmr.evolve_reference(transient(comm), [0, 1, 2]):
            raise KeyboardInterrupt


CALLS = {
    "estimate": lambda comm: hmr.estimate(hmr.solve(steady(comm), modes=1)),
    "exact norm": exact_norm,
    "ufl": lambda comm: hmr.solve(steady(comm), assembly="ufl").to_function(),
    "Solver": lambda comm: hmr.estimate(hmr.Solver(chequered(comm)).solve()),
    "reference": lambda comm: hmr.solve_reference(steady(comm)),
    "multigrid": lambda comm: hmr.solve_reference(steady(comm), {"pc_type": "gamg"}),
    "evolve_reference": lambda comm: list(hmr.evolve_reference(transient(comm), [0, 1])),
    "LinearProblem": lambda comm: drop_in(comm, 1.0),
    "evolve and export": exports,
    "failures": failures,
}


def gained(call, order, count):
    """Return the communicators gained in some calls, each on a communicator of its own."""
    before = highest_handle()
    for _ in range(count):
        comm = MPI.COMM_WORLD.Split(0, order * MPI.COMM_WORLD.rank)
        call(comm)
        gc.collect()
        comm.Free()
    return highest_handle() - before


if __name__ == "__main__":
    gc.freeze()  # spares each collection the imported modules
    leaks = {}
    for name, call in CALLS.items():
        for order in (1, -1) if name in ("estimate", "LinearProblem") else (1,):
            gained(call, order, 1)  # fills the pools of PETSc
            leaks[name, order] = gained(call, order, 2)
    assert max(leaks.values()) <= 0, leaks
