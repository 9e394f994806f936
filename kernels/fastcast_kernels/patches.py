"""Transform a band of painted columns that lie on much the same rings, and so share their Wigner functions.

Columns go `WIDTH` to a block, one to a lane. An *arc* is one block's stretch of one ring, at `block * rings + ring`.
"""

import math

from .jit import In2, Index, Kernel, Modes2, OutIndex, helper, inline
from .lanes import (
    LINE,
    WIDTH,
    Lanes,
    Table,
    if_less,
    lane,
    load,
    load_line,
    scalar_table,
    splat,
    store,
    table,
    total,
    zero_line,
)

# Starting values below _TINY are dropped. Up to this ℓ, none of them would have grown to matter.
LMAX, _TINY = 1200, 1e-250
ARCS = 768  # as many as keep their Fourier sums in the processor's cache
ROW = 2 * ARCS + WIDTH  # room for one multipole's Wigner functions
STEP = 6  # multipoles summed at once, which fill the registers of AVX2


@inline
def _times(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes]:
    return a * c - b * d, a * d + b * c


@inline
def _horner(painted: In2, first: int, last: int, stokes: int, c: float, s: float) -> tuple[Lanes, Lanes]:
    """Σ_j x_j (c + is)^j over the pixels of an arc."""
    re = im = splat(0.0)
    for j in range(last - 1, first - 1, -1):
        re, im = (load(painted, j, stokes * WIDTH) + re * c) - im * s, re * s + im * c
    return re, im


