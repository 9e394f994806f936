"""What a spectral index that varies over the sky adds to the spectra (Azzoni et al. 2021, arXiv:2011.11575).

The index is a Gaussian field with C_L^β = 10⁻⁶ beta_amplitude (L/80)^beta_slope. A component with the spectrum C_ℓ
then gains two terms, whose sums run from 2 to 383:

    f′ f′ᵗ Σ_ℓ′L (2ℓ′+1)(2L+1)/4π (ℓ ℓ′ L; 0 0 0)² C_ℓ′ C_L^β        ½ (f″ fᵗ + f f″ᵗ) C_ℓ Σ_L (2L+1)/4π C_L^β

The first sum is the spectrum of a product of two fields. So it is the Legendre transform of the product of their
correlation functions, which Gauss-Legendre nodes give exactly.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from .band_powers import PIVOT, Bins
from .varying import Varying

_ELL = np.arange(2, 384)  # of the sums
_LOG_ELL = np.log(_ELL / PIVOT)
_BETA_UNIT = 1e-6
_VARIANCE_PER_POWER = (2 * _ELL + 1) / (4 * np.pi)


@lru_cache(maxsize=4)
def _transforms(lmin: int, lmax: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """From C_ℓ to the correlation function, as [ℓ, node], and from that to band powers, as [node, bin]."""
    import ducc0

    last = min(lmax, 2 * _ELL[-1])  # a product has no power above it
    count = _ELL[-1] + last // 2 + 1
    polynomials = legendre.legvander(np.cos(ducc0.misc.GL_thetas(count)), max(last, _ELL[-1]))
    to_spectrum = np.zeros((count, lmax + 1))
    to_spectrum[:, : last + 1] = ducc0.misc.GL_weights(count, 1)[:, None] * polynomials[:, : last + 1]
    to_correlation = (polynomials[:, _ELL] * _VARIANCE_PER_POWER).T.copy()
    return to_correlation, Bins(np.arange(lmin, lmax + 1), width).band_powers(to_spectrum[:, lmin:])


def moment_powers(
    amplitude: Varying, alpha: Varying, beta_amplitude: Varying, beta_slope: Varying, bins: Bins
) -> tuple[Varying, Varying]:
    """The band powers that multiply f′ f′ᵗ, as [point, bin], and the variance of β, as [point, 1]."""
    to_correlation, to_band_powers = _transforms(int(bins.ell[0]), int(bins.ell[-1]), bins.width)
    shape = alpha.exp(_LOG_ELL).scaled(2 * np.pi / (_ELL * (_ELL + 1)))  # C_ℓ for an amplitude of 1
    beta_shape = beta_slope.exp(_LOG_ELL).scaled(_BETA_UNIT)
    product = shape.linear(lambda x: x @ to_correlation).times(beta_shape.linear(lambda x: x @ to_correlation))
    first_order = product.linear(lambda x: x @ to_band_powers).times(amplitude).times(beta_amplitude)
    variance = beta_shape.linear(lambda x: x @ _VARIANCE_PER_POWER[:, None]).times(beta_amplitude)
    return first_order, variance


def variance_of_beta(beta_slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That for a `beta_amplitude` of 1, and the derivative of its logarithm in the slope."""
    by_multipole = _BETA_UNIT * _VARIANCE_PER_POWER * np.exp(beta_slope[..., None] * _LOG_ELL)
    variance = by_multipole.sum(axis=-1)
    return variance, by_multipole @ _LOG_ELL / variance
