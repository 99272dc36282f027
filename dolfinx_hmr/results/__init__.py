"""Solutions: evaluation, norms and errors, fluxes, and their way into and out of files."""
