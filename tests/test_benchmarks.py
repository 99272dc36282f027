"""The benchmark command runs, and keeps its page. No test here judges a time."""

import math
import os
import re
import shutil
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from benchmarks import measure, problems, richards, specialists, steady, sweep, tables  # noqa: E402
from benchmarks.__main__ import SECTIONS, main  # noqa: E402

TABLE = re.compile(r"(?m)(?:^\|.*\n)+")


@pytest.fixture
def in_process(monkeypatch):
    """Measure without new processes, whose start would take most of the time."""
    monkeypatch.setattr(tables, "measure", measure.perform)


def printed_lines(capsys):
    """Return the lines of the first table."""
    table = TABLE.search(capsys.readouterr().out)[0]
    lines = re.findall(r"^\| (.*) \|$", table, re.MULTILINE)
    columns, _, *entries = (line.split(" | ") for line in lines)
    return [dict(zip(columns, line, strict=True)) for line in entries]


def test_a_row_stands_beside_its_peers_and_its_specialist(in_process, capsys):
    main(["full-solve", "--quick", "--rows", "1", "--cells", "20", "12"])
    (line,) = printed_lines(capsys)
    assert line["Cells"] == "20x12"
    assert 0 < float(line["Error"]) <= float(line["Bound"]) <= 1e-3
    assert float(line["Its ratio"].strip("*")) < math.inf  # it reached the script's solution


@pytest.mark.parametrize("smoother", ["icc", "sor"])
def test_multigrid_solves_our_discrete_problem(smoother):
    case, cells = problems.Facies(tol=1e-8), (15, 9)
    nodes = np.mgrid[0:8400:16j, 0:1200:10j].reshape(2, -1)
    values = specialists.Multigrid(case, cells, smoother, None).values
    np.testing.assert_allclose(values.ravel(), case.solve(cells)(nodes), atol=1e-6)


def test_the_sweep_and_its_script_stabilise_alike(in_process, capsys):
    assert sweep.problem(2).case.stabilization == "supg"
    main(["sweep", "--rows", "2", "--repeats", "1"])
    (line,) = printed_lines(capsys)
    assert float(line["Error"]) <= float(line["Bound"]) <= 1e-3


def test_the_sweep_stops_at_an_error_above_the_bound(monkeypatch):
    monkeypatch.setattr(tables, "measure", lambda job: {"bound": 1e-4, "error": 2e-4})
    with pytest.raises(ArithmeticError, match="exceeds the bound"):
        main(["sweep"])


def test_richards_runs_stand_beside_the_reference(in_process, capsys):
    main(["richards", "--quick", "--rows", "3", "--cells", "3", "8"])
    reference, run = printed_lines(capsys)
    assert (reference["Head"], run["Modes: mean, most"]) == ("0.00", "6.0, 6")


def test_a_study_prints_its_table(capsys):
    main(["auto-modes", "--quick", "--only", "case 1"])
    (line,) = printed_lines(capsys)
    assert int(line['"auto"']) < int(line["Blend"])


def test_a_worker_measures_until_its_limit(monkeypatch):
    for name in list(os.environ):  # what MPI's start-up leaves here would mislead a new process
        if name.startswith(("PMI", "OMPI_COMM", "OMPI_MCA_ess", "OMPI_APP", "OMPI_UNIVERSE")):
            monkeypatch.delenv(name)
    job = replace(steady.SEPARABLE.job, cells=(20, 12), limit=1e-6)
    assert measure.measure_anew(job) == {"seconds": math.inf}


def test_a_worker_takes_the_package_of_the_other_checkout(tmp_path):
    (tmp_path / "dolfinx_hmr").mkdir()
    (tmp_path / "dolfinx_hmr" / "__init__.py").write_text("open(0, 'rb').read(1); exit(7)")
    with pytest.raises(ChildProcessError, match="exit code is 7"):
        measure.measure_anew(steady.SEPARABLE.job, tmp_path)


def test_writing_replaces_every_table_and_keeps_the_prose(tmp_path, monkeypatch):
    def made_up(job):
        runs = {name: {} for name in ["Reference", *richards.RUNS]}
        figures = {"seconds": 777.0, "memory": 1, "error": 0.0}
        return defaultdict(int, runs | figures, theirs={"a peer": figures})

    page, before = Path(shutil.copy(tables.PAGE, tmp_path)), tables.PAGE.read_text()
    monkeypatch.setattr(tables, "PAGE", page)
    for module, name in (tables, "measure"), (steady, "measure"), (steady, "measure_anew"):
        monkeypatch.setattr(module, name, made_up)
    main(["--write", *(name for name, section in SECTIONS.items() if section.rows)])
    after = page.read_text()
    assert TABLE.split(after) == TABLE.split(before)
    lines = [line for table in TABLE.findall(after) for line in table.splitlines()[2:]]
    summary = "| 40 | 40 | **1.00** | 1.00 | 1.00 |"
    assert [line for line in lines if "777 s" not in line] == [summary]
    assert (tmp_path / "images" / "time_against_cells.png").exists()


def test_the_manual_cites_only_sections_that_exist(capsys):
    main(["--list"])
    assert re.findall(r"(?m)^([\w-]+):", capsys.readouterr().out) == list(SECTIONS)
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert set(re.findall(r'make benchmark\s+ARGS="?(\w[\w-]*)', manual)) <= set(SECTIONS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sizes", "not among the sections"),
        ("tracy --write", "not among the sections"),
        ("--write --quick", "whole sections"),
        ("size --rows 9", "no row is chosen"),
        ("--against nowhere", "No such file"),
        ("--raster nothing.txt", "not found"),
        ("--facies nothing.txt", "not found"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments.split())
    assert message in capsys.readouterr().err
