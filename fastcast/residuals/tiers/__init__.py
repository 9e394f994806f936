"""Cleaning a sky that the channels cover differently, such as a satellite's with a deep field from the ground.

A *tier* is a part of the sky in which one weighting of the channels at each ℓ is nearly the best. Each tier is cleaned
with its own weights, and all share the spectral parameters. Their cleaned maps are then added into one, so that the
largest scales keep the whole sky, and at each ℓ every tier counts by its inverse variance: see `window.Emphasis`.
"""
