"""The least-squares fit of the components to a block of cells, by a QR factorisation of the mixing matrix A.

A and the data are whitened by N^(-1/2), so N is 1 here. With A = Q R, the operators of Eqs. 8 and 10 are

    M = (Aᵗ A)⁻¹ = R⁻¹ R⁻ᵗ        W = M Aᵗ = R⁻¹ Qᵗ        P = 1 - A W = 1 - Q Qᵗ

W and P are applied through Q and R, and never formed. A *derivative* a_i is that of one column of A in one spectral
parameter, and a_ij is a second derivative of one column.

`mixing[row * channels + channel, group]` holds the foregrounds' columns of A, then each a_i, then each a_ij. The CMB's
column is 1 and is not stored. The table `a` has it as row 0, so its rows are one further on than those of `mixing`.
"""

from .blocks import stride, take
from .jit import In1, In2, Index, helper, inline
from .lanes import Lanes, Table, if_less, splat, sqrt


@inline
def dot(x: Table, i: int, y: Table, j: int, size: int) -> Lanes:
    """Σ_k `x[i, k]` `y[j, k]` over k < `size`."""
    even = odd = splat(0.0)  # two sums, so that neither waits for the last addition
    for k in range(0, size - 1, 2):
        even += x[i, k] * y[j, k]
        odd += x[i, k + 1] * y[j, k + 1]
    if size % 2:
        even += x[i, size - 1] * y[j, size - 1]
    return even + odd


@helper
def load_mixing(
    mixing: In2,
    groups: Index,
    root_weight: In1,
    root_hits: In2,
    hit_row: Index,
    pixels: Index,
    start: int,
    count: int,
    a: Table,
    whitening: Table,
) -> None:
    """For `count` cells from `start`, fill `whitening[0, channel]` with N^(-1/2) and `a` with the whitened `mixing`.

    The other arguments are those of `cells.spectral_terms`.
    """
    channels = root_weight.size
    pixel_step = stride(pixels, start, count) if root_hits.size else 0
    for k in range(channels):
        weight = splat(root_weight[k])
        if root_hits.size:
            weight *= take(root_hits, hit_row[k], pixels, start, count, pixel_step)
        a[0, k] = whitening[0, k] = weight
    group_step = stride(groups, start, count)
    for row in range(mixing.shape[0] // channels):
        for k in range(channels):
            a[row + 1, k] = whitening[0, k] * take(mixing, row * channels + k, groups, start, count, group_step)


@helper
def project_out(q: Table, x: Table, row: int, vectors: int, channels: int, overlaps: Table) -> None:
    """Remove from `x[row]` its parts along the first `vectors` rows of `q`, and write their sizes to `overlaps[0]`.

    With all the columns of Q as those rows, this turns x into P x, and the overlaps are Qᵗ x.
    """
    for c in range(vectors):
        overlaps[0, c] = overlap = dot(q, c, x, row, channels)
        for k in range(channels):
            x[row, k] -= overlap * q[c, k]


@inline
def amplitudes(r_inverse: Table, overlaps: Table, components: int, out: Table, row: int) -> None:
    """Write W x = R⁻¹ Qᵗ x to `out[row]`, from the overlaps Qᵗ x that `project_out` found."""
    for c in range(components):
        value = splat(0.0)
        for other in range(c, components):
            value += r_inverse[c, other] * overlaps[0, other]
        out[row, c] = value


@helper
def factorise(
    a: Table,
    components: int,
    derivatives: int,
    channels: int,
    r_inverse: Table,
    m: Table,
    wa: Table,
    apa: Table,
    overlaps: Table,
) -> Lanes:
    """Factorise A = Q R by modified Gram-Schmidt, which gives W and P (Eq. 8), and apply those to each derivative.

    Args:
        a: From `load_mixing`. Its columns of A become those of Q, and each a_i becomes P a_i.
        components: How many columns A has.
        derivatives: How many a_i to treat.
        channels: How many rows A has.
        r_inverse: Receives R⁻¹.
        m: Receives M.
        wa: Receives W a_i, as [i, component].
        apa: Receives a_iᵗ P a_j, as [i, j].
        overlaps: Room to work in, as [0, component].

    Returns:
        The least sin² of the angle between a column of A and those before it. It is near 0 if A is singular.
    """
    least_sine2 = splat(1.0)
    for c in range(components):
        project_out(a, a, c, c, channels, overlaps)  # the overlaps are column c of R, above its diagonal
        norm2 = dot(a, c, a, c, channels)
        sine2 = norm2 / (norm2 + dot(overlaps, 0, overlaps, 0, c))
        least_sine2 = if_less(least_sine2, sine2, least_sine2, sine2)
        inverse_norm = 1.0 / sqrt(norm2)
        for k in range(channels):
            a[c, k] *= inverse_norm
        for row in range(components):
            r_inverse[row, c] = (0.0 - inverse_norm) * dot(r_inverse, row, overlaps, 0, c) if row < c else splat(0.0)
        r_inverse[c, c] = inverse_norm
    for c in range(components):
        for other in range(c + 1):
            m[c, other] = m[other, c] = dot(r_inverse, c, r_inverse, other, components)
    for i in range(derivatives):
        project_out(a, a, components + i, components, channels, overlaps)
        amplitudes(r_inverse, overlaps, components, wa, i)
        for j in range(i + 1):
            apa[i, j] = apa[j, i] = dot(a, components + i, a, components + j, channels)
    return least_sine2


@inline
def whiten(whitening: Lanes, x: Lanes) -> Lanes:
    """N^(-1/2) x. A channel without hits gives 0, even where its map is NaN."""
    return if_less(0.0, whitening, whitening * x, 0.0)
