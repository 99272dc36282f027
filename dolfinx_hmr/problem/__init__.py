"""The problem, its boundary conditions and lifting, and its pull-back to the reference domain."""
