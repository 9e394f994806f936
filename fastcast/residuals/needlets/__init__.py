"""Needlet bands: their filters, their maps, and the sky that is cleaned in them."""
