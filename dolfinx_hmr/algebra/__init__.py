"""Linear algebra on a lattice of unknowns: no meshes, no PDE data."""
