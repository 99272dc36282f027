"""The twin of DOLFINx's LinearProblem."""
