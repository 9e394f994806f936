"""What `validate` makes of a forecast that is wrong in a known way."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.observation.noise import PixelNoise
from fastcast.pipeline import run_steps
from fastcast.studies.simulations.analysis import NoiseBias
from fastcast.studies.simulations.disagreements import Comparison
from fastcast.studies.simulations.samples import BandPowers, Sample
from fastcast.studies.simulations.simulator import simulator_for
from tests.drawn_setups import blobs
from tests.helpers import UNIFORM, in_patches, run, small

TABLE = fastcast.CMBSpectra.built_in()
NOISY = UNIFORM | {"sky.f_sky": 1.0, "sky.nside": 16, "cosmology.lmin": 10, "cosmology.lmax": 32, "cosmology.r": 0.3}
NOISY |= {"instrument.depth_scale": 3, "instrument.fwhm": 0, "options.likelihood": "diagonal"}


def test_an_error_in_the_forecasts_noise_does_not_move_r_and_is_reported_as_itself(monkeypatch):
    right = fastcast.validate(small(NOISY), 60)
    spectrum = PixelNoise.spectrum
    monkeypatch.setattr(PixelNoise, "spectrum", lambda *given: 0.7 * spectrum(*given))
    wrong = fastcast.validate(small(NOISY), 60)
    sigma, s = wrong.forecast.cosmology["r"].sigma, wrong.forecast.spectra
    assert not right.disagreements
    assert wrong.cosmology["r"].mean == pytest.approx(right.cosmology["r"].mean, abs=0.05 * sigma)
    (line,) = wrong.disagreements
    assert line.startswith("The simulated noise + stat") and "must take its noise + stat from simulations" in line

    tensor = TABLE.tensor[s.ell]
    weights = (2 * s.ell + 1) * tensor / (s.cmb + s.noise + s.stat) ** 2
    shift = weights @ (s.noise / 0.7 - s.noise) / (weights @ tensor) / sigma  # that noise, taken for tensors
    said = [float(re.search(r"would move by about (\S+)σ", each.warnings[0])[1]) for each in (right, wrong)]
    assert shift > 1 and said[1] - said[0] == pytest.approx(shift, rel=0.15)


@pytest.mark.parametrize("fit", [["r"], ["r", "a_lens"]])
def test_the_noise_bias_cancels_a_slope_and_has_its_own_gradient(fit):
    setup = small(NOISY | {"cosmology.fit": fit})
    analysis = simulator_for(setup, run_steps(setup), 0, 2).analysis
    truth, slope = np.array([0.3, 1.0])[: len(fit)], np.array([-40.0, 3.0])[: len(fit)]
    term = NoiseBias.cancelling(slope, analysis.variances, analysis.stat)
    assert_allclose(term(truth[None], True)[0, 1:], -slope, rtol=1e-8)
    point, steps = 1.5 * truth, 1e-5 * np.eye(len(fit))
    differences = (term(point + steps, False) - term(point - steps, False))[:, 0] / 2e-5
    assert_allclose(term(point[None], True)[0, 1:], differences, rtol=1e-6)


def test_one_maps_likelihood_keeps_the_correlations_that_a_template_gives_the_dense_modes(random):
    keys = UNIFORM | {"options.partial_sky": "coupled", "cosmology.fit": ["r", "a_dust"], "cosmology.lmax": 12}
    setup = small(keys | {"sky.f_sky": 0.5, "options.likelihood": "diagonal", "cosmology.r": 0.02})
    steps = run_steps(setup)
    analysis = simulator_for(setup, steps, 0, 2).analysis
    dense, signal = analysis.modes.dense, steps.signal
    assert dense.size == steps.modes.sizes.sum()
    data = random.normal(size=dense.size)

    def explicit(point, kept=1.0):
        """The dense modes are independent at the truth, with unit variance."""
        excess = signal.rows(signal.with_fitted(point[None])[0])[0] - signal.actual + steps.residuals.spectra.stat
        pickup = dense.signal_pickup
        c = np.eye(dense.size) + kept * (pickup * np.repeat(excess, 2 * signal.ell + 1) @ pickup.T)
        return data @ np.linalg.solve(c, data) + np.linalg.slogdet(c)[1]

    points = steps.peak.point + np.array([[0, 0], [0, 3 * steps.peak.estimate("a_dust")[1]]])
    got = np.diff(analysis.likelihood_of(data).evaluate(points, False)[:, 0])[0]
    wanted, as_independent = (explicit(points[1], x) - explicit(points[0], x) for x in (1.0, np.eye(dense.size)))
    assert abs(wanted - as_independent) > 0.05
    assert got == pytest.approx(wanted, abs=1e-4)


def comparison_of(keys, bias_error=0.0, noise_error=0.0):
    setup = small(keys)
    steps = run_steps(setup)
    ones = np.ones(steps.signal.ell.size)
    return Comparison(steps, setup.options, 400, bias_error * ones, noise_error * ones)


def exact_sample(mean, std, random, count=10_000):
    values = random.normal(size=count)
    return Sample.of(mean + std * (values - values.mean()) / values.std(ddof=1))


@pytest.mark.parametrize(
    ("shift", "stretch", "words"),
    [
        (0.01, 1.0, None),
        (0.2, 1.0, "does not matter for r, which moves by +0.20σ. It needs no remedy."),
        (-0.5, 1.0, "matters for r, which moves by -0.50σ. Quote its simulated mean and scatter"),
        (0.0, 1.06, "does not matter for r, which scatters 6% more."),
        (0.0, 1.3, "matters for r, which scatters 30% more."),
        (0.0, 0.7, "matters for r, which scatters 30% less."),
    ],
)
def test_the_verdict_on_r(shift, stretch, words, random):
    comparison = comparison_of(NOISY | {"model.dust.beta": 1.6, "model.dust.temp": 19, "model.synchrotron.beta": -3.1})
    value, sigma = comparison.steps.peak.estimate("r")
    lines = comparison.of_cosmology("r", exact_sample(value + shift * sigma, stretch * sigma, random))
    assert [words in line for line in lines] == [True] * bool(words)


def test_a_shift_is_judged_by_the_quoted_error_where_a_large_bias_narrows_the_scatter(random):
    comparison = comparison_of({"sky.f_sky": 1.0})
    value, sigma = comparison.steps.peak.estimate("r")
    (line,) = comparison.of_cosmology("r", exact_sample(value + 0.1 * sigma, 0.2 * sigma, random))
    assert "mean of r is +0.10σ" in line and "does not matter for r, which moves by +0.10σ" in line


@pytest.mark.parametrize(("added_r", "verdict"), [(0.002, "This does not matter"), (0.05, "This matters")])
def test_an_error_shaped_like_tensors_moves_r_by_its_amplitude(added_r, verdict, random):
    """That is also the verdict on a spectral parameter, which reaches r only through the spectra."""
    comparison = comparison_of(NOISY, bias_error=added_r * TABLE.tensor[10:33])
    result, ranges, one = run(NOISY), np.array([[10, 32]]), np.ones(1)
    lines = comparison.of_spectra(BandPowers(ranges, one, 2 * one, one / 100), BandPowers(ranges, one, one, one / 100))
    samples = {name: exact_sample(x.value, x.sigma, random, 100) for name, x in result.spectral.items()}
    beta = result.spectral["dust.beta"]
    lines += comparison.of_spectral(samples | {"dust.beta": exact_sample(beta.value, 2 * beta.sigma, random)})
    assert "bias spectrum" in lines[0] and "scatter of dust.beta is 2.00 times" in lines[-1]
    for line in lines:
        assert f"{verdict} for r, which moves by {added_r / result.cosmology['r'].sigma:+.2f}σ." in line


SCATTER = {"options.beta_covariance": "scatter"}


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({}, 'beta_covariance = "scatter"'),
        (SCATTER, 'partial_sky = "coupled"'),
        (SCATTER | in_patches(1, 0, 0), "larger patches"),
        ({"options.domain": "needlet", "options.cleaning": "ilc"}, "give the ILC more modes"),
    ],
)
def test_the_remedy_is_one_that_the_set_up_has_not_tried(keys, remedy, random):
    comparison = comparison_of(UNIFORM | keys)
    value, sigma = comparison.steps.peak.estimate("r")
    assert remedy in comparison.of_cosmology("r", exact_sample(value + sigma, sigma, random))[0]


@pytest.mark.slow
def test_a_dust_template_on_the_observed_pixels_agrees_with_its_simulations():
    keys = {"options.partial_sky": "coupled", "cosmology.fit": ["r", "a_dust"], "cosmology.lmax": 12}
    keys |= {"cosmology.r": 0.05, "sky.f_sky": 0.5, "sky.components.dust.beta": {"mean": 1.6, "rms": 0.02}}
    found = fastcast.validate(small(UNIFORM | keys), 100)
    r = found.forecast.cosmology["r"]
    assert found.cosmology["r"].mean == pytest.approx(r.value, abs=0.3 * r.sigma)
    assert not found.failed and not found.disagreements


@pytest.mark.slow
def test_a_residual_along_a_sharp_edge_biases_the_exact_likelihood_as_forecast():
    """If the coupled multipoles ended just above ℓmax, the simulations would trust edge modes that it fills."""
    keys = UNIFORM | {"sky.nside": 16, "cosmology": {"r": 0.05, "lmin": 3, "lmax": 32}, "instrument.depth_scale": 0.1}
    keys |= {"sky.mask": {"centre": [0, 90], "radius": 70, "frame": "galactic"}, "options.partial_sky": "coupled"}
    keys |= {"sky.components.dust.beta": {"mean": 1.6, "rms": 0.01}, "instrument.hits": np.exp(1.5 * blobs(16, 7))}
    keys |= {"model.dust.beta": {"start": 1.6, "nside": 2, "bounds": [0.5, 5]}, "model.dust.temp": 19.0}
    found = fastcast.validate(small(keys), 30)
    r = found.forecast.cosmology["r"]
    assert found.cosmology["r"].mean - r.true == pytest.approx(r.bias, abs=0.3 * r.sigma + 0.1 * abs(r.bias))
