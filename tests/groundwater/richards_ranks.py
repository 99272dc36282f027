"""Groundwater on two ranks: input that differs, a PETSc without MUMPS, and communicators.

mpiexec -n 2 python tests/groundwater/richards_ranks.py
"""

import gc
from dataclasses import replace

from mpi4py import MPI

import pytest
from linear_problem_loop import highest_handle

import dolfinx_hmr as hmr
from dolfinx_hmr.algebra import petsc

hmr.show_progress(False)
RANK = MPI.COMM_WORLD.rank
SOIL = hmr.Gardner(saturated_conductivity=1, porosity=0.4, alpha=1)


def box(comm=MPI.COMM_WORLD):
    space = hmr.TensorSpace((0, 1), (0, 1), (3, 3), comm=comm)
    return hmr.Richards(space, soil=SOIL, boundary={"top": hmr.Inflow(0.1)}, initial=-1.0)


def differing_input():
    problem, times = box(), [0, 0.1]
    late = hmr.TimeDependent(lambda t: RANK * (t > 0.05))
    changes = [
        {"soil": replace(SOIL, alpha=1 + RANK)},
        {"soil": replace(SOIL, specific_storage=RANK)},
        {"boundary": {("top", "left")[RANK]: hmr.Inflow(0.1)}},
        {"boundary": {"top": (hmr.TotalHead, hmr.PressureHead)[RANK](0)}},
        {"boundary": {"top": hmr.Inflow(0.1, between=(0, 0.5 + RANK))}},
        {"boundary": {"top": hmr.Inflow(late)}},
        {"source": RANK},
        {"initial": -1 - RANK},
    ]
    requests = [{"tol": 0.1 / (1 + RANK)}, {"modes": 2 + RANK}, {"max_step": 1 + RANK}]
    cases = [(c, {}) for c in changes] + [({}, r) for r in [*requests, {"times": [0, 1 + RANK]}]]
    for change, request in cases:
        with pytest.raises(ValueError, match="differs between the ranks"):
            list(problem.replace(**change).evolve(**{"times": times, "step_tol": None} | request))
    ends = {"left": (hmr.Dirichlet, hmr.Neumann)[RANK](1)}
    for data in {"conductivity": 1 + RANK}, {"recharge": late}, {"boundary": ends}:
        with pytest.raises(ValueError, match="differs between the ranks"):
            list(hmr.Boussinesq(problem.space, **{"boundary": {}} | data).evolve(0.5, times))


def abandoned_and_failed_runs():
    comm = MPI.COMM_WORLD.Dup()
    run = box(comm).evolve_reference([0, 0.1, 0.2], step_tol=None)
    next(run), next(run)
    with pytest.raises(hmr.StepError):
        list(box(comm).evolve_reference([0, 100], step_tol=None, min_step=100))
    del run
    gc.collect()
    comm.Free()


differing_input()
handles = []
for _ in range(4):
    abandoned_and_failed_runs()
    handles.append(highest_handle())
assert handles[-1] == handles[1], handles

petsc.has_package = lambda name: False
with pytest.raises(ValueError, match="without MUMPS"):
    list(box().evolve_reference([0, 1]))
