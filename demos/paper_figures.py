"""Draw the counterpart of every results figure of Ohlberger and Smetana, and check their claims.

The figures have the paper's numbers, 3 to 14; its first two are sketches. The measured values that
stand against its statements are printed, and written to claims.md.
"""

from mpi4py import MPI

import paper_claims
from common import command_line, report
from matplotlib.figure import Figure
from paper_runs import ADVECTIONS, Runs, difference_quotient, located

import dolfinx_hmr as hmr

TITLES = {"blend": "$g_D$", "weak": "$h$, weak", "strong": "$h$, strong"}


def row(panels, width=4.4):
    figure = Figure(figsize=(width * panels, 3.8), layout="constrained")
    return figure, figure.subplots(1, panels)


def locating():
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    for advection, (left, right) in zip(ADVECTIONS, figure.subplots(2, 2), strict=True):
        problem, edges = located(advection)
        space, exact = problem.space, hmr.cases.exact_solution(1, problem.space.coordinate)
        hmr.plot.field(
            difference_quotient(problem), space, limits=(-5e4, 5e4), cmap="RdBu_r", ax=left
        )
        hmr.plot.interfaces(edges, exact, space, ax=right)
        left.set_title(f"difference quotient of F in y, b = {advection}")
        right.set_title(f"solution and located edges, b = {advection}")
    return figure


def solutions(runs):
    liftings = ["blend", "weak", "strong"] if runs.case == 3 else ["blend", "weak"]
    modes = list(runs.pictured("weak"))[: 4 if runs.case == 3 else 5]
    shown = [(lifting, m) for m in modes for lifting in liftings][:-1]
    panels = {f"{TITLES[lifting]}, m = {m}": runs.pictured(lifting)[m] for lifting, m in shown}
    panels["reference" if runs.case == 2 else "exact"] = runs.truth()
    # Case 2's boxes add only a few hundredths to the levels on either side of the front.
    near = [level + 0.008 * step for level in (0.1, 1) for step in range(1, 10)]
    return hmr.plot.solutions(
        panels, columns=len(liftings), contours=near if runs.case == 2 else 20
    )


def over_meshes(runs, ax, lifting, points=2):
    studies = {f"H = {2 / cells:g}": runs.study(lifting, cells, points) for cells in runs.meshes}
    hmr.plot.convergence(studies, bounds=False, ax=ax)
    ax.set_title(rf"{TITLES[lifting]}, $\bar Q$ = {points}")
    ax.axhline(1e-2, color="0.3", linewidth=0.7, linestyle=":")
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-8 if lifting == "strong" else 1e-4), top=2)


def errors(runs):
    figure, axes = row(3)
    for lifting, ax in zip(TITLES, axes, strict=True):
        over_meshes(runs, ax, lifting)
    return figure


def pod(runs):
    figure, (left, middle, right) = row(3)
    hmr.plot.pod_errors({title: runs.study(lifting) for lifting, title in TITLES.items()}, ax=left)
    left.set(title="L² error and POD error", ylim=(max(left.get_ylim()[0], 1e-9), 2))
    liftings = ["weak"] if runs.case == 1 else ["weak", "strong"]
    hmr.plot.eigenvalues(
        {TITLES[name]: runs.study(name).solution() for name in liftings}, ax=middle
    )
    middle.set_title("eigenvalues and coefficients")
    over_meshes(runs, right, "weak", points=1)
    return figure


def snapshots(runs):
    figure, axes = row(4, width=3.9)
    kinds = [("blend", 2), ("strong", 2), ("weak", 2), ("weak", 1)]
    for (lifting, points), ax in zip(kinds, axes, strict=True):
        hmr.plot.snapshots(runs.study(lifting, points=points).solution(), 8, ax=ax)
        ax.set_title(rf"{TITLES[lifting]}, $\bar Q$ = {points}")
    return figure


FIGURES = {
    1: {4: solutions, 5: errors, 6: pod, 7: snapshots},
    2: {8: solutions, 9: errors, 10: snapshots},
    3: {11: solutions, 12: errors, 13: pod, 14: snapshots},
}


def write(figure, name):
    hmr.plot.save(figure, args.output / f"{name}.png")
    report(f"Wrote {args.output / name}.png")


args = command_line(__doc__).parse_args()
write(locating(), "figure03_locating")
for case, figures in FIGURES.items():
    for number, draw in figures.items():
        write(draw(Runs(case, args.quick)), f"figure{number:02}_case{case}_{draw.__name__}")

table = paper_claims.table(args.quick)
report(table)
if MPI.COMM_WORLD.rank == 0:
    (args.output / "claims.md").write_text(table + "\n", encoding="utf-8")
