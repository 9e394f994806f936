"""Cross-spectra and real modes, from spherical harmonic coefficients.

`alm` is in healpy's order, by m and then by ℓ, and is viewed as alternating real and imaginary parts.
"""

import math

from .jit import In1, In2, Kernel, Out1, Out3


@Kernel
def cross_spectra(alm: In2, lmax: int, out: Out3) -> None:
    """Add Σ_m a_i a_j* to `out[i, j, ℓ]`, for the fields j ≤ i of `alm[field]`. It is 2ℓ + 1 times the ⊗ of Eq. 26."""
    start = 0  # of this m in `alm`
    for m in range(lmax + 1):
        copies = 2.0 if m else 1.0  # -m is not stored
        multipoles = lmax + 1 - m
        for i in range(alm.shape[0]):
            for j in range(i + 1):
                x, y = alm[i, start:], alm[j, start:]
                sums = out[i, j, m:]
                for k in range(multipoles):
                    sums[k] += copies * (x[2 * k] * y[2 * k] + x[2 * k + 1] * y[2 * k + 1])
        start += 2 * multipoles


@Kernel
def real_modes(alm: In1, lmin: int, lmax: int, out: Out1) -> None:
    """Write the 2ℓ + 1 real modes of each multipole in turn: a_ℓ0, then √2 Re a_ℓm and √2 Im a_ℓm for each m > 0.

    Their squares add up to Σ_m |a_ℓm|².
    """
    first = 0  # of this ℓ in `out`
    for ell in range(lmin, lmax + 1):
        at = 2 * ell
        out[first] = alm[at]
        for m in range(1, ell + 1):
            at += 2 * (lmax + 1 - m)  # from (ℓ, m - 1) to (ℓ, m)
            out[first + 2 * m - 1] = math.sqrt(2.0) * alm[at]
            out[first + 2 * m] = math.sqrt(2.0) * alm[at + 1]
        first += 2 * ell + 1
