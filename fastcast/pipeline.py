"""The method of Stompor, Errard & Poletti 2016, from a set-up to its result."""

from dataclasses import replace
from functools import partial

import numpy as np

from fastcast_kernels.first_run import share_compiling

from .cut_sky.rules import SkyRule, choose_rule
from .descriptions.result import Result
from .descriptions.setup import Setup
from .lensing.prediction import predict
from .likelihood.any_size import FOR_RESULTS, Precision
from .likelihood.binned import bin_variances
from .likelihood.intervals import Peak
from .likelihood.methods import choose_method, is_interpolated, split_for
from .likelihood.mode_correlations import are_correlated, mode_correlations
from .likelihood.ranges import within_positive_box
from .observation.plausibility import IMPLAUSIBLE
from .observation.records import Observation, observe
from .residuals.cleanings.choice import choose_cleaning
from .residuals.cmb_signal import cleaned_signal
from .summary.response import require_explained_bias
from .summary.results import summarise
from .summary.steps import BestFit, Steps
from .support.cache import SkyCache, sharing
from .support.cores import one_blas_thread
from .support.errors import InputError, NumericalError
from .support.progress import Stopwatch


def forecast(setup: Setup, *, cache: SkyCache | None = None) -> Result:
    """Forecast the bias and error on the cosmological parameters.

    Args:
        setup: A `Setup`, such as `load` returns.
        cache: A `SkyCache`, in which forecasts share the work whose inputs are the same.

    Raises:
        InputError: The set-up cannot be used, or would not fit in memory.
        NumericalError: It is valid, but has no trustworthy answer.
    """
    with sharing(cache):
        return summarise(setup, run_steps(setup), later=partial(_variance, setup))


def _variance(setup: Setup) -> np.ndarray:
    """From the start again, so that a result need hold no map."""
    steps = run_steps(setup)
    with one_blas_thread():
        return steps.residuals.spectra.made_variance()


def run_steps(setup: Setup, near: BestFit | None = None, precision: Precision = FOR_RESULTS) -> Steps:
    """Everything that the steps make, of which studies need more or less than a result holds.

    The fits start from `near`, if a set-up that is almost the same has given it.
    """
    if not isinstance(setup, Setup):
        raise InputError(f"A Setup is needed, such as fastcast.load() returns, not {type(setup).__name__}")
    clock = Stopwatch()
    observation = observe(setup)
    rule = choose_rule(observation, setup.options)
    share_compiling()
    try:
        with one_blas_thread():  # the work is spread over threads already, and BLAS's own spin on a busy machine
            return _steps(setup, observation, rule, clock, near, precision)
    except NumericalError as error:
        if causes := [note for note in observation.map_notes if IMPLAUSIBLE in note]:
            raise NumericalError(f"{causes[0]} That is the likely cause of this failure: {error}") from None
        if fault := rule.weighting_fault():  # the error's own advice, which follows its first sentence, would not help
            raise NumericalError(f"{str(error).partition('. ')[0]}. {fault}") from None
        raise


def _steps(
    setup: Setup, observation: Observation, rule: SkyRule, clock: Stopwatch, near: BestFit | None, precision: Precision
) -> Steps:
    options = setup.options
    cleaning = choose_cleaning(observation, options, rule.weights)
    notes = observation.map_notes  # which refuses a sky that is not finite
    clock.lap("sky")

    # I. The spectral parameters that best fit the noiseless sky, and their covariance.
    fit = cleaning.fit(None if near is None else near.spectral)
    clock.lap("spectral_fit")

    # II. The noise and the foreground residuals in the cleaned map, summed as the likelihood needs them.
    cleaned = cleaning.cleaned(fit)
    weights = rule.weights(cleaned.noise, observation.sky.mask)
    delensed = None
    if setup.delensing is not None:
        own_noise = partial(cleaned.noise.spectrum, weights)
        delensed = predict(setup.delensing, setup.cosmology, own_noise)
    signal = cleaned_signal(observation, cleaned, weights, None if delensed is None else delensed.left)
    modes = rule.modes(cleaned.noise, signal, cleaning.fitted_fraction)
    variances = bin_variances(signal, modes)
    if is_interpolated(options, fit.layout) or are_correlated(signal, modes, options.likelihood == "diagonal"):
        signal, variances = within_positive_box(signal, variances)
    method = choose_method(options, variances, fit.layout, precision=precision)
    residuals = cleaned.residuals(modes, replace(method.wanted, split=split_for(variances, modes, fit.layout)))
    clock.lap("residuals")

    # III. The likelihood of the cosmology, averaged over CMB and noise: its peak gives the bias, its width the error.
    surface = method.averaged(residuals, mode_correlations(signal, modes, residuals))
    peak = Peak.of(surface.over_fitted, surface.exact, None if near is None or signal.model else near.cosmology)
    steps = Steps(
        observation,
        rule,
        cleaning,
        fit,
        cleaned,
        delensed,
        signal,
        modes,
        method,
        residuals,
        surface,
        peak,
        notes,
        clock,
    )
    require_explained_bias(steps)
    return steps
