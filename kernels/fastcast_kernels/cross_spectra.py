"""The likelihood of the spectra between maps, its gradient and its Fisher matrix, with a bin of multipoles to a lane.

In each bin the model is a diagonal noise N plus a sum of *terms*, and so is each of its derivatives:

    C = N + Σ_terms power × Δ ∘ (u vᵗ + v uᵗ)

Here u and v hold a number for each map, and ∘ multiplies entry by entry. Let T be the triangular matrix for which
T C Tᵗ = 1. With X = T (Ĉ - C) Tᵗ and X_i = T ∂_i C Tᵗ, a bin of n modes adds

    to S:   n [tr X + ln det(C/N)]        to ∂_i S:   -n tr[X_i X]        to F_ij:   n tr[X_i X_j]/2
"""

from .elementary import log
from .jit import In2, In3, Index, Index2, Kernel, Out1, Out2, Out3, helper
from .lanes import WIDTH, Lanes, Table, load, splat, sqrt, store, table, total

POWER, LEFT, RIGHT, DECORRELATION = range(4)  # columns of `terms`: the rows that hold its power, u, v and Δ


@helper
def _sum_terms(terms: Index2, powers: In3, vectors: In3, deltas: In3, point: int, at: int, matrix: Table) -> None:
    """Write Σ power × Δ ∘ (u vᵗ + v uᵗ) to `matrix`."""
    maps = vectors.shape[2]
    for i in range(maps):
        for j in range(maps):
            matrix[i, j] = splat(0.0)
    for term in terms:
        power = load(powers[term[POWER]], point, at)
        u, v, delta = vectors[term[LEFT], point], vectors[term[RIGHT], point], deltas[term[DECORRELATION], point]
        for i in range(maps):
            if u[i] != 0:  # a derivative in one channel's calibration is 0 in all the others
                for j in range(maps):
                    matrix[i, j] += power * (u[i] * v[j] * delta[i * maps + j])
    for i in range(maps):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = matrix[i, j] + matrix[j, i]


@helper
def _whitening(signal: Table, root_weights: In2, at: int, lower: Table, whitening: Table) -> Lanes:
    """Write T = L⁻¹ N^(-1/2), where L Lᵗ = 1 + N^(-1/2) signal N^(-1/2). Returns ln det(C/N), or NaN if it has none."""
    maps = root_weights.shape[0]
    log_det = splat(0.0)
    for i in range(maps):
        weight = load(root_weights, i, at)
        for j in range(i + 1):  # row i of L, by Cholesky's rule. Its diagonal is kept inverted.
            entry = weight * signal[i, j] * load(root_weights, j, at)
            for k in range(j):
                entry -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = entry * lower[j, j]
            else:
                log_det += log(1.0 + entry)
                lower[i, i] = 1.0 / sqrt(1.0 + entry)
        for j in range(i):  # row i of T, by forward substitution
            entry = splat(0.0)
            for k in range(j, i):
                entry -= lower[i, k] * whitening[k, j]
            whitening[i, j] = entry * lower[i, i]
        whitening[i, i] = weight * lower[i, i]
    return log_det


@helper
def _whiten(matrix: Table, whitening: Table, maps: int, row: Table, out: Out2, place: int) -> Lanes:
    """Pack T matrix Tᵗ into `out[place]`, and return its trace.

    Entries off the diagonal are multiplied by √2, so that tr[A B] is the dot product of two packed matrices.
    """
    trace = splat(0.0)
    for i in range(maps):
        for j in range(i + 1):
            entry = splat(0.0)
            for k in range(i + 1):
                entry += whitening[i, k] * matrix[j, k]
            row[0, j] = entry
        for j in range(i + 1):
            entry = splat(0.0)
            for k in range(j + 1):
                entry += row[0, k] * whitening[j, k]
            if j == i:
                trace += entry
            store(out, place, (i * (i + 1) // 2 + j) * WIDTH, entry * (1.0 if j == i else 2.0**0.5))
    return trace


@helper
def _trace_of_product(packed: Out2, first: int, second: int) -> Lanes:
    trace = splat(0.0)
    for at in range(0, packed.shape[1], WIDTH):
        trace += load(packed, first, at) * load(packed, second, at)
    return trace


@Kernel
def gaussian_modes(
    data: In2,
    root_weights: In2,
    modes: In2,
    terms: Index2,
    edges: Index,
    powers: In3,
    vectors: In3,
    deltas: In3,
    packed: Out2,
    value: Out1,
    gradient: Out2,
    fisher: Out3,
) -> None:
    """Add S, its gradient and its Fisher matrix at each point to the outputs. S is NaN where C is not positive.

    The bins are padded to a multiple of WIDTH with zeros.

    Args:
        data: Ĉ - N, as [i × maps + j, bin].
        root_weights: N^(-1/2), as [map, bin].
        modes: n, as one row.
        terms: Those of C, and then those of each derivative.
        edges: Where each of those lists of terms starts, and where the last ends.
        powers: As [row, point, bin].
        vectors: As [row, point, map].
        deltas: Δ, as [row, point, i × maps + j].
        packed: Room for X and each X_i, as [1 + parameter, WIDTH × maps (maps + 1)/2].
        value: As [point].
        gradient: As [point, parameter].
        fisher: As [point, parameter, parameter].
    """
    maps = root_weights.shape[0]
    matrix, lower, whitening, row = table(maps, maps), table(maps, maps), table(maps, maps), table(1, maps)
    for point in range(value.size):
        for at in range(0, modes.shape[1], WIDTH):
            n = load(modes, 0, at)
            _sum_terms(terms[: edges[1]], powers, vectors, deltas, point, at, matrix)
            log_det = _whitening(matrix, root_weights, at, lower, whitening)
            for i in range(maps):
                for j in range(maps):
                    matrix[i, j] = load(data, i * maps + j, at) - matrix[i, j]
            value[point] += total(n * (_whiten(matrix, whitening, maps, row, packed, 0) + log_det))

            for i in range(edges.size - 2):
                _sum_terms(terms[edges[i + 1] : edges[i + 2]], powers, vectors, deltas, point, at, matrix)
                _whiten(matrix, whitening, maps, row, packed, 1 + i)
                gradient[point, i] -= total(n * _trace_of_product(packed, 1 + i, 0))
                for j in range(i + 1):
                    fisher[point, i, j] += total(n * _trace_of_product(packed, 1 + i, 1 + j)) / 2
                    fisher[point, j, i] = fisher[point, i, j]
