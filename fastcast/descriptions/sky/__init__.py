"""The true foregrounds."""
