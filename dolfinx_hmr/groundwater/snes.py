"""Options for one SNES, which stay in PETSc's database no longer than they are needed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_PREFIX = "dolfinx_hmr_snes_"


@contextmanager
def configured(snes: Any, options: Mapping[str, Any]) -> Iterator[None]:
    """Hold the options during a solve: a factorisation reads its own only when it begins."""
    database = PETSc.Options(_PREFIX)
    try:
        for key, value in options.items():
            database[key] = value
        if snes.getOptionsPrefix() != _PREFIX:
            snes.setOptionsPrefix(_PREFIX)
            snes.setFromOptions()
        yield
    finally:
        for key in options:
            del database[key]
