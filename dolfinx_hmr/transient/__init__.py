"""Linear time-dependent problems."""
