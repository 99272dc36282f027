"""Run by test_parallel.py under mpiexec."""

import logging
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from random_problems import random_problem

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import direct

WORLD, ZERO = MPI.COMM_WORLD, hmr.Dirichlet(0.0)
POINTS = np.array([[0.0, 0.41, 1.3, 2.0], [0.5, 0.3, 0.7, 0.4]])


def results(problem):
    solution = hmr.solve(problem, tol=1e-2, method=hmr.Alternating())
    routed, reference = hmr.solve(problem, tol=1e-2), hmr.solve_reference(problem)
    numbers = [solution.num_modes, solution.error_bound, solution.norm(), solution.norm("l2")]
    numbers += [hmr.error(solution, reference), hmr.estimate(solution)]
    numbers += [routed.num_modes, routed.route == "lattice", routed.error_bound]
    return np.concatenate([numbers, solution(POINTS), routed(POINTS), reference(POINTS)])


def compare(make, comm):
    shared = results(make(comm))
    assert all(np.array_equal(shared, other) for other in comm.allgather(shared))
    assert shared == pytest.approx(results(make(MPI.COMM_SELF)), rel=1e-6, abs=1e-10)


def strip(cells):
    def make(comm):
        space = hmr.TensorSpace((0, 2), (0, 1), cells, comm=comm)
        k = fem.Function(space.function_space)
        k.interpolate(lambda p: 1 + p[0] + p[1])
        source = hmr.Raster(np.random.default_rng(0).random((40, 40)), (0, 2), (0, 1))
        return hmr.Problem(space, boundary=hmr.Robin(1.0, 0.5), diffusion=k, source=source)

    return make


def variable(comm):
    space = hmr.TensorSpace((0, 2), (0, 1.1), (300, 260), comm=comm)
    source = hmr.cases.box_source(space.coordinate)
    return hmr.Problem(
        space, boundary=ZERO, source=source, diffusion=lambda p: 2 + np.sin(3 * p[0] + 4 * p[1])
    )


def aquitard(comm):
    space = hmr.TensorSpace((0, 1000), (0, 60), (30, 24), interfaces=[20, 40], comm=comm)
    top = hmr.Robin(1e6, lambda p: 1e6 * (1800 + np.cos(p[0] / 150)))
    return hmr.Problem(space, boundary={"top": top}, diffusion=hmr.Layered([1e-5, 1e-7, 10]))


def embankment(comm):
    top, core = (
        hmr.Polyline([-1, 1, 3], [0, 1.2, 0]),
        hmr.Polyline([-1, 0, 1, 2, 3], [0, 0, 1, 0, 0]),
    )
    space = hmr.TensorSpace((-1, 3), (0, top), (14, 12), interfaces=[core], comm=comm)
    return hmr.Problem(space, boundary={"top": ZERO}, diffusion=hmr.Layered([0.01, 1]), source=1)


compare(embankment, WORLD)
shared, right = hmr.solve(aquitard(WORLD)), hmr.solve_reference(aquitard(MPI.COMM_SELF))
assert shared(POINTS * [[500], [60]]) == pytest.approx(right(POINTS * [[500], [60]]), abs=1e-2)
assert shared.flux("top") == pytest.approx(0, abs=1e-9)
for seed in 2, 4, 5:
    compare(lambda comm, seed=seed: random_problem(seed, comm), WORLD)
for cells in (1, 1), (2, 1), (2, 140):  # some ranks own no cell
    compare(strip(cells), WORLD)
shared, alone = (hmr.solve(variable(comm)) for comm in (WORLD, MPI.COMM_SELF))
assert shared.num_modes == alone.num_modes
assert shared(POINTS) == pytest.approx(alone(POINTS), abs=1e-10)

with mock.patch.object(direct, "has_room", return_value=False):  # PETSc finishes, distributed
    shared = hmr.solve(random_problem(4, WORLD), tol=1e-8)
alone = hmr.solve_reference(random_problem(4, MPI.COMM_SELF))
assert shared.route == "lattice" and shared(POINTS) == pytest.approx(alone(POINTS), abs=1e-7)

half = WORLD.Split(WORLD.rank == 0)
compare(strip((5, 4 + (WORLD.rank == 0))), half)

owned = variable(WORLD).space.mesh.topology.index_map(2).size_local
assert owned < 1.2 * 300 * 260 / WORLD.size


def in_one_corner(value):
    def source(p):
        corner = np.hypot(p[0] - 1.9642, p[1] - 0.9642) < 2e-3  # one Gauss point
        if corner.any() and value is None:
            raise KeyError("no data here")
        return np.where(corner, value or 0, abs(p[0] - p[1]))

    return source


def on_one_rank(p):
    if WORLD.rank == 1:
        raise OSError("no file here")
    return p[0]


space = hmr.TensorSpace((0, 2), (0, 1), (100, 50))
failures = [
    ({"source": in_one_corner(None)}, "source raised KeyError.*no data here"),
    ({"source": in_one_corner(np.nan)}, "source must be finite"),
    ({"diffusion": lambda p: 1 + in_one_corner(-2)(p)}, "positive definite"),
    ({"reaction": on_one_rank}, "no file here"),
]
for data, message in failures:
    for solve in hmr.solve, hmr.solve_reference:
        with pytest.raises(ValueError, match=message):
            solve(hmr.Problem(space, boundary=ZERO, **data))
with pytest.raises(ValueError, match="no file here"):
    hmr.TensorSpace((0, 2), (-3, lambda x: on_one_rank([x])), (4, 4))

records = []
logger = logging.getLogger("dolfinx_hmr")
logger.setLevel(logging.INFO)
logger.addFilter(records.append)
hmr.solve(hmr.Problem(space, boundary=ZERO, source=1))
assert bool(records) == (WORLD.rank == 0)

print("passed", flush=True)
