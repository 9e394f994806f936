"""The noise of the cleaned CMB at each multipole."""

from .blocks import read, write
from .elementary import exp, log
from .jit import In1, In2, Index, Kernel, Out2
from .lanes import WIDTH, if_less, splat, table

_BEAM_VARIANCE, _KNEE, _KNEE_SLOPE = range(3)  # rows of `shape`
_LARGEST_EXPONENT = 700.0  # of a beam, beyond which a channel has no weight: `exp` saturates at e**-708


@Kernel
def cleaned_noise(mixing: In2, bandpass: Index, weight: In1, shape: In2, log_beams: In2, ell: In2, out: Out2) -> None:
    """The diagonal entry of (Aᵗ N_ℓ⁻¹ A)⁻¹ for the last column of A (Eq. 32), where for each channel

        1/N_ℓ = weight × exp[-ℓ(ℓ + 1) σ²] b_ℓ² / [1 + (ℓ/knee)^slope]

    Those may span hundreds of decades. So Aᵗ N_ℓ⁻¹ A is never formed, but factorised as Uᵗ D U, one row of A at a time,
    by Givens rotations without square roots (Gentleman 1973). U has a unit diagonal, so the answer is 1/D's last entry.
    Channels with one bandpass are summed first, or the rounding between their equal rows would pass for information.

    Args:
        mixing: A as [bandpass, component], with the CMB last.
        bandpass: Each channel's row of `mixing`.
        weight: Each channel's inverse white noise.
        shape: As [row, channel]: the beam's σ² in rad², the knee or else 0, and the knee's slope.
        log_beams: ln b_ℓ of measured beams, as [channel, ℓ]. It has no rows if there are none.
        ell: The multipoles, as one row.
        out: Receives the noise, as one row.
    """
    bandpasses, components = mixing.shape
    bandpass_weights = table(1, bandpasses)
    diagonal = table(1, components)  # D
    upper = table(components, components)  # U
    row = table(1, components)
    for start in range(0, ell.shape[1], WIDTH):
        count = min(WIDTH, ell.shape[1] - start)
        multipole = read(ell, 0, start, count)
        for b in range(bandpasses):
            bandpass_weights[0, b] = splat(0.0)
        for k in range(bandpass.size):
            exponent = multipole * (multipole + 1.0) * shape[_BEAM_VARIANCE, k]
            if log_beams.shape[0]:
                exponent -= 2.0 * read(log_beams, k, start, count)
            channel_weight = if_less(exponent, _LARGEST_EXPONENT, weight[k] * exp(0.0 - exponent), 0.0)
            if shape[_KNEE, k] > 0:
                channel_weight /= 1.0 + exp(shape[_KNEE_SLOPE, k] * log(multipole / shape[_KNEE, k]))
            bandpass_weights[0, bandpass[k]] += channel_weight

        for c in range(components):
            diagonal[0, c] = splat(0.0)
            for other in range(components):
                upper[c, other] = splat(0.0)
        for b in range(bandpasses):
            row_weight = bandpass_weights[0, b]
            for c in range(components):
                row[0, c] = splat(mixing[b, c])
            for c in range(components):  # rotate the row's entry c into D and U
                updated = diagonal[0, c] + row_weight * row[0, c] * row[0, c]
                cosine = if_less(0.0, updated, diagonal[0, c] / updated, 1.0)  # Gentleman's c̄ and s̄
                sine = if_less(0.0, updated, row_weight * row[0, c] / updated, 0.0)
                row_weight *= cosine
                diagonal[0, c] = updated
                for other in range(c + 1, components):
                    entry = row[0, other]
                    row[0, other] = entry - row[0, c] * upper[c, other]
                    upper[c, other] = cosine * upper[c, other] + sine * entry
        write(out, 0, start, count, 1.0 / diagonal[0, components - 1])
