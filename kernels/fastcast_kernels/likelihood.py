"""Step III: the likelihood of the cosmological parameters (Eq. 35) and its gradient, by Woodbury's identity (Eq. C1).

A *bin* is a multipole, or another set of modes with one variance. Ĉ and C are the true and trial variances of CMB plus
noise, y is the mean residual, V Vᵗ is the covariance of the statistical residual, and G = Vᵗ V over one bin.

    K = 1 + Σ_bins G/C        Q = Σ_bins G (Ĉ - C)/C²        a = Σ_bins Vᵗ y/C
    S/f = Σ_bins modes × [(Ĉ - C + bias)/C - ln(Ĉ/C)] + ln det K - tr[K⁻¹ Q] - aᵗ K⁻¹ a
"""

import math

from .elementary import log
from .jit import In2, Kernel, Out2, helper
from .lanes import WIDTH, Table, load, scalar_table, splat, table, total

# Rows of `spectra`: the count of modes, the noise, the true CMB, and the mean of y². From TERMS on come the packed G,
# and then Vᵗ y.
MODES, NOISE, SIGNAL, BIAS, TERMS = range(5)
_FOR_K, _FOR_Q = 0, 1  # rows of the sums of those terms over the bins, with weights 1/C and (Ĉ - C)/C²