@helper
def _fourier(painted: In2, offsets: Index, rings: int, turns: In2, phases: Table, steps: Table, out: Modes2) -> None:
    """Σ (Q, U) e^(-imφ) on each arc, and advance to the next m.

    `phases` has e^(-imφ) at an arc's first pixels, `steps` has e^(-im Δφ), and `turns` has both for m = 1.
    `out[real or imaginary]` has what that part of a mode takes, as [block, stokes, ring, lane].
    """
    for block in range((offsets.size - 1) // rings):
        for arc in range(block * rings, (block + 1) * rings):
            c, s = steps[arc, 0], steps[arc, 1]
            for stokes in range(2):
                re, im = _horner(painted, offsets[arc], offsets[arc + 1], stokes, c, s)
                re, im = _times(re, im, phases[arc, 0], phases[arc, 1])
                at = WIDTH * (arc + (block + stokes) * rings)
                store(out, stokes, at, re)
                store(out, 1 - stokes, at, (1.0 - 2 * stokes) * im)
            turned = _times(phases[arc, 0], phases[arc, 1], load(turns, arc, 0), load(turns, arc, WIDTH))
            phases[arc, 0], phases[arc, 1] = turned
            steps[arc, 0] = c * turns[arc, 2 * WIDTH] - s * turns[arc, 2 * WIDTH + 1]
            steps[arc, 1] = c * turns[arc, 2 * WIDTH + 1] + s * turns[arc, 2 * WIDTH]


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


@helper
def _next_wigner(ell: int, m: int, angles: In2, rings: int, wigner: Table, at: int, work: Modes2) -> float:
    """Write the sum of d^ℓ_{m,∓2} on each ring to `work[0, at:]`, then their difference, and advance to ℓ + 1.

    They are normalised for real modes. Returns the sum of the squares of d.
    """
    scale = (ell + 1) / math.sqrt(((ell + 1.0) * (ell + 1.0) - m * m) * ((ell + 1.0) * (ell + 1.0) - 4))
    ahead, shift = scale * (2 * ell + 1), 2 * m / (ell * (ell + 1.0))
    behind = scale * math.sqrt((ell * ell - m * m) * (ell * ell - 4.0)) / ell
    norm = -math.sqrt((2 * ell + 1) / ((8 if m else 16) * math.pi))
    squares = splat(0.0)
    for b in range(angles.shape[1] // WIDTH - 1, -1, -1):  # the first differences then overwrite the sums' padding
        x, minus, plus = load(angles, 0, b * WIDTH), wigner[b, 2], wigner[b, 3]
        store(work, 0, at + b * WIDTH, norm * (minus + plus))
        store(work, 0, at + rings + b * WIDTH, norm * (minus - plus))
        squares += minus * minus + plus * plus
        wigner[b, 2] = ahead * (x + shift) * minus - behind * wigner[b, 4]
        wigner[b, 3] = ahead * (x - shift) * plus - behind * wigner[b, 5]
        wigner[b, 4], wigner[b, 5] = minus, plus
    return total(squares)


@inline
def _write(out: Modes2, row: int, column: int, count: int, line: Lanes) -> None:
    if count * out.itemsize >= LINE:
        store(out, row, column, line)
    else:
        for b in range(count):
            out[row, column + b] = lane(line, b)


@inline
def _legendre(work: Modes2, fourier: Modes2, part: int, start: int, terms: int, sums: Modes2) -> None:
    """One part of six multipoles' modes, for the line of columns that begins at `fourier[part, start]`."""
    a = b = c = d = e = f = zero_line(work)
    for k in range(terms):
        x = load_line(fourier, part, start + WIDTH * k)
        a += work[0, k] * x
        b += work[0, k + ROW] * x
        c += work[0, k + 2 * ROW] * x
        d += work[0, k + 3 * ROW] * x
        e += work[0, k + 4 * ROW] * x
        f += work[0, k + 5 * ROW] * x
    store(sums, 0, 0, a)
    store(sums, 0, WIDTH, b)
    store(sums, 0, 2 * WIDTH, c)
    store(sums, 0, 3 * WIDTH, d)
    store(sums, 0, 4 * WIDTH, e)
    store(sums, 0, 5 * WIDTH, f)


@Kernel
def transform_band(
    painted: In2,
    offsets: Index,
    angles: In2,
    turns: In2,
    lmin: int,
    lmax: int,
    column: int,
    count: int,
    least: float,
    work: Modes2,
    fourier: Modes2,
    sums: Modes2,
    highest_m: OutIndex,
    out: Modes2,
) -> None:
    """Write the real gradient modes of `count` columns, for unit pixel area, to `out[:, column:]`.

    `angles` has rows cos θ, cos θ/2 and sin θ/2, padded to a multiple of WIDTH. `turns[arc]` has the real and then
    imaginary parts of e^(-iφ) at its first pixels, and then those of e^(-iΔφ). Modes whose Wigner functions are below
    `least` on every ring are zero, and `highest_m[ℓ]` is the last of the rest. The room to work in is
    `work[1, STEP ROW]`, `fourier[2, 2 WIDTH arcs]` and `sums[1, STEP WIDTH]`.
    """
    arcs = offsets.size - 1
    rings = arcs // ((count + WIDTH - 1) // WIDTH)
    phases, steps, wigner = table(arcs, 2), scalar_table(arcs, 2), table(angles.shape[1] // WIDTH, 6)
    for arc in range(arcs):
        phases[arc, 0], phases[arc, 1] = splat(1.0), splat(0.0)
        steps[arc, 0], steps[arc, 1] = 1.0, 0.0
    matters = True
    for m in range(lmax + 1):
        if matters or m <= 2:  # beyond m = 2, the functions only fall with m
            _fourier(painted, offsets, rings, turns, phases, steps, fourier)
        _start_wigner(m, angles, wigner)
        matters = False
        for low in range(max(m, 2), lmax + 1, STEP):
            for k in range(STEP):
                matters |= _next_wigner(low + k, m, angles, rings, wigner, k * ROW, work) > least * least
            first, last = max(low, lmin), min(low + STEP - 1, lmax)
            for ell in range(first, last + 1 if matters else 0):
                highest_m[ell] = m
            for part in range(0 if last < first else 2 if m else 1):
                for at in range(0, count, LINE // out.itemsize):
                    start = 2 * WIDTH * rings * (at // WIDTH) + at % WIDTH
                    _legendre(work, fourier, part, start, 2 * rings if matters else 0, sums)
                    for ell in range(first, last + 1):
                        row = ell * ell - lmin * lmin + max(2 * m - 1, 0) + part
                        _write(out, row, column + at, count - at, load_line(sums, 0, (ell - low) * WIDTH))


transform_band_in_single = transform_band.in_single()
