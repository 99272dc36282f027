"""Steady problems from nothing to the solution: against the full solve, by size and by ranks."""

import statistics
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr

from . import tables
from .measure import Rule, measure, measure_anew
from .plain import PEERS, Plain
from .problems import (
    Auto,
    Blend,
    Boxes,
    Facies,
    Layer,
    Lognormal,
    Permeability,
    Plume,
    SeparableBoxes,
    Variable,
    well,
)
from .specialists import MG_ICC, MG_SOR, SINES
from .tables import Peer, Row, beside, fastest, gigabytes, outcome, seconds, small, title

SMALL, LARGE, FLAT, HUGE = (800, 440), (3200, 1760), (3200, 1600), (32000, 17600)
WELLS = np.random.default_rng(0).uniform([0.2, 0.2], [1.8, 0.9], (10, 2))


def describe(solution):
    return {
        "route": getattr(solution, "route", "modes"),  # older checkouts have no other
        "modes": solution.num_modes,
        "bound": solution.error_bound / solution.norm(),
    }


def with_error(watch, solution):
    """Describe a solution without advection, whose estimator is its error."""
    error = hmr.estimate(solution) / solution.norm() if watch.checked else None
    return describe(solution) | {"error": error}


def reduced(watch, case, cells):
    case.raster(cells)  # reading or generating it is not timed
    return describe(watch.repeat(lambda: case.solve(cells)))


def reduced_or_refused(watch, case, cells):
    """A refusal stands in place of the route, and has no time."""
    try:
        return reduced(watch, case, cells)
    except (hmr.NotCoerciveError, hmr.ToleranceError, hmr.TooLargeError) as error:
        return {"route": type(error).__name__, "modes": "", "bound": None}


def training(watch, case, cells):
    def work():
        problem = hmr.cases.paper(2, cells, reconstruction="strong")
        return hmr.solve(problem, modes=20, method=hmr.RBHMR())

    return with_error(watch, watch.repeat(work))


def drop_in(watch, case, cells):
    def work():
        script = Plain(case, cells)
        problem = hmr.LinearProblem(script.a, script.L, bcs=script.bcs, tol=case.tol)
        problem.solve()
        return problem.solution

    return with_error(watch, watch.repeat(work))


def search(watch, case, cells):
    watch.repeat(lambda: hmr.find_lifting(case.problem(cells)))
    return {}


def further_solves(case, cells):
    """Return a function that solves for a well, with a Solver that has solved the case."""
    solver = hmr.Solver(case.problem(cells), tol=case.tol)
    solver.solve()
    return lambda position: solver.solve(source=hmr.Separable([well(position)]))


def further(watch, case, cells):
    solve = further_solves(case, cells)
    for position in WELLS:
        solution = watch.lap(solve, position)
    return describe(solution)


def kept_mumps(watch, case, cells):
    peer = Plain(case, cells)
    x, centre = ufl.SpatialCoordinate(peer.mesh), fem.Constant(peer.mesh, (0.0, 0.0))
    fx, fy = well([centre[0], centre[1]], ufl)
    load = fem.form(fx(x[0]) * fy(x[1]) * ufl.TestFunction(peer.V) * peer.dx)
    peer.solve("MUMPS", L=load)
    for centre.value in WELLS:
        watch.lap(peer.solve, "MUMPS", None, load)
    *_, last = map(further_solves(SeparableBoxes(case.tol), cells), WELLS)
    return {"error": peer.error_of(last, peer.u)}


MUMPS, GAMG = PEERS["MUMPS"], PEERS["CG/GAMG"]
FULL = GAMG, MUMPS
RACE = GAMG, replace(MUMPS, until_beaten=True)  # on the boxes, the picture needs its whole time
BOXES = Row(
    "Case 2's boxes alone, k = 1, in UFL", Boxes(), SMALL, reduced, FULL, specialists=(MG_SOR,)
)
SEPARABLE = Row(
    "The boxes as `Separable`", SeparableBoxes(), LARGE, reduced, FULL, specialists=(SINES,)
)
VARIABLE = Row(
    "The boxes with k = 2 + sin(3x + 4y)", Variable(), LARGE, reduced, RACE, specialists=(MG_SOR,)
)
AUTO = Row('Case 1, `lifting="auto"`, `tol=1e-2`', Auto(1e-2), FLAT, reduced, RACE)
TRAINING = Row("`RBHMR`, 20 modes, case 2 strong", Boxes(), SMALL, training, (MUMPS,))


def gains(options):
    kept, mean = (Peer("kept MUMPS", kept_mumps),), Rule(summary=statistics.mean)
    return [
        BOXES,
        replace(BOXES, cells=LARGE),
        VARIABLE,
        AUTO,
        Row("Fitted dipping layer", Layer(), FLAT, reduced, RACE),
        SEPARABLE,
        Row("A further source for a `Solver`", SeparableBoxes(), LARGE, further, kept, mean),
        TRAINING,
    ]


def rough_rows(options):
    """Return the rows of SPE10 model 1, SPE11B and the lognormal field."""

    def row(label, case, cells):
        return Row(label, case, cells, reduced, (MUMPS, GAMG), specialists=(MG_ICC, MG_SOR))

    raster = f"The raster `{options.raster.name}`" if options.raster else "A generated raster"
    facies = f"The facies `{options.facies.name}`" if options.facies else "Generated facies"
    return (
        row(raster, Permeability(path=options.raster), (800, 160)),
        row(facies, Facies(path=options.facies), (840, 120)),
        row("A lognormal field, sigma = 2", Lognormal(), (1200, 200)),
    )


