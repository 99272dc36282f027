"""The discrete problem: UFL forms, tuned assembly, reduced system, error bounds and solutions."""
