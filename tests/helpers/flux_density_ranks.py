"""Run by test_flux_density.py under mpiexec: transport in a computed flow, and its warnings."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_hmr as hmr

WORLD, BOX = MPI.COMM_WORLD, ((0, 4), (0, 1))
HEADS = {"left": hmr.Dirichlet(1.0), "right": hmr.Dirichlet(0.0)}
points = np.random.default_rng(0).random((2, 20)) * [[4], [1]]


def flow(comm, k, solve=hmr.solve):
    space = hmr.TensorSpace(*BOX, (30, 16), interfaces=[lambda x: 0.4 + x / 20], comm=comm)
    return solve(hmr.Problem(space, boundary=HEADS, diffusion=k))


def transport(q, comm):
    space = hmr.TensorSpace(*BOX, (30, 16), interfaces=[lambda x: 0.4 + x / 20], comm=comm)
    k = 0.01 * ufl.Identity(2) + 0.2 * ufl.outer(q, q) / ufl.sqrt(ufl.dot(q, q))
    inlet = {"left": hmr.Dirichlet(space.coordinate[1])}
    problem = hmr.Problem(space, boundary=inlet, diffusion=k, advection=q, stabilization="supg")
    return hmr.solve(problem, tol=1e-8)(points)


k = hmr.Layered([1, lambda p: 3 + np.sin(p[0] * p[1])])
shared, own = (flow(c, k, lambda p: hmr.solve(p, tol=1e-9)) for c in (WORLD, MPI.COMM_SELF))
alone = transport(own.flux_density, MPI.COMM_SELF)
for each in shared, own:
    assert transport(each.flux_density, WORLD) == pytest.approx(alone, abs=1e-6)
with pytest.raises(ValueError, match="diffusion differs between the ranks"):
    transport(flow(MPI.COMM_SELF, 1 + WORLD.rank).flux_density, WORLD)
with pytest.warns(UserWarning, match="source has a feature"):
    hmr.Problem(shared.space, boundary=HEADS, source=lambda p: 1.0 * (abs(p[0] - 2) < 0.01))
print("agrees")
