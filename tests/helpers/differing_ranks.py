"""Run by test_parallel.py under mpiexec: input that differs on the last rank."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr

hmr.show_progress(False)
WORLD, ZERO, BOX = MPI.COMM_WORLD, hmr.Dirichlet(0.0), ((0, 2), (0, 1))
ODD = int(WORLD.rank == WORLD.size - 1)
space = hmr.TensorSpace(*BOX, (80, 40))
x, problem = space.coordinate, hmr.Problem(space, boundary=ZERO, source=1)


def refused(name):
    return pytest.raises(ValueError, match=f"{name}.* differs between the ranks")


def spot(p):  # around one Gauss point
    return np.where(np.hypot(p[0] - 1.0447, p[1] - 0.5447) < 2e-3, ODD, 0)


def on_the_left(p):
    if np.ptp(p[0]) > 0 and np.ptp(p[1]) > 0 and p[0].min() == 0:
        raise ValueError("only on a side")
    return p[1] * WORLD.rank


cells = np.ones((300, 300))
cells[17, 211] += ODD
alone = hmr.TensorSpace(*BOX, (3, 3), comm=MPI.COMM_SELF)
own = fem.Function(alone.function_space)
own.x.array[:] = ODD
for name, data in [
    ("diffusion", 1 + ODD),
    ("diffusion", hmr.Raster(cells, *BOX)),
    ("diffusion", (lambda p: 1 + 0 * p[0]) if ODD else 1),
    ("advection", (0.1, 0.1 * ODD)),
    ("reaction", hmr.Layered([ODD])),
    ("source", lambda p: np.random.default_rng().random(p.shape[1])),
    ("source", spot),
    ("source", ufl.conditional(abs(x[0] - 1.0447) < 2e-3, 1.5 + ODD, 0)),
    ("source", (ufl.sin if ODD else ufl.cos)(x[0])),
    ("source", hmr.Separable([(np.sin, lambda y: y + ODD)])),
    ("source", own),
    ("source", hmr.solve(hmr.Problem(alone, boundary=hmr.Dirichlet(ODD)))),
    ("lifting", x[0] * (2 + ODD)),
    ("lifting", "auto" if ODD else None),
    ("stabilization", "supg" if ODD else None),
]:
    with refused(name):
        problem.replace(**{name: data})
with refused(r"boundary\['left'\]"):
    problem.replace(boundary={"left": hmr.Dirichlet(on_the_left)})
with pytest.raises(ValueError, match=r"differs between the ranks.*Dirichlet.*Robin"):
    problem.replace(boundary=hmr.Robin(1) if ODD else ZERO)

for name, arguments in [
    ("x", {"x": (0, 2 + ODD)}),
    ("cells", {"cells": (4, 4 + ODD)}),
    ("degree", {"degree": 1 + ODD}),
    ("interfaces", {"interfaces": [lambda s: 0.5 + 0.1 * ODD * s]}),
]:
    with refused(name):
        hmr.TensorSpace(**{"x": (0, 2), "y": (0, 1), "cells": (4, 4)} | arguments)

rate = fem.Constant(space.axial.mesh, 1.0)
later = problem.replace(source=rate * x[0])
solver, rate.value = hmr.Solver(later), 1 + ODD
for solve in hmr.solve, hmr.solve_reference, hmr.Solver, lambda _: solver.solve():
    with refused("source"):
        solve(later)
solved = hmr.solve(problem)
with refused("norm"):
    solved.norm("l2" if ODD else "energy")
with refused("side"):
    solved.flux("left" if ODD else "top")
with refused("weight"):
    hmr.solve(problem).integral(rate)

for name, request in [
    ("tol", {"tol": 1e-3 if ODD else None}),
    ("modes", {"modes": 2 + ODD}),
    ("method", {"method": hmr.PGD() if ODD else None}),
    ("seed", {"method": hmr.Alternating(seed=ODD)}),
]:
    with refused(name):
        hmr.solve(problem, **request)
with refused("tol"):
    solver.solve(source=1, tol=1e-3 * (1 + ODD))

heat = hmr.TransientProblem(space, boundary=ZERO, source=hmr.TimeDependent(lambda t: ODD * (t > 1)))
for run in hmr.evolve, hmr.evolve_reference:
    with refused("times"):
        run(heat, [0, 1 + ODD])
    with refused("scheme"):
        run(heat, [0, 1], scheme="euler" if ODD else "bdf2")
with refused("tol"):
    hmr.evolve(heat, [0, 1], tol=1e-3 * (1 + ODD))
with refused("modes"):
    hmr.convergence(problem, [1, 2 + ODD])
with refused("t = 2: source"):
    list(hmr.evolve(heat, [0, 1, 2]))


def counting(p, calls=[WORLD.rank]):  # noqa: B006
    calls[0] += 1
    return 2 + 0 * p[0]


# Neither the last bit nor a variable without effect is a difference: u = x (2 - x) / k.
k = np.nextafter(0.5, 1) if ODD else 0.5
close = hmr.Problem(space, boundary={"left": ZERO, "right": ZERO}, source=counting, diffusion=k)
assert hmr.solve(close)([1, 0.3]) == pytest.approx(2)

print("passed", flush=True)
