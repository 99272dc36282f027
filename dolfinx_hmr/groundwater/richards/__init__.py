"""Richards' equation of saturated-unsaturated flow, in a few modes and in the full space."""
