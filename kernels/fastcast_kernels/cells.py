"""Steps I and II for cells: the spectral likelihood, and the cleaned CMB with its derivatives.

Cell i has mixing matrix `groups[i]`, noise from `pixels[i]`, and data vectors
`data[k * vectors + v, columns[i]]`: Q and U for a pixel, or a factor of Σ d dᵗ for many pixels.
With s = W d and r = d - A s, the formulae use e_i = a_iᵗ r and the names in `projection`.
"""

from .blocks import live, stride, take, write
from .jit import In1, In2, Index, Index2, Kernel, Out2
from .lanes import WIDTH, if_less, lane, splat, table, total
from .projection import amplitudes, dot, factorise, load_mixing, remove_span, whiten

SINGULAR = 1e-20  # squared sine below which a column of A is lost in the others


@Kernel
def spectral_terms(
    mixing: In2,
    owner: Index,
    second: Index2,
    components: int,
    root_weight: In1,
    root_hits: In2,
    hit_row: Index,
    pixels: Index,
    groups: Index,
    data: In2,
    columns: Index,
    samples: In2,
    out: Out2,
) -> None:
    """Add each cell's terms of S = Σ dᵗ P d (eqn:likeAvFinal) to `out[:, group - groups[0]]`.

    Groups ascend. The rows are S, the count of singular cells, ½∂S, and four lower triangles: ½∂²S, its
    Gauss-Newton part, and the variance that ½∂S has from terms linear and then quadratic in the noise.
    Cell i stands for `samples[0, pixels[i]]` values, or for `samples[0, 0]` if there is one column.
    """
    channels, n = root_weight.size, owner.size
    vectors, pairs = data.shape[0] // channels, n * (n + 1) // 2
    hessian = 2 + n
    a, root = table(mixing.shape[0] // channels + 1, channels), table(1, channels)
    r_inverse, m = table(components, components), table(components, components)
    u, g, along = table(n, components), table(n, n), table(1, components)
    r, s, e, sums = table(1, channels), table(1, components), table(1, n), table(1, out.shape[0])
    for start in range(0, columns.size, WIDTH):
        count = min(WIDTH, columns.size - start)
        load_mixing(mixing, groups, root_weight, root_hits, hit_row, pixels, start, count, a, root)
        least = factorise(a, components, n, channels, r_inverse, m, u, g, along)
        for q in range(out.shape[0]):
            sums[0, q] = splat(0.0)
        sums[0, 1] = if_less(SINGULAR, least, 0.0, 1.0)
        step, group_step = stride(columns, start, count), stride(groups, start, count)
        noise = splat(samples[0, 0] / vectors)
        if samples.shape[1] > 1:
            noise = take(samples, 0, pixels, start, count, stride(pixels, start, count)) / vectors
        for v in range(vectors):
            for k in range(channels):
                r[0, k] = whiten(root[0, k], take(data, k * vectors + v, columns, start, count, step))
            remove_span(a, r, 0, components, channels, along)
            amplitudes(r_inverse, along, components, s, 0)
            sums[0, 0] += dot(r, 0, r, 0, channels)
            q = hessian
            for i in range(n):
                e[0, i] = dot(a, components + i, r, 0, channels)
                ci = owner[i]
                sums[0, 2 + i] -= s[0, ci] * e[0, i]
                for j in range(i + 1):
                    cj = owner[j]
                    gauss = s[0, ci] * s[0, cj] * g[i, j]
                    misfit = m[ci, cj] * e[0, i] * e[0, j]
                    full = gauss - misfit + u[j, ci] * s[0, cj] * e[0, i] + u[i, cj] * s[0, ci] * e[0, j]
                    if second[i, j] >= 0:
                        full -= s[0, ci] * dot(a, second[i, j] + 1, r, 0, channels)
                    sums[0, q] += full
                    sums[0, q + pairs] += gauss
                    sums[0, q + 2 * pairs] += gauss + misfit
                    sums[0, q + 3 * pairs] += noise * g[i, j] * m[ci, cj]
                    q += 1
        used = live(count)
        for q in range(out.shape[0]):
            if group_step == 0:
                out[q, groups[start] - groups[0]] += total(sums[0, q] * used)
            else:
                for b in range(count):
                    out[q, groups[start + b] - groups[0]] += lane(sums[0, q], b)


@Kernel
def clean(
    mixing: In2,
    owner: Index,
    second: Index2,
    components: int,
    root_weight: In1,
    root_hits: In2,
    hit_row: Index,
    pixels: Index,
    groups: Index,
    data: In2,
    columns: Index,
    expansion: In2,
    out: Out2,
    variance: Out2,
) -> None:
    """Write fields to `out[field * vectors + v, i]`, and the CMB's variance (eqn:cmbVar) to `variance`.

    `expansion[:, group]` holds the lower triangles of Σ and of H⁻¹, and then b = E[δβ]. The fields are then the
    mean residual and each Y_i (eqn:yVectsDef). With w the CMB's row of W, that mean corrects eqn:zFullPix:

        y = wᵗ d + Σ_i Y_i b_i + Σ_i w_iᵗ E[δβ_i n] + ½ Σ_ij Y_ij Σ_ij

    With an empty `expansion` the fields are the components W d. Unit data vectors give each field's weights.
    """
    channels = root_weight.size
    vectors, n = data.shape[0] // channels, owner.size if expansion.size else 0
    pairs = n * (n + 1) // 2
    a, root = table(mixing.shape[0] // channels + 1, channels), table(1, channels)
    r_inverse, m = table(components, components), table(components, components)
    u, g, along = table(n, components), table(n, n), table(1, components)
    r, s, e, ds = table(1, channels), table(1, components), table(1, n), table(n, components)
    half_sigma, inverse, drift, leak = table(n, n), table(n, n), table(1, n), table(n, n)
    for start in range(0, columns.size, WIDTH):
        count = min(WIDTH, columns.size - start)
        load_mixing(mixing, groups, root_weight, root_hits, hit_row, pixels, start, count, a, root)
        factorise(a, components, n, channels, r_inverse, m, u, g, along)
        write(variance, 0, start, count, m[0, 0])
        step, group_step = stride(columns, start, count), stride(groups, start, count)
        for i in range(n):
            drift[0, i] = take(expansion, 2 * pairs + i, groups, start, count, group_step)
            for j in range(i + 1):
                pair = i * (i + 1) // 2 + j
                half_sigma[i, j] = take(expansion, pair, groups, start, count, group_step) * (0.5 if i == j else 1.0)
                inverse[i, j] = inverse[j, i] = take(expansion, pairs + pair, groups, start, count, group_step)
                if second[i, j] >= 0:  # leak = (W a_ij)₀
                    for c in range(components):
                        along[0, c] = dot(a, c, a, second[i, j] + 1, channels)
                    leak[i, j] = dot(r_inverse, 0, along, 0, components)
        for v in range(vectors):
            for k in range(channels):
                r[0, k] = whiten(root[0, k], take(data, k * vectors + v, columns, start, count, step))
            remove_span(a, r, 0, components, channels, along)
            amplitudes(r_inverse, along, components, s, 0)
            for c in range(1, 1 if expansion.size else components):
                write(out, c * vectors + v, start, count, s[0, c])
            mean = s[0, 0]
            for i in range(n):
                e[0, i] = dot(a, components + i, r, 0, channels)
                ci = owner[i]
                for c in range(components):
                    ds[i, c] = m[c, ci] * e[0, i] - u[i, c] * s[0, ci]
                write(out, (1 + i) * vectors + v, start, count, ds[i, 0])
                mean += drift[0, i] * ds[i, 0]
                for j in range(n):  # E[δβ_j n] = -Σ_i (H⁻¹)_ji N P_i d
                    cj = owner[j]
                    mean += inverse[j, i] * (m[0, cj] * g[j, i] * s[0, ci] - u[j, 0] * m[cj, ci] * e[0, i])
                for j in range(i + 1):
                    cj = owner[j]
                    bend = m[0, ci] * (g[i, j] * s[0, cj] + u[i, cj] * e[0, j]) + u[i, 0] * ds[j, ci]
                    bend += m[0, cj] * (g[i, j] * s[0, ci] + u[j, ci] * e[0, i]) + u[j, 0] * ds[i, cj]
                    if second[i, j] >= 0:
                        bend += leak[i, j] * s[0, ci] - m[0, ci] * dot(a, second[i, j] + 1, r, 0, channels)
                    mean -= half_sigma[i, j] * bend
            write(out, v, start, count, mean)
