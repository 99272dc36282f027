"""The error bounds."""
