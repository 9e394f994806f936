"""The warnings of a forecast: what may make its numbers misleading."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..cut_sky.modes import NO_INFORMATION
from ..descriptions.auto import naming_auto
from ..descriptions.instrument.joined import named_experiments
from ..descriptions.options import domain_of
from ..descriptions.setup import Setup
from ..descriptions.shapes import table_notes
from ..fit.spectral import ALL_PRIORS, DRIFT
from ..likelihood.ranges import range_notes
from ..observation.deconvolution import misfit_hint
from ..observation.plausibility import degeneracy_notes, instrument_notes, preset_notes
from ..observation.records import Observation
from ..observation.signal import Signal
from ..support.display import to_digits
from .beams_and_filters import edge_notes, filter_notes
from .response import information_by_multipole, scatter_over_sigma, shift_by_fraction
from .steps import Steps

_OBVIOUS = 5.0  # a misfit, in sigmas
_MATTERS = 0.3  # a shift, in sigmas
_MOST_CROWDED = 0.7  # a share of the information, at which the estimate of `crowding_notes` is held
_CORRELATED = 0.1
BIAS_LEFT_OUT = "options.bias is false, so this forecast leaves out whatever would bias r."
UNDERSTATED = 1.15  # the true scatter over σ

# These were chosen against simulations: see docs/validation.md.
_NOISE_EXCESS, _LARGE_DRIFT = 0.03, 2.0  # a fraction of noise + stat, and sigmas
_LOWEST = 12  # the last of the lowest multipoles
_CLIPPED = 0.15  # the fractions of their scatter that bounds take from the free parameters, summed
_RULED_BY_DRIFT = 0.75  # by which the mean residual would grow, if the drift's part were added again
_HIGH_LMIN, _NEAR_LMIN = 7, 2.2  # a multipole, and a factor on it
_FAINT_BIAS = 0.02  # of noise + stat


def _leading(steps: Steps) -> tuple[str, int, float]:
    """The cosmological parameter that matters most, its place among the fitted ones, and its σ."""
    name = steps.leading
    return name, steps.signal.fit.index(name), steps.peak.estimate(name)[1]


def fit_notes(setup: Setup, steps: Steps) -> list[str]:
    """Those of step I. A fit of multipoles shares the rule's weights, and if they are at fault no prior will help."""
    fault = steps.rule.weighting_fault()
    if fault and steps.fit.notes and domain_of(setup.options).has_multipoles:
        return [f"The spectral fit is far noisier than it need be. {fault}"]
    return steps.fit.notes


def prior_notes(steps: Steps) -> list[str]:
    """A warning if the priors of the spectral fit make much of the bias."""
    priors = {free.label: free.parameter.prior for free in steps.fit.layout.free_parameters if free.parameter.prior}
    if ALL_PRIORS not in steps.moves:
        return []
    name, i, sigma = _leading(steps)
    total = -steps.moves[ALL_PRIORS][i]
    if abs(total) <= _MATTERS * sigma:
        return []
    own = {label: -steps.moves.get(label, steps.moves[ALL_PRIORS])[i] for label in priors}
    largest = max(own, key=lambda label: own[label] / total)
    named = [largest] if own[largest] / total > 0.5 else list(priors)
    words = " and ".join(f"{label} (prior = [{priors[label][0]:g}, {priors[label][1]:g}])" for label in named)
    cause = f"The cause is the prior on {words}." if len(named) == 1 else f"Those on {words} do so together."
    return [
        f"The priors pull {name} by {to_digits(total, sigma)} ({total / sigma:+.1f}σ). {cause} A prior pulls every "
        'patch the same way. Widen it, or use bounds alone with options.beta_covariance = "scatter".'
    ]


def expansion_notes(steps: Steps) -> list[str]:
    """A warning if the spectral parameters scatter too far for an expansion about their best fit."""
    found = steps.fit.nonlinearity
    name, i, sigma = _leading(steps)
    noise = np.minimum(steps.modes.noise_spectrum, 1e100)
    excess = found.noise_excess * np.mean(noise / (noise + steps.residuals.spectra.stat))
    drift = abs(steps.moves[DRIFT][i]) / sigma if DRIFT in steps.moves else 0.0
    doubts = []
    if excess > _NOISE_EXCESS:
        doubts.append(f"noise + stat is likely to be at least {excess:.0%} too low")
    if drift > _LARGE_DRIFT:
        doubts.append(f"the bias on {name} may be wrong by about {drift / 10:.1f}σ")
    if not doubts:
        return []
    remedy = "fit fewer parameters" if steps.fit.layout.groups == 1 else "use larger patches"
    return [
        f"Noise moves the spectral parameters, {found.label} most, too far for an expansion about their best fit: "
        f"{', and '.join(doubts)}. Check this forecast with `fastcast validate`, or {remedy}."
    ]


