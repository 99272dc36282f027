"""Rows and sections, and their tables on the screen and on the manual's page."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from itertools import groupby

from .measure import COMM, ROOT, Case, Job, Rule, measure

PAGE = ROOT / "docs" / "performance.md"


@dataclass(frozen=True)
class Peer:
    """Another way to solve a case. It is left out if the module that it `needs` is missing.

    With `until_beaten`, a long run is stopped once it has taken longer than an earlier peer.
    """

    name: str
    run: Callable
    needs: str = "dolfinx"
    until_beaten: bool = False


@dataclass(frozen=True)
class Row:
    """Our run of a case, and its peers. The `quick` cells are an eighth by default.

    The `specialists` are peers too, but have a ratio of their own.
    """

    label: str
    case: Case
    cells: tuple[int, ...]
    run: Callable
    peers: tuple[Peer, ...] = ()
    rule: Rule = field(default_factory=Rule)
    quick: tuple[int, ...] | None = None
    ranks: int = 1
    specialists: tuple[Peer, ...] = ()

    @property
    def job(self):
        return Job(self.run, self.case, self.cells, self.rule, self.ranks)

    def ours(self):
        return measure(self.job)

    def theirs(self):
        """Return the figures of each peer, by its name. Only the first finds our error."""
        figures = {}
        for peer in filter(lambda peer: find_spec(peer.needs), self.peers):
            job = replace(self.job, run=peer.run, case=self.case.twin(), checked=not figures)
            if peer.until_beaten and figures:
                best = fastest(figures)[1]["seconds"]
                # A run beyond the budget is the only one, so no later run can make up for it.
                job = replace(job, limit=max(best, self.rule.budget))
            figures[peer.name] = measure(job)
        return figures

    def adjusted(self, options):
        """Return the row with the size, tolerance and runs that the command line asks for."""
        case, cells, runs = self.case, self.cells, self.rule.runs
        if options.quick:
            eighth = tuple(max(n // 32, 1) * 4 for n in cells)  # interfaces stay on mesh lines
            case, cells, runs = case.shortened(), self.quick or eighth, 1
        return replace(
            self,
            case=replace(case, tol=options.tol or case.tol),
            cells=tuple(options.cells or cells),
            rule=replace(self.rule, runs=options.repeats or runs),
        )


@dataclass(frozen=True)
class Section:
    """A part of the page, or without a heading a study that is not timed.

    `rows(options)` declares what is timed, and `lines(rows, options)` yields the lines of the
    tables, each as a dict from column to entry. A study has only `lines(options)`. A `slow`
    section runs only when it is named.
    """

    lines: Callable
    heading: str | None = None
    rows: Callable | None = None
    slow: bool = False

    def chosen(self, options):
        return [
            row.adjusted(options)
            for number, row in enumerate(self.rows(options), 1)
            if options.only in row.label and number in (options.rows or [number])
        ]


def show(lines):
    """Print lines as they come, and return the Markdown tables. Other columns begin a new one."""
    tables = []
    for columns, group in groupby(lines, key=list):
        tables.append(_printed(columns, "\n") + _printed(["---"] * len(columns)))
        for line in group:
            tables[-1] += _printed(line.values())
    return tables


def _printed(entries, before=""):
    text = "| " + " | ".join(map(str, entries)) + " |\n"
    if COMM.rank == 0:
        print(before + text, end="", flush=True)
    return text


def write(page, heading, tables):
    """Put tables in the place of those under a heading of the page."""
    text = page.read_text()
    part = re.search(rf"^## {re.escape(heading)}\n.*?(?=^## |\Z)", text, re.MULTILINE | re.DOTALL)
    prose = re.split(r"(?m)(?:^\|.*\n)+", part[0] if part else "")
    if len(prose) != len(tables) + 1:
        raise ValueError(f'{page} must have {len(tables)} table(s) under "{heading}"')
    new = "".join(words + table for words, table in zip(prose, [*tables, ""], strict=True))
    page.write_text(text[: part.start()] + new + text[part.end() :])


def title(row):
    """Return the first columns of a row's line."""
    return {"Problem": row.label, "Cells": "x".join(map(str, row.cells))}


def small(number):
    return "" if number is None else f"{number:.1e}".replace("e-0", "e-")


def seconds(figures):
    return f"{figures['seconds']:.3g} s"


def fastest(theirs):
    """Return the name and the figures of the fastest among some peers."""
    return min(theirs.items(), key=lambda item: item[1]["seconds"])


def ratio(figures, base):
    value = figures["seconds"] / base["seconds"]
    return f"{value:.0f}" if value >= 10 else f"{value:#.2g}"


def outcome(ours, error):
    """Return the columns that say how we solved a problem, and how well."""
    return {
        "Route": ours["route"],
        "Modes": ours["modes"],
        "Bound": small(ours["bound"]),
        "Error": small(error),
        "Ours": seconds(ours),
    }


def beside(ours, theirs):
    """Return the columns of the fastest among some peers."""
    name, peer = fastest(theirs)
    return {"Peer": f"{seconds(peer)} ({name})", "Ratio": f"**{ratio(peer, ours)}**"}


def gigabytes(*figures):
    return ", ".join(f"{each['memory'] / 1e9:.2f}" for each in figures)
