"""Small solutions for the tests of what is done with results."""

import numpy as np
import ufl

import dolfinx_hmr as hmr
from dolfinx_hmr.results.solution import result_of

CURVED = lambda x: 0.1 * np.sin(2 * x), lambda x: 1 - 0.1 * x**2


def cubic(p):
    return p[0] ** 2 * p[1] - p[1] ** 2 + 0.5 * p[0] + 3


def cubic_solution(boundary=None, **options):
    """Return a solution on a trapezium that is ``cubic`` exactly, with half of it as lifting."""
    sides = lambda x: 0.1 * x, lambda x: 1 - 0.1 * x
    space = hmr.TensorSpace((0, 2), sides, ([0, 0.3, 1, 2], 3), (3, 2), quadrature_degree=19)
    x = space.coordinate
    data = {"source": -ufl.div(ufl.grad(cubic(x))), "lifting": cubic(x) / 2} | options
    problem = hmr.Problem(space, boundary=boundary or hmr.Dirichlet(cubic(x)), **data)
    return hmr.solve(problem, modes=7)


def front(p):
    """Case 1's front, whose second derivative jumps."""
    return 0.55 + 0.45 * np.cos(10 * np.pi * np.clip(p[1] + 0.4 * p[0] - 0.8, 0, 0.1))


def front_solution(lifting=front, **space):
    space = hmr.TensorSpace(**{"x": (0, 2), "y": (0, 1), "cells": (12, 8)} | space)
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(lifting), lifting=lifting, source=1)
    return hmr.solve(problem, modes=3)


def points_in(solution, count=2000):
    lattice, (s, t) = result_of(solution).lattice, np.random.default_rng(5).random((2, count))
    x = lattice.x.origin + s * lattice.x.length
    bottom, top = lattice.outline(x)
    return np.array([x, bottom + t * (top - bottom)])
