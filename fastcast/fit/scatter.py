"""The scatter of repeated analyses, with the priors and bounds as they are given: Σ = H⁻¹ J H⁻¹.

H = ½ ∂²S, and J is the covariance that noise gives the *score* ½ ∂S. J has no term from the priors, whose means are
the same in every analysis. δβ is measured from the best fit to the noiseless sky. A *group* is the pixels that share
one A, and an *e-fold* is the change in a parameter that reshapes its SED by about a factor e.

Bounds are treated by expectation propagation (Minka 2001). Each parameter's bounds are replaced by a Gaussian *site*,
which adds τ δβ² - 2ν δβ to S, and so τ to H's diagonal and -ν to the score. With the other parameters following it,
one parameter then moves by

    δβ = (ξ + λ m + ν)/(λ + τ),    where λ + τ = 1/(H⁻¹)_ii, and the noise ξ has the rms √Σ_ii/(H⁻¹)_ii

Without its own site it would be a Gaussian of mean m and standard deviation s = rms(ξ)/λ, which is its *cavity*
distribution. Its bounds clip that Gaussian, to a mean m′ and a standard deviation s′. The site that gives δβ those is

    τ = λ (s/s′ - 1)        ν = (λ + τ) m′ - λ m

Each site changes the others' cavities, so this step is repeated until they settle.

An SED is much more nearly linear in 1/T than in T. So for a temperature between two bounds, whose best fit is T₀, the
cavity is Gaussian in x = T₀² (1/T₀ - 1/T), which is δT to first order. For any other parameter x is δβ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..support.inverse_root import NotPositiveError, inverse_root
from .covariance import PINNED, UNCONSTRAINED, Covariance, Errors, is_uninformed, pinned_notes, unconstrained
from .objective import ABOVE_ROUNDING, Objective, Point

# Chosen values.
_MOST_ROUNDS = 20
_SETTLED = 0.005  # the rms mismatch of the moments, in σ, at which the rounds end
_DAMPING = 0.6  # the part of each update that is taken, as sites that all move at once would overshoot
_FAR = 8.0  # σ beyond which a Gaussian has no weight
_QUANTILES = 64  # that stand for a temperature's cavity

# Floors that keep matrices positive and ratios finite, and are too small to change a result.
_LEAST_SCORE_VARIANCE = 1e-12  # per squared e-fold
_LEAST_SITE_PRECISION = 1e-9  # per squared distance between the bounds
_LEAST_CAVITY_PRECISION = 1e-3  # in rms(ξ) per e-fold, so that no cavity is wider than 1,000 e-folds
_LEAST_CLIPPED_VARIANCE = 1e-16  # over the Gaussian's
_LEAST_SPREAD = 1e-9  # of a temperature, over its value


def clipped(mean: np.ndarray, sigma: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of a Gaussian, once values beyond the bounds are moved onto them.

    Let z be the value in units of `sigma`, with mean μ before it is clipped, and let u = z - μ. Each bound adds its z
    or z² times the probability beyond it. The values between add the change, from one bound to the other, in

        ∫ z φ(u) du = μ Φ(u) - φ(u)        ∫ z² φ(u) du = (1 + μ²) Φ(u) - (z + μ) φ(u)
    """
    origin = np.clip(mean, low, high)  # of z. Moments about it suffer no cancellation.
    mu = np.clip((mean - origin) / sigma, -_FAR, _FAR)
    first_moment, second_moment = np.zeros((2, mean.size))
    for side, bound in ((-1, low), (1, high)):
        z = np.clip((bound - origin) / sigma, -2 * _FAR, 2 * _FAR)
        u = z - mu
        density = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
        below, beyond = ndtr(u), ndtr(-side * u)
        first_moment += z * beyond + side * (mu * below - density)
        second_moment += z**2 * beyond + side * ((1 + mu**2) * below - (z + mu) * density)
    variance = np.maximum(second_moment - first_moment**2, _LEAST_CLIPPED_VARIANCE)
    return origin + sigma * first_moment, sigma * np.sqrt(variance)


