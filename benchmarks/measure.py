"""One measurement in a process of its own, so that its peak memory is its own.

Usage: measure.py JOB CASE CELLS_X CELLS_Y. Prints one line of JSON. Each job first runs on a tiny
mesh, which compiles the forms and loads the libraries.
"""

import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from plain import Plain, sine_transform_solve
from problems import CASES, well

import dolfinx_hmr as hmr

COMM, TINY = MPI.COMM_WORLD, (100, 40)
WELLS = np.random.default_rng(0).uniform([0.2, 0.2], [1.8, 0.9], (10, 2))


def timed(work):
    COMM.barrier()
    start = time.perf_counter()
    result = work()
    COMM.barrier()
    return COMM.bcast(time.perf_counter() - start), result


def repeated(work, cells):
    """Return the median time of up to five runs within ten seconds, and the last result."""
    work(TINY)
    times, memory = [], None
    while len(times) < 5 and sum(times) < 10:
        result = None  # the last run's memory is free for this one
        seconds, result = timed(lambda: work(cells))
        times.append(seconds)
        memory = memory or peak_memory()
    return {"seconds": float(np.median(times)), "memory": memory}, result


def peak_memory():
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, MPI.MAX)


def describe(solution):
    return {"modes": solution.num_modes, "bound": solution.error_bound / solution.norm()}


def reduced(case, cells):
    result, solution = repeated(lambda n: hmr.solve(case.problem(n), tol=case.tol), cells)
    return result | describe(solution)


def full(case, cells, solver):
    def work(cells):
        peer = Plain(case, cells, solver)
        peer.solve()
        return peer

    result, peer = repeated(work, cells)
    if solver == "gamg":  # outside the timing, this solve also tells the reduced solution's error
        problem = case.problem(cells)
        solution = hmr.solve(problem, tol=case.tol)
        if problem.lifting is None:
            result["error"] = peer.error_of(solution.to_function(peer.V))
        else:  # the lifting is not in the peer's space
            del peer
            reference = hmr.solve_reference(problem, {"ksp_type": "cg", "pc_type": "gamg"})
            result["error"] = hmr.error(solution, reference) / reference.norm()
    return result


def further_reduced(case, cells):
    solver = hmr.Solver(case.problem(cells), tol=case.tol)
    solver.solve()
    times = []
    for position in WELLS:
        seconds, solution = timed(lambda p=position: solver.solve(source=hmr.Separable([well(p)])))
        times.append(seconds)
    return {"seconds": float(np.mean(times)), "memory": peak_memory()} | describe(solution)


def further_full(case, cells):
    peer = Plain(case, cells, "mumps")
    x, centre = ufl.SpatialCoordinate(peer.mesh), fem.Constant(peer.mesh, (0.0, 0.0))
    fx, fy = well([centre[0], centre[1]], ufl)
    load = fem.form(fx(x[0]) * fy(x[1]) * ufl.TestFunction(peer.V) * peer.dx)
    peer.solve(load)
    solver, times = hmr.Solver(case.problem(cells), tol=case.tol), []
    solver.solve()
    for centre.value in WELLS:
        times.append(timed(lambda: peer.solve(load))[0])
    result = {"seconds": float(np.mean(times)), "memory": peak_memory()}
    last = [solver.solve(source=hmr.Separable([well(position)])) for position in WELLS][-1]
    return result | {"error": peer.error_of(last.to_function(peer.V))}


def drop_in(case, cells):
    def work(cells):
        script = Plain(case, cells, None)
        problem = hmr.LinearProblem(script.a, script.L, bcs=script.bcs, tol=case.tol)
        problem.solve()
        return problem.solution

    result, solution = repeated(work, cells)
    return result | describe(solution) | {"error": hmr.estimate(solution) / solution.norm()}


def training(case, cells):
    def work(cells):
        problem = hmr.cases.paper(2, cells, reconstruction="strong")
        return hmr.solve(problem, modes=20, method=hmr.RBHMR())

    result, solution = repeated(work, cells)
    # Without advection the estimator is the error.
    return result | describe(solution) | {"error": hmr.estimate(solution) / solution.norm()}


def sines(case, cells):
    result, values = repeated(
        lambda n: sine_transform_solve(hmr.cases.box_source(), case.size, n), cells
    )
    points = np.multiply.outer(case.size, [0.25, 0.5])
    expected = hmr.solve(case.problem(cells), tol=1e-6)(points)
    found = [values[cells[0] // part, cells[1] // part] for part in (4, 2)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    return result


JOBS = {
    "reduced": reduced,
    "gamg": lambda case, cells: full(case, cells, "gamg"),
    "mumps": lambda case, cells: full(case, cells, "mumps"),
    "further_reduced": further_reduced,
    "further_full": further_full,
    "drop_in": drop_in,
    "training": training,
    "sines": sines,
}

if __name__ == "__main__":
    hmr.show_progress(False)
    job, name, *counts = sys.argv[1:]
    measured = JOBS[job](CASES[name](), tuple(map(int, counts)))
    if COMM.rank == 0:
        print(json.dumps(measured), flush=True)
