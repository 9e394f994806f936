"""How the fitted cosmology responds to the power in the cleaned map, near the peak of its likelihood.

There a parameter is a quadratic estimator: it moves by Σ w × (the change in a mode's square) over the modes, where
w = ½ f Σ_j cov_j ∂_j C/C². Here cov is its row of the fitted covariance, and f scales the likelihood.
"""

import numpy as np

from ..cut_sky.modes import NO_INFORMATION
from ..support.errors import NumericalError
from .steps import Steps

_IMPOSSIBLE = 30.0  # a bias over what its spectrum gives. Filters and correlations change that by factors of a few.
_ALLOWED_SIGMAS = 5.0


def _at_peak(steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each bin: the true variance T of a mode about its mean, the fitted variance C, and ∂C as [parameter, bin]."""
    variances = steps.method.variances
    signal = variances.signal
    rows = signal.rows(signal.with_fitted(steps.peak.point[None])[0])
    noise = np.minimum(variances.noise, NO_INFORMATION) + steps.residuals.stat
    return signal.actual + noise, rows[0] + noise, rows[1:][signal.fitted]


def scatter_over_sigma(steps: Steps, name: str) -> float:
    """The scatter of a fitted parameter over repeated experiments, over the σ that its likelihood gives.

    Two things part them. The mean residual is the same in every experiment, while σ counts it as random. And the
    diagonal likelihood takes the statistical residual as independent from mode to mode, while few patterns rule it.
    """
    true, fitted, slopes = _at_peak(steps)
    variances, residuals = steps.method.variances, steps.residuals
    bias, stat = residuals.means[0].bias, residuals.stat
    slope = steps.peak.covariance[steps.signal.fit.index(name)] @ slopes
    weights = variances.likelihood_scale * slope / fitted**2 / 2
    modes = (
        variances.counts / variances.likelihood_scale
    )  # a mask correlates the modes, so that their sum scatters by 1/√f more
    curvature = 2 * modes @ (weights**2 * fitted * (2 * (true + bias) - fitted))
    variance = 2 * modes @ (weights**2 * true * (true + 2 * bias))
    if residuals.power_variance is not None:
        as_independent = 2 * modes @ (weights**2 * stat * (stat + 2 * bias))
        variance += residuals.power_variance(weights) - as_independent
    return float(np.sqrt(variance / curvature)) if curvature > 0 else 1.0


def _variance_at_peak(steps: Steps) -> np.ndarray:
    """The fitted variance C at each multipole."""
    noise = np.minimum(steps.modes.noise_spectrum, NO_INFORMATION)
    return steps.rows_at_peak[0] + noise + steps.residuals.spectra.stat


def information_by_multipole(steps: Steps) -> np.ndarray:
    """Each multipole's share of the Fisher information on the leading parameter."""
    slope = steps.rows_at_peak[1 + steps.signal.leading]
    information = steps.observation.channels.modes(steps.signal.ell) * (slope / _variance_at_peak(steps)) ** 2
    return information / information.sum()


def change_in_sigma(steps: Steps, change: np.ndarray) -> float:
    """The fraction by which the leading parameter's σ grows, if the noise grows by `change` at each multipole."""
    kept = information_by_multipole(steps) @ (1 + change / _variance_at_peak(steps)) ** -2.0
    return float(kept**-0.5 - 1)


def shift_in_sigmas(steps: Steps, change: np.ndarray) -> float:
    """The shift in the leading parameter, in σ, if the map's power grows by `change` at each multipole."""
    slope = steps.rows_at_peak[1 + steps.signal.leading]
    weights = steps.observation.channels.modes(steps.signal.ell) * slope / _variance_at_peak(steps) ** 2
    return float(weights @ change / (weights @ slope) / steps.peak.estimate(steps.leading)[1])


def shift_by_fraction(steps: Steps, fraction: np.ndarray) -> float:
    """The same, if the power grows by a `fraction` of itself."""
    return shift_in_sigmas(steps, fraction * _variance_at_peak(steps))


def require_explained_bias(steps: Steps) -> None:
    """Refuse a best fit that the reported bias spectrum could not have caused.

    Let δC be what the best fit adds to the true spectrum, and b the bias spectrum with any leakage. At a peak
    Σ (2ℓ+1) δC (δC - b)/C² is 0, so the sum with δC² cannot be far above the sum with |δC b|.
    """
    signal, modes, spectra = steps.signal, steps.modes, steps.residuals.spectra
    fitted = steps.rows_at_peak[0]
    excess = fitted - signal.true_rows[0]
    cause = spectra.bias + abs(signal.actual - signal.true_rows[0])
    total = np.maximum(fitted, signal.true_rows[0]) + np.minimum(modes.noise_spectrum, NO_INFORMATION) + spectra.stat
    weights = modes.likelihood_scale * modes.fraction * (signal.ell + 0.5) / total**2  # Σ weights δC² is in σ²
    if weights @ excess**2 > _IMPOSSIBLE * weights @ abs(excess * cause) + _ALLOWED_SIGMAS**2:
        found = ", ".join(f"{name} = {value:.3g}" for name, value in zip(signal.fit, steps.peak.point, strict=True))
        raise NumericalError(
            f"The likelihood peaks at {found}, far beyond what the residual's own spectrum could cause, so this "
            "forecast cannot be trusted. Raise sky.nside if it is below 16. Otherwise try options.partial_sky = "
            '"f_sky" or another options.domain, and please report this set-up.'
        )
