"""Richards' equation beside its reference: everyday problems, and Vauclin's with given modes."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import dolfinx_hmr as hmr
from demos.measurements import read_water_tables

from . import soils
from .measure import Case, Rule
from .tables import Peer, Row, ratio, seconds, small, title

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


@dataclass(frozen=True)
class Flow(Case):
    """The run of `problem(cells)` up to `end` with so many results; else its steady state."""

    problem: Callable = hmr.cases.vauclin
    end: float | None = None
    results: int = 1
    step_tol: float = 1e-4
    share: float = 1.0  # of the run
    warm_up = (3, 4)

    def shortened(self):
        return replace(self, share=1e-3, results=1)

    def last(self, cells, suffix="", **options):
        problem = self.problem(cells)
        if self.end is None:
            return getattr(problem, "steady" + suffix)(**options)
        times = np.linspace(0, self.share * self.end, self.results + 1)
        run = getattr(problem, "evolve" + suffix)(times, step_tol=self.step_tol, **options)
        return deque(run, maxlen=1)[0]


def _figures(state):
    lines = (np.linspace(*ends, 41) for ends in state.space.bounding_box)
    heads = state.total_head(np.reshape(np.meshgrid(*lines), (2, -1)), "nearest")
    return {"route": state.route, "modes": state.num_modes, "steps": state.steps, "heads": [*heads]}


def by_default(watch, case, cells):
    return _figures(watch.repeat(partial(case.last, cells, tol=case.tol)))


def by_reference(watch, case, cells):
    return _figures(watch.repeat(partial(case.last, cells, "_reference")))


def _row(label, cells, problem, *run):
    peers, rule = (Peer("Reference", by_reference),), Rule(time.process_time, min, budget=2)
    return Row(label, Flow(Case.tol, problem, *run), cells, by_default, peers, rule)


def _vauclin(cells):
    return _row("Vauclin's experiment", cells, hmr.cases.vauclin, 8, 32)


def everyday(options):
    def each():
        for name, column in (soils.COLUMNS | soils.PONDS).items():
            yield name, (2, column.cells), column.problem, column.days, 10
        for name, (_, days) in soils.CLOUDBURSTS.items():
            yield (
                f"A cloudburst on {name}",
                (2, 100),
                partial(soils.cloudburst, name),
                days,
                5,
                1e-3,
            )
        field = partial(soils.field, soils.daily_rain(options.rain)[0])
        yield "Daily rain and results, 40 days", (2, 15), field, 40, 40
        yield "Daily rain, monthly results, 120 days", (2, 15), field, 120, 4
        yield "A drought", (2, 50), soils.drought, 10, 10, 1e-3
        yield "Forsyth's layers", (32, 32), partial(soils.forsyth, lens=False), 30, 5, 1e-3
        for depth in (50, 500):
            yield f"A steady basin, {depth} m deep", (60, 30), partial(soils.basin, depth)
        for name in ("sand", "loam", "clay"):
            yield f"A steady hillslope of {name}", (25, 30), partial(soils.hillslope, name)
        for name, (_, days) in soils.CLOUDBURSTS.items():
            strip = partial(soils.cloudburst, name, between=(0, 0.4))
            yield f"A cloudburst on a strip of {name}", (60, 70), strip, days / 4, 5, 1e-3

    return [*(_row(*row) for row in each()), _vauclin((120, 80))]


def fine(options):
    return [_vauclin((480, 320))]


def speeds(rows, options):
    for row in rows:
        ours, reference = row.ours(), row.theirs()["Reference"]
        apart = np.sqrt(np.mean(np.subtract(ours["heads"], reference["heads"]) ** 2))
        yield title(row) | {
            "Route": ours["route"],
            "Modes": ours["modes"],
            "Steps": ours["steps"] or "",
            "Error": small(apart and apart / np.ptp(reference["heads"])),
            "Ours": seconds(ours),
            "Reference": seconds(reference),
            "Ratio": f"**{ratio(reference, ours)}**",
        }
