"""The parts of a saved solution: the container, the lattice, and sampled functions."""