def low_multipole_notes(steps: Steps) -> list[str]:
    """Warnings for two ways in which a fit in patches misses its simulations at the lowest multipoles."""
    fit, residuals, modes = steps.fit, steps.residuals, steps.modes
    if fit.layout.groups == 1:
        return []
    lowest = modes.ell <= max(_LOWEST, 2 * modes.ell[0])
    last = modes.ell[lowest][-1]
    noise, stat, bias = (
        (2 * modes.ell[lowest] + 1) @ each[lowest]
        for each in (np.minimum(modes.noise_spectrum, NO_INFORMATION), residuals.spectra.stat, residuals.spectra.bias)
    )
    notes = []
    if np.sum(fit.clipping) > _CLIPPED and stat > noise / 2:
        label = fit.layout.free_parameters[np.argmax(fit.clipping)].label
        notes.append(
            f"The bounds of {label} are as tight as its scatter, so noise + stat may be wrong by up to about 15% at "
            f"ℓ ≤ {last}. Widen them, or check this forecast with `fastcast validate`."
        )
    if DRIFT in fit.shift_names and bias > _FAINT_BIAS * (noise + stat):
        bins = slice(modes.dense.size or np.count_nonzero(lowest))
        weights = modes.counts[bins] / (steps.method.variances.noise + residuals.stat)[bins]
        with_drift_again = residuals.means[1 + fit.shift_names.index(DRIFT)]
        growth = np.sqrt((weights @ with_drift_again.bias[bins]) / (weights @ residuals.means[0].bias[bins]))
        if abs(growth - 1) > _RULED_BY_DRIFT:
            notes.append(
                f"At ℓ ≤ {last} most of the bias spectrum comes from the mean shift that noise gives the spectral "
                "parameters, and it may be up to twice too large. Check it with `fastcast validate`, or use larger "
                f"patches for {fit.nonlinearity.label}."
            )
    return notes


def bound_notes(names: Sequence[str], point: np.ndarray, covariance: np.ndarray, at_zero: Sequence[str]) -> list[str]:
    """A warning if the bound at 0 of another amplitude shapes the likelihood of the leading parameter.

    Args:
        names: The fitted cosmological parameters.
        point: Their best fit.
        covariance: Their covariance.
        at_zero: Those of them that have a bound at 0 which the user did not ask for.
    """
    i = names.index("r") if "r" in names else 0
    errors, notes = np.sqrt(covariance.diagonal()), []
    for j, other in enumerate(names):
        is_near = j != i and other in at_zero and point[j] < 2 * errors[j]
        if is_near and abs(covariance[i, j]) > _CORRELATED * errors[i] * errors[j]:
            notes.append(
                f"{other} is within 2σ of its bound at 0, so fitting it can tighten the limit on {names[i]}, where it "
                f"should widen it. Lift the bound with cosmology.bounds = {{ {other} = [-1, inf] }}."
            )
    return notes


def bounded_at_zero(signal: Signal, setup: Setup) -> list[str]:
    """The parameters whose lower bound is 0 by default."""
    given = setup.cosmology.bounds or {}
    return [
        name for name, lower in zip(signal.truth, signal.bounds[0], strict=True) if lower == 0 and name not in given
    ]


def scatter_notes(steps: Steps) -> list[str]:
    """A warning if the diagonal likelihood's σ is well below the scatter of repeated experiments."""
    if steps.residuals.is_correlated or not steps.fit.layout.size:
        return []
    name, _, sigma = _leading(steps)
    ratio = scatter_over_sigma(steps, name)
    if ratio <= UNDERSTATED:
        return []
    return [
        f"{name} would scatter by about {ratio * sigma:.2g} or more between experiments, {ratio:.1f} times this σ. "
        "The diagonal likelihood ignores how the statistical residual ties the modes together. Set "
        'options.likelihood = "woodbury".'
    ]


def crowding_notes(steps: Steps) -> list[str]:
    """A warning where the paper's rule spreads the patches' statistical residual over more modes than it can reach.

    Let it take a share x of the information on the leading parameter, among the modes of a whole sky. On the observed
    fraction f, where all of it lies, it takes x/f. The variance and the bias then grow by (1 - x)/(1 - x/f).
    """
    f = steps.modes.likelihood_scale
    if f == 1 or steps.fit.layout.groups == 1 or not steps.residuals.is_correlated:
        return []
    name, i, sigma = _leading(steps)
    spectrum, slope = steps.rows_at_peak[[0, 1 + steps.signal.leading]]
    variance = spectrum + np.minimum(steps.modes.noise_spectrum, NO_INFORMATION)
    without_residual = f / 2 * steps.observation.channels.modes(steps.signal.ell) @ (slope / variance) ** 2
    x = 1 - np.linalg.inv(steps.peak.covariance)[i, i] / without_residual
    growth = (1 - x) / (1 - min(x / f, _MOST_CROWDED))
    shift = (growth - 1) * (steps.peak.point[i] - steps.signal.truth[name]) / sigma
    if growth <= 1 or abs(shift) <= _MATTERS:
        return []
    return [
        f"The bias on {name} may be too small by roughly {abs(shift):.1f}σ. The paper's rule spreads the statistical "
        'residual of the patches over the whole sky. Set options.partial_sky = "coupled".'
    ]


