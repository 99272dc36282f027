"""Richards' equation: convergence to Tracy's solution, and the runs of Vauclin's experiment.

Each timed run goes from nothing to its last state, with the forms compiled beforehand. Times are
CPU seconds of rank 0.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import dolfinx_hmr as hmr
from dolfinx_hmr.cases import tracy, tracy_solution, vauclin

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from common import report
from measurements import read_water_tables

RUNS = [
    (None, {"tol": 1e-3, "modes": 20}),
    ("boussinesq", {"tol": 1e-3, "modes": 20}),
    (None, {"modes": 6}),
    ("boussinesq", {"modes": 6}),
]


def row(*cells):
    report("| " + " | ".join(map(str, cells)) + " |")


def header(*names):
    report()
    row(*names)
    row(*["---"] * len(names))


def tracy_errors(n):
    """Return the RMS errors of the reference: steady for degrees 1 and 2, and in time."""
    pairs = [(tracy((n, n), degree).steady_reference(), tracy_solution()) for degree in (1, 2)]
    problem = tracy((n, n)).replace(initial=tracy_solution(0.2))
    *_, state = problem.evolve_reference([0.2, 0.5], step_tol=None, max_step=9.6 / n**2)
    pairs.append((state, tracy_solution(0.5)))
    return np.array([hmr.error(state, exact, "l2") / 15.24 for state, exact in pairs])


def converge(sizes):
    header("cells", "steady, degree 1", "steady, degree 2", "from 0.2 to 0.5 days, degree 1")
    before = None
    for n in sizes:
        errors = tracy_errors(n)
        orders = [""] * 3 if before is None else [f" ({p:.2f})" for p in np.log2(before / errors)]
        row(f"{n} x {n}", *(f"{e:.2e}{p}" for e, p in zip(errors, orders, strict=True)))
        before = errors


def timed(cells, times, lifting=None, request=None):
    start = time.process_time()
    problem = vauclin(cells, lifting)
    run = problem.evolve(times, **request) if request else problem.evolve_reference(times)
    return list(run)[1:], time.process_time() - start


def recharge(cells, points):
    hours, x_measured, measured = points
    times, x = np.union1d(np.arange(33) / 4, hours), np.linspace(0, 3, cells[0] + 1)
    timed((3, 4), [0, 1e-3], "boussinesq", {"modes": 3})
    timed((3, 4), [0, 1e-3])
    reference, reference_seconds = timed(cells, times)

    def describe(name, states, seconds):
        at = {state.time: state for state in states}
        computed = [at[t].water_table(p) for t, p in zip(hours, x_measured, strict=True)]
        pairs = list(zip(states, reference, strict=True))
        table = max(np.abs(a.water_table(x) - b.water_table(x)).max() for a, b in pairs)
        head = max(hmr.error(a, b, "l2") for a, b in pairs) / np.sqrt(6)
        modes = [state.num_modes or 0 for state in states]
        row(
            name,
            f"{np.mean(modes):.1f} / {max(modes)}" if any(modes) else "",
            states[-1].steps,
            f"{100 * np.sqrt(np.mean((computed - measured) ** 2)):.2f}" if hours.size else "",
            f"{100 * table:.2f}",
            f"{100 * head:.2f}",
            f"{max(state.mass_balance.error for state in states):.0e}",
            f"{seconds:.1f} ({seconds / reference_seconds:.2f})",
        )

    errors = "to measurements (cm)", "water table (cm)", "head (cm)", "mass balance"
    header("run", "modes, mean / most", "steps", *errors, "seconds (ratio)")
    describe("reference", reference, reference_seconds)
    for lifting, request in RUNS:
        name = ", ".join(f"{key}={value:g}" for key, value in request.items())
        describe(f"`{name}`" + ", lifting" * bool(lifting), *timed(cells, times, lifting, request))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", nargs="?", help="a CSV file as demos/vauclin.py takes it")
    parser.add_argument("--cells", type=int, nargs=2, default=(120, 80), help="in the experiment")
    parser.add_argument("--only", choices=("tracy", "vauclin"))
    args = parser.parse_args()
    hmr.show_progress(False)
    points = read_water_tables(args.measured) if args.measured else np.empty((3, 0))
    if args.only != "vauclin":
        converge([16, 32, 64, 128])
    if args.only != "tracy":
        recharge(args.cells, points)
