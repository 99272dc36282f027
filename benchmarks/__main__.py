"""Time dolfinx_hmr beside plain DOLFINx, and print the tables of docs/performance.md.

All timings take about an hour and 8 GB. Let nothing else use the machine meanwhile.
"""

import argparse
from pathlib import Path

import numpy as np

import dolfinx_hmr as hmr
from demos.measurements import read_water_tables

from . import accuracy, linear_problem, modes, richards, soils, steady, sweep, tables, time_steps
from .measure import alternate
from .problems import read_facies
from .tables import Section

SECTIONS = {
    "full-solve": Section(steady.speeds, "Against the full solve", steady.gains),
    "rough": Section(steady.speeds, "Rough media", steady.rough),
    "little-gain": Section(steady.speeds, "Where we lose or gain little", steady.losses),
    "sweep": Section(sweep.lines, "Forty problems at random", sweep.rows),
    "size": Section(steady.growth_and_picture, "Size", steady.sizes),
    "tenfold": Section(steady.growth, "Ten times the cells", steady.tenfold, slow=True),
    "two-ranks": Section(steady.speed_ups, "Two ranks", steady.on_two_ranks),
    "time-steps": Section(time_steps.lines, "Time steps", time_steps.rows),
    "linear-problem": Section(linear_problem.lines, "LinearProblem", linear_problem.rows),
    "richards-default": Section(richards.speeds, "Richards' equation", richards.everyday),
    "richards-fine": Section(
        richards.speeds, "Richards' equation on a fine mesh", richards.fine, slow=True
    ),
    "richards": Section(richards.lines, "Richards' equation with given modes", richards.rows),
    "fewest-modes": Section(modes.fewest),
    "auto-modes": Section(modes.auto),
    "rb-hmr-modes": Section(modes.rb_hmr),
    "time-orders": Section(accuracy.time_orders),
    "tracy": Section(accuracy.tracy),
    "textures": Section(soils.textures),
    "columns": Section(soils.columns),
    "weather": Section(soils.weather),
    "saved-liftings": Section(accuracy.saved_liftings),
}


def count(text):
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def readable(read):
    """Return the type of a path that is read at once, so that a bad one does not cost a run."""

    def path(text):
        try:
            read(Path(text))
        except (OSError, ValueError) as error:
            raise argparse.ArgumentTypeError(error) from None
        return Path(text).resolve()

    return path


def command_line(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    checkout = readable(lambda folder: (folder / "dolfinx_hmr" / "__init__.py").stat())
    add = parser.add_argument
    add("sections", nargs="*", help="by default, all that are timed but the slow ones")
    add("--list", action="store_true", help="list the sections and their rows")
    add("--write", action="store_true", help="put the results in docs/performance.md")
    add("--against", type=checkout, metavar="PATH", help="time ours beside another checkout's")
    add("--alternations", type=count, default=3, help="for --against (default: 3)")
    add("--raster", type=readable(np.loadtxt), help="a permeability file, such as SPE10 model 1")
    add("--facies", type=readable(read_facies), help="the facies of SPE11B, first row on top")
    add("--measured", type=readable(read_water_tables), help="the CSV file of demos/vauclin.py")
    add("--rain", type=readable(np.loadtxt), help="rows of day, rain and drainage so far, in m")
    add("--output", type=Path, default="output", help="the picture's folder, without --write")

    add = parser.add_argument_group("other runs than the manual's").add_argument
    changes = [
        add("--quick", action="store_true", help="tiny meshes, few steps, one run"),
        add("--rows", type=count, nargs="+", help="only these rows of a timed section"),
        add("--only", default="", metavar="TEXT", help="only the rows, fronts or soils so named"),
        add("--cells", type=count, nargs=2, help="in place of each row's"),
        add("--tol", type=float, help="in place of each timed row's, and in auto-modes"),
        add("--repeats", type=count, help="the most runs for one time"),
        add("--steps", type=count, default=200, help="time-steps: their number"),
        add("--solver", default="petsc", help="time-steps: PETSc's package for Cholesky"),
        add("--random", type=count, default=0, help="auto-modes: random fronts to add"),
        add("--variants", action="store_true", help="rb-hmr-modes: vary case 1's training"),
        add("--seeds", type=count, help="rb-hmr-modes: trainings for each row (default: 5)"),
    ]
    options = parser.parse_intermixed_args(arguments)
    changed = any(getattr(options, change.dest) != change.default for change in changes)
    if options.write and (changed or options.against):
        parser.error("--write takes whole sections, with the manual's sizes and peers")
    timed = [name for name, section in SECTIONS.items() if section.rows]
    usual = [name for name in timed if not SECTIONS[name].slow]
    known = timed if options.write or options.against else list(SECTIONS)
    for name in options.sections:
        if name not in known:
            parser.error(f"{name} is not among the sections {', '.join(known)}")
    options.sections = options.sections or (known if options.list else usual)
    if all(name in timed and not SECTIONS[name].chosen(options) for name in options.sections):
        parser.error("no row is chosen; --list names them")
    return options


def list_sections(options):
    for name in options.sections:
        section = SECTIONS[name]
        print(f"{name}: {section.heading or section.lines.__doc__.splitlines()[0]}")
        for number, row in enumerate(section.rows(options) if section.rows else [], 1):
            print(f"{number:4}  " + ", ".join(tables.title(row).values()))


def comparison(options):
    """Yield a line for each of our jobs. A ratio above 1 says that this checkout is the slower."""
    rows = [row for name in options.sections for row in SECTIONS[name].chosen(options)]
    jobs = [row.job for row in rows]
    for index, row in enumerate(rows):
        if row.job not in jobs[:index]:
            here, there = alternate(row.job, options.against, options.alternations)
            times = {"Here": f"{here:.3g} s", "There": f"{there:.3g} s"}
            yield tables.title(row) | {"Ranks": row.ranks, **times, "Ratio": f"{here / there:.2f}"}


def run(section, options):
    if section.rows is None:
        tables.show(section.lines(options))
    elif rows := section.chosen(options):
        print(f"\n## {section.heading}", flush=True)
        results = tables.show(section.lines(rows, options))
        if options.write:
            tables.write(tables.PAGE, section.heading, results)


def main(arguments=None):
    options = command_line(arguments)
    hmr.show_progress(False)
    if options.list:
        list_sections(options)
    elif options.against:
        tables.show(comparison(options))
    else:
        for name in options.sections:
            run(SECTIONS[name], options)


if __name__ == "__main__":
    main()
