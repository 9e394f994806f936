"""Channels, bandpasses and spectra from tables."""
