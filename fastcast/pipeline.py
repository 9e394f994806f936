"""The method of Stompor, Errard & Poletti 2016, from a set-up to its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from fastcast_kernels.first_run import share_compiling

from .cross_spectra.band_powers import Bins, Data
from .cross_spectra.expected import cmb_ee, expected_data
from .cross_spectra.likelihood import BandPowerLikelihood
from .cross_spectra.model import BandPowerModel
from .cross_spectra.parameters import parameters_of
from .cross_spectra.peak import find_peak, without_mismatch
from .cross_spectra.profiles import profiled
from .cross_spectra.tiers import weighted_sky
from .cut_sky.rules import SkyRule, choose_rule
from .descriptions.cosmology import fitted_names
from .descriptions.cross_spectra import Calibration, CrossSpectra
from .descriptions.instrument.joined import joined
from .descriptions.options import fits_cross_spectra
from .descriptions.setup import Setup
from .fit.spectral import without_mean_residual
from .lensing.prediction import delensed_by_tier
from .likelihood.any_size import FOR_RESULTS, Precision
from .likelihood.binned import bin_variances
from .likelihood.intervals import Peak
from .likelihood.methods import choose_method, is_interpolated, split_for
from .likelihood.mode_correlations import are_correlated, mode_correlations
from .likelihood.ranges import only_templates_go_negative, within_positive_box
from .observation.plausibility import likely_causes
from .observation.records import Observation, observe
from .observation.signal import with_bounds, with_lensing_left
from .residuals.cleanings.choice import choose_cleaning
from .residuals.cmb_signal import cleaned_signal
from .summary.cleaned_map import CleanedMapFindings
from .summary.cross_spectra import CrossSpectraFindings
from .summary.findings import BestFit, Findings
from .summary.response import require_explained_bias
from .summary.steps import Steps
from .support.cores import one_blas_thread
from .support.errors import NumericalError
from .support.progress import Stopwatch


def analyse(setup: Setup, near: BestFit | None = None) -> Findings:
    """Observe a set-up's sky, and analyse it as its options say.

    The fits start from `near`, if a set-up that is almost the same has given it.
    """
    if fits_cross_spectra(setup.options):
        return fit_cross_spectra(setup, near)
    return CleanedMapFindings(setup, run_steps(setup, near), partial(_variance, setup))


def _variance(setup: Setup) -> np.ndarray:
    steps = run_steps(setup)
    with one_blas_thread():
        return steps.residuals.spectra.made_variance()


@contextmanager
def _observing(setup: Setup) -> Iterator[tuple[Observation, SkyRule, Stopwatch]]:
    """What every analysis starts from. If the inputs are the likely cause of a failure within, its message says so."""
    clock = Stopwatch()
    observation = observe(setup)
    rule = choose_rule(observation, setup.options)
    share_compiling()
    try:
        with one_blas_thread():  # the work is spread over threads already, and BLAS's own spin on a busy machine
            yield observation, rule, clock
    except NumericalError as error:
        causes = likely_causes(observation.map_notes)
        if causes:
            raise NumericalError(f"{causes[0]} That is the likely cause of this failure: {error}") from None
        fault = rule.weighting_fault()
        if fault:  # the error's own advice, which follows its first sentence, would not help
            raise NumericalError(f"{str(error).partition('. ')[0]}. {fault}") from None
        raise


def run_steps(setup: Setup, near: BestFit | None = None, precision: Precision = FOR_RESULTS) -> Steps:
    """Fit the sky, clean it, and fit the cleaned map's B modes. Studies of the cleaned map itself call this."""
    with _observing(setup) as (observation, rule, clock):
        return _steps(setup, observation, rule, clock, near, precision)


