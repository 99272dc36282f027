"""Locating an interface, and the lifting that removes it."""
