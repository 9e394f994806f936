"""Needlet bands: their filters, their maps, and the sky that is cleaned in them.

A band b has a filter ψ_b(ℓ), with Σ_b ψ_b² = 1. Its maps d_b are the channels with their modes multiplied by ψ_b. Each
band has its own weights W_b, and the cleaned map's modes are Σ_b ψ_b × those of W_b d_b.
"""
