"""The noise of the cleaned CMB at each multipole."""

from .blocks import read, write
from .elementary import exp, log
from .jit import In1, In2, Index, Kernel, Out2
from .lanes import WIDTH, if_less, splat, table


@Kernel
def cleaned_noise(mixing: In2, band: Index, weight: In1, shape: In2, ell: In2, out: Out2) -> None:
    """[(Aᵗ N_ℓ⁻¹ A)⁻¹] for the last column of `mixing[band, component]` (eq:clNoiseWhite).

    Channel k sees row `band[k]` with white weight `weight[k]`; `shape[:, k]` is its beam's σ², its knee
    (0 for none) and the knee's slope. Weights may span hundreds of decades, so rows enter one at a time
    by Givens rotations without square roots (Gentleman 1973). Channels that share a band are summed
    first, or the rounding between their equal rows would pass for information.
    """
    bands, n = mixing.shape
    weights, diagonal, upper, row = table(1, bands), table(1, n), table(n, n), table(1, n)
    for start in range(0, ell.shape[1], WIDTH):
        count = min(WIDTH, ell.shape[1] - start)
        x = read(ell, 0, start, count)
        for b in range(bands):
            weights[0, b] = splat(0.0)
        for k in range(band.size):
            beam = x * (x + 1.0) * shape[0, k]
            w = if_less(beam, 700.0, weight[k] * exp(0.0 - beam), 0.0)
            if shape[1, k] > 0:
                w /= 1.0 + exp(shape[2, k] * log(x / shape[1, k]))
            weights[0, band[k]] += w
        for c in range(n):
            diagonal[0, c] = splat(0.0)
            for e in range(n):
                upper[c, e] = splat(0.0)
        for b in range(bands):
            w = weights[0, b]
            for c in range(n):
                row[0, c] = splat(mixing[b, c])
            for c in range(n):
                updated = diagonal[0, c] + w * row[0, c] * row[0, c]
                cosine = if_less(0.0, updated, diagonal[0, c] / updated, 1.0)
                sine = if_less(0.0, updated, w * row[0, c] / updated, 0.0)
                w *= cosine
                diagonal[0, c] = updated
                for e in range(c + 1, n):
                    entry = row[0, e]
                    row[0, e] = entry - row[0, c] * upper[c, e]
                    upper[c, e] = cosine * upper[c, e] + sine * entry
        write(out, 0, start, count, 1.0 / diagonal[0, n - 1])
