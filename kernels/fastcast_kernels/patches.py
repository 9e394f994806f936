"""Transforms of maps that live on a few patches.

A *column* is a weighted sum of parameters' fields, held as in a CSC matrix: `starts`, `parameters`
and `weights`. Parameter p owns `runs[edges[p]:edges[p + 1]]`, each (field, ring, first pixel, length).
`rings` has rows for each ring's first pixel and size. Up to `WIDTH` columns go together, one to a lane,
so that patches on the same rings share their Legendre functions.
"""

import math

from .blocks import write
from .jit import In1, In2, Index, Index2, Kernel, Out2, OutIndex2, helper, inline
from .lanes import WIDTH, Lanes, Table, if_less, load, splat, store, table, with_lane

# Starting values below _TINY are dropped. Up to this ℓ, none of them would have grown to matter.
LMAX, _TINY = 1200, 1e-250
RINGS = 768  # as many as fit on a 2 MB stack
_STEP = 4  # multipoles summed at once


@Kernel
def find_arcs(
    runs: Index2, edges: Index, rings: Index2, starts: Index, parameters: Index, first: OutIndex2, length: OutIndex2
) -> None:
    """For each [column, ring], an arc that covers the column's pixels. `length` must start as zeros.

    `first` counts from the start of the ring, and is negative for an arc that wraps around it.
    """
    for column in range(starts.size - 1):
        for i in range(starts[column], starts[column + 1]):
            for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
                ring, size = runs[run, 1], runs[run, 3]
                at, around = runs[run, 2] - rings[0, ring], rings[1, ring]
                if length[column, ring] == 0:
                    first[column, ring], length[column, ring] = at, size
                    continue
                low, span = first[column, ring], length[column, ring]
                ahead = (at - low) % around
                forwards, backwards = max(span, ahead + size), max(span + around - ahead, size)
                if backwards < forwards:
                    first[column, ring] = low + ahead - around
                length[column, ring] = min(forwards, backwards, around)


@Kernel
def paint(
    fields: In2,
    runs: Index2,
    edges: Index,
    rings: Index2,
    starts: Index,
    parameters: Index,
    weights: In1,
    first: Index2,
    offsets: Index,
    out: Out2,
) -> None:
    """Add each column to `out[offsets[ring] + pixel's place on its arc, stokes * columns + column]`."""
    columns = out.shape[1] // 2
    for column in range(starts.size - 1):
        for i in range(starts[column], starts[column + 1]):
            for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
                field, ring, pixel = runs[run, 0], runs[run, 1], runs[run, 2]
                at = (pixel - rings[0, ring] - first[column, ring]) % rings[1, ring]
                for k in range(runs[run, 3]):
                    out[offsets[ring] + at, column] += weights[i] * fields[2 * field, pixel + k]
                    out[offsets[ring] + at, columns + column] += weights[i] * fields[2 * field + 1, pixel + k]
                    at = at + 1 if at + 1 < rings[1, ring] else 0


@inline
def _times(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes]:
    return a * c - b * d, a * d + b * c


@helper
def _fourier(painted: In2, offsets: Index, phases: Table, out: Table) -> None:
    """Σ (Q, U) e^(-imφ) on each ring by Horner's rule, and advance `phases` to the next m.

    A ring's phases are e^(-imφ) at each arc's first pixel and e^(-im Δφ), then both for m = 1.
    """
    for ring in range(offsets.size - 1):
        c, s = phases[ring, 2], phases[ring, 3]
        q_re = q_im = u_re = u_im = splat(0.0)
        for j in range(offsets[ring + 1] - 1, offsets[ring] - 1, -1):
            q_re, q_im = (load(painted, j, 0) + q_re * c) - q_im * s, q_re * s + q_im * c
            u_re, u_im = (load(painted, j, WIDTH) + u_re * c) - u_im * s, u_re * s + u_im * c
        out[ring, 0], out[ring, 1] = _times(q_re, q_im, phases[ring, 0], phases[ring, 1])
        out[ring, 2], out[ring, 3] = _times(u_re, u_im, phases[ring, 0], phases[ring, 1])
        for k in (0, 2):
            turned = _times(phases[ring, k], phases[ring, k + 1], phases[ring, k + 4], phases[ring, k + 5])
            phases[ring, k], phases[ring, k + 1] = turned


