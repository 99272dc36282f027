"""Solve many times, and fail if memory or communicators are lost.

python tests/helpers/linear_problem_loop.py 500
"""

import gc
import os
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from linear_problem_cases import General, dirichlet, ends, rectangle

import dolfinx_hmr as hmr


def highest_handle():
    """MPI reuses the handles of freed communicators, so only living ones push this up."""
    comms = [MPI.COMM_SELF.Dup() for _ in range(200)]
    highest = max(comm.py2f() for comm in comms)
    for comm in comms:
        comm.Free()
    return highest


def megabytes():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def new_problem(step):
    """Odd steps hold part of a side only, which takes a factorisation."""
    V = rectangle(cells=(30, 20))
    forms = General(V)
    where = (lambda x: np.isclose(x[1], 0) & (x[0] < 1)) if step % 2 else ends
    return forms, hmr.LinearProblem(
        forms.a, forms.L, [dirichlet(V, where, lambda x: x[0])], tol=0.1
    )


def growth(count):
    """Return the communicators and the megabytes gained in each of three loops."""
    forms, kept = new_problem(1)

    def again(step):
        forms.c.value = step // 2
        kept.solve()

    def refused(step):
        forms.c.value = -10 - step
        try:
            kept.solve()
        except hmr.NotCoerciveError:
            return
        raise AssertionError("an indefinite form was solved")

    for loop in (lambda step: new_problem(step)[1].solve(), again, refused):
        for step in range(2 + count // 25):
            loop(step)
        before = highest_handle(), megabytes()
        for step in range(count):
            loop(step)
        yield highest_handle() - before[0], megabytes() - before[1]


def require_no_leak(count):
    gc.collect()
    gc.disable()  # ranks collect at different times, so nothing may wait for the collector
    try:
        found = list(growth(count))
    finally:
        gc.enable()
    assert all(comms <= 0 and memory < 10 + 0.02 * count for comms, memory in found), found
    return found


if __name__ == "__main__":
    print(f"rank {MPI.COMM_WORLD.rank}: {require_no_leak(int(sys.argv[1]))}")
