"""The discrete problem: UFL forms, tuned assembly, the reduced system and its error bounds."""