def score_variance_of(objective: Objective, group_variance: np.ndarray, extra: Any = 0.0) -> Any:
    """J over all the parameters, from each group's, with `extra` on its diagonal and nothing from the priors."""
    layout = objective.layout
    floor = ABOVE_ROUNDING * layout.diagonal(group_variance) + _LEAST_SCORE_VARIANCE / objective.e_fold**2
    return layout.matrix(group_variance, floor + extra)


def _response(objective: Objective, point: Point, site_precision: np.ndarray) -> Covariance:
    """H⁻¹, with τ on the diagonal of H.

    On a bound S need have no minimum. The groups in which H is not positive then take its Gauss-Newton part, and if
    that is not enough, all the groups do.
    """
    terms = point.terms
    is_replaced = np.zeros(objective.layout.groups, bool)
    while True:
        hessian = objective.matrix(np.where(is_replaced, terms.gauss_newton, terms.hessian), site_precision)
        try:
            return Covariance(hessian, inverse_root(hessian))
        except NotPositiveError as error:
            if is_replaced.all() or not objective.bounded:
                raise unconstrained(objective, error.parameters) from None
            is_at_fault = objective.layout.groups_of(error.parameters)
            is_replaced |= is_at_fault | is_replaced[is_at_fault].all()


def _bounds_on_x(objective: Objective, values: np.ndarray, is_temperature: np.ndarray) -> np.ndarray:
    """The bounds in terms of x, as [lower or upper, parameter]. A temperature has x = T₀ δT/T."""
    bounds = np.array([objective.lower, objective.upper])
    distance = bounds - values
    with np.errstate(all="ignore"):
        of_temperature = np.where(bounds > 0, distance * values / bounds, -np.inf)
    return np.where(is_temperature, of_temperature, distance)


