"""Forty seeded problems of all kinds, each beside the fastest plain script.

To study one in a single process:

    row = problem(7)
    row.case.problem(row.cells)  # our Problem
    warm_up(row.job)
    perform(row.job)  # our figures, and under "theirs" those of each peer
"""

import math
import statistics
import time
from dataclasses import dataclass, replace
from functools import cache

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import ufl

from . import tables
from .measure import Job, Rule, perform, warm_up
from .plain import PEERS, SIDES
from .problems import ENDS, Permeability, noise
from .steady import reduced_or_refused
from .tables import Row, beside, fastest, outcome, title

COUNT, SEED, WORST, ALTERNATIONS = 40, 0, 5, 2
ROUNDING = 1e-9  # what the peer's own solution may be off by, relative to its norm
FEW_UNKNOWNS = 20_000
SYMMETRIC = "MUMPS", "CG/GAMG", "CG/ICC"
NONSYMMETRIC = "MUMPS LU", "BiCGStab/GAMG", "BiCGStab/ILU"
RULE = Rule(time.process_time, min, runs=5, budget=0.3)
CORRELATIONS = {"fine raster": 0.01, "medium raster": 0.04, "coarse raster": 0.15}  # of each side
MEDIA = ["constant", "smooth", "layers", "dipping layers", "inclusions", *CORRELATIONS]


@dataclass(frozen=True)
class Drawn(Permeability):
    """A Gaussian source in a medium whose diffusion lies within sqrt(contrast) of 1.

    The Peclet number is that of the shorter side and k = 1.
    """

    seed: int = 0
    size: tuple[float, float] = (1.0, 1.0)
    degree: int = 1
    medium: str = "constant"
    contrast: float = 1.0
    flow: str = "uniform"
    peclet: float = 0.0
    stabilization: str | None = None
    fixed: tuple[str, ...] = ENDS
    warm_up = (6, 6)

    @property
    def head(self):
        return super().head if self.fixed == ENDS else None

    @property
    def speed(self):
        return self.peclet / min(self.size)

    def fractions(self, x):
        return x[0] / self.size[0], x[1] / self.size[1]

    def source(self, x):
        s, t = self.fractions(x)
        return 20 / self.size[0] ** 2 * ufl.exp(-((s - 0.3) ** 2 + (t - 0.6) ** 2) / 0.02)

    def raster(self, cells):
        return super().raster(cells) if self.medium in CORRELATIONS else None

    def values(self, cells):
        field = noise(cells[::-1], np.multiply(CORRELATIONS[self.medium], cells[::-1]), self.seed)
        return self.contrast ** ((field - field.min()) / np.ptp(field) - 0.5)

    def diffusion(self, x):
        (s, t), high = self.fractions(x), math.sqrt(self.contrast)
        random = np.random.default_rng(self.seed)
        if self.medium == "constant":
            return 1.0
        if self.medium == "smooth":
            p, q = random.uniform(2, 8, 2).tolist()
            return ufl.exp(math.log(high) * ufl.sin(p * s + q * t))
        if self.medium == "inclusions":
            level = 1.0
            for p, q, radius in random.uniform([0.1, 0.1, 0.05], [0.9, 0.9, 0.15], (6, 3)).tolist():
                level = ufl.min_value(level, (s - p) ** 2 + (t - q) ** 2 - radius**2)
            level *= int(random.choice([-1, 1]))  # they conduct, or they block
        else:
            depth = t + 0.3 * s if self.medium == "dipping layers" else t
            level = ufl.sin(random.uniform(10, 30) * depth + 1)
        return ufl.conditional(level > 0, high, 1 / high)

    def advection(self, x):
        """Return a field without divergence, which enters by Dirichlet sides only."""
        if not self.peclet:
            return None
        s, t = self.fractions(x)
        if self.flow == "vortex":
            along, across = (side / max(self.size) for side in self.size)
            s, t = math.pi * s, math.pi * t
            direction = along * ufl.sin(s) * ufl.cos(t), -across * ufl.cos(s) * ufl.sin(t)
        elif self.flow == "channel":
            direction = 4 * t * (1 - t), 0
        else:
            direction = (1, 0) if self.fixed == ENDS else (0.8, 0.6)
        return self.speed * ufl.as_vector(direction)

    def label(self):
        words = [self.medium + (f" of contrast {self.contrast:.0e}" if self.contrast > 1 else "")]
        words += [f"{self.size[0]:g} by 1", f"Q{self.degree}", "heads" if self.head else "walls"]
        if self.peclet:
            words += [f"{self.flow} flow at Pe {self.peclet:.0f}"]
        return ", ".join(words + ["SUPG"] * bool(self.stabilization)).replace("e+0", "e")


