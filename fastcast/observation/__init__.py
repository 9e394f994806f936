"""Descriptions made into arrays: pixels, weights, bandpasses, emission, noise and CMB spectra."""
