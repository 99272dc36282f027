"""Refuse work that cannot fit into memory, before it starts."""

import functools
import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from . import parallel
from .errors import TooLargeError

_SETTING = "DOLFINX_HMR_MEMORY_GB"
_NEGLIGIBLE = 1e7  # bytes; looking up the room would cost more than such work
_PROCESS = Path("/proc/self")
_PAGE = os.sysconf("SC_PAGE_SIZE")
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE")
"""Where launchers note the ranks on this machine. Asking MPI would take all ranks together."""


def cgroup_limit(process: Path) -> float:
    """Return the least memory limit of a process's cgroups and of all their ancestors.

    ``process`` is its folder in ``/proc``. Containers, systemd and batch systems set such limits.
    """
    limit = math.inf
    with suppress(OSError, ValueError):  # not Linux
        for file in _limit_files(process):
            with suppress(OSError, ValueError):  # no controller at this level, or "max"
                limit = min(limit, float(file.read_text()))
    return limit


def _limit_files(process: Path) -> Iterator[Path]:
    groups: dict[str, PurePosixPath] = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    for line in (process / "mountinfo").read_text().splitlines():
        mount, system = (part.split(" ") for part in line.split(" - ", 1))
        if system[0] == "cgroup2":
            controller, name = "", "memory.max"
        elif system[0] == "cgroup" and "memory" in system[-1].split(","):
            controller, name = "memory", "memory.limit_in_bytes"
        else:
            continue
        # A container sees only a branch of the tree, which begins at `root`.
        root, folder = (text.replace(r"\040", " ") for text in mount[3:5])
        own = groups.get(controller, PurePosixPath(root))
        below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        yield from (Path(folder, level, name) for level in (below, *below.parents))


@functools.cache
def _share_of_machine() -> tuple[float, str]:
    size, source = min(
        (float(_PAGE * os.sysconf("SC_PHYS_PAGES")), "the machine's memory"),
        (cgroup_limit(_PROCESS), "the limit of the container or job (cgroup)"),
    )
    counts = (os.environ.get(name, "") for name in _LOCAL_RANKS)
    ranks = next((int(count) for count in counts if count.isdecimal()), 1)
    return (size / ranks, f"{source}, shared by {ranks} ranks") if ranks > 1 else (size, source)


def _in_use() -> tuple[int, int, int]:
    """Return this process's bytes of address space, of data, and in memory of its own."""
    try:
        total, resident, shared, _, _, data, _ = map(int, (_PROCESS / "statm").read_bytes().split())
    except (OSError, ValueError):  # not Linux
        return 0, 0, 0
    return total * _PAGE, data * _PAGE, (resident - shared) * _PAGE


def _room() -> tuple[float, str]:
    """Return the bytes that this rank can still take, and what limits them."""
    if setting := os.environ.get(_SETTING):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9, _SETTING
        raise ValueError(f"{_SETTING} must be a number above zero, not {setting!r}")
    (addresses, data, resident), (share, source) = _in_use(), _share_of_machine()
    room, source = min([(share - resident, source), *_below_ulimits(addresses, data)])
    return max(room, 0.0), f"what is left of {source}"


def _below_ulimits(addresses: int, data: int) -> Iterator[tuple[float, str]]:
    for kind, used, source in (
        (resource.RLIMIT_AS, addresses, "the limit of the address space (ulimit -v)"),
        (resource.RLIMIT_DATA, data, "the limit of the data segment (ulimit -d)"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - used, source


def address_room() -> float:
    """Return the bytes that this rank can still map, even if it never touches them."""
    return min((room for room, _ in _below_ulimits(*_in_use()[:2])), default=math.inf)


def memory_limit() -> float:
    """Return the bytes that this rank can still take, or ``DOLFINX_HMR_MEMORY_GB``.

    It differs from rank to rank and from call to call: the ranks must agree on a choice by it.
    """
    return _room()[0]


def _is_negligible(size: float) -> bool:
    return size < _NEGLIGIBLE and _SETTING not in os.environ


def has_room(size: float) -> bool:
    """Tell whether this rank can still take so many bytes."""
    return _is_negligible(size) or size < memory_limit()


def require_memory(size: float, what: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Raise a TooLargeError if ``what`` needs more bytes on this rank than there are.

    A caller that catches the error passes ``comm``, whose ranks then raise all or none.
    """
    if comm.size == 1 and _is_negligible(size):
        return
    room, source = _room()
    _, size, room, source = min(parallel.gather(comm, (room - size, size, room, source)))
    if size > room:
        raise TooLargeError(
            f"{what} would need about {size / 1e9:,.3g} GB of memory per rank, "
            f"and the limit is {room / 1e9:.3g} GB: {source}"
        )
