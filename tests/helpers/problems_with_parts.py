"""The seeded problems, with their sides cut into parts and with point sources."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from random_problems import random_problem

import dolfinx_hmr as hmr


def problem_with_parts(seed, comm=MPI.COMM_WORLD):
    problem, random = random_problem(seed, comm), np.random.default_rng([seed, 1])
    x, boundary = problem.space.coordinate, dict(problem.boundary)
    datum = random.choice([0.0, 100.0]) if problem.reaction is None else 0.0
    head = datum + ufl.cos(2 * x[0] + 3 * x[1])
    for side, condition in problem.boundary.items():
        axis = int(side in ("left", "right"))
        a, b = random.uniform([0.25, 0.65], [0.35, 0.75]) * (2, 1)[axis]
        alpha = random.choice([2.0, 1e7])
        options = [
            hmr.Dirichlet(head, between=(a, b)),
            [hmr.Dirichlet(head, between=(-9, a)), hmr.Dirichlet(head + 1, between=(b, 9))],
            [hmr.Neumann(1 + x[0]), hmr.Dirichlet(head, where=lambda p, i=axis, b=b: p[i] > b)],
            [hmr.Robin(alpha, alpha * head, between=(a, b)), hmr.Neumann(x[1], between=(b, 9))],
            [hmr.Robin(alpha, alpha * head, between=(-9, a)), hmr.Dirichlet(head, between=(a, b))],
            hmr.Dirichlet(head),
            [hmr.Dirichlet(head, between=(-9, a)), hmr.Dirichlet(head, between=(a, 9))],
        ]
        inflow = problem.advection is not None and side != "right"
        if isinstance(condition, hmr.Dirichlet) or random.random() < 0.5:
            boundary[side] = options[random.integers(5 * inflow, len(options))]
        else:
            boundary[side] = hmr.Neumann(x[0] - x[1])
    points = random.uniform((0, 0.1), (2, 0.8), (random.integers(3), 2))
    wells = [hmr.PointSource(point, random.normal()) for point in points]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmr.PecletWarning)
        return problem.replace(boundary=boundary, source=[problem.source, *wells])
