"""Refuse work that cannot fit into memory, before it starts."""

import functools
import os
from pathlib import Path

from .errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _installed() -> float:
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(float(Path(path).read_text()))
        except (OSError, ValueError):  # no container, or "max"
            continue
    return min(limits)


def memory_limit() -> float:
    """Return the bytes one rank may use: ``DOLFINX_HMR_MEMORY_GB``, or the machine's memory."""
    setting = os.environ.get("DOLFINX_HMR_MEMORY_GB")
    try:
        return float(setting) * 1e9 if setting else _installed()
    except ValueError:
        raise ValueError(f"DOLFINX_HMR_MEMORY_GB must be a number, not {setting!r}") from None


def require_memory(size: float, what: str) -> None:
    """Raise a TooLargeError if ``what`` needs more bytes on one rank than there are."""
    if size > memory_limit():
        raise TooLargeError(
            f"{what} would need about {size / 1e9:,.3g} GB of memory per rank, "
            f"and the limit is {memory_limit() / 1e9:.3g} GB"
        )
