"""Lattices and functions in files: the parts of saved solutions, and exports for viewers."""
