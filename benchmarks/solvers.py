"""PETSc's solvers for the peers, and the point at which an iterative one may stop."""

from contextlib import contextmanager
from functools import partial

from mpi4py import MPI  # noqa: F401  (before PETSc)

import numpy as np
from petsc4py import PETSc

PREFIX = "peer_"
MOST_ITERATIONS = 300  # by then a direct solver has won
_ENOUGH = PETSc.KSP.ConvergedReason.CONVERGED_ITS

# On these meshes, ordering by approximate minimum fill takes a third of the default's time.
_MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
# One symmetric Gauss-Seidel sweep beats the default, Chebyshev's smoother.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
OPTIONS = {
    "MUMPS": _MUMPS | {"pc_type": "cholesky"},
    "MUMPS LU": _MUMPS | {"pc_type": "lu"},
    "PETSc LU": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"},
    "CG/GAMG": _GAMG | {"ksp_type": "cg"},
    "CG/ICC": {"ksp_type": "cg", "pc_type": "icc"},
    "BiCGStab/GAMG": _GAMG | {"ksp_type": "bcgs"},
    "BiCGStab/ILU": {"ksp_type": "bcgs", "pc_type": "ilu"},
}


def is_direct(name):
    return OPTIONS[name]["ksp_type"] == "preonly"


@contextmanager
def in_database(options):
    """Give PETSc some options under PREFIX for a while. It reads many only when it sets up."""
    database = PETSc.Options(PREFIX)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def solver_for(matrix, options, interpolations=()):
    """Return a KSP that is set up. Geometric multigrid takes interpolations, the finest first."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(PREFIX)
    ksp.setOperators(matrix)
    if interpolations:
        ksp.getPC().setType("mg")
        ksp.getPC().setMGLevels(len(interpolations) + 1)
        for level, interpolation in enumerate(interpolations[::-1], 1):
            ksp.getPC().setMGInterpolation(level, interpolation)
    with in_database(options):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


def surest(symmetric, unknowns):
    """Return the name of the solver whose converged result the others are held to."""
    if not symmetric:
        return "MUMPS LU"
    return "MUMPS" if unknowns < 10**6 else "CG/GAMG"  # a factorisation would need gigabytes


def solve(ksp, b, x, iterations=None):
    """Solve to convergence, or take a number of iterations without looking at the residual."""
    ksp.setTolerances(rtol=1e-11, max_it=iterations or MOST_ITERATIONS)
    if iterations:
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setConvergenceTest(lambda ksp, step, norm: _ENOUGH if step >= iterations else 0)
    ksp.solve(b, x)
    if not iterations and ksp.getConvergedReason() <= 0:
        raise RuntimeError(f"the peer's solver failed for the reason {ksp.getConvergedReason()}")


def distance(matrix, x, y):
    """Return the norm sqrt(a(e, e)) of the difference of two vectors with equal boundary values."""
    difference = x - y
    return float(np.sqrt(abs(difference.dot(matrix @ difference))))


def iterations_for(ksp, b, exact, allowed):
    """Return the number of the first iterate within a distance of the solution, or None."""
    matrix, x = ksp.getOperators()[0], exact.duplicate()

    def test(ksp, step, norm):
        return _ENOUGH if step and distance(matrix, ksp.buildSolution(), exact) <= allowed else 0

    ksp.setTolerances(max_it=MOST_ITERATIONS)
    ksp.setConvergenceTest(test)
    ksp.solve(b, x)
    return ksp.getIterationNumber() if distance(matrix, x, exact) <= allowed else None


def time_iterations(watch, work, needed):
    """Time work(iterations) with as many as needed(work(1)) finds. With None there is no time."""
    count = needed(watch.trial(work, 1))
    if count is not None:
        watch.repeat(partial(work, count))
    return {"iterations": count}
