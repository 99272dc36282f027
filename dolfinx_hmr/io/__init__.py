"""Saved solutions, and files for ParaView."""

__all__: list[str] = []