def peers(case, cells):
    """Return the names of the solvers that have a chance, with a direct one first."""
    direct, multigrid, incomplete = NONSYMMETRIC if case.peclet else SYMMETRIC
    if np.prod(cells) * case.degree**2 < FEW_UNKNOWNS:
        return [direct, incomplete, "PETSc LU"]
    return [direct, multigrid, incomplete] if case.degree == 1 else [direct]


def contest(watch, case, cells):
    """Time us and then the peers in this one process, since forty problems cannot pay for more."""
    figures = reduced_or_refused(watch, case, cells)
    if not watch.checked:
        return figures
    names = peers(case, cells)
    theirs, jobs = {}, {}
    for name in names:
        checked = not theirs and figures["bound"] is not None
        jobs[name] = job = Job(PEERS[name].run, case, cells, watch.rule, checked=checked)
        warm_up(job)
        theirs[name] = perform(job)
    # The worst of forty ratios would else be that of the machine's drift.
    name, best = fastest(theirs)
    for _ in range(ALTERNATIONS if watch.times and watch.rule.runs > 1 else 0):
        watch.times.append(perform(Job(reduced_or_refused, case, cells, watch.rule))["seconds"])
        best["seconds"] = min(
            best["seconds"], perform(replace(jobs[name], checked=False))["seconds"]
        )
    return figures | {"error": theirs[names[0]].get("error"), "theirs": theirs}


@cache
def rows_of(seed):
    """Return the problems. Each property takes its levels equally often, in an order of its own."""
    random = np.random.default_rng(seed)

    def shuffled(levels):
        return [levels[i % len(levels)] for i in random.permutation(COUNT)]

    def spread(low, high):
        return shuffled(np.geomspace(low, high, COUNT).tolist())

    columns = {
        "degree": shuffled([1, 1, 2, 3, 4]),
        "medium": shuffled(MEDIA),
        "contrast": shuffled([1e1, 1e2, 1e3, 1e4, 1e6]),
        "peclet": shuffled([0, 0, 0, 0, 3, 30, 300, 3000]),
        "flow": shuffled(["uniform", "channel", "vortex"]),
        "fixed": shuffled([ENDS, tuple(SIDES)]),
    }
    unknowns = np.geomspace(300, 300_000, COUNT)
    lattices, shapes = spread(1 / 8, 32), spread(1 / 4, 8)  # length over height: in cells, of one
    rows = []
    for i, (count, lattice, shape) in enumerate(zip(unknowns, lattices, shapes, strict=True)):
        case = Drawn(seed=i, **{name: column[i] for name, column in columns.items()})
        cells = tuple(max(round(math.sqrt(count * lattice**p) / case.degree), 2) for p in (1, -1))
        case = replace(case, size=(float(f"{lattice * shape:.2g}"), 1.0))
        if case.medium == "constant":
            case = replace(case, contrast=1.0)
        spacing = max(np.divide(case.size, cells)) / case.degree
        if case.speed * spacing * math.sqrt(case.contrast) > 2:  # a cell's Peclet number exceeds 1
            case = replace(case, stabilization="supg")
        rows.append(Row(f"{i + 1}: {case.label()}", case, cells, contest, rule=RULE))
    return rows


def rows(options=None):
    return rows_of(SEED)


def problem(number):
    """Return the Row of a problem. They count from 1, as for --rows."""
    return rows()[number - 1]


def result(row):
    """Return the ratio of a problem and its line."""
    ours = row.ours()
    if ours["bound"] is not None and not ours["error"] <= ours["bound"] + ROUNDING:
        raise ArithmeticError(f"the error exceeds the bound for {row.label}: {ours}")
    line = title(row) | outcome(ours, ours["error"]) | beside(ours, ours["theirs"])
    return fastest(ours["theirs"])[1]["seconds"] / ours["seconds"], line


def lines(rows, options):
    """Print every problem, and yield the summary and the worst ones."""
    results = []

    def measured():
        for row in rows:
            results.append(result(row))
            yield results[-1][1]

    tables.show(measured())
    results.sort(key=lambda each: each[0])
    ratios = [value for value, _ in results]
    yield {
        "Problems": len(ratios),
        "Ratio of 1 or more": sum(value >= 1 for value in ratios),
        "Worst ratio": f"**{ratios[0]:.2f}**",
        "Median": f"{statistics.median(ratios):.2f}",
        "Best": f"{ratios[-1]:.2f}",
    }
    yield from (line for _, line in results[:WORST])
