"""The best fit of all the parameters at once, and its covariance."""

from dataclasses import dataclass, replace

import numpy as np

from ..descriptions.instrument.systematics import OFFSETS
from ..support.errors import InputError, NumericalError, listing
from .band_powers import Data
from .likelihood import BandPowerLikelihood, Priors, Quadratic
from .model import BandPowerModel
from .parameters import Parameters, in_tier
from .scoring import minimise
from .varying import Points

# All these are chosen values.
_CONVERGED = 1e-10  # the squared distance to the minimum, in σ
_FLAT = 1e-10  # an eigenvalue of the Fisher matrix, scaled to a unit diagonal, that is lost in rounding
_FAINTEST_START = 0.01  # for an amplitude, as a fraction of the noise in its estimate
_NOISE_STAGE, _ROUGH = 100, 0.1  # a factor in power, and the squared distance in σ at which a stage ends
_SLOPES_TRIED = 3  # for moments whose amplitude ends at 0
_STRAINED, _WIDER = 1.0, 100  # a disagreement in σ, and the factor by which such a prior is then widened
_BETTER = 1e-4  # a fall in S for which another minimum is preferred


@dataclass(frozen=True, eq=False)
class Peak:
    """The minimum of S. Arrays run over the whole vector of parameters, and are 0 for one that is not fitted."""

    point: np.ndarray
    value: float  # S there
    slope: np.ndarray  # ½ ∂S there, which is not 0 on a bound
    fisher: np.ndarray  # with the precision of the priors and of the bounds
    covariance: np.ndarray  # its inverse

    @property
    def sigma(self) -> np.ndarray:
        """Each parameter's marginalised error."""
        return np.sqrt(self.covariance.diagonal())


def first_guess(likelihood: BandPowerLikelihood) -> np.ndarray:
    """The parameters' starts. An amplitude that has none is read from a least-squares separation of the components."""
    start = likelihood.parameters.arrays.start.copy()
    for tier, data in enumerate(likelihood.data.by_tier(likelihood.parameters.tiers)):
        _guess_amplitudes(likelihood.model, data, tier, start)
    return start


def _guess_amplitudes(model: BandPowerModel, data: Data, tier: int, start: np.ndarray) -> None:
    """Fill in those of one tier of the sky, from its data."""
    parameters = model.parameters
    points = Points(parameters, start[None])
    seds = {in_tier(name, tier): orders[0].value[0] for name, orders in model.seds(points).items()}
    channels = len(data.sky) // len(model.modes_of_sky)
    best_bin = np.argmin(data.log_noise.mean(axis=0))
    root_weights = np.exp((data.log_noise[:, best_bin].min() - data.log_noise[:channels, best_bin]) / 2)
    mixing = np.column_stack([np.ones(channels), *seds.values()]) * root_weights[:, None]
    sizes = np.linalg.norm(mixing, axis=0) + 1e-300
    separation = np.linalg.pinv(mixing / sizes, 1e-6) * root_weights / sizes[:, None]  # W, as [component, channel]
    for parity, suffix in enumerate(model.modes_of_sky):
        maps = slice(parity * channels, (parity + 1) * channels)
        for name, weights in zip(seds, separation[1:], strict=True):
            i = parameters.place.get(f"{name}.amplitude{suffix}")
            if i is not None and np.isnan(start[i]):
                shape = model.power_law(points[f"{name}.alpha{suffix}"]).value[0]
                power = np.einsum("k,kjb,j->b", weights, data.sky[maps, maps], weights)
                noise = weights**2 @ np.exp(np.minimum(data.log_noise[maps], 500))
                amplitude = max(np.median(power / shape), _FAINTEST_START * np.min(noise / shape))
                start[i] = np.clip(amplitude, parameters.free[i].lower, parameters.free[i].upper)


def _approached(likelihood: BandPowerLikelihood, start: np.ndarray) -> np.ndarray:
    """A better start, if the model is so far from the data there that scoring would lose its way.

    In a deep survey a slightly wrong SED leaves foregrounds far above the noise. So the noise is raised until it hides
    them, and is then brought down in stages, with a rough fit at each.
    """
    data, is_held = likelihood.data, likelihood.parameters.is_held[None]
    excess = likelihood(start[None], derivatives=False).value[0] / (len(data.sky) * data.modes.sum())  # for each mode
    while 1 < excess < np.inf:
        noisier = BandPowerLikelihood(likelihood.model, replace(data, log_noise=data.log_noise + np.log(excess)))
        start = minimise(noisier, start[None], is_held, lambda _: _ROUGH).points[0]
        excess /= _NOISE_STAGE
    return start


def _other_slopes(parameters: Parameters, point: np.ndarray) -> np.ndarray:
    """More starts, if moments have ended with no amplitude. Their slope then cannot move, though another might help."""
    slopes = [slope for amplitude, slope in parameters.moments if point[amplitude] == 0]
    starts = np.tile(point, (_SLOPES_TRIED if slopes else 0, 1))
    for slope in slopes:
        starts[:, slope] = np.linspace(parameters.free[slope].lower, parameters.free[slope].upper, _SLOPES_TRIED)
    return starts


