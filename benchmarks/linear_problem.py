"""Time hmr.LinearProblem beside DOLFINx's, on the Poisson problem of DOLFINx's demo.

Each time covers the constructor and one solve, with the mesh at hand and the JIT cache warm.
"""

import argparse
import inspect
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hmr as hmr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nodes", type=int, nargs=2, default=(800, 400), help="node spacings in x, y")
parser.add_argument("--repeats", type=int, default=3)
args = parser.parse_args()

PREFIXED = "petsc_options_prefix" in inspect.signature(LinearProblem).parameters
PREFIX = {"petsc_options_prefix": "benchmark_"} if PREFIXED else {}
# CG stops early, since the reduced solve is not exact either.
PEERS = {
    "CG/GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-4},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


def poisson(cell, degree):
    cells = [count // degree for count in args.nodes]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0.0, 0.0], [2.0, 1.0]], cells, cell)
    V = fem.functionspace(domain, ("Lagrange", degree))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = f * v * ufl.dx + ufl.sin(5 * x[0]) * v * ufl.ds
    fem.form([a, L])
    return {"a": a, "L": L, "bcs": [fem.dirichletbc(np.float64(0), ends, V)]}


def timed(kind, **arguments):
    """Return the least CPU time of the slowest rank, and the solved problem."""
    times = []
    for _ in range(args.repeats):
        start = time.process_time()
        problem = kind(**arguments)
        problem.solve()
        times.append(MPI.COMM_WORLD.allreduce(time.process_time() - start, MPI.MAX))
    return min(times), problem


for cell in (mesh.CellType.triangle, mesh.CellType.quadrilateral):
    for degree in (1, 2):
        forms = poisson(cell, degree)
        seconds, reduced = timed(hmr.LinearProblem, **forms, tol=1e-3)
        solution, norm = reduced.solution, reduced.solution.norm()
        line = f"{cell.name}, degree {degree}: {solution.num_modes} modes in {seconds:.2f} s"
        for name, options in PEERS.items():
            peer_seconds, peer = timed(LinearProblem, **forms, petsc_options=options, **PREFIX)
            line += f"; {name} takes {peer_seconds / seconds:.1f} times as long"
        error = hmr.error(solution, peer.u)
        line += f"; error {error / norm:.2e}, bound {solution.error_bound / norm:.2e}"
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)
