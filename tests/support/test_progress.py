"""Progress bars show where somebody watches."""

import io
import sys

import pytest

import dolfinx_hmr as hmr
from dolfinx_hmr.support import reporting


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "setting", "shown"),
    [
        (io.StringIO, None, False),
        (Terminal, None, True),
        (Notebook, None, True),
        (Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_bars_stay_out_of_logs_unless_asked_for(stream, setting, shown, monkeypatch):
    monkeypatch.setattr(reporting, "_settings", {})
    monkeypatch.setattr(sys, "stderr", stream())
    if setting is not None:
        hmr.show_progress(setting)
    space = hmr.TensorSpace((0, 1), (0, 1), (4, 4))
    list(hmr.evolve(hmr.TransientProblem(space, boundary=hmr.Dirichlet(0), source=1), [0, 1]))
    assert ("time steps" in sys.stderr.getvalue()) == shown
