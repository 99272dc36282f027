"""Warnings; and log messages and progress bars, on rank 0 only."""

import inspect
import logging
import sys
import warnings

from mpi4py import MPI

from tqdm.auto import tqdm

_PACKAGE = __name__.partition(".")[0]
_logger = logging.getLogger(_PACKAGE)
_settings: dict[str, bool] = {}


def log(comm: MPI.Comm, message: str, *arguments: object, level: int = logging.INFO) -> None:
    """Write to the logger ``dolfinx_hmr``."""
    if comm.rank == 0:
        _logger.log(level, message, *arguments, stacklevel=2)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line that called the package."""
    frame, level = inspect.currentframe(), 1
    ours = _PACKAGE, "dataclasses"  # replace() makes a problem through that module
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show_progress(enabled: bool = True) -> None:
    """Turn all progress bars on or off. Until then they show in terminals and notebooks only."""
    _settings["progress"] = bool(enabled)


def _is_watched() -> bool:
    """Tell whether standard error goes to a terminal or a notebook, and not to a log or a pipe."""
    in_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def progress(comm: MPI.Comm, description: str, total: float, enabled: bool = True) -> tqdm:
    """Return a tqdm bar, to be used as a context manager."""
    shown = enabled and comm.rank == 0 and _settings.get("progress", _is_watched())
    # Passing disable=False would override TQDM_DISABLE.
    return tqdm(desc=description, total=total, leave=False, **({} if shown else {"disable": True}))