def _steps(
    setup: Setup, observation: Observation, rule: SkyRule, clock: Stopwatch, near: BestFit | None, precision: Precision
) -> Steps:
    options = setup.options
    cleaning = choose_cleaning(observation, options, rule.weights)
    observation.check_maps()
    clock.lap("sky")

    # I. The spectral parameters that best fit the noiseless sky, and their covariance.
    fit = cleaning.fit(None if near is None else near.spectral)
    fit = fit if options.bias else without_mean_residual(fit)
    clock.lap("spectral_fit")

    # II. The noise and the foreground residuals in the cleaned map, summed as the likelihood needs them.
    cleaned = cleaning.cleaned(fit)
    weights = rule.weights(cleaned.noise, observation.sky.mask)
    delensed, noise = delensed_by_tier(setup.delensing, observation, cleaned.noise, weights)
    signal = cleaned_signal(observation, cleaned, weights, None if delensed is None else delensed.left)
    signal = signal if options.bias else replace(signal, leakage=None)
    modes = rule.modes(noise, signal, cleaning.fitted_fraction)
    variances = bin_variances(signal, modes)
    is_diagonal = options.likelihood == "diagonal"
    needs_wall = not is_diagonal and fit.layout.size > 0 and only_templates_go_negative(signal)
    if needs_wall or is_interpolated(options, fit.layout) or are_correlated(signal, modes, is_diagonal):
        signal, variances = within_positive_box(signal, variances)
    method = choose_method(options, variances, fit.layout, precision=precision)
    residuals = cleaned.residuals(modes, replace(method.wanted, split=split_for(variances, modes, fit.layout)))
    clock.lap("residuals")

    # III. The likelihood of the cosmology, averaged over CMB and noise: its peak gives the bias, its width the error.
    surface = method.averaged(residuals, mode_correlations(signal, modes, residuals))
    peak = Peak.of(surface.over_fitted, surface.exact, None if near is None or signal.model else near.cosmology)
    steps = Steps(
        observation=observation,
        rule=rule,
        cleaning=cleaning,
        fit=fit,
        cleaned=cleaned,
        delensed=delensed,
        signal=signal,
        modes=modes,
        method=method,
        residuals=residuals,
        surface=surface,
        peak=peak,
        clock=clock,
    )
    require_explained_bias(steps)
    return steps


def fit_cross_spectra(setup: Setup, near: BestFit | None = None) -> CrossSpectraFindings:
    """Fit the foregrounds and the cosmology at once, to the expected spectra of every pair of channels."""
    present = joined(setup.instrument)
    table, calibration = setup.cross_spectra or CrossSpectra(), present.of_present(setup.calibration or Calibration())
    with _observing(setup) as (observation, rule, clock):
        sky = weighted_sky(observation, setup.options, rule)
        observation.check_maps()
        clock.lap("sky")

        delensed = sky.delensed(setup.delensing, setup.cosmology)
        signal = observation.signal if delensed is None else with_lensing_left(observation.signal, delensed.left)
        signal = with_bounds(signal, setup.cosmology.bounds or {})
        modes = rule.modes(sky.noise, signal, sky.cleaning.fitted_fraction)
        tiers = sky.tiers(signal, modes)
        bins = Bins(signal.ell, table.bin_width)
        parameters = parameters_of(
            setup.cosmology,
            signal,
            setup.model,
            observation.mixing,
            table,
            calibration,
            present.places.tolist(),
            len(tiers),
        )
        data = Data.of_tiers([expected_data(tier, signal, bins, parameters.with_e) for tier in tiers])
        clock.lap("band_powers")

        ee = cmb_ee(observation, bins, parameters.with_e)
        model = BandPowerModel(parameters, setup.model, observation.channels, signal, ee, bins)
        likelihood = BandPowerLikelihood(model, data)
        peak = find_peak(likelihood, None if near is None else np.concatenate([near.cosmology, near.spectral]))
        if not setup.options.bias:
            likelihood, peak = without_mismatch(likelihood, peak)
        clock.lap("spectral_fit")

        # Profiles may come upon a higher peak. A study that follows one peak from `near` wants neither.
        posteriors = None
        if near is None:
            peak, posteriors = profiled(likelihood, peak, fitted_names(setup.cosmology))
        clock.lap("likelihood")
    return CrossSpectraFindings(
        setup=setup,
        rule=rule,
        observation=observation,
        tiers=tiers,
        noise=sky.noise,
        delensed=delensed,
        signal=signal,
        modes=modes,
        likelihood=likelihood,
        peak=peak,
        known_posteriors=posteriors,
        clock=clock,
    )
