"""The rules for a partial sky: how pixels are weighted, and which modes the likelihood counts."""
