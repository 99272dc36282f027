"""Data, boundary conditions, the problem, and its pull-back to the reference domain."""
