"""The ⊗ accumulation, and the bookkeeping around transforms of patches.

`alm` is healpy's m-major layout, viewed as alternating real and imaginary parts.
"""

import math

from .jit import In1, In2, Index, Index2, Kernel, Out1, Out2, Out3, OutFlags
from .lanes import WIDTH, load, splat, total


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


@Kernel
def flag_rings(runs: Index2, edges: Index, parameters: Index, out: OutFlags) -> None:
    """Mark the rings that some parameters touch.

    Parameter p owns `runs[edges[p]:edges[p + 1]]`, each of them (field, ring, first pixel, length).
    """
    for i in range(parameters.size):
        for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
            out[runs[run, 1]] = True


@Kernel
def paint_runs(
    fields: In2, runs: Index2, edges: Index, parameters: Index, weights: In1, shift: Index, out: Out2
) -> None:
    """Add each parameter's field, times its weight, to `out[:, pixel + shift[ring]]` over its runs."""
    for i in range(parameters.size):
        for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
            first = runs[run, 2]
            for stokes in range(2):
                source = fields[2 * runs[run, 0] + stokes, first:]
                target = out[stokes, first + shift[runs[run, 1]] :]
                for k in range(runs[run, 3]):
                    target[k] += weights[i] * source[k]


@Kernel
def pack_lower(matrix: In2, out: Out1) -> float:
    """Copy the lower triangle, row by row; return the squared norm of the symmetric matrix."""
    at, norm, squares = 0, 0.0, splat(0.0)
    for i in range(matrix.shape[0]):
        row, target = matrix[i], out[at:]
        for j in range(i + 1):
            target[j] = row[j]
        whole = i - i % WIDTH
        for j in range(0, whole, WIDTH):
            x = load(matrix, i, j)
            squares += x * x
        for j in range(whole, i):
            norm += 2 * row[j] * row[j]
        norm += row[i] * row[i]
        at += i + 1
    return norm + 2 * total(squares)