def rough(options):
    raster, facies, lognormal = rough_rows(options)
    loose = replace(
        raster, label=f"{raster.label}, `tol=1e-2`", case=replace(raster.case, tol=1e-2)
    )
    peers = PEERS["MUMPS LU"], PEERS["BiCGStab/GAMG"]
    return [
        raster,
        loose,
        replace(raster, cells=(2000, 400)),
        facies,
        lognormal,
        Row(
            "A plume in a computed flow, SUPG",
            Plume(),
            (1000, 120),
            reduced,
            peers,
            quick=(100, 12),
        ),
    ]


def losses(options):
    peers = MUMPS, PEERS["PETSc LU"], PEERS["CG/ICC"]
    return [
        Row(
            "The boxes on a small grid",
            Boxes(),
            (40, 20),
            reduced,
            peers,
            Rule(runs=300, budget=3),
            (20, 12),
        ),
        Row("The boxes by `LinearProblem`, mesh included", Boxes(), SMALL, drop_in, FULL),
        Row("Case 1 with g_D, `tol=1e-2`", Blend(1e-2), (800, 400), reduced, FULL),
    ]


def speeds(rows, options):
    """Yield each row beside the fastest of its peers, and of its specialists."""
    for row in rows:
        ours, theirs = row.ours(), row.theirs()
        error = next(each["error"] for each in (ours, *theirs.values()) if "error" in each)
        line = title(row) | outcome(ours, error) | beside(ours, theirs)
        line["GB: ours, peer"] = gigabytes(ours, fastest(theirs)[1])
        if any(each.specialists for each in rows):
            special = replace(row, peers=row.specialists).theirs()
            columns = beside(ours, special).values() if special else ("", "")
            line.update(zip(("Specialist", "Its ratio"), columns, strict=True))
        yield line


def sizes(options):
    searched = Row("`find_lifting` on case 1", Auto(), (800, 400), search)
    return [
        SEPARABLE,
        replace(SEPARABLE, cells=HUGE),
        searched,
        replace(searched, cells=FLAT),
    ]


def tenfold(options):
    raster, _, lognormal = rough_rows(options)
    meshes = [(raster, (2000, 400)), (raster, (6400, 1260))]
    meshes += [(lognormal, lognormal.cells), (lognormal, (3800, 632))]
    return [replace(row, cells=cells, run=reduced_or_refused) for row, cells in meshes]


def growth(rows, options):
    """Yield each row, with the factors by which it exceeds the first row of its problem."""
    firsts = {}
    for row in rows:
        ours = row.ours()
        costs = np.array([np.prod(row.cells), ours["seconds"], ours["memory"]])
        first = firsts.setdefault(row.label, costs)
        factors = [] if first is costs or ours["seconds"] == np.inf else costs / first
        yield title(row) | {
            "Route": ours.get("route", ""),
            "Modes": ours.get("modes", ""),
            "Bound": small(ours.get("bound")),
            "Time": seconds(ours),
            "GB": gigabytes(ours),
            "Growth: cells, time, memory": ", ".join(f"{factor:.1f}" for factor in factors),
        }


def growth_and_picture(rows, options):
    yield from growth(rows, options)
    if not (options.rows or options.only or options.cells):
        draw(options, tables.PAGE.parent / "images" if options.write else options.output)


def draw(options, folder):
    from matplotlib.figure import Figure

    grids = [(200 * 2**i, 110 * 2**i) for i in range(5)]
    curves = {
        "DOLFINx, CG/GAMG": (replace(BOXES, run=GAMG.run), grids, "s--"),
        "DOLFINx, MUMPS": (replace(BOXES, run=MUMPS.run), grids, "s--"),
        "reduced, k = 2 + sin(3x + 4y)": (VARIABLE, grids, "o-"),
        "reduced, boxes in UFL": (BOXES, grids, "o-"),
        "reduced, boxes as Separable": (SEPARABLE, [*grids, HUGE], "o-"),
    }
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="cells", ylabel="seconds from nothing to the solution")
    for label, (row, meshes, style) in curves.items():
        jobs = [replace(row, cells=cells).adjusted(options).job for cells in meshes]
        if row.run is MUMPS.run:  # as a second peer, so that the rows' measurements serve
            jobs = [replace(job, checked=False) for job in jobs]
        times = [measure(job)["seconds"] for job in jobs]
        axes.loglog([np.prod(job.cells) for job in jobs], times, style, label=label)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right", fontsize="small")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / "time_against_cells.png", dpi=110)
    print(f"\nwrote {path}")


def on_two_ranks(options):
    return [replace(row, ranks=2) for row in (VARIABLE, AUTO, TRAINING)]


def speed_ups(rows, options):
    for row in rows:
        # The ratio is close to one, so the runs alternate, against drift in the machine's speed.
        jobs = [replace(row.job, ranks=ranks, checked=False) for ranks in (1, 2)]
        pairs = [[measure_anew(job) for job in jobs] for _ in range(1 if options.quick else 5)]
        pairs.sort(key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])
        ratios = [f"{one['seconds'] / two['seconds']:.2f}" for one, two in pairs]
        middle = len(pairs) // 2
        one, two = pairs[middle]
        yield title(row) | {
            "1 rank": seconds(one),
            "2 ranks": seconds(two),
            "Ratio": f"{ratios[middle]} ({ratios[0]} to {ratios[-1]})",
            "Modes": f"{one['modes']}, {two['modes']}",
            "Bounds": f"{one['bound']:.4e}, {two['bound']:.4e}",
            "GB per rank": gigabytes(one, two),
        }
