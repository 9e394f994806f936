"""The ways to clean a sky, one to a file."""
