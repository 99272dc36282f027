"""The water table of an unconfined aquifer."""
