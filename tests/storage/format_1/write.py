"""The script that wrote the files in this folder, and the problems that they solve.

It was run once, with the package of the release (commit 9cb2dc1) first on the path:

    PYTHONPATH=<checkout of 9cb2dc1> python tests/storage/format_1/write.py

``values.json`` has what that package told of each solution before it was saved. The files stand for
those on users' disks, so a later package never writes them again.
"""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hmr as hmr

FOLDER = Path(__file__).parent
POINTS = np.array([[0.0, 0.31, 0.87, 1.23, 1.62, 2.0], [0.5, 0.17, 0.58, 0.29, 0.44, 0.37]])
"""Inside all the domains."""

SIDES = lambda x: 0.1 * np.sin(2 * x), lambda x: 1 - 0.1 * x**2
TIMES = [0, 0.1, 0.22, 0.3, 0.4]
SAVED_STEP = 2
TOL = 3e-3
STEP_TOL = 2e-3
RAIN, GARDNER_ALPHA = 0.25, 2.0


def polynomial(p):
    return (p[0] * p[1]) ** 2 - p[1] ** 2 + 0.5 * p[0] + 3


def wave(p, tanh=np.tanh):
    return tanh(3 * (p[1] + 0.3 * p[0] - 0.8))


def wave_and_bubble(p, tanh=np.tanh):
    return wave(p, tanh) + p[0] * (2 - p[0]) * p[1] * (1 - p[1])


def ripple(p):
    return np.sin(3 * p[0] * p[1])


def steady():
    """Return ``polynomial``, on a graded mesh that does not start at the origin."""
    space = hmr.TensorSpace((-1, 2), (0.1, 1), ([-1, 0.3, 1, 2], 3), degree=2)
    u = polynomial(space.coordinate)
    problem = hmr.Problem(space, boundary=hmr.Dirichlet(u), source=-ufl.div(ufl.grad(u)))
    return hmr.solve(problem, tol=1e-8)


def lifting():
    """Return ``wave_and_bubble``, with the wave as its lifting."""
    space = hmr.TensorSpace((0, 2), (0, 1), (5, 4), degree=2, quadrature_degree=19)
    u, h = (f(space.coordinate, ufl.tanh) for f in (wave_and_bubble, wave))
    source = -ufl.div(ufl.grad(u))
    return hmr.solve(
        hmr.Problem(space, boundary=hmr.Dirichlet(u), source=source, lifting=h), modes=1
    )


def curved():
    """Return three modes and a lifting, in two layers between curved sides."""
    survey = [0, 0.7, 1.1, 2], [0.4, 0.6, 0.5, 0.55]
    space = hmr.TensorSpace((0, 2), SIDES, (5, 4), degree=(2, 3), interfaces=[survey])
    data = {"diffusion": hmr.Layered([1, 5]), "source": 1, "lifting": wave}
    return hmr.solve(hmr.Problem(space, boundary=hmr.Dirichlet(wave), **data), modes=3)


def reference():
    """Return ``x (2 - x) / 2 + 7``, which linear elements have exactly at their nodes."""
    space = hmr.TensorSpace((0, 2), (0, 1), (5, 4))
    ends = dict.fromkeys(["left", "right"], hmr.Dirichlet(7))
    return hmr.solve_reference(hmr.Problem(space, boundary=ends, source=1))


def triangles():
    """Return the interpolant of ``ripple`` on triangles with both diagonals."""
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (2, 1)], (5, 4), diagonal=mesh.DiagonalType.left_right
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.interpolate(ripple)
    problem = hmr.LinearProblem(u * v * ufl.dx, f * v * ufl.dx, tol=1e-8)
    problem.solve()
    return problem.solution


def moving_wave():
    wave_at = hmr.TimeDependent(lambda t: lambda p: wave([p[0] - t, p[1]]))
    return hmr.TransientProblem(
        hmr.TensorSpace((0, 2), (0, 1), (10, 12)),
        boundary=hmr.Dirichlet(wave_at),
        lifting=wave_at,
        initial=wave,
        source=1,
    )


def shower():
    return hmr.Richards(
        hmr.TensorSpace((0, 2), (0, 1), (4, 6)),
        soil=hmr.Gardner(saturated_conductivity=1, porosity=0.4, alpha=GARDNER_ALPHA),
        boundary={"top": hmr.Inflow(RAIN, between=(0, 1)), "bottom": hmr.PressureHead(0)},
        initial=lambda p: -p[1],
    )


def column():
    """Return the problem of steady rain above a water table, which Gardner has solved."""
    return shower().replace(
        space=hmr.TensorSpace((0, 2), (0, 1), (2, 8), degree=(1, 2)),
        boundary={"top": hmr.Inflow(RAIN), "bottom": hmr.PressureHead(0)},
    )


RUNS = {
    "transient": lambda **start: hmr.evolve(moving_wave(), TIMES, tol=TOL, **start),
    "transient_reference": lambda **start: hmr.evolve_reference(moving_wave(), TIMES, **start),
    "richards": lambda **start: shower().evolve(TIMES, tol=TOL, step_tol=STEP_TOL, **start),
    "richards_reference": lambda **start: shower().evolve_reference(
        TIMES, step_tol=STEP_TOL, **start
    ),
}


def told_by(solution):
    """Return what a solution tells its user, as JSON holds it."""
    space = solution.space
    told = {
        "cells": space.cells,
        "degree": space.degree,
        "quadrature_degree": space.quadrature_degree,
        "bounding_box": space.bounding_box,
        "values": solution(POINTS),
        "gradient": solution.gradient(POINTS),
        "integral": solution.integral(),
        "l2": solution.norm("l2"),
    }
    names = ["num_modes", "basis", "coefficients", "error_bound"]
    names += ["time", "l2_bound", "accumulated_bound", "accumulated_norm"]
    names += ["steps", "error_indicator"]
    told |= {name: getattr(solution, name, None) for name in names}
    if isinstance(solution, hmr.FlowState):
        balance = asdict(solution.mass_balance)
        told |= {f"inflow {part}": volume for part, volume in balance.pop("inflow").items()}
        told |= {f"mass_balance {name}": value for name, value in balance.items()}
        told["flux"] = [solution.flux(side) for side in ("left", "right", "bottom", "top")]
        told["saturation"] = solution.saturation(POINTS)
    with suppress(ValueError):  # a pressure head has none
        told["energy"] = solution.norm("energy")
    return {name: np.asarray(value).tolist() for name, value in told.items() if value is not None}


def main():
    from dolfinx_hmr.results.storage import store  # the release's, for a file with additions

    hmr.show_progress(False)
    solutions = {make.__name__: make() for make in (steady, lifting, curved, reference, triangles)}
    solutions["richards_steady"] = column().steady(tol=TOL)
    values = {}
    for name, solution in solutions.items():
        values[name], path = told_by(solution), FOLDER / f"{name}.hmr"
        if name == "curved":
            arrays = {"points": POINTS, "values": solution(POINTS)}
            store(
                solution, path, arrays, {"bound": solution.error_bound, "energy": solution.norm()}
            )
        else:
            solution.save(path)
    for name, run in RUNS.items():
        states = list(run())
        states[SAVED_STEP].save(FOLDER / f"{name}.hmr")
        values[name], values[f"{name}, last"] = told_by(states[SAVED_STEP]), told_by(states[-1])
    entries = (
        f' "{name}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in told.items())
        + "\n }"
        for name, told in values.items()
    )
    (FOLDER / "values.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")


if __name__ == "__main__":
    main()
