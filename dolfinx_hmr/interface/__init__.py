"""Locating an interface, and the lifting that removes it."""

__all__: list[str] = []
