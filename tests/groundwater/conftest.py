import math
import sys
from pathlib import Path

import pytest

from dolfinx_hmr.groundwater.richards import routes

sys.path.append(str(Path(__file__).parents[2]))  # the benchmarks have the textbook soils


@pytest.fixture
def in_modes(monkeypatch):
    """Let Galerkin's method solve a small lattice, as it does a wide one, at any cost."""
    monkeypatch.setattr(routes, "_NARROW", 0)
    monkeypatch.setattr(routes, "_GRACE", math.inf)
    monkeypatch.setattr(routes, "_ADVANCE", math.inf)


@pytest.fixture(params=["in modes", "whole"])
def either_way(request):
    if request.param == "in modes":
        request.getfixturevalue("in_modes")
