"""Vauclin's experiment: reduced runs of Richards' equation beside the reference."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import dolfinx_hmr as hmr
from demos.measurements import read_water_tables

from .measure import Case, Rule
from .tables import Peer, Row, ratio, seconds, small

RUNS = {
    "`tol=1e-3, modes=20`": (None, 20, True),
    "`tol=1e-3, modes=20`, lifting": ("boussinesq", 20, True),
    "`modes=6`": (None, 6, False),
    "`modes=6`, lifting": ("boussinesq", 6, False),
}  # the lifting, the modes, and whether `tol` holds too


@dataclass(frozen=True)
class Vauclin(Case):
    run: str = "Reference"
    measured: Path | None = None
    hours: float = 8
    warm_up = (3, 4)

    def twin(self):
        return replace(self, run="Reference")

    def shortened(self):
        return replace(self, hours=1e-3)

    def points(self):
        """Return the measured hours, positions and heights, shape (3, points)."""
        points = read_water_tables(self.measured) if self.measured else np.empty((3, 0))
        return points[:, points[0] <= self.hours]

    def states(self, cells):
        times = np.union1d(np.arange(0, self.hours, 0.25), [self.hours, *self.points()[0]])
        if self.run not in RUNS:
            return list(hmr.cases.vauclin(cells, None).evolve_reference(times))[1:]
        lifting, modes, with_tol = RUNS[self.run]
        problem = hmr.cases.vauclin(cells, lifting)
        return list(problem.evolve(times, tol=self.tol if with_tol else None, modes=modes))[1:]


def describe(states, reference, points, cells):
    """Return the columns that say how good a run is. Distances are in centimetres."""
    at, x = {state.time: state for state in states}, np.linspace(0, 3, cells[0] + 1)
    misses = [at[hour].water_table(position) - height for hour, position, height in points.T]
    pairs = list(zip(states, reference, strict=True))
    table = max(np.abs(a.water_table(x) - b.water_table(x)).max() for a, b in pairs)
    head = max(hmr.error(a, b, "l2") for a, b in pairs) / np.sqrt(3 * 2)  # the slab's area
    modes = [state.num_modes or 0 for state in states]
    return {
        "Modes: mean, most": f"{np.mean(modes):.1f}, {max(modes)}" if any(modes) else "",
        "Steps": states[-1].steps,
        "To measurements": f"{100 * np.sqrt(np.mean(np.square(misses))):.2f}" if misses else "",
        "Water table": f"{100 * table:.2f}",
        "Head": f"{100 * head:.2f}",
        "Mass balance": small(max(state.mass_balance.error for state in states)),
    }


def reduced(watch, case, cells):
    watch.lap(case.states, cells)
    return {}


def full(watch, case, cells):
    """Time the reference, and then compare all runs with it."""
    reference = watch.lap(case.states, cells)
    runs = {name: replace(case, run=name).states(cells) for name in RUNS if watch.checked}
    runs["Reference"] = reference
    return {name: describe(run, reference, case.points(), cells) for name, run in runs.items()}


def rows(options):
    sides = reduced, (Peer("Reference", full),), Rule(time.process_time)
    return [
        Row(name, Vauclin(run=name, measured=options.measured), (120, 80), *sides) for name in RUNS
    ]


def lines(rows, options):
    reference = rows[0].theirs()["Reference"]

    def line(name, figures):
        times = {"Time": seconds(figures), "Ratio": ratio(reference, figures)}
        return {"Run": name} | reference[name] | times

    yield line("Reference", reference)
    for row in rows:
        yield line(row.label, row.ours())
