"""The ⊗ accumulation, and real modes.

`alm` is healpy's m-major layout, viewed as alternating real and imaginary parts.
"""

import math

from .jit import In1, In2, Kernel, Out1, Out3


@Kernel
def cross_spectra(alm: In2, lmax: int, out: Out3) -> None:
    """Add Σ_m a_i a_j* (eqn:xspecDef, times 2ℓ + 1) to `out[i, j, ℓ]` for j ≤ i."""
    start = 0
    for m in range(lmax + 1):
        weight, size = (2.0 if m else 1.0), lmax + 1 - m
        for i in range(alm.shape[0]):
            for j in range(i + 1):
                x, y, sums = alm[i, start:], alm[j, start:], out[i, j, m:]
                for k in range(size):
                    sums[k] += weight * (x[2 * k] * y[2 * k] + x[2 * k + 1] * y[2 * k + 1])
        start += 2 * size


@Kernel
def real_modes(alm: In1, lmin: int, lmax: int, out: Out1) -> None:
    """The 2ℓ + 1 real coefficients of each multipole in turn, with the same sum of squares."""
    j = 0
    for ell in range(lmin, lmax + 1):
        at = 2 * ell
        out[j] = alm[at]
        for m in range(1, ell + 1):
            at += 2 * (lmax + 1 - m)
            out[j + 2 * m - 1] = math.sqrt(2.0) * alm[at]
            out[j + 2 * m] = math.sqrt(2.0) * alm[at + 1]
        j += 2 * ell + 1
