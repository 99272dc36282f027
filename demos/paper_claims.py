"""The statements that the paper makes about its results, each with our measurement of it."""

import numpy as np
from paper_runs import ADVECTIONS, Runs, located

import dolfinx_hmr as hmr


def table(quick):
    """Return a Markdown table. Errors are V-norm errors in the paper's measure."""
    one, two, three = (Runs(case, quick) for case in (1, 2, 3))
    rows = [
        ("3", "Both edges of the front are located very accurately", edge_distances()),
        ("3", "The same cells are picked with b = (100, 0)", differing_cells()),
        ("4", "g_D needs 30 modes for a reasonable picture", deviations(one, "blend", [20, 30])),
        ("4", "With h, 10 modes come close and 20 match", deviations(one, "weak", [10, 20])),
        ("5a", "g_D needs more than 70 modes for 0.01 if H <= 0.00625", counts(one, "blend")),
        ("5b", "h in the weak form needs 16", counts(one, "weak") + remainder(one)),
        ("5b", "Its gain is there at m = 1; the rate is only slightly better", gain(one)),
        ("5c", "The strong form converges exponentially", errors(one, "strong", [1, 2, 3, 10])),
        ("6a", "POD error and L2 error fall alike", pod_ratio(one, "weak")),
        ("6b", "So do eigenvalues and coefficients", eigenvalue_ratio(one, "weak")),
        ("6c", "One quadrature point stagnates from m = 20 on", one_point(one)),
        ("8", "g_D needs 30 modes for an acceptable picture", deviations(two, "blend", [20, 30])),
        (
            "8",
            "With h, 15 modes show all features and 20 agree very well",
            deviations(two, "weak", [15, 20]),
        ),
        ("9b", "Up to m = 60, h gains more than in case 1", gain(two) + remainder(two)),
        ("9c", "The strong form converges exponentially", errors(two, "strong", [5, 10, 20, 40])),
        ("10d", "One quadrature point is significantly worse", one_point(two)),
        (
            "11",
            "The straight h needs 20 modes for a good picture",
            deviations(three, "weak", [15, 20]),
        ),
        ("11", "In the strong form 15 are enough", deviations(three, "strong", [15, 20])),
        ("12b", "h gains much less than in cases 1 and 2", gain(three)),
        ("12c", "The strong form gains more, but not as in those cases", gain(three, "strong")),
        ("13a", "Its POD error falls faster than its L2 error", pod_ratio(three, "strong")),
        ("13c", "One quadrature point is only slightly worse", one_point(three)),
    ]
    lines = [("figure", "the paper", "measured"), ("---",) * 3, *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def number(value):
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"


def listed(values, modes):
    """Format the values, given by their number of modes, for those of ``modes`` that exist."""
    modes = [m for m in modes if m in values]
    return f"{', '.join(number(values[m]) for m in modes)} at m = {', '.join(map(str, modes))}"


def by_modes(study):
    return dict(zip(study.modes, study.errors, strict=True))


def edge_distances():
    worst = 0.0
    for advection in ADVECTIONS:
        for edge, height in zip(located(advection)[1], (0.8, 0.9), strict=True):
            x, y = edge.points.T
            worst = max(worst, np.abs(y + 0.4 * x - height).max())
    return f"within {worst / 0.01:.2g} cells, for both b"


def differing_cells():
    still, moving = (np.vstack([edge.points for edge in located(b)[1]]) for b in ADVECTIONS)
    same = len({*map(tuple, still)} & {*map(tuple, moving)})
    return f"{same} of {len(still)} are the same"


def deviations(runs, lifting, modes):
    """The relative L2 distance from the figure's last panel."""
    solutions = {m: u for m, u in runs.pictured(lifting).items() if m in modes}
    norm = solutions[max(solutions)].norm("l2")
    gaps = {m: 100 * hmr.error(u, runs.truth(), "l2") / norm for m, u in solutions.items()}
    return f"L2 distance in %: {listed(gaps, solutions)}"


def counts(runs, lifting):
    found = [runs.study(lifting, cells).modes_for(1e-2) for cells in runs.meshes]
    widths = ", ".join(f"{2 / cells:g}" for cells in runs.meshes)
    return f"{', '.join('-' if m is None else str(m) for m in found)} modes at H = {widths}"


def errors(runs, lifting, modes, points=2):
    study = runs.study(lifting, points=points)
    last = min(study.modes[-1], modes[-1])
    return f"error {listed(by_modes(study), sorted({*modes, last}))}"


def gain(runs, lifting="weak"):
    blend, front = by_modes(runs.study("blend")), by_modes(runs.study(lifting))
    ratios = {m: blend[m] / front[m] for m in blend.keys() & front.keys()}
    return f"error with g_D over error with h: {listed(ratios, [1, 5, 20, 60, 100])}"


def remainder(runs):
    """What quadrature across the front leaves in the reference of the weak form."""
    weak, strong = runs.study("weak"), runs.study("strong")
    gap = hmr.error(weak.reference, strong.reference) / weak.scale
    return f"; the weak and the strong reference differ by {number(gap)}"


def one_point(runs):
    single, coupled = (errors(runs, "weak", [20, 40, 80], points) for points in (1, 2))
    return f"{single}; with two points: {coupled}"


def pod_ratio(runs, lifting):
    study = runs.study(lifting)
    ratios = study.training.pod_errors[study.modes] / study.l2_errors
    ratios = dict(zip(study.modes, ratios, strict=True))
    return f"POD error over L2 error: {listed(ratios, [5, 20, 40, 80])}"


def eigenvalue_ratio(runs, lifting):
    solution = runs.study(lifting).solution()
    squares = np.mean(solution.coefficients**2, axis=0)
    ratios = solution.training.eigenvalues[: len(squares)] / squares
    low, middle, high = np.percentile(ratios, [10, 50, 90])
    return (
        f"over {len(squares)} modes the coefficients' mean square spans "
        f"{np.log10(squares.max() / squares.min()):.0f} decades; the eigenvalue is "
        f"{number(middle)} times as large in the median, and {number(low)} to {number(high)} "
        f"times in 80 % of them"
    )