@helper
def _start_wigner(m: int, angles: In2, wigner: Table) -> None:
    """Columns 0 and 1 become d^ℓ_{m,∓2} at ℓ = max(m, 2); 2 to 5 start the recurrence in ℓ from them."""
    for b in range(angles.shape[1] // WIDTH):
        c, s = load(angles, 1, b * WIDTH), load(angles, 2, b * WIDTH)
        if m == 0:
            minus = plus = math.sqrt(6.0) * c * c * s * s
        elif m == 1:
            minus, plus = -2.0 * c * s * s * s, 2.0 * c * c * c * s
        elif m == 2:
            minus, plus = s * s * s * s, c * c * c * c
        else:
            factor = -math.sqrt(2 * m * (2 * m - 1) / (m * m - 4)) * c * s
            minus, plus = factor * wigner[b, 0], factor * wigner[b, 1]
        for k, x in enumerate((minus, plus)):
            wigner[b, k] = wigner[b, 2 + k] = if_less(x, _TINY, if_less(-_TINY, x, 0.0, x), x)
            wigner[b, 4 + k] = splat(0.0)


@inline
def _next_wigner(ell: int, m: int, angles: In2, wigner: Table, row: int, work: Out2) -> None:
    """Write the sum and difference of d^ℓ_{m,∓2} to two rows of `work`, and advance to ℓ + 1."""
    scale = (ell + 1) / math.sqrt(((ell + 1.0) ** 2 - m * m) * ((ell + 1.0) ** 2 - 4))
    ahead, shift = scale * (2 * ell + 1), 2 * m / (ell * (ell + 1.0))
    behind = scale * math.sqrt((ell * ell - m * m) * (ell * ell - 4.0)) / ell
    for b in range(angles.shape[1] // WIDTH):
        x, minus, plus = load(angles, 0, b * WIDTH), wigner[b, 2], wigner[b, 3]
        store(work, row, b * WIDTH, minus + plus)
        store(work, row + 1, b * WIDTH, minus - plus)
        wigner[b, 2] = ahead * (x + shift) * minus - behind * wigner[b, 4]
        wigner[b, 3] = ahead * (x - shift) * plus - behind * wigner[b, 5]
        wigner[b, 4], wigner[b, 5] = minus, plus


@inline
def _add_ring(sums: tuple[Lanes, Lanes], w: float, x: float, fourier: Table, ring: int) -> tuple[Lanes, Lanes]:
    real = (sums[0] + w * fourier[ring, 0]) + -x * fourier[ring, 3]
    return real, (sums[1] + w * fourier[ring, 1]) + x * fourier[ring, 2]


@Kernel
def transform_columns(
    painted: In2,
    offsets: Index,
    angles: In2,
    azimuths: In2,
    lmin: int,
    lmax: int,
    column: int,
    count: int,
    work: Out2,
    out: Out2,
) -> None:
    """Write the real gradient modes of `count` painted columns to `out[:, column:]`, for unit pixel area.

    `angles` has rows cos θ, cos θ/2 and sin θ/2, padded to a multiple of WIDTH, and `work` has eight rows
    as long. `azimuths[ring]` holds φ at each arc's first pixel, then the step Δφ.
    """
    rings = offsets.size - 1
    phases, fourier, wigner = table(rings, 8), table(rings, 4), table(angles.shape[1] // WIDTH, 6)
    for ring in range(rings):
        cosine = sine = splat(0.0)
        for b in range(WIDTH):
            cosine = with_lane(cosine, math.cos(azimuths[ring, b]), b)
            sine = with_lane(sine, -math.sin(azimuths[ring, b]), b)
        phases[ring, 0] = phases[ring, 2] = splat(1.0)
        phases[ring, 1] = phases[ring, 3] = splat(0.0)
        phases[ring, 4], phases[ring, 5] = cosine, sine
        phases[ring, 6] = splat(math.cos(azimuths[ring, WIDTH]))
        phases[ring, 7] = splat(-math.sin(azimuths[ring, WIDTH]))
    for m in range(lmax + 1):
        _fourier(painted, offsets, phases, fourier)
        _start_wigner(m, angles, wigner)
        for low in range(max(m, 2), lmax + 1, _STEP):
            for k in range(_STEP):
                _next_wigner(low + k, m, angles, wigner, 2 * k, work)
            if low + _STEP <= lmin:
                continue
            s0 = s1 = s2 = s3 = (splat(0.0), splat(0.0))
            for ring in range(rings):
                s0 = _add_ring(s0, work[0, ring], work[1, ring], fourier, ring)
                s1 = _add_ring(s1, work[2, ring], work[3, ring], fourier, ring)
                s2 = _add_ring(s2, work[4, ring], work[5, ring], fourier, ring)
                s3 = _add_ring(s3, work[6, ring], work[7, ring], fourier, ring)
            for k, (real, imaginary) in enumerate((s0, s1, s2, s3)):
                ell = low + k
                if ell >= lmin and ell <= lmax:
                    norm = -math.sqrt((2 * ell + 1) / ((8 if m else 16) * math.pi))
                    write(out, ell * ell - lmin * lmin + max(2 * m - 1, 0), column, count, norm * real)
                    if m:
                        write(out, ell * ell - lmin * lmin + 2 * m, column, count, norm * imaginary)
