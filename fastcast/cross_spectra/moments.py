"""What a spectral index that varies over the sky adds to the spectra (Azzoni et al. 2021, arXiv:2011.11575).

The index is a Gaussian field with C_L^β = 10⁻⁶ beta_amplitude (L/80)^beta_slope. A component with the spectrum C_ℓ
then gains two terms, whose sums run from 2 to 383:

    f′ f′ᵗ Σ_ℓ′L (2ℓ′+1)(2L+1)/4π (ℓ ℓ′ L; 0 0 0)² C_ℓ′ C_L^β        ½ (f″ fᵗ + f f″ᵗ) C_ℓ Σ_L (2L+1)/4π C_L^β

The first sum is the spectrum of a product of two fields. So it is the Legendre transform of the product of their
correlation functions, which Gauss-Legendre nodes give exactly.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .band_powers import PIVOT, Bins
from .varying import Varying

_ELL = np.arange(2, 384)  # of the sums
_BETA_UNIT = 1e-6

# A power law exp(slope × ln(ℓ/80)) is smooth in ln ℓ, so its values at a few Chebyshev *knots* give it at every ℓ. For
# slopes of size up to 8 this many do so within rounding, and make the transforms seven times cheaper.
_KNOTS = 52


def _knots() -> tuple[np.ndarray, np.ndarray]:
    """ln(ℓ/80) at each, and the matrix from a function's values there to those at every ℓ, as [knot, ℓ]."""
    log_ell = np.log(_ELL / PIVOT)
    middle, half = (log_ell[-1] + log_ell[0]) / 2, (log_ell[-1] - log_ell[0]) / 2
    x = chebyshev.chebpts1(_KNOTS)
    at_knots, at_ell = (chebyshev.chebvander(each, _KNOTS - 1) for each in (x, (log_ell - middle) / half))
    return middle + half * x, np.linalg.solve(at_knots.T, at_ell.T)


class _Transforms(NamedTuple):
    """Each takes a power law at the knots, or a function at the Gauss-Legendre nodes."""

    foreground_correlation: np.ndarray  # [knot, node], from D_ℓ
    beta_correlation: np.ndarray  # [knot, node], from C_L^β in its unit
    band_powers: np.ndarray  # [node, bin]


@cache
def _beta_variance() -> tuple[np.ndarray, np.ndarray]:
    """ln(ℓ/80) at the knots, and the weights that give Σ (2L+1)/4π C_L^β from a power law there."""
    log_ell, to_every_ell = _knots()
    return log_ell, _BETA_UNIT * to_every_ell @ (2 * _ELL + 1) / (4 * np.pi)


@lru_cache(maxsize=4)
def _transforms(lmin: int, lmax: int, width: int) -> _Transforms:
    import ducc0

    last = min(lmax, 2 * _ELL[-1])  # a product has no power above it
    count = _ELL[-1] + last // 2 + 1
    polynomials = legendre.legvander(np.cos(ducc0.misc.GL_thetas(count)), max(last, _ELL[-1]))
    to_spectrum = np.zeros((count, lmax + 1))
    to_spectrum[:, : last + 1] = ducc0.misc.GL_weights(count, 1)[:, None] * polynomials[:, : last + 1]
    to_correlation = (polynomials[:, _ELL] * (2 * _ELL + 1) / (4 * np.pi)).T  # from C_ℓ
    _, to_every_ell = _knots()
    return _Transforms(
        foreground_correlation=(to_every_ell / Bins(_ELL, 1).d_per_c) @ to_correlation,
        beta_correlation=_BETA_UNIT * to_every_ell @ to_correlation,
        band_powers=Bins(np.arange(lmin, lmax + 1), width).band_powers(to_spectrum[:, lmin:]),
    )


def moment_powers(
    amplitude: Varying, alpha: Varying, beta_amplitude: Varying, beta_slope: Varying, bins: Bins
) -> tuple[Varying, Varying]:
    """The band powers that multiply f′ f′ᵗ, as [point, bin], and the variance of β, as [point, 1]."""
    to = _transforms(int(bins.ell[0]), int(bins.ell[-1]), bins.width)
    log_ell, to_variance = _beta_variance()
    shape, beta_shape = alpha.exp(log_ell), beta_slope.exp(log_ell)
    product = shape.linear(lambda x: x @ to.foreground_correlation).times(
        beta_shape.linear(lambda x: x @ to.beta_correlation)
    )
    first_order = product.linear(lambda x: x @ to.band_powers).times(amplitude.times(beta_amplitude))
    variance = beta_shape.linear(lambda x: x @ to_variance[:, None]).times(beta_amplitude)
    return first_order, variance


def variance_of_beta(beta_slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That for a `beta_amplitude` of 1, and the derivative of its logarithm in the slope."""
    log_ell, to_variance = _beta_variance()
    power_law = np.exp(beta_slope[..., None] * log_ell)
    variance = power_law @ to_variance
    return variance, power_law @ (to_variance * log_ell) / variance
