"""Convergence studies."""

__all__: list[str] = []
