"""The 1D spaces, the fibre map, and their tensor product."""
