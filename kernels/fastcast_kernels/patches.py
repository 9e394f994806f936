"""The spin-2 harmonic transform of many small maps that lie in one *zone*: a set of rings of latitude.

The maps are the patterns that `painting.paint` lays out, `WIDTH` to a block and one to a lane. An *arc* is one block's
stretch of one ring, and has the index `block * rings + ring`. With Q_m = Σ Q e^(-imφ) over a ring, and U_m likewise,

    a_ℓm = -½ √((2ℓ + 1)/4π) Σ_rings [(d₋ + d₊) Q_m + i (d₋ - d₊) U_m],    where d_± = d^ℓ_{m,±2}(θ)

is a map's gradient mode. The maps of a zone share those Wigner functions, so the sum is a product of matrices.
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

_TINY = 1e-250  # Wigner functions that start below this are dropped
LMAX = 1200  # up to this ℓ, none of those would have grown to matter
ARCS = 768  # the most in a zone: as many as keep their Fourier sums in the processor's cache
ROW = 2 * ARCS + WIDTH  # room for one multipole's Wigner functions: two on each ring, and padding
STEP = 6  # multipoles summed at once, which fill the registers of AVX2. `_legendre_sums` is written out for six.

_COS, _COS_HALF, _SIN_HALF = range(3)  # rows of `angles`
_RE, _IM = range(2)
# Columns of the table of Wigner functions: d₋ and d₊ at the lowest ℓ of this m, at the present ℓ, and at ℓ - 1.
_LOWEST_MINUS, _LOWEST_PLUS, _MINUS, _PLUS, _LAST_MINUS, _LAST_PLUS = range(6)


@inline
def _complex_product(x_re: Lanes, x_im: Lanes, y_re: Lanes, y_im: Lanes) -> tuple[Lanes, Lanes]:
    return x_re * y_re - x_im * y_im, x_re * y_im + x_im * y_re


@inline
def _horner(painted: In2, first: int, last: int, stokes: int, z_re: float, z_im: float) -> tuple[Lanes, Lanes]:
    """Σ_j x_j z^j by Horner's rule, where x is one Stokes parameter in the rows from `first` to before `last`."""
    re = im = splat(0.0)
    for j in range(last - 1, first - 1, -1):
        re, im = (load(painted, j, stokes * WIDTH) + re * z_re) - im * z_im, re * z_im + im * z_re
    return re, im


