"""The water table, soils, and Richards' equation of saturated-unsaturated flow."""
