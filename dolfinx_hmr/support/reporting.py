"""Log messages and progress bars, on rank 0 only."""

import logging
from typing import Any

from mpi4py import MPI

from tqdm.auto import tqdm

_logger = logging.getLogger("dolfinx_hmr")
_settings = {"progress": True}


def log(comm: MPI.Comm, message: str, *arguments: Any, level: int = logging.INFO) -> None:
    """Write to the logger ``dolfinx_hmr``."""
    if comm.rank == 0:
        _logger.log(level, message, *arguments, stacklevel=2)


def show_progress(enabled: bool = True) -> None:
    """Turn all progress bars on or off."""
    _settings["progress"] = bool(enabled)


def progress(comm: MPI.Comm, description: str, total: float, enabled: bool = True) -> Any:
    """Return a tqdm bar, to be used as a context manager."""
    # Passing disable=False would override TQDM_DISABLE.
    hidden = {} if enabled and _settings["progress"] and comm.rank == 0 else {"disable": True}
    return tqdm(desc=description, total=total, leave=False, **hidden)
