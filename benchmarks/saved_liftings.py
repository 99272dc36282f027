"""The size and the accuracy of saved solutions, for liftings of several kinds."""

import tempfile
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_hmr as hmr


def depth(p):
    return (p[1] + 0.4 * p[0] - 0.8) / 0.1


LIFTINGS = {
    "none": None,
    "smooth: tanh": lambda p: 0.5 - 0.5 * np.tanh(4 * depth(p)),
    "case 1: jumps in h''": lambda p: 0.55 + 0.45 * np.cos(np.pi * np.clip(depth(p), 0, 1)),
    "ramp: jumps in h'": lambda p: 1 - np.clip(depth(p), 0, 1),
}

warnings.filterwarnings("ignore", "the lifting is too rough")
space = hmr.TensorSpace((0, 2), (0, 1), (800, 400), comm=MPI.COMM_SELF)
points = np.random.default_rng(0).random((2, 10**6)) * [[2], [1]]
print("| lifting | file, kB | `lifting_error` | largest error | in the gradient | saving, s |")
print("|---|---|---|---|---|---|")
for name, lifting in LIFTINGS.items():
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(lifting or 0), source=1, lifting=lifting)
    solution = hmr.solve(problem, modes=5)
    with tempfile.TemporaryDirectory() as folder:
        path, start = Path(folder) / "u.hmr", time.process_time()
        solution.save(path)
        seconds, size = time.process_time() - start, path.stat().st_size
        loaded = hmr.load(path, MPI.COMM_SELF)
    value = np.abs(loaded(points) - solution(points)).max()
    gradient = np.abs(loaded.gradient(points) - solution.gradient(points)).max()
    errors = " | ".join(f"{error:.1e}" for error in (loaded.lifting_error, value, gradient))
    print(f"| {name} | {size / 1e3:.0f} | {errors} | {seconds:.2f} |")
