"""Where a plot goes: into given axes, to pyplot, or to a file that one rank writes."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support import parallel

T = TypeVar("T")

Destination = str | os.PathLike[str] | None


@contextmanager
def figure(comm: MPI.Comm, path: Destination, size: tuple[float, float]) -> Iterator[Figure]:
    """Yield a new figure of that size in inches, and write it afterwards."""
    with parallel.collective(comm):
        if path is None and comm.rank == 0:
            import matplotlib.pyplot  # chooses a backend, which a file does not need

            result = matplotlib.pyplot.figure(figsize=size, layout="constrained")
        else:
            result = Figure(figsize=size, layout="constrained")
        yield result
    if path is not None:
        save(result, path, comm)


@contextmanager
def panel(
    comm: MPI.Comm, ax: Axes | None, path: Destination, size: tuple[float, float] = (6, 4.2)
) -> Iterator[Axes]:
    """Yield the given axes or those of a new figure, and write the figure afterwards."""
    if ax is None:
        with figure(comm, path, size) as new:
            yield new.add_subplot()
        return
    with parallel.collective(comm):
        if not isinstance(ax, Axes):
            raise TypeError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
        yield ax
    if path is not None:
        save(ax.figure.figure, path, comm)


def save(figure: Figure, path: Destination, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write a Matplotlib figure from rank 0, creating its folder if need be."""
    with parallel.collective(comm):
        if not isinstance(figure, Figure):
            raise TypeError(f"figure must be a Matplotlib figure, not {type(figure).__name__}")
        file = as_file(path, figure.canvas.get_supported_filetypes())
        if comm.rank == 0:
            file.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(file, dpi=130, bbox_inches="tight")


def as_file(path: object, formats: Collection[str]) -> Path:
    """Return a path whose suffix is one of the formats."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}")
    if Path(path).suffix[1:].lower() not in formats:
        raise ValueError(f"path must end in one of .{', .'.join(formats)}, not be {str(path)!r}")
    return Path(path)


def labelled(items: T | Mapping[str, T], name: str, kind: type[T]) -> dict[str, T]:
    """Return one item, or a dict of them, as a dict by label. A single item has the label ""."""
    result = dict(items) if isinstance(items, Mapping) else {"": items}
    if not result:
        raise ValueError(f"{name} must not be empty")
    for item in result.values():
        if not isinstance(item, kind):
            raise TypeError(
                f"{name} must be a {kind.__name__} or a dict of them, not {type(item).__name__}"
            )
    return {str(label): item for label, item in result.items()}
