"""Steps I and II: the spectral likelihood, and the cleaned CMB with its derivatives in the spectral parameters.

A *group* is the pixels that share one mixing matrix. A *cell* is those of a group that also share their noise ratios.
Its data are a few vectors d over the channels: Q and U for one pixel, or a factor of Σ d dᵗ for many.

Everything is whitened, and `projection` defines M, W, P and the derivatives a_i. With c_i the column of A that a_i
belongs to, the formulae use

    s = W d           the components' amplitudes
    r = P d           what the fit leaves of the data
    e_i = a_iᵗ r      how much of that lies along a derivative
    s_i = s[c_i]      the amplitude of a derivative's own component, and likewise M_ij = M[c_i, c_j]
"""

from .blocks import live, stride, take, write
from .jit import In1, In2, Index, Index2, Kernel, Out2
from .lanes import WIDTH, if_less, lane, splat, table, total
from .projection import amplitudes, dot, factorise, load_mixing, project_out, whiten

SINGULAR = 1e-20  # chosen: the sin² to the other columns of A, below which a column is lost among them
_CHI2, _SINGULAR_CELLS, _GRADIENT = range(3)  # the first rows of `spectral_terms`


@Kernel
def spectral_terms(
    mixing: In2,
    column_of: Index,
    second_row: Index2,
    components: int,
    root_weight: In1,
    root_hits: In2,
    hit_row: Index,
    pixels: Index,
    groups: Index,
    data: In2,
    data_columns: Index,
    samples: In2,
    out: Out2,
) -> None:
    """Add up χ² = Σ dᵗ P d (Eq. 7) and its derivatives (Eqs. A4 and A5) over the cells of each group.

    The rows of `out` are χ², the count of cells whose A is singular, the gradient, and four packed matrices:

        gradient        ½ ∂_i χ² = -Σ s_i e_i
        Hessian         ½ ∂_ij χ² = Σ [s_i s_j a_iᵗ P a_j - M_ij e_i e_j
                                       + (W a_j)[c_i] s_j e_i + (W a_i)[c_j] s_i e_j - s_i a_ijᵗ r]
        Gauss-Newton    Σ s_i s_j a_iᵗ P a_j
        J, first part   Σ [s_i s_j a_iᵗ P a_j + M_ij e_i e_j]
        J, second part  samples × M_ij a_iᵗ P a_j

    J is the covariance that noise gives the gradient. Its parts come from terms linear and quadratic in the noise.

    Args:
        mixing: A and its derivatives for each group, as `projection` lays them out.
        column_of: c_i for each derivative.
        second_row: The row of `mixing` that holds a_ij, as [i, j]. It is negative if c_i and c_j differ.
        components: How many columns A has, with the CMB's.
        root_weight: N^(-1/2) of each channel.
        root_hits: As [row, pixel], a factor on that. It may be empty.
        hit_row: Each channel's row of `root_hits`.
        pixels: Each cell's column of `root_hits` and of `samples`.
        groups: Each cell's column of `mixing`, in ascending order.
        data: The vectors d, not whitened, as [channel * vectors + vector, column].
        data_columns: Each cell's column of `data`.
        samples: As [0, pixel], how many values of Q and U a cell stands for. One column serves every cell.
        out: The sums are added to `out[row, group - groups[0]]`.
    """
    channels = root_weight.size
    derivatives = column_of.size
    vectors = data.shape[0] // channels
    pairs = derivatives * (derivatives + 1) // 2
    hessian_row = _GRADIENT + derivatives
    a = table(mixing.shape[0] // channels + 1, channels)
    whitening = table(1, channels)
    r_inverse = table(components, components)
    m = table(components, components)
    wa = table(derivatives, components)  # W a_i
    apa = table(derivatives, derivatives)  # a_iᵗ P a_j
    overlaps = table(1, components)
    r = table(1, channels)
    s = table(1, components)
    e = table(1, derivatives)
    sums = table(1, out.shape[0])
    for start in range(0, data_columns.size, WIDTH):
        count = min(WIDTH, data_columns.size - start)
        load_mixing(mixing, groups, root_weight, root_hits, hit_row, pixels, start, count, a, whitening)
        least_sine2 = factorise(a, components, derivatives, channels, r_inverse, m, wa, apa, overlaps)
        for row in range(out.shape[0]):
            sums[0, row] = splat(0.0)
        sums[0, _SINGULAR_CELLS] = if_less(SINGULAR, least_sine2, 0.0, 1.0)
        data_step = stride(data_columns, start, count)
        group_step = stride(groups, start, count)
        samples_per_vector = splat(samples[0, 0] / vectors)
        if samples.shape[1] > 1:
            samples_per_vector = take(samples, 0, pixels, start, count, stride(pixels, start, count)) / vectors

        for v in range(vectors):
            for k in range(channels):
                r[0, k] = whiten(whitening[0, k], take(data, k * vectors + v, data_columns, start, count, data_step))
            project_out(a, r, 0, components, channels, overlaps)
            amplitudes(r_inverse, overlaps, components, s, 0)
            sums[0, _CHI2] += dot(r, 0, r, 0, channels)
            row = hessian_row
            for i in range(derivatives):
                e[0, i] = dot(a, components + i, r, 0, channels)
                ci = column_of[i]
                sums[0, _GRADIENT + i] -= s[0, ci] * e[0, i]
                for j in range(i + 1):
                    cj = column_of[j]
                    gauss_newton = s[0, ci] * s[0, cj] * apa[i, j]
                    misfit = m[ci, cj] * e[0, i] * e[0, j]
                    hessian = gauss_newton - misfit + wa[j, ci] * s[0, cj] * e[0, i] + wa[i, cj] * s[0, ci] * e[0, j]
                    if second_row[i, j] >= 0:
                        hessian -= s[0, ci] * dot(a, second_row[i, j] + 1, r, 0, channels)
                    sums[0, row] += hessian
                    sums[0, row + pairs] += gauss_newton
                    sums[0, row + 2 * pairs] += gauss_newton + misfit
                    sums[0, row + 3 * pairs] += samples_per_vector * apa[i, j] * m[ci, cj]
                    row += 1

        is_live = live(count)
        for row in range(out.shape[0]):
            if group_step == 0:  # the whole block is in one group
                out[row, groups[start] - groups[0]] += total(sums[0, row] * is_live)
            else:
                for b in range(count):
                    out[row, groups[start + b] - groups[0]] += lane(sums[0, row], b)


@Kernel
def clean(
    mixing: In2,
    column_of: Index,
    second_row: Index2,
    components: int,
    root_weight: In1,
    root_hits: In2,
    hit_row: Index,
    pixels: Index,
    groups: Index,
    data: In2,
    data_columns: Index,
    expansion: In2,
    out: Out2,
    variance: Out2,
) -> None:
    """Write each cell's mean residual y, its derivatives Y_i (Eq. 17), and the variance of its cleaned CMB (Eq. 30).

    Let w be the CMB's row of W, and let noise n move the spectral parameters by δβ, with covariance Σ and mean b. H is
    the Hessian of their fit. To second order in the noise, and in place of the paper's y + z (Eq. 25),

        y = wᵗ d + Σ_i Y_i b_i + Σ_j (∂_j w)ᵗ E[δβ_j n] + ½ Σ_ij Y_ij Σ_ij

    Y_i and Y_ij are the first and second derivatives of s[0]. They follow from ∂_i s = M[:, c_i] e_i - (W a_i) s_i.

    Args:
        expansion: As [row, group]: Σ and H⁻¹, both packed, and then b. If it is empty, the fields are instead the
            amplitudes s of all the components.
        out: Receives the fields, y and then each Y_i, as [field * vectors + vector, cell]. Data vectors that are 1 in
            one channel give each field's weight for that channel.
        variance: Receives M[0, 0], as [0, cell].

    The other arguments are those of `spectral_terms`, but the groups may be in any order.
    """
    channels = root_weight.size
    vectors = data.shape[0] // channels
    derivatives = column_of.size if expansion.size else 0
    pairs = derivatives * (derivatives + 1) // 2
    a = table(mixing.shape[0] // channels + 1, channels)
    whitening = table(1, channels)
    r_inverse = table(components, components)
    m = table(components, components)
    wa = table(derivatives, components)  # W a_i
    apa = table(derivatives, derivatives)  # a_iᵗ P a_j
    overlaps = table(1, components)
    r = table(1, channels)
    s = table(1, components)
    e = table(1, derivatives)
    ds = table(derivatives, components)  # ∂_i s
    pair_weight = table(derivatives, derivatives)  # of Y_ij in ½ Σ_ij Y_ij Σ_ij, for j ≤ i
    h_inverse = table(derivatives, derivatives)
    b = table(1, derivatives)
    w_second = table(derivatives, derivatives)  # wᵗ a_ij
    for start in range(0, data_columns.size, WIDTH):
        count = min(WIDTH, data_columns.size - start)
        load_mixing(mixing, groups, root_weight, root_hits, hit_row, pixels, start, count, a, whitening)
        factorise(a, components, derivatives, channels, r_inverse, m, wa, apa, overlaps)
        write(variance, 0, start, count, m[0, 0])
        data_step = stride(data_columns, start, count)
        group_step = stride(groups, start, count)
        for i in range(derivatives):
            b[0, i] = take(expansion, 2 * pairs + i, groups, start, count, group_step)
            for j in range(i + 1):
                pair = i * (i + 1) // 2 + j
                pair_weight[i, j] = take(expansion, pair, groups, start, count, group_step) * (0.5 if i == j else 1.0)
                h_inverse[i, j] = h_inverse[j, i] = take(expansion, pairs + pair, groups, start, count, group_step)
                if second_row[i, j] >= 0:
                    for c in range(components):
                        overlaps[0, c] = dot(a, c, a, second_row[i, j] + 1, channels)
                    w_second[i, j] = dot(r_inverse, 0, overlaps, 0, components)

        for v in range(vectors):
            for k in range(channels):
                r[0, k] = whiten(whitening[0, k], take(data, k * vectors + v, data_columns, start, count, data_step))
            project_out(a, r, 0, components, channels, overlaps)
            amplitudes(r_inverse, overlaps, components, s, 0)
            for c in range(1, 1 if expansion.size else components):  # the foregrounds, only without an expansion
                write(out, c * vectors + v, start, count, s[0, c])
            y = s[0, 0]
            for i in range(derivatives):
                e[0, i] = dot(a, components + i, r, 0, channels)
                ci = column_of[i]
                for c in range(components):
                    ds[i, c] = m[c, ci] * e[0, i] - wa[i, c] * s[0, ci]
                write(out, (1 + i) * vectors + v, start, count, ds[i, 0])
                y += b[0, i] * ds[i, 0]
                for j in range(derivatives):  # E[δβ_j n] = -Σ_i (H⁻¹)_ji (∂_i P) d, and this is its product with ∂_j w
                    cj = column_of[j]
                    y += h_inverse[j, i] * (m[0, cj] * apa[j, i] * s[0, ci] - wa[j, 0] * m[cj, ci] * e[0, i])
                for j in range(i + 1):
                    cj = column_of[j]
                    minus_yij = m[0, ci] * (apa[i, j] * s[0, cj] + wa[i, cj] * e[0, j]) + wa[i, 0] * ds[j, ci]
                    minus_yij += m[0, cj] * (apa[i, j] * s[0, ci] + wa[j, ci] * e[0, i]) + wa[j, 0] * ds[i, cj]
                    if second_row[i, j] >= 0:
                        second_on_r = dot(a, second_row[i, j] + 1, r, 0, channels)
                        minus_yij += w_second[i, j] * s[0, ci] - m[0, ci] * second_on_r
                    y -= pair_weight[i, j] * minus_yij
            write(out, v, start, count, y)
