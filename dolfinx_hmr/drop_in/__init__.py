"""The twin of DOLFINx's LinearProblem."""

from .linear_problem import LinearProblem

__all__ = ["LinearProblem"]
