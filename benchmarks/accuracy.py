"""Studies of accuracy: orders of convergence, and what saving does to a lifting."""

import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_hmr as hmr

from .tables import small


def convergence(title, sizes, error, *arguments):
    """Return the line of error(n, *arguments) for sizes n that double."""
    errors = [error(n, *arguments) for n in sizes]
    orders = np.log2(np.divide(errors[:-1], errors[1:]))
    columns = {f"n = {n}": f"{e:.2e}" for n, e in zip(sizes, errors, strict=True)}
    return {"Problem": title, **columns, "Orders": ", ".join(f"{p:.2f}" for p in orders)}


def dupuit(cells, degree):
    """Return the mean error with the heads 3 and 1, K = 2 and N = 0.1."""
    space, x = hmr.TensorSpace((0, 10), (0, 5), (cells, 1), degree), np.linspace(0, 10, 20001)
    heads = {"left": hmr.Dirichlet(3), "right": hmr.Dirichlet(1)}
    table = hmr.Boussinesq(space, boundary=heads, conductivity=2, recharge=0.1).steady()
    return np.abs(table(x) - np.sqrt(9 - 0.8 * x + 0.05 * x * (10 - x))).mean()


def barenblatt(cells, scheme):
    """Return the mean error at t = 3 after cells / 2 steps from t = 1."""

    def mound(x, t):
        return np.maximum(1 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    aquifer = hmr.Boussinesq(hmr.TensorSpace((-4, 4), (0, 1), (cells, 1)), boundary={})
    *_, table = aquifer.evolve(lambda x: mound(x, 1), np.linspace(1, 3, cells // 2 + 1), scheme)
    x = np.linspace(-4, 4, 20001)
    return np.abs(table(x) - mound(x, 3)).mean()


def heat(steps, scheme, grading):
    """Return the L2 error at t = 1 for a solution that the space holds at all times."""
    space = hmr.TensorSpace((0, 2), (0, 1), (4, 4), degree=2)
    x = space.coordinate
    first, second = x[0] ** 2 * x[1], x[1] ** 2 + x[0]

    def exact(t):
        return np.sin(3 * t) * first + np.exp(-t) * second

    def source(t):
        return 3 * np.cos(3 * t) * first - np.exp(-t) * second - ufl.div(ufl.grad(exact(t)))

    problem = hmr.TransientProblem(
        space,
        boundary=hmr.Dirichlet(hmr.TimeDependent(exact)),
        initial=exact(0.0),
        source=hmr.TimeDependent(source),
    )
    *_, final = hmr.evolve(
        problem, np.linspace(0, 1, steps + 1) ** grading, tol=1e-8, scheme=scheme
    )
    return hmr.error(final, exact(1.0), "l2")


def time_orders(options):
    """Orders of convergence of the water table and of the time steps."""
    sizes = (4, 8) if options.quick else (20, 40, 80, 160)
    for degree in (1, 2, 3):
        yield convergence(f"Dupuit, n cells, degree {degree}", sizes, dupuit, degree)
    for scheme in ("euler", "bdf2"):
        yield convergence(
            f"Barenblatt, n cells, {scheme}", [4 * n for n in sizes], barenblatt, scheme
        )
    for scheme, grading in [("euler", 1), ("bdf2", 1), ("bdf2", 2)]:
        yield convergence(f"heat, t = (i/n)^{grading}, {scheme}", sizes, heat, scheme, grading)


def tracy(options):
    """RMS errors of Richards' reference against Tracy's solution, on n x n cells."""
    exact, side = hmr.cases.tracy_solution, 15.24

    def steady(n, degree):
        return hmr.error(hmr.cases.tracy((n, n), degree).steady_reference(), exact(), "l2") / side

    def transient(n):
        problem = hmr.cases.tracy((n, n)).replace(initial=exact(0.2))
        *_, state = problem.evolve_reference([0.2, 0.5], step_tol=None, max_step=9.6 / n**2)
        return hmr.error(state, exact(0.5), "l2") / side

    sizes = (8, 16) if options.quick else (16, 32, 64, 128)
    for degree in (1, 2):
        yield convergence(f"steady, degree {degree}", sizes, steady, degree)
    yield convergence("from 0.2 to 0.5 days, degree 1", sizes, transient)


def depth(p):
    return (p[1] + 0.4 * p[0] - 0.8) / 0.1


LIFTINGS = {
    "none": None,
    "smooth: tanh": lambda p: 0.5 - 0.5 * np.tanh(4 * depth(p)),
    "case 1: jumps in h''": lambda p: 0.55 + 0.45 * np.cos(np.pi * np.clip(depth(p), 0, 1)),
    "ramp: jumps in h'": lambda p: 1 - np.clip(depth(p), 0, 1),
}


def saved_liftings(options):
    """The size and the accuracy of saved solutions, for liftings of several kinds."""
    cells, count = ((40, 20), 10**3) if options.quick else ((800, 400), 10**6)
    space = hmr.TensorSpace((0, 2), (0, 1), options.cells or cells, comm=MPI.COMM_SELF)
    points = np.random.default_rng(0).random((2, count)) * [[2], [1]]
    for name, h in LIFTINGS.items():
        problem = hmr.Problem(space, boundary=hmr.Dirichlet(h or 0), source=1, lifting=h)
        solution = hmr.solve(problem, modes=5)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the lifting is too rough")
            path = Path(folder) / "u.hmr"
            solution.save(path)
            size, loaded = path.stat().st_size, hmr.load(path, MPI.COMM_SELF)
        gradient = loaded.gradient(points) - solution.gradient(points)
        yield {
            "Lifting": name,
            "File, kB": round(size / 1e3),
            "`lifting_error`": small(loaded.lifting_error),
            "Largest error": small(np.abs(loaded(points) - solution(points)).max()),
            "In the gradient": small(np.abs(gradient).max()),
        }
