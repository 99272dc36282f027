"""Steady problems from nothing to the solution: against the full solve, by size and by ranks."""

import statistics
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_hmr as hmr

from . import tables
from .measure import Rule, measure, measure_anew
from .plain import PEERS, Plain, sine_transform_solve
from .problems import Auto, Blend, Boxes, Layer, Permeability, SeparableBoxes, Variable, well
from .tables import Peer, Row, fastest, gigabytes, ratio, seconds, small, title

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


def sines(watch, case, cells):
    values = watch.repeat(lambda: sine_transform_solve(hmr.cases.box_source(), case.size, cells))
    problem = SeparableBoxes().problem(cells)
    expected = hmr.solve(problem, tol=1e-6)(np.multiply.outer(case.size, [0.25, 0.5]))
    found = [values[cells[0] // part, cells[1] // part] for part in (4, 2)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    return {}


MUMPS, GAMG = PEERS["MUMPS"], PEERS["CG/GAMG"]
FULL = GAMG, MUMPS
RACE = GAMG, replace(MUMPS, until_beaten=True)  # on the boxes, the picture needs its whole time
BOXES = Row("Case 2's boxes alone, k = 1, in UFL", Boxes(), SMALL, reduced, FULL)
SEPARABLE = Row("The boxes as `Separable`", SeparableBoxes(), LARGE, reduced, FULL)
VARIABLE = Row("The boxes with k = 2 + sin(3x + 4y)", Variable(), LARGE, reduced, RACE)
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


def losses(options):
    path = options.raster
    raster = f"The raster `{path.name}`" if path else "A generated raster"
    return [
        Row(raster, Permeability(path=path), (800, 160), reduced, FULL),
        Row(f"{raster}, `tol=1e-2`", Permeability(1e-2, path), (800, 160), reduced, FULL),
        Row("The boxes on a small grid", Boxes(), (40, 20), reduced, FULL, quick=(20, 12)),
        Row("The boxes by `LinearProblem`, mesh included", Boxes(), SMALL, drop_in, FULL),
        replace(SEPARABLE, peers=(Peer("sine transforms", sines),)),
        Row("Case 1 with g_D, `tol=1e-2`", Blend(1e-2), (800, 400), reduced, FULL),
    ]


def speeds(rows, options):
    """Yield each row beside the fastest of its peers."""
    for row in rows:
        ours, theirs = row.ours(), row.theirs()
        name, peer = fastest(theirs)
        errors = [each["error"] for each in (ours, *theirs.values()) if "error" in each]
        error = errors[0] if errors else replace(row, peers=(GAMG,)).theirs()[GAMG.name]["error"]
        yield title(row) | {
            "Route": ours["route"],
            "Modes": ours["modes"],
            "Bound": small(ours["bound"]),
            "Error": small(error),
            "Ours": seconds(ours),
            "Peer": f"{seconds(peer)} ({name})",
            "Ratio": f"**{ratio(peer, ours)}**",
            "GB: ours, peer": gigabytes(ours, peer),
        }


def sizes(options):
    searched = Row("`find_lifting` on case 1", Auto(), (800, 400), search)
    return [
        SEPARABLE,
        replace(SEPARABLE, cells=HUGE),
        searched,
        replace(searched, cells=FLAT),
    ]


def growth(rows, options):
    for row in rows:
        ours = row.ours()
        columns = {"Modes": ours.get("modes", ""), "Bound": small(ours.get("bound"))}
        yield title(row) | columns | {"Time": seconds(ours), "GB": gigabytes(ours)}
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
