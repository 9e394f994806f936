"""Where simulations differ from a forecast by more than their Monte Carlo errors, and by enough to matter."""

from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from .samples import BATCHES, BandPowers, Sample

_THREE_SIGMA = 0.00135
_FEW_PLACES = 0.05  # a share of patches or multipoles. Among thousands, the faintest are never Gaussian.


def of_sample(name: str, sample: Sample, value: Any, sigma: Any, places: np.ndarray | None, unit: str) -> list[str]:
    """Differences beyond three Monte Carlo sigmas, allowing for the number of places looked at."""
    count = len(sample.values)
    found = []
    mean, std, value, sigma = np.atleast_1d(sample.mean, sample.std, value, sigma)
    limit, compared = -ndtri(_THREE_SIGMA / mean.size), sigma > 0  # a parameter that a bound holds has no error
    sigma = np.where(compared, sigma, 1.0)
    # A small sample that happens to lack a tail understates its own errors, so the forecast's are a floor.
    floor = np.maximum(sigma / np.maximum(std, 1e-300), 1)
    mean_error = np.maximum(sample.mean_error * floor, sigma / np.sqrt(count))
    std_error = np.maximum(sample.std_error * floor, sigma / np.sqrt(2 * count - 2))
    for what, pull in (("mean", (mean - value) / mean_error), ("scatter", (std - sigma) / std_error)):
        if (off := compared & (abs(pull) > limit)).mean() > _FEW_PLACES * (mean.size > 1000):
            i = int(np.argmax(abs(pull) * compared))
            size = (
                f"is {(mean[i] - value[i]) / sigma[i]:+.2f}σ from"
                if what == "mean"
                else f"is {std[i] / sigma[i]:.2f} times"
            )
            where = (
                "" if places is None else f" at {unit} {places[i]}, the worst of {off.sum()} in {off.size} that differ"
            )
            found.append(
                f"The simulated {what} of {name} {size} the forecast's{where} ({abs(pull[i]):.1f} Monte Carlo errors)."
            )
    return found


def of_band_powers(name: str, found: BandPowers, allowed: np.ndarray, sims: int) -> list[str]:
    """A difference that is significant in some range of multipoles, and greater than is `allowed` there."""
    limit = -stdtrit(min(sims, BATCHES) - 1, _THREE_SIGMA / len(found.ranges))
    difference = found.simulated - found.forecast
    off = (abs(difference) > limit * found.error) & (abs(difference) > allowed)
    if not off.any():
        return []
    i = int(np.argmax(off * abs(difference) / allowed))
    return [
        f"The simulated {name} is {found.simulated[i]:.3g} ± {found.error[i]:.1g} µK² over ℓ = {found.ranges[i, 0]} to "
        f"{found.ranges[i, 1]}, and the forecast's is {found.forecast[i]:.3g}. {off.sum()} of {off.size} ranges differ."
    ]
