"""A program written against the release keeps working, and nothing becomes public by accident."""

import re
from pathlib import Path

import public_interface
import pytest

RELEASE = (Path(__file__).parent / "release.txt").read_text(encoding="utf-8").splitlines()

SOLUTIONS = "FlowState Reference Solution TransientReference TransientSolution"
SOILS = "Soil Gardner Haverkamp VanGenuchten"
LINEAR, FLOW = "Dirichlet Neumann Robin", "FreeDrainage Inflow PressureHead SeepageFace TotalHead"


def each(names, *endings):
    return {name + ending for name in names.split() for ending in endings}


ADDED = {
    *each(SOLUTIONS, ".eval", ".flux_density", ".flux(between=None)", ".flux(where=None)"),
    *each(LINEAR, "(between=None)", ".between"),
    *each(f"{LINEAR} {FLOW}", "(where=None)", ".where"),
    *each(SOILS, "(anisotropy=(1.0, 1.0))", ".anisotropy"),
    *each("Atmosphere", "", ".rain", ".evaporation", ".min_head", ".between", ".where"),
    *each("MassBalance", ".runoff", ".evaporation"),
    *each("PointSource", "", ".position", ".rate"),
    *each("Polyline", "", ".__call__", ".xs", ".ys"),
    *each("Richards", "(zones=None)", ".zones"),
    *each("TimeSeries", "", " is a TimeDependent", ".function", ".times", ".values"),
    *each("TotalHead", "(leakance=None)", ".leakance"),
    *each("FlowState Solution TransientSolution", ".route"),
    "FlowState.saturated_zones",
    "Raster.read",
}
"""What is public beyond the release, and so kept for good. A parameter is ``solve(name=None)``."""


def parsed(lines):
    """Return for each name the parameters that may be given by position, and the others."""
    interface = {}
    for line in lines:
        name, _, inside = line.removesuffix(")").partition("(")
        parameters = re.split(r", (?![^(]*\))", inside) if inside else []
        stars = (i for i, parameter in enumerate(parameters) if parameter.startswith("*"))
        first = next(stars, len(parameters))
        interface[name] = parameters[:first], set(parameters[first:]) - {"*"}
    return interface


@pytest.fixture(scope="module")
def today():
    return parsed(public_interface.lines())


def test_all_that_was_released_is_still_offered(today):
    released = parsed(RELEASE)
    assert [name for name in released if name not in today] == []
    for name, (old_positional, old_keywords) in released.items():
        positional, keywords = today[name]
        assert positional[: len(old_positional)] == old_positional, name
        assert old_keywords <= {*positional, *keywords}, name
        new = {*positional, *keywords} - {*old_positional, *old_keywords}
        assert all("=" in parameter or "*" in parameter for parameter in new), name


def test_all_else_that_is_public_is_meant_to_be(today):
    released = parsed(RELEASE)
    added = today.keys() - released.keys()
    for name in today.keys() & released.keys():
        new = set().union(*today[name]).difference(*released[name])
        added |= {f"{name}({parameter})" for parameter in new}
    assert added == ADDED