def _temperature_stretch(values: np.ndarray, mean: np.ndarray, sigma: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The scatter of T over that of x, where x is a Gaussian that is clipped to `bounds`, and T₀ is `values`."""
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)[:, None]
    x = np.clip(mean + sigma * quantiles, *bounds)
    delta_t = x / (1 - x / values)
    spread = x.std(axis=0)
    return np.divide(delta_t.std(axis=0), spread, out=np.ones(spread.size), where=spread > _LEAST_SPREAD * values)


@dataclass(frozen=True, eq=False)
class _Sites:
    """The Gaussian that stands for each parameter's bounds. Both arrays are 0 where it has none."""

    precision: np.ndarray  # τ
    natural_mean: np.ndarray  # ν


@dataclass(frozen=True, eq=False)
class _Cavity:
    """The distribution of each parameter's δβ without its own site."""

    precision: np.ndarray  # λ
    mean: np.ndarray  # m
    sigma: np.ndarray  # s

    @classmethod
    def of(
        cls, sites: _Sites, response: Covariance, covariance: Covariance, mean: np.ndarray, e_fold: np.ndarray
    ) -> "_Cavity":
        """Take each site out of the H⁻¹, the Σ and the `mean` of δβ that all the sites give."""
        total_precision = response.sigma**-2.0  # λ + τ
        noise = covariance.sigma * total_precision  # rms(ξ)
        precision = np.maximum(total_precision - sites.precision, _LEAST_CAVITY_PRECISION * noise / e_fold)
        return cls(precision, (mean * total_precision - sites.natural_mean) / precision, noise / precision)

    def sites_for(self, mean: np.ndarray, sigma: np.ndarray, floor: np.ndarray, has_bound: np.ndarray) -> _Sites:
        """The sites that give δβ this `mean` and `sigma`, except that τ is never below its `floor`."""
        precision = has_bound * np.maximum(self.precision * (self.sigma / sigma - 1), floor)
        return _Sites(precision, has_bound * (mean * (self.precision + precision) - self.mean * self.precision))


def _within_bounds(objective: Objective, point: Point, score_variance: Any) -> Errors:
    """The errors by expectation propagation, given J over all the parameters."""
    layout, values, e_fold = objective.layout, point.values, objective.e_fold
    has_bound = np.isfinite(objective.lower) | np.isfinite(objective.upper)
    is_temperature = objective.is_temperature & objective.is_confined
    bounds = _bounds_on_x(objective, values, is_temperature)
    width = objective.upper - objective.lower
    curvature = objective.diagonal(point.terms.gauss_newton)
    floor = objective.is_confined * (_LEAST_SITE_PRECISION / width**2 + ABOVE_ROUNDING * curvature)
    score = point.gradient * has_bound  # not 0 where the best fit lies on a bound

    # The first sites confine every parameter to about its bounds' width, and keep those on a bound where they are.
    holding = objective.is_on_bound(values) * abs(score) / e_fold
    sites = _Sites(floor + width**-2.0 + holding, natural_mean=score)
    for rounds in range(_MOST_ROUNDS + 1):
        response = _response(objective, point, sites.precision)
        covariance = response.sandwich(score_variance)
        mean = response.times(sites.natural_mean - score)
        cavity = _Cavity.of(sites, response, covariance, mean, e_fold)
        clipped_mean, clipped_sigma = clipped(cavity.mean, cavity.sigma, *bounds)
        mismatch = np.hypot(clipped_mean - mean, clipped_sigma - covariance.sigma) / np.minimum(cavity.sigma, e_fold)
        is_settled = rounds > 0 and layout.mean_over_patches(has_bound * mismatch**2).max() < _SETTLED**2
        if is_settled or rounds == _MOST_ROUNDS:
            break
        step = _DAMPING if rounds else 1.0
        next_mean = mean + step * (clipped_mean - mean)
        next_sigma = clipped_sigma**step * covariance.sigma ** (1 - step)
        sites = cavity.sites_for(next_mean, next_sigma, floor, has_bound)

    margin = PINNED * cavity.sigma  # a parameter whose cavity lies so far beyond a bound does not scatter
    is_pinned = has_bound & ((cavity.mean < bounds[0] - margin) | (cavity.mean > bounds[1] + margin))
    sigma = np.where(is_pinned, 0.0, covariance.sigma)
    t = is_temperature
    sigma[t] *= _temperature_stretch(values[t], cavity.mean[t], cavity.sigma[t], bounds[:, t])

    # The mean score, which shifts the mean of δβ. A temperature's site adds τ x dx/dT to it. With x = δT - δT²/T₀, that
    # is τ (δT - 3 δT²/T₀) to second order. H holds the first term, and the mean of the second is -3τσ²/T₀.
    bound_score = score - sites.natural_mean
    bound_score[t] -= 3 * (sites.precision * covariance.sigma**2)[t] / values[t]
    scatter_removed = layout.mean_over_patches(np.where(is_pinned, 0.0, 1 - clipped_sigma / cavity.sigma))
    notes = pinned_notes(layout, is_pinned)
    return Errors(covariance, response, sigma, notes, bound_score, counts_quadratic=True, clipping=scatter_removed)


def scatter_errors(objective: Objective, point: Point, group_variance: np.ndarray) -> Errors:
    """The errors by the rule "scatter", given each group's J, with its terms linear and quadratic in the noise.

    It raises if a parameter is unconstrained, unless that is *confined* between two bounds.
    """
    score_variance = score_variance_of(objective, group_variance)
    is_blind = is_uninformed(objective, objective.diagonal(point.terms.gauss_newton)) & ~objective.is_confined
    if is_blind.any():
        raise unconstrained(objective, np.flatnonzero(is_blind))
    if np.isfinite([objective.lower, objective.upper]).any():
        errors = _within_bounds(objective, point, score_variance)
    else:
        response = _response(objective, point, np.zeros(point.values.size))
        covariance = response.sandwich(score_variance)
        errors = Errors(covariance, response, covariance.sigma, [], counts_quadratic=True)
    is_loose = ~(errors.sigma < UNCONSTRAINED * objective.e_fold) & ~objective.is_confined
    if is_loose.any():
        raise unconstrained(objective, np.flatnonzero(is_loose))
    return errors
