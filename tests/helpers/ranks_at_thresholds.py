"""Sizes at which two ranks share work differently. Run by test_thresholds.py."""

from mpi4py import MPI

import numpy as np
import pointwise_dolfinx

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import band_cholesky, two_way

ZERO, calls, from_both_ends = hmr.Dirichlet(0), [], band_cholesky.from_both_ends
band_cholesky.from_both_ends = lambda *arguments: calls.append(1) or from_both_ends(*arguments)


def rough(p):
    return 2 + np.abs(p[0] - 2 * p[1])


for along, shared in ((9, False), (10, True)):  # of 8 and of 9 free nodes
    for diffusion in (hmr.Raster([[1, 4], [3, 2]], (0, 2), (0, 1)), rough):
        calls.clear()
        data = {"diffusion": diffusion, "source": 1}
        problem = hmr.Problem(hmr.TensorSpace((0, 2), (0, 1), (along, 7)), boundary=ZERO, **data)
        solution = hmr.solve(problem, modes=6, method=hmr.FixedBasis("sine"))
        nodes, expected = pointwise_dolfinx.solve((along, 7), **data)
        assert np.abs(solution(nodes) - expected).max() < 1e-13
        assert bool(calls) == shared

# The second slab is the second rank's. What it alone sees, both must know.
two_way.slabs.__defaults__ = (3000,)
space = hmr.TensorSpace((0, 2), (0, 1), (40, 20))
for centre in np.linspace(0.1, 1.9, 7):
    try:
        hmr.Problem(
            space, boundary=ZERO, lifting=lambda p, c=centre: np.hypot(p[0] - c, p[1] - 0.5) < 0.02
        )
    except ValueError as error:
        assert "lifting must be continuous" in str(error)
    else:
        raise AssertionError(f"rank {MPI.COMM_WORLD.rank} missed the disc at x = {centre}")
print("passed")
