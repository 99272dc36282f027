"""The water table, soils, and Richards' equation."""

__all__: list[str] = []
