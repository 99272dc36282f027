"""How a time is measured: in a process of its own, on one thread, with the JIT's cache warm."""

import json
import math
import os
import pickle
import re
import shutil
import signal
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from mpi4py import MPI

import dolfinx_hmr as hmr

ROOT = Path(__file__).resolve().parents[1]
COMM = MPI.COMM_WORLD
ANSWER = b"figures: "  # sets a worker's answer apart from what the libraries print


@dataclass(frozen=True)
class Case:
    """A problem. Equal cases share their measurements."""

    tol: float = 1e-3
    warm_up = (100, 40)  # the cells of the run that compiles the forms

    def twin(self):
        """Return the case that the peers solve."""
        return self

    def shortened(self):
        """Return the case with few time steps, for the warm-up and for quick runs."""
        return self


@dataclass(frozen=True)
class Rule:
    """How runs make one time. No run is repeated once `budget` seconds are spent."""

    clock: Callable = time.perf_counter
    summary: Callable = statistics.median
    runs: int = 5
    budget: float = 10.0


@dataclass(frozen=True)
class Job:
    """A measurement. `run(watch, case, cells)` times its work and returns its other figures."""

    run: Callable
    case: Case
    cells: tuple[int, ...]
    rule: Rule
    ranks: int = 1
    checked: bool = True
    limit: float = 0  # if given, a first run of more seconds is stopped, and counts as endless


class Stopwatch:
    """Takes the times and the peak memory. Unless `checked`, a run may leave out its errors."""

    def __init__(self, job):
        self.rule, self.checked, self.limit = job.rule, job.checked, job.limit
        self.times, self.memory, self.first_memory = [], 0, 0

    def lap(self, work, *arguments):
        """Time one call on the slowest rank, and return its result."""
        COMM.barrier()
        # Left to its default, the alarm ends the process even inside a factorisation.
        signal.setitimer(signal.ITIMER_REAL, 0 if self.memory else self.limit)
        start = self.rule.clock()
        result = work(*arguments)
        self.times.append(COMM.allreduce(self.rule.clock() - start, MPI.MAX))
        signal.setitimer(signal.ITIMER_REAL, 0)
        # getrusage's peak would start from that of the parent process.
        peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
        self.memory = COMM.allreduce(1024 * int(peak[1]), MPI.MAX)
        self.first_memory = self.first_memory or self.memory
        return result

    def trial(self, work, *arguments):
        """Make a first call whose memory counts, but not its time."""
        result = self.lap(work, *arguments)
        self.times.clear()
        return result

    def repeat(self, work):
        """Time a call as often as the rule says, and return its last result."""
        result = self.lap(work)
        while len(self.times) < self.rule.runs and sum(self.times) < self.rule.budget:
            del result  # its memory is free for the next run
            result = self.lap(work)
        self.memory = self.first_memory  # later runs add what the allocator has not given back
        return result


def perform(job):
    """Return the figures of a job, measured in this process. No time counts as endless."""
    watch = Stopwatch(job)
    figures = job.run(watch, job.case, job.cells)
    seconds = job.rule.summary(watch.times) if watch.times else math.inf
    return figures | {"seconds": seconds, "memory": watch.memory}


def warm_up(job):
    case = job.case.shortened()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that mesh is too coarse for some data
        perform(Job(job.run, case, case.warm_up, Rule(runs=1), checked=False))


def serve():
    """Warm up for the job on the standard input, and perform it once for each line that follows."""
    hmr.show_progress(False)
    job = COMM.bcast(pickle.load(sys.stdin.buffer) if COMM.rank == 0 else None)
    warm_up(job)
    answer = {}
    while True:
        if COMM.rank == 0:
            print(ANSWER.decode() + json.dumps(answer), flush=True)
        if not COMM.bcast(COMM.rank == 0 and sys.stdin.buffer.readline()):
            return
        answer = perform(job)


@contextmanager
def worker(job, checkout=ROOT):
    """Start a process with the package of a checkout. Give a function that measures the job."""
    program = (
        f"import sys; sys.path.insert(0, {str(checkout)!r}); import dolfinx_hmr; "
        f"sys.path[0] = {str(ROOT)!r}; from benchmarks.measure import serve; serve()"
    )
    command = [sys.executable, "-c", program]
    if job.ranks > 1:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=path) or "mpiexec", "-n", str(job.ranks), *command]
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

    def ask(message):
        process.stdin.write(message)
        process.stdin.flush()
        for line in process.stdout:
            if line.startswith(ANSWER):
                return json.loads(line.removeprefix(ANSWER))
            sys.stderr.write(line.decode(errors="replace"))
        if process.wait() == -signal.SIGALRM:
            return {"seconds": math.inf}
        raise ChildProcessError(f"the exit code is {process.returncode} for {job}")

    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env
    ) as process:
        ask(pickle.dumps(job))
        yield lambda: ask(b"\n")


def measure_anew(job, checkout=ROOT):
    with worker(job, checkout) as again:
        return again()


measure = cache(measure_anew)  # rows that share a job share its measurement


def alternate(job, checkout, alternations):
    """Return the least times of a job with this package and with that of another checkout."""
    # A short budget keeps the two sides close in time, and so at the same speed of the machine.
    summary = min if job.rule.summary is statistics.median else job.rule.summary
    job = replace(job, rule=replace(job.rule, summary=summary, budget=0.5), checked=False)
    if job.ranks > 1:  # waiting ranks spin, and would slow the other side
        sides = [partial(measure_anew, job, path) for path in (ROOT, checkout)]
        return _least(sides, alternations)
    with worker(job) as here, worker(job, checkout) as there:
        return _least([here, there], alternations)


def _least(sides, alternations):
    times = [[side()["seconds"] for side in sides] for _ in range(alternations)]
    return [min(column) for column in zip(*times, strict=True)]