@helper
def _invert(matrix: Table, n: int) -> float:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination. Returns the log of its determinant."""
    log_det = 0.0
    for pivot in range(n):
        log_det += math.log(matrix[pivot, pivot])
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1.0
        for j in range(n):
            matrix[pivot, j] *= scale
        for i in range(n):
            if i != pivot:
                factor = matrix[i, pivot]
                matrix[i, pivot] = 0.0
                for j in range(n):
                    matrix[i, j] -= factor * matrix[pivot, j]
    return log_det


@helper
def _off_diagonal(sums: Table, n: int, det_weight: float, inverse: Table, solved: Table, slopes: Table) -> float:
    """Return `det_weight` × ln det K - tr[K⁻¹ Q] - aᵗ K⁻¹ a.

    With x = K⁻¹ a, its derivative in K is `det_weight` K⁻¹ + x xᵗ + K⁻¹ Q K⁻¹. That in Q is -K⁻¹, and that in a is -2x.

    Args:
        sums: Row `_FOR_K` holds the packed K - 1 and then a. Row `_FOR_Q` holds the packed Q.
        n: The size of K.
        det_weight: See above.
        inverse: Room for K⁻¹.
        solved: Room for K⁻¹ Q, and for x as row n.
        slopes: Receives the derivative in each entry of `sums`.
    """
    pairs = n * (n + 1) // 2
    for i in range(n):
        for j in range(i + 1):
            inverse[i, j] = inverse[j, i] = sums[_FOR_K, i * (i + 1) // 2 + j] + (1.0 if i == j else 0.0)
    value = det_weight * _invert(inverse, n)
    for i in range(n):
        x = 0.0
        for j in range(n):
            x += inverse[i, j] * sums[_FOR_K, pairs + j]
            product = 0.0
            for k in range(n):
                row = max(k, j)
                product += inverse[i, k] * sums[_FOR_Q, row * (row + 1) // 2 + min(k, j)]
            solved[i, j] = product
        solved[n, i] = x
        value -= solved[i, i] + sums[_FOR_K, pairs + i] * x
        slopes[_FOR_K, pairs + i] = -2 * x
        slopes[_FOR_Q, pairs + i] = 0.0
    for i in range(n):
        for j in range(i + 1):
            slope = det_weight * inverse[i, j] + solved[n, i] * solved[n, j]
            for k in range(n):
                slope += solved[i, k] * inverse[k, j]
            pair = i * (i + 1) // 2 + j
            copies = 1.0 if i == j else 2.0  # of a packed entry in its matrix
            slopes[_FOR_K, pair] = copies * slope
            slopes[_FOR_Q, pair] = -copies * inverse[i, j]
    return value


@Kernel
def woodbury(spectra: In2, n: int, averaged: bool, f: float, model: In2, amplitudes: In2, out: Out2) -> None:
    """Evaluate S, and its gradient if `out` has room for it. S is NaN where C is not positive.

    Args:
        spectra: As [row, bin], padded to a multiple of WIDTH with bins that have no modes and unit noise.
        n: The count of spectral parameters, which is the size of K.
        averaged: If false, S is that of one map y (Eq. 34). It has no term in Q, and its ln det K is not scaled by f.
        f: The fraction of the modes that counts, such as f_sky.
        model: As [row, bin]: a fixed spectrum, and then its derivative in each cosmological parameter.
        amplitudes: As [point, parameter]. The trial CMB is `model[0] + amplitudes[point] @ model[1:]`, or `model[0]`
            alone if this has no columns.
        out: Receives S in `out[point, 0]`, and the gradient in any further columns.
    """
    blocks = spectra.shape[1] // WIDTH
    terms = spectra.shape[0] - TERMS
    inverse_variances = table(1, blocks)  # 1/C
    excesses = table(1, blocks)  # (Ĉ - C)/C
    gradient = table(1, out.shape[1])
    sums = scalar_table(2, terms)
    slopes = scalar_table(2, terms)
    k_inverse = scalar_table(n, n)
    solved = scalar_table(n + 1, n)
    q_weight = 1.0 if averaged else 0.0
    det_weight = 1.0 if averaged else 1.0 / f
    for point in range(amplitudes.shape[0]):
        diagonal = splat(0.0)
        for block in range(blocks):
            at = block * WIDTH
            trial_cmb = load(model, 0, at)
            true_cmb = load(spectra, SIGNAL, at)
            for i in range(amplitudes.shape[1]):
                trial_cmb += amplitudes[point, i] * load(model, i + 1, at)
            noise = load(spectra, NOISE, at)
            inverse_variances[0, block] = inverse = 1.0 / (trial_cmb + noise)
            excesses[0, block] = excess = (true_cmb - trial_cmb) * inverse
            per_mode = excess - log((true_cmb + noise) * inverse) + load(spectra, BIAS, at) * inverse
            diagonal += load(spectra, MODES, at) * per_mode
        for term in range(terms):
            for_k = for_q = splat(0.0)
            for block in range(blocks):
                weighted = load(spectra, TERMS + term, block * WIDTH) * inverse_variances[0, block]
                for_k += weighted
                for_q += weighted * excesses[0, block]
            sums[_FOR_K, term] = total(for_k)
            sums[_FOR_Q, term] = q_weight * total(for_q)
        out[point, 0] = f * (total(diagonal) + _off_diagonal(sums, n, det_weight, k_inverse, solved, slopes))
        if out.shape[1] == 1:
            continue

        # The chain rule through each bin's C. The weights of the sums have derivatives -1/C² and -(1 + 2 excess)/C².
        for i in range(1, out.shape[1]):
            gradient[0, i] = splat(0.0)
        for block in range(blocks):
            at = block * WIDTH
            inverse = inverse_variances[0, block]
            excess = excesses[0, block]
            through_k = through_q = splat(0.0)
            for term in range(terms):
                entry = load(spectra, TERMS + term, at)
                through_k += slopes[_FOR_K, term] * entry
                through_q += slopes[_FOR_Q, term] * entry
            direct = load(spectra, MODES, at) * (excess + load(spectra, BIAS, at) * inverse)
            minus_slope = inverse * (direct + inverse * (through_k + q_weight * through_q * (1.0 + 2.0 * excess)))
            for i in range(1, out.shape[1]):
                gradient[0, i] -= minus_slope * load(model, i, at)
        for i in range(1, out.shape[1]):
            out[point, i] = f * total(gradient[0, i])
