"""Times, the formulas of a step, and the one loop over them."""
