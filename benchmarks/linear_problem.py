"""hmr.LinearProblem beside DOLFINx's, from the constructor to the result, with the mesh at hand."""

import inspect
import time
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hmr as hmr

from . import solvers
from .measure import Case, Rule
from .steady import describe
from .tables import Peer, Row, beside, outcome

PREFIXED = "petsc_options_prefix" in inspect.signature(LinearProblem).parameters
# The matrix of the time loop does not change, so that its first factorisation serves all steps.
KEPT = {"ksp_reuse_preconditioner": True}


@dataclass(frozen=True)
class Poisson(Case):
    """The problem of DOLFINx's demo, or with `steps` its heat equation up to t = 1."""

    cell: str = "triangle"
    degree: int = 1
    steps: int = 0
    warm_up = (16, 8)

    def shortened(self):
        return replace(self, steps=min(self.steps, 2))

    def script(self, spacings):
        """Return a function that solves with a LinearProblem of some kind, and returns that."""
        cells, kind = [count // self.degree for count in spacings], mesh.CellType[self.cell]
        domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0.0, 0.0], [2.0, 1.0]], cells, kind)
        V = fem.functionspace(domain, ("Lagrange", self.degree))
        ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 2))
        bcs, before = [fem.dirichletbc(np.float64(0), ends, V)], fem.Function(V)
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        L = f * v * ufl.dx + ufl.sin(5 * x[0]) * v * ufl.ds
        if self.steps:
            rate = fem.Constant(domain, float(self.steps))
            a, L = a + rate * u * v * ufl.dx, L + rate * before * v * ufl.dx

        def solve(problem_class, **arguments):
            problem = problem_class(a, L, bcs=bcs, **arguments)
            problem.solve()
            for _ in range(1, self.steps):
                before.x.array[:] = problem.u.x.array
                problem.solve()
            before.x.array[:] = 0
            return problem

        return solve


def theirs(a, L, bcs):
    """Return DOLFINx's LinearProblem. It would drop its options before PETSc has read them all."""
    prefix = {"petsc_options_prefix": solvers.PREFIX} if PREFIXED else {}
    problem = LinearProblem(a, L, bcs=bcs, **prefix)
    problem.solver.setOptionsPrefix(solvers.PREFIX)
    problem.solver.setFromOptions()
    return problem


def plain(solve, options):
    with solvers.in_database(options):
        return solve(theirs)


def reduced(watch, case, cells):
    solve = case.script(cells)
    figures = describe(watch.repeat(lambda: solve(hmr.LinearProblem, tol=case.tol)).solution)
    # In a loop, the bound is that of the last step alone.
    return figures | {"bound": None} if case.steps else figures


def direct(options, watch, case, cells):
    solve = case.script(cells)
    peer = watch.repeat(lambda: plain(solve, options))
    if not watch.checked:
        return {}
    solution = solve(hmr.LinearProblem, tol=case.tol).solution
    return {"error": hmr.error(solution, peer.u) / solution.norm()}


def gamg(watch, case, cells):
    solve = case.script(cells)

    def work(iterations):
        stop = {"ksp_max_it": iterations, "ksp_norm_type": "none", "ksp_convergence_test": "skip"}
        return plain(solve, solvers.OPTIONS["CG/GAMG"] | stop)

    def needed(peer):
        exact = peer.b.duplicate()
        solvers.solve(solvers.solver_for(peer.A, solvers.OPTIONS["MUMPS"]), peer.b, exact)
        allowed = case.tol * np.sqrt(exact.dot(peer.b))
        return solvers.iterations_for(peer.solver, peer.b, exact, allowed)

    return solvers.time_iterations(watch, work, needed)


def rows(options):
    rule = Rule(time.process_time, min, 3)
    once = Peer("MUMPS", partial(direct, solvers.OPTIONS["MUMPS"])), Peer("CG/GAMG", gamg)
    lu = solvers.OPTIONS["PETSc LU"] | KEPT
    kept = (
        Peer("kept Cholesky", partial(direct, lu | {"pc_type": "cholesky"})),
        Peer("kept LU", partial(direct, lu)),
    )
    return [
        Row(
            f"{cell.title()}s, degree {p}",
            Poisson(cell=cell, degree=p),
            (792, 396),
            reduced,
            once,
            rule,
        )
        for cell in ("triangle", "quadrilateral")
        for p in (1, 2, 3, 4)
    ] + [
        Row("400 heat steps on triangles", Poisson(steps=400), cells, reduced, peers, rule)
        for cells, peers in [((40, 20), kept), ((400, 200), kept[:1])]
    ]


def lines(rows, options):
    for row in rows:
        ours, peers = row.ours(), row.theirs()
        first = {"Problem": row.label, "Nodes": "x".join(str(count + 1) for count in row.cells)}
        yield first | outcome(ours, peers[row.peers[0].name]["error"]) | beside(ours, peers)
