"""The discrete problem: UFL forms, tuned assembly, and the system that the methods solve."""
