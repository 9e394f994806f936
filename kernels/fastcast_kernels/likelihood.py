"""Step III: the multipole sums of the Woodbury likelihood (eqn:parLikeAv) and of its gradient."""

import math

from .elementary import log
from .jit import In2, Kernel, Out2, helper
from .lanes import WIDTH, Table, load, scalar_table, splat, table, total

# Rows of `spectra`. From TERMS on come the lower triangle of G_ℓ, then V_ℓᵗ y_ℓ.
MODES, NOISE, SIGNAL, BIAS, TERMS = range(5)


@helper
def _invert(k: Table, n: int) -> float:
    """Invert a positive definite matrix in place, by Gauss-Jordan; return the log of its determinant."""
    log_det = 0.0
    for p in range(n):
        log_det += math.log(k[p, p])
        scale = 1 / k[p, p]
        k[p, p] = 1.0
        for j in range(n):
            k[p, j] *= scale
        for i in range(n):
            if i != p:
                factor = k[i, p]
                k[i, p] = 0.0
                for j in range(n):
                    k[i, j] -= factor * k[p, j]
    return log_det


@helper
def _off_diagonal(sums: Table, n: int, weight: float, k: Table, work: Table, slopes: Table) -> float:
    """weight × ln det K - tr[K⁻¹ Q] - aᵗ K⁻¹ a, and in `slopes` its derivative in each of `sums`.

    `sums[0]` holds K - 1 and a, and `sums[1]` holds Q.
    """
    pairs = n * (n + 1) // 2
    for i in range(n):
        for j in range(i + 1):
            k[i, j] = k[j, i] = sums[0, i * (i + 1) // 2 + j] + (1.0 if i == j else 0.0)
    value = weight * _invert(k, n)
    for i in range(n):
        x = 0.0
        for j in range(n):
            x += k[i, j] * sums[0, pairs + j]
            product = 0.0
            for e in range(n):
                product += k[i, e] * sums[1, max(e, j) * (max(e, j) + 1) // 2 + min(e, j)]
            work[i, j] = product
        work[n, i] = x
        value -= work[i, i] + sums[0, pairs + i] * x
        slopes[0, pairs + i] = -2 * x
        slopes[1, pairs + i] = 0.0
    for i in range(n):
        for j in range(i + 1):
            slope = weight * k[i, j] + work[n, i] * work[n, j]
            for e in range(n):
                slope += work[i, e] * k[e, j]
            copies = 1.0 if i == j else 2.0
            slopes[0, i * (i + 1) // 2 + j] = copies * slope
            slopes[1, i * (i + 1) // 2 + j] = -copies * k[i, j]
    return value


@Kernel
def woodbury(spectra: In2, n: int, averaged: bool, f_sky: float, model: In2, theta: In2, out: Out2) -> None:
    """S in `out[point, 0]`, and its gradient in any further columns, for n spectral parameters.

    The trial signal is `model[0] + theta[point] @ model[1:]`. Columns are multipoles, padded to a
    multiple of WIDTH with no modes and unit noise. Unless `averaged`, S is that of one map y, which has
    no term in Q, and whose ln det K is not scaled by `f_sky`. Where the trial spectrum is not positive, S is NaN.
    """
    blocks, terms = spectra.shape[1] // WIDTH, spectra.shape[0] - TERMS
    inverse, excess = table(1, blocks), table(1, blocks)  # 1/C and (Ĉ - C)/C
    gradient = table(1, out.shape[1])
    sums, slopes = scalar_table(2, terms), scalar_table(2, terms)
    k, work = scalar_table(n, n), scalar_table(n + 1, n)
    average = 1.0 if averaged else 0.0
    weight = 1.0 if averaged else 1.0 / f_sky
    for point in range(theta.shape[0]):
        diagonal = splat(0.0)
        for b in range(blocks):
            at = b * WIDTH
            signal, true = load(model, 0, at), load(spectra, SIGNAL, at)
            for i in range(theta.shape[1]):
                signal += theta[point, i] * load(model, i + 1, at)
            noise = load(spectra, NOISE, at)
            inverse[0, b] = u = 1.0 / (signal + noise)
            excess[0, b] = delta = (true - signal) * u
            term = delta - log((true + noise) * u) + load(spectra, BIAS, at) * u
            diagonal += load(spectra, MODES, at) * term
        for q in range(terms):
            first = second = splat(0.0)
            for b in range(blocks):
                term = load(spectra, TERMS + q, b * WIDTH) * inverse[0, b]
                first += term
                second += term * excess[0, b]
            sums[0, q], sums[1, q] = total(first), average * total(second)
        out[point, 0] = f_sky * (total(diagonal) + _off_diagonal(sums, n, weight, k, work, slopes))
        if out.shape[1] == 1:
            continue
        for i in range(1, out.shape[1]):
            gradient[0, i] = splat(0.0)
        for b in range(blocks):
            at, u, delta = b * WIDTH, inverse[0, b], excess[0, b]
            first = second = splat(0.0)
            for q in range(terms):
                term = load(spectra, TERMS + q, at)
                first += slopes[0, q] * term
                second += slopes[1, q] * term
            slope = load(spectra, MODES, at) * (delta + load(spectra, BIAS, at) * u)
            slope = u * (slope + u * (first + average * second * (1.0 + 2.0 * delta)))
            for i in range(1, out.shape[1]):
                gradient[0, i] -= slope * load(model, i, at)
        for i in range(1, out.shape[1]):
            out[point, i] = f_sky * total(gradient[0, i])