def best_fit(likelihood: BandPowerLikelihood, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, Quadratic]:
    """The minimum that is reached from `start`, and S near it, as one point of a `Quadratic`."""
    parameters = likelihood.parameters
    found = minimise(likelihood, start[None], parameters.is_held[None], lambda _: tolerance)
    if not np.isfinite(found.local.value[0]):
        raise NumericalError(
            "The model of the cross-spectra is not positive where its fit starts. Check the values and starts in "
            "[cross_spectra] and [model]: a correlation near ±1, a decorrelation above 1 or a large beta_amplitude "
            "can do that."
        )
    if not found.has_converged[0]:
        _covariance(parameters, found.local.fisher[0] + np.diag(parameters.precision_of_bounds))  # the likely cause
        raise NumericalError(
            f"The fit of the cross-spectra did not converge, and stopped at χ² = {found.local.value[0]:.3g}. If that "
            "is huge, mask more of the Galaxy or bring the model nearer to the sky. If not, fix some parameters."
        )
    best = 0
    starts = _other_slopes(parameters, found.points[0])
    if starts.size:
        others = minimise(likelihood, starts, parameters.is_held[None], lambda _: tolerance)
        values = np.where(others.has_converged, others.local.value, np.inf)
        if values.min() < found.local.value[0] - _BETTER:
            found, best = others, int(np.argmin(values))
    return found.points[best], Quadratic(*(each[best] for each in found.local))


def _covariance(parameters: Parameters, fisher: np.ndarray) -> np.ndarray:
    """The inverse among the fitted parameters. If there is none, the error names those that are to blame."""
    fitted = np.flatnonzero(~parameters.is_held)
    names = parameters.arrays.name[fitted]
    block = fisher[np.ix_(fitted, fitted)]
    if not (block.diagonal() > 0).all():
        raise InputError(
            f"The cross-spectra do not depend on {listing(names[~(block.diagonal() > 0)])}. Fix it, or give it a "
            "prior. If beams leave no signal at these multipoles, lower cosmology.lmin."
        )
    unit = block.diagonal() ** -0.5
    eigenvalues, axes = np.linalg.eigh(block * unit * unit[:, None])
    if eigenvalues[0] < _FLAT:
        share = np.linalg.norm(axes[:, eigenvalues < _FLAT], axis=1)
        raise InputError(
            f"The cross-spectra cannot tell apart {listing(names[share > 0.01 * share.max()])}. Fix one of them, or "
            "give it a prior. In [calibration], 0 fixes a channel and a finite number is a prior."
        )
    root = unit[:, None] * axes / np.sqrt(eigenvalues)
    covariance = np.zeros_like(fisher)
    covariance[np.ix_(fitted, fitted)] = root @ root.T
    return covariance


def find_peak(likelihood: BandPowerLikelihood, near: np.ndarray | None = None) -> Peak:
    """From a point that is known to be `near` it, or else from `first_guess`."""
    parameters = likelihood.parameters
    start = _approached(likelihood, first_guess(likelihood)) if near is None else near
    point, local = best_fit(likelihood, start, _CONVERGED)
    fisher = local.fisher + np.diag(parameters.precision_of_bounds)
    return Peak(point, float(local.value), local.slope, fisher, _covariance(parameters, fisher))


def without_mismatch(likelihood: BandPowerLikelihood, peak: Peak) -> tuple[BandPowerLikelihood, Peak]:
    """The likelihood and its peak, if the data and the priors are those of the best fit with the true cosmology."""
    model, parameters = likelihood.model, likelihood.parameters
    point = np.append(parameters.arrays.start[: parameters.cosmological], peak.point[parameters.cosmological :])
    data = replace(likelihood.data, sky=model.band_powers(point))
    matched = BandPowerLikelihood(model, data, Priors(point, likelihood.priors.precision))
    return matched, find_peak(matched, point)


def without_strained_priors(likelihood: BandPowerLikelihood, peak: Peak) -> tuple[list[str], np.ndarray]:
    """The foregrounds' priors that the data contradict, and the best fit once those are far wider.

    A prior's distance from the best fit has the variance σ² - covariance, if the data and the prior agree.
    """
    parameters, (centre, precision) = likelihood.parameters, likelihood.priors
    variance = np.maximum(1 - precision * peak.covariance.diagonal(), _FLAT)  # in units of σ²
    is_strained = precision * (peak.point - centre) ** 2 > _STRAINED**2 * variance
    is_strained &= np.array([name.partition(".")[0] not in OFFSETS for name in parameters.place])
    if not is_strained.any():
        return [], peak.point
    wider = Priors(centre, np.where(is_strained, precision / _WIDER**2, precision))
    relaxed = BandPowerLikelihood(likelihood.model, likelihood.data, wider)
    found = minimise(relaxed, peak.point[None], parameters.is_held[None], lambda _: _BETTER)
    return parameters.arrays.name[is_strained].tolist(), found.points[0]
