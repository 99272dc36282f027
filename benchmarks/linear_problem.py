"""hmr.LinearProblem beside DOLFINx's, from the constructor to the result, with the mesh at hand."""

import inspect
import time
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hmr as hmr

from .measure import Case, Rule
from .tables import Peer, Row, ratio, seconds, small

PREFIXED = "petsc_options_prefix" in inspect.signature(LinearProblem).parameters
PREFIX = {"petsc_options_prefix": "benchmark_"} if PREFIXED else {}
# CG stops early, since the reduced solve is not exact either.
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-4}
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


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


def reduced(watch, case, cells):
    solve = case.script(cells)
    solution = watch.repeat(lambda: solve(hmr.LinearProblem, tol=case.tol)).solution
    # In a loop, the bound is that of the last step alone.
    bound = None if case.steps else solution.error_bound / solution.norm()
    return {"modes": solution.num_modes, "bound": bound}


def gamg(watch, case, cells):
    solve = case.script(cells)
    watch.repeat(lambda: solve(LinearProblem, petsc_options=GAMG, **PREFIX))
    return {}


def mumps(watch, case, cells):
    solve = case.script(cells)
    peer = watch.repeat(lambda: solve(LinearProblem, petsc_options=MUMPS, **PREFIX))
    solution = solve(hmr.LinearProblem, tol=case.tol).solution
    return {"error": hmr.error(solution, peer.u) / solution.norm()}


def rows(options):
    sides = reduced, (Peer("MUMPS", mumps), Peer("CG/GAMG", gamg)), Rule(time.process_time, min, 3)
    return [
        Row(f"{cell.title()}s, degree {p}", Poisson(cell=cell, degree=p), (792, 396), *sides)
        for cell in ("triangle", "quadrilateral")
        for p in (1, 2, 3, 4)
    ] + [Row("A time loop on triangles", Poisson(steps=20), (64, 32), *sides)]


def lines(rows, options):
    for row in rows:
        ours, theirs = row.ours(), row.theirs()
        yield {
            "Problem": row.label,
            "Nodes": "x".join(str(count + 1) for count in row.cells),
            "Modes": ours["modes"],
            "Bound": small(ours["bound"]),
            "Error": small(theirs["MUMPS"]["error"]),
            "Ours": seconds(ours),
        } | {f"Ratio: {name}": ratio(peer, ours) for name, peer in theirs.items()}
