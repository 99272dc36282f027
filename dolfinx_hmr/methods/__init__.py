"""Interchangeable ways to find the transverse basis."""