@helper
def _fourier_sums(
    painted: In2, offsets: Index, rings: int, unit_phases: In2, first_phases: Table, step_phases: Table, out: Modes2
) -> None:
    """Write Q_m and i U_m of every arc to `out[real or imaginary]`, each as [block, stokes, ring, lane].

    `first_phases[arc]` holds e^(-imφ) at each lane's first pixel, and `step_phases[arc]` holds e^(-im Δφ) between
    pixels. Both are then advanced to m + 1, by their values for m = 1 in `unit_phases`.
    """
    for block in range((offsets.size - 1) // rings):
        for arc in range(block * rings, (block + 1) * rings):
            step_re, step_im = step_phases[arc, _RE], step_phases[arc, _IM]
            for stokes in range(2):
                re, im = _horner(painted, offsets[arc], offsets[arc + 1], stokes, step_re, step_im)
                re, im = _complex_product(re, im, first_phases[arc, _RE], first_phases[arc, _IM])
                at = WIDTH * (arc + (block + stokes) * rings)
                store(out, stokes, at, re)  # Q goes in as (re, im), and U as (-im, re)
                store(out, 1 - stokes, at, (1.0 - 2 * stokes) * im)
            first_phases[arc, _RE], first_phases[arc, _IM] = _complex_product(
                first_phases[arc, _RE], first_phases[arc, _IM], load(unit_phases, arc, 0), load(unit_phases, arc, WIDTH)
            )
            unit_re, unit_im = unit_phases[arc, 2 * WIDTH], unit_phases[arc, 2 * WIDTH + 1]
            step_phases[arc, _RE] = step_re * unit_re - step_im * unit_im
            step_phases[arc, _IM] = step_re * unit_im + step_im * unit_re


@helper
def _start_wigner(m: int, angles: In2, wigner: Table) -> None:
    """Start the recurrence in ℓ at max(m, 2), for each block of rings. It must be called for each m in turn.

    d² has closed forms. Beyond them, d^m_{m,±2} = -√[2m (2m - 1)/(m² - 4)] cos θ/2 sin θ/2 × the same for m - 1.
    """
    for block in range(angles.shape[1] // WIDTH):
        c = load(angles, _COS_HALF, block * WIDTH)
        s = load(angles, _SIN_HALF, block * WIDTH)
        if m == 0:
            minus = plus = math.sqrt(6.0) * c * c * s * s
        elif m == 1:
            minus, plus = -2.0 * c * s * s * s, 2.0 * c * c * c * s
        elif m == 2:
            minus, plus = s * s * s * s, c * c * c * c
        else:
            factor = -math.sqrt(2 * m * (2 * m - 1) / (m * m - 4)) * c * s
            minus, plus = factor * wigner[block, _LOWEST_MINUS], factor * wigner[block, _LOWEST_PLUS]
        for k, d in enumerate((minus, plus)):
            unless_tiny = if_less(d, _TINY, if_less(-_TINY, d, 0.0, d), d)
            wigner[block, _LOWEST_MINUS + k] = wigner[block, _MINUS + k] = unless_tiny
            wigner[block, _LAST_MINUS + k] = splat(0.0)


@helper
def _next_wigner(ell: int, m: int, angles: In2, rings: int, wigner: Table, at: int, out: Modes2) -> float:
    """Write the factors of Q_m on each ring to `out[0, at:]`, and then those of i U_m. Returns Σ (d₋² + d₊²).

    It then advances to ℓ + 1, by the recurrence d^(ℓ+1)_∓ = ahead × (cos θ ± shift) d^ℓ_∓ - behind × d^(ℓ-1)_∓.
    """
    scale = (ell + 1) / math.sqrt(((ell + 1.0) * (ell + 1.0) - m * m) * ((ell + 1.0) * (ell + 1.0) - 4))
    ahead = scale * (2 * ell + 1)
    shift = 2 * m / (ell * (ell + 1.0))
    behind = scale * math.sqrt((ell * ell - m * m) * (ell * ell - 4.0)) / ell
    norm = -math.sqrt((2 * ell + 1) / ((8 if m else 16) * math.pi))  # that of a_ℓm, times a real mode's √2 if m > 0
    squares = splat(0.0)
    # Backwards, so that the first differences overwrite the padding of the last sums.
    for block in range(angles.shape[1] // WIDTH - 1, -1, -1):
        cosine = load(angles, _COS, block * WIDTH)
        minus, plus = wigner[block, _MINUS], wigner[block, _PLUS]
        store(out, 0, at + block * WIDTH, norm * (minus + plus))
        store(out, 0, at + rings + block * WIDTH, norm * (minus - plus))
        squares += minus * minus + plus * plus
        wigner[block, _MINUS] = ahead * (cosine + shift) * minus - behind * wigner[block, _LAST_MINUS]
        wigner[block, _PLUS] = ahead * (cosine - shift) * plus - behind * wigner[block, _LAST_PLUS]
        wigner[block, _LAST_MINUS], wigner[block, _LAST_PLUS] = minus, plus
    return total(squares)


@inline
def _write_line(out: Modes2, row: int, column: int, count: int, line: Lanes) -> None:
    """Write a line to `out[row, column:]`, but no more than `count` of its numbers."""
    if count * out.itemsize >= LINE:
        store(out, row, column, line)
    else:
        for b in range(count):
            out[row, column + b] = lane(line, b)


@inline
def _legendre_sums(factors: Modes2, fourier: Modes2, part: int, start: int, terms: int, out: Modes2) -> None:
    """Sum over Stokes parameters and rings, for `STEP` multipoles and the line of maps at `fourier[part, start]`.

    `part` is real or imaginary. Multipole k's sums go to `out[0, k * WIDTH:]`. As variables they stay in registers.
    """
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = zero_line(factors)
    for k in range(terms):
        x = load_line(fourier, part, start + WIDTH * k)
        sum0 += factors[0, k] * x
        sum1 += factors[0, k + ROW] * x
        sum2 += factors[0, k + 2 * ROW] * x
        sum3 += factors[0, k + 3 * ROW] * x
        sum4 += factors[0, k + 4 * ROW] * x
        sum5 += factors[0, k + 5 * ROW] * x
    store(out, 0, 0, sum0)
    store(out, 0, WIDTH, sum1)
    store(out, 0, 2 * WIDTH, sum2)
    store(out, 0, 3 * WIDTH, sum3)
    store(out, 0, 4 * WIDTH, sum4)
    store(out, 0, 5 * WIDTH, sum5)


@Kernel
def transform_zone(
    painted: In2,
    offsets: Index,
    angles: In2,
    unit_phases: In2,
    lmin: int,
    lmax: int,
    column: int,
    count: int,
    negligible: float,
    factors: Modes2,
    fourier: Modes2,
    sums: Modes2,
    highest_m: OutIndex,
    out: Modes2,
) -> None:
    """Write the real gradient modes of the maps of one zone, for pixels of unit area.

    Args:
        painted: The maps, as [pixel of an arc, stokes * WIDTH + lane].
        offsets: Each arc's first row of `painted`, and then the count of rows.
        angles: Rows of cos θ, cos θ/2 and sin θ/2 on each ring, padded to a multiple of WIDTH.
        unit_phases: For each arc: Re e^(-iφ) at each lane's first pixel, then its Im, then Re and Im of e^(-iΔφ).
        lmin: The first multipole to write.
        lmax: The last, which is at most `LMAX`.
        column: The column of `out` for the first map.
        count: How many maps there are.
        negligible: A mode is taken as 0 if its Wigner functions are below this on every ring.
        factors: Room for the Wigner functions, of shape (1, STEP × ROW).
        fourier: Room for the Fourier sums, of shape (2, 2 × WIDTH × arcs).
        sums: Room for the Legendre sums, of shape (1, STEP × WIDTH).
        highest_m: Receives, for each ℓ, the last m whose modes are not taken as 0.
        out: Receives the modes as [mode, map], in the order of `harmonics.real_modes`.
    """
    arcs = offsets.size - 1
    blocks = (count + WIDTH - 1) // WIDTH
    rings = arcs // blocks
    first_phases = table(arcs, 2)
    step_phases = scalar_table(arcs, 2)
    wigner = table(angles.shape[1] // WIDTH, 6)
    for arc in range(arcs):
        first_phases[arc, _RE], first_phases[arc, _IM] = splat(1.0), splat(0.0)
        step_phases[arc, _RE], step_phases[arc, _IM] = 1.0, 0.0
    matters = True  # whether a Wigner function of this m has yet grown beyond `negligible`
    for m in range(lmax + 1):
        if matters or m <= 2:  # beyond m = 2 the functions only fall with m, so once none matters, none will
            _fourier_sums(painted, offsets, rings, unit_phases, first_phases, step_phases, fourier)
        _start_wigner(m, angles, wigner)
        matters = False
        for low in range(max(m, 2), lmax + 1, STEP):
            for k in range(STEP):
                matters |= _next_wigner(low + k, m, angles, rings, wigner, k * ROW, factors) > negligible * negligible
            first, last = max(low, lmin), min(low + STEP - 1, lmax)
            for ell in range(first, last + 1 if matters else 0):
                highest_m[ell] = m
            parts = 0 if last < first else 2 if m else 1  # none below lmin, and m = 0 has no imaginary part
            for part in range(parts):
                for first_map in range(0, count, LINE // out.itemsize):
                    start = 2 * WIDTH * rings * (first_map // WIDTH) + first_map % WIDTH
                    _legendre_sums(factors, fourier, part, start, 2 * rings if matters else 0, sums)
                    for ell in range(first, last + 1):
                        mode = ell * ell - lmin * lmin + max(2 * m - 1, 0) + part
                        line = load_line(sums, 0, (ell - low) * WIDTH)
                        _write_line(out, mode, column + first_map, count - first_map, line)


transform_zone_in_single = transform_zone.in_single()
