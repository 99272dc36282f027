"""Time dolfinx_hmr beside plain DOLFINx: print the tables, and draw time against cells.

The whole run takes about 30 minutes and 8 GB. Let nothing else use the machine meanwhile.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
SMALL, LARGE, FLAT = (800, 440), (3200, 1760), (3200, 1600)
MEASURED = {}
FULL = ("gamg", "mumps")
PEERS = {"gamg": "CG/GAMG", "mumps": "MUMPS", "further_full": "kept MUMPS", "sines": "DST"}

# The label, the case, the cells, our job, the peer's jobs of which the fastest counts, the target.
ROWS = [
    ("boxes in UFL", "boxes", SMALL, "reduced", FULL, "8"),
    ("boxes in UFL", "boxes", LARGE, "reduced", FULL, "15"),
    ("boxes, k = 2 + sin(3x + 4y)", "variable", LARGE, "reduced", FULL, "8"),
    ('case 1, "auto", tol=1e-2', "auto", FLAT, "reduced", FULL, "8"),
    ("fitted dipping layer", "layer", FLAT, "reduced", FULL, "8"),
    ("boxes as Separable", "separable", LARGE, "reduced", FULL, "100"),
    ("a further Separable source", "separable", LARGE, "further_reduced", ("further_full",), "20"),
    ("RBHMR, 20 modes, case 2 strong", "boxes", SMALL, "training", ("mumps",), "0.5"),
    ("permeability raster, tol=1e-2", "raster", (800, 160), "reduced", FULL, ""),
    ("case 1 with g_D, tol=1e-2", "blend", (800, 400), "reduced", FULL, ""),
    ("boxes in UFL, small grid", "boxes", (40, 20), "reduced", FULL, ""),
    ("boxes by LinearProblem", "boxes", SMALL, "drop_in", FULL, ""),
    ("boxes as Separable, against sine transforms", "separable", LARGE, "reduced", ("sines",), ""),
    ("permeability raster", "default_raster", (800, 160), "reduced", FULL, ""),
]


def measure(job, case, cells):
    """Return a measurement on one rank, which is made once."""
    if job in FULL and case == "separable":  # the peer has one way to give the boxes
        case = "boxes"
    if (job, case, cells) not in MEASURED:
        MEASURED[job, case, cells] = launch(job, case, cells)
    return MEASURED[job, case, cells]


def launch(job, case, cells, ranks=1):
    """Run measure.py, with one thread per rank."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=path), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(HERE / "measure.py"), job, case, *map(str, cells)]
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    output = subprocess.run(command, env=os.environ | threads, check=True, stdout=subprocess.PIPE)
    return json.loads(output.stdout.splitlines()[-1])


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def speed_table(rows, shrink):
    header(
        "problem",
        "cells",
        "modes",
        "bound",
        "error",
        "ours",
        "peer",
        "ratio",
        "target",
        "GB: ours, peer",
    )
    for label, case, cells, job, peers, target in rows:
        cells = shrink(cells)
        ours = measure(job, case, cells)
        name, peer = min(
            ((p, measure(p, case, cells)) for p in peers), key=lambda p: p[1]["seconds"]
        )
        error = ours.get("error") or peer.get("error") or measure("gamg", case, cells)["error"]
        row(
            label,
            "{}x{}".format(*cells),
            ours["modes"],
            f"{ours['bound']:.1e}",
            f"{error:.1e}",
            f"{ours['seconds']:.3g} s",
            f"{peer['seconds']:.3g} s ({PEERS[name]})",
            f"{peer['seconds'] / ours['seconds']:.3g}",
            target,
            f"{ours['memory'] / 1e9:.2f}, {peer['memory'] / 1e9:.2f}",
        )


def size_table(shrink):
    header("boxes as Separable", "modes", "bound", "time", "ratio", "GB")
    for cells in shrink(LARGE), shrink((32000, 17600)):
        ours, base = (measure("reduced", "separable", n) for n in (cells, shrink(LARGE)))
        times = f"{ours['seconds']:.3g} s", f"{ours['seconds'] / base['seconds']:.3g}"
        row(
            "{}x{}".format(*cells),
            ours["modes"],
            f"{ours['bound']:.1e}",
            *times,
            f"{ours['memory'] / 1e9:.2f}",
        )


def ranks_table(shrink):
    header("problem", "1 rank", "2 ranks", "ratio (range)", "modes", "bounds", "GB per rank")
    for label, case, cells, job, *_ in ROWS[2], ROWS[3], ROWS[7]:
        # The ratio is close to one, so the runs alternate, against drift in the machine's speed.
        rounds = [[launch(job, case, shrink(cells), ranks) for ranks in (1, 2)] for _ in range(5)]
        rounds.sort(key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])
        ratios, both = [one["seconds"] / two["seconds"] for one, two in rounds], rounds[2]
        row(
            label,
            *(f"{run['seconds']:.3g} s" for run in both),
            f"{ratios[2]:.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})",
            ", ".join(str(run["modes"]) for run in both),
            ", ".join(f"{run['bound']:.4e}" for run in both),
            ", ".join(f"{run['memory'] / 1e9:.2f}" for run in both),
        )


def draw(shrink, path):
    from matplotlib.figure import Figure

    sizes = [shrink((200 * 2**i, 110 * 2**i)) for i in range(5)]
    lines = [
        ("DOLFINx, CG/GAMG", "gamg", "boxes", sizes),
        ("DOLFINx, MUMPS", "mumps", "boxes", sizes),
        ("reduced, k = 2 + sin(3x + 4y)", "reduced", "variable", sizes),
        ("reduced, boxes in UFL", "reduced", "boxes", sizes),
        ("reduced, boxes as Separable", "reduced", "separable", [*sizes, shrink((32000, 17600))]),
    ]
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="cells", ylabel="seconds from nothing to the solution")
    for label, job, case, grids in lines:
        seconds = [measure(job, case, cells)["seconds"] for cells in grids]
        axes.loglog(
            [x * y for x, y in grids], seconds, "o-" if job == "reduced" else "s--", label=label
        )
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right", fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nwrote {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, nargs="+", help="only these rows of the first table, from 1"
    )
    parser.add_argument("--ranks", action="store_true", help="only the table for two ranks")
    parser.add_argument("--raster", help="a permeability file, such as SPE10 model 1")
    parser.add_argument("--quick", action="store_true", help="an eighth of the cells per direction")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    if options.raster:
        os.environ["BENCHMARK_RASTER"] = options.raster

    def shrink(cells):
        return tuple(max(n // 32, 1) * 4 for n in cells) if options.quick else cells

    if options.rows:
        speed_table([ROWS[i - 1] for i in options.rows], shrink)
    elif options.ranks:
        ranks_table(shrink)
    else:
        speed_table(ROWS, shrink)
        size_table(shrink)
        ranks_table(shrink)
        draw(shrink, options.output / "time_against_cells.png")


if __name__ == "__main__":
    main()