def leakage_notes(steps: Steps) -> list[str]:
    """A warning where the spectra of a cut sky take much of the bias from the multipoles below lmin.

    The likelihood of the observed pixels removes those exactly, and spectra under a tapered window do not. Where the
    information lies just above lmin, the forecast's bias was 1.2 to 2.6 times the exact one, on five masks.
    """
    ell = steps.signal.ell
    if steps.modes.stat_window is None or steps.observation.sky.coverage.f_sky == 1 or ell[0] < _HIGH_LMIN:
        return []
    name, i, sigma = _leading(steps)
    bias = (steps.peak.point[i] - steps.signal.truth[name]) / sigma
    if abs(bias) / 2 <= _MATTERS or information_by_multipole(steps) @ ell > _NEAR_LMIN * ell[0]:
        return []
    return [
        f"Up to about half of the bias on {name}, or {abs(bias) / 2:.1f}σ, may be power that the mask carries up from "
        f"below ℓ = {ell[0]}, which an exact likelihood would remove. Check it with `fastcast validate`, or widen the "
        "range of multipoles."
    ]


def estimate_notes(steps: Steps, draws: int) -> list[str]:
    """A note if the statistical residual's spectrum is not exact."""
    spectra = steps.residuals.spectra
    if spectra.stat_error is None:
        return []
    worst = np.max(spectra.stat_error / np.maximum(spectra.stat, 1e-300))
    if spectra.stat_error[0]:
        return [f"The statistical residual is estimated from {draws} draws, to {worst:.1%} at worst."]
    first = steps.signal.ell[np.argmax(spectra.stat_error > 0)]
    return [
        f"From ℓ = {first} on, the statistical residual is estimated from seeded draws, to {worst:.1%} at worst for "
        "one multipole, and its variance to about 20%."
        + " Its correlations there are approximated."
        * steps.residuals.is_correlated
    ]


def input_notes(setup: Setup, observation: Observation) -> list[str]:
    """Warnings about the instrument, the maps and the tables, which hold for any analysis."""
    experiments = named_experiments(setup.instrument)
    notes = [] if setup.options.bias else [BIAS_LEFT_OUT]
    notes += [note for each in experiments.values() for note in each.origin.notes]
    notes += instrument_notes(experiments, setup.delensing)
    notes += filter_notes(setup, observation) + (edge_notes(setup, observation) if observation.beam_errors else [])
    notes += [*observation.map_notes, *degeneracy_notes(observation.channels, observation.mixing)]
    notes += table_notes(setup.cosmology)
    for each in experiments.values():
        is_spread_by_hits = setup.instrument.add and each.hits and not each.depth_f_sky
        f_sky = observation.region.seen_by(each.hits) if is_spread_by_hits else observation.sky.coverage.f_sky
        lmin = max(setup.cosmology.lmin, int(each.lmin.min()))
        notes += preset_notes(each.origin.preset, each.depth_f_sky or f_sky, lmin)
    return notes


def misfit_notes(misfit: float, remedy: str) -> list[str]:
    """A warning if a χ² test of real data would reject the model, by `misfit` sigmas."""
    if misfit <= _OBVIOUS:
        return []
    return [
        f"The model misfits the sky by {misfit:,.0f}σ. Real data would show that at once, and nobody would quote "
        f"this r. {remedy}"
    ]


def warnings_of(setup: Setup, steps: Steps) -> tuple[str, ...]:
    """All those of a forecast that cleans a map, in the order of its steps."""
    notes = input_notes(setup, steps.observation)
    notes += steps.cleaning.notes(partial(shift_by_fraction, steps)) + fit_notes(setup, steps)
    notes += misfit_notes(
        steps.misfit,
        "Free more parameters, use smaller patches or moments, or mask more of the Galaxy." + misfit_hint(setup.sky),
    )
    notes += prior_notes(steps) + expansion_notes(steps) + low_multipole_notes(steps)
    notes += bound_notes(
        steps.signal.fit, steps.peak.point, steps.peak.covariance, bounded_at_zero(steps.signal, setup)
    )
    notes += range_notes(steps.signal, steps.peak, setup.cosmology.bounds or {})
    notes += scatter_notes(steps) + crowding_notes(steps) + leakage_notes(steps)
    best = steps.signal.true_values.copy()
    best[steps.signal.fitted] = steps.peak.point
    notes += [*steps.rule.notes(steps.cleaned.noise, steps.signal, steps.modes, best), *steps.surface.notes]
    return naming_auto(setup, notes + estimate_notes(steps, setup.options.stat_draws))
