"""The twin of DOLFINx's LinearProblem."""

__all__: list[str] = []
