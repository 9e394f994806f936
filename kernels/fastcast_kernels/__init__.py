"""Numba kernels behind fastcast. Private: arrays in, arrays out, and no promise of stability.

Kernels allocate nothing, check nothing and release the GIL; `threads.run` spreads fixed chunks of work over threads.
Most handle a *block* of `WIDTH` pixels or multipoles at a time, as scalar formulae on the `Lanes` of `lanes`.

Maps are two-dimensional, with row `2 * channel + stokes` and a column for each pixel. A symmetric matrix is *packed*
as its lower triangle, with entry (i, j ≤ i) at i(i + 1)/2 + j. Equations are numbered as in arXiv:1609.03807.
"""
