"""The modes that RBHMR needs for a relative error of 1e-2, at the paper's sizes and in its measure.

By default: the paper's cases with the default training. With --variants: case 1 in the weak form,
for which the paper reports 16 modes, with other trainings and a finer quadrature.
"""

import argparse
import time

from mpi4py import MPI

import ufl

import dolfinx_hmr as hmr

TOL = 1e-2

# The case, the lifting, the reconstruction, and the modes with which TOL is to be met.
CASES = [
    (1, "blend", "weak", 88),
    (1, "interface", "weak", 36),
    (1, "interface", "strong", 3),
    (1, "interface", "riesz", 8),
    (1, "interface", "local", 8),
    (2, "interface", "strong", 10),
    (3, "interface", "strong", 38),
]

ADAPTIVE = {"initial_cells": 4, "theta": 0.05, "sigma_threshold": float("inf")}

# The Gauss points per cell and direction, and the arguments of RBHMR.
VARIANTS = [
    (2, {"points": 1}),
    (2, {"points": 3}),
    (2, {"samples": 3}),
    (2, ADAPTIVE),
    (2, {"coupled_ends": True}),
    (2, {"coupled_ends": True, "points": 3}),
    (5, {}),
    (5, {"coupled_ends": True}),
    (5, ADAPTIVE),
    (5, ADAPTIVE | {"theta": 0.07}),
]


def with_gauss_points(problem, count):
    """Return case 1 with another quadrature."""
    space = hmr.TensorSpace((0, 2), (0, 1), problem.space.cells, quadrature_degree=2 * count - 1)
    front = ufl.replace(problem.lifting, {problem.space.coordinate: space.coordinate})
    source = -ufl.div(ufl.grad(hmr.cases.exact_solution(1, space.coordinate)))
    return hmr.Problem(space, source=source, lifting=front, boundary=hmr.Dirichlet(front))


def measure(name, problem, reference, arguments, modes, most, seeds):
    """Print the modes needed for each seed, if at most ``most``, and the errors with ``modes``."""
    needed, errors, start = [], [], time.process_time()
    for seed in range(seeds):
        method = hmr.RBHMR(seed=seed, **arguments)
        study = hmr.convergence(
            problem, [modes, most], method=method, measure="paper", reference=reference
        )
        needed.append(str(study.modes_for(TOL) or f">{most}"))
        errors.append(study.errors[0])
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{name}: needs {', '.join(needed)} modes; error with {modes}: {min(errors):.1e} to "
            f"{max(errors):.1e}; {study.training}; {(time.process_time() - start) / seeds:.1f} s",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", action="store_true", help="vary the training of case 1")
    parser.add_argument("--seeds", type=int, default=5, help="trainings for each row")
    options = parser.parse_args()
    hmr.show_progress(False)
    if not options.variants:
        for number, lifting, reconstruction, modes in CASES:
            problem = hmr.cases.paper(number, lifting=lifting, reconstruction=reconstruction)
            name, reference = (
                f"case {number}, {lifting}, {reconstruction}",
                hmr.solve_reference(problem),
            )
            measure(name, problem, reference, {}, modes, modes + 6, options.seeds)
        return
    problems = {count: with_gauss_points(hmr.cases.paper(1), count) for count in dict(VARIANTS)}
    references = {count: hmr.solve_reference(problem) for count, problem in problems.items()}
    for count, arguments in VARIANTS:
        name = f"{count} Gauss points, {hmr.RBHMR(**arguments)}"
        measure(name, problems[count], references[count], arguments, 16, 48, options.seeds)


if __name__ == "__main__":
    main()
