"""Numba kernels behind fastcast. Private: arrays in, arrays out, and no promise of stability.

Kernels allocate nothing, check nothing and release the GIL; `threads.run` spreads fixed chunks of
work over threads. Maps are two-dimensional, with row `2 * channel + stokes` and a column per pixel.
"""
