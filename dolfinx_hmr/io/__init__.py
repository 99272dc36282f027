"""Lattices and functions in files: the parts of saved solutions, and exports for viewers."""

from typing import Any

__all__ = ["load"]


def __getattr__(name: str) -> Any:
    if name == "load":
        from ..galerkin.storage import load

        return load
    raise AttributeError(name)
