"""Linear time-dependent problems."""

__all__: list[str] = []
