import sys
from pathlib import Path

import pytest

from dolfinx_hmr.groundwater.richards import reduced

sys.path.append(str(Path(__file__).parents[2]))  # the benchmarks have the textbook soils


@pytest.fixture
def in_modes(monkeypatch):
    """Let Galerkin's method solve a small lattice, as it does a wide one."""
    monkeypatch.setattr(reduced, "_NARROW", 0)


@pytest.fixture(params=["in modes", "whole"])
def either_way(request):
    if request.param == "in modes":
        request.getfixturevalue("in_modes")
