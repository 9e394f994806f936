"""How r responds to the cleaned map's power: its true scatter, the effect of a wrong spectrum, and the last guard."""

import dataclasses
import re
from dataclasses import replace

import numpy as np
import pytest

import fastcast
from fastcast.pipeline import run_steps
from fastcast.residuals.reduced_sky import CleanedGlobally
from fastcast.summary.response import change_in_sigma, require_explained_bias, scatter_over_sigma, shift_in_sigmas
from tests.helpers import UNIFORM, in_patches, reference, run, small

TABLE = fastcast.CMBSpectra.built_in()
DIAGONAL = {"options.likelihood": "diagonal", "instrument.fwhm": 0, "cosmology.r": 0.01}
FULL_SKY = DIAGONAL | {"sky.f_sky": 1.0}
WRONG_INDEX = UNIFORM | {"model.dust.beta": 1.61, "model.dust.temp": 19.0, "model.synchrotron.beta": -3.1}
MILD = {"sky.components.dust.beta.rms": 0.01, "sky.components.dust.temp": 20.0}


def explicit_residual(keys):
    """A forecast, and y and V in each real mode from its slow twin."""
    setup = small(keys)
    result = fastcast.forecast(setup)
    twin, _ = reference(setup, result, keys)
    return result, twin.y, twin.v


@pytest.mark.parametrize("sky", [UNIFORM, {}], ids=["V alone", "y too"])
@pytest.mark.parametrize("model", [{}, in_patches(2, 1, 0)], ids=["global", "patches"])
@pytest.mark.parametrize("f_sky", [1.0, 0.6])
def test_the_variance_of_the_residuals_power_against_explicit_matrices(f_sky, model, sky, monkeypatch):
    """With a probe for every parameter, the patches' trace is exact."""
    monkeypatch.setattr("fastcast.residuals.patches.power_variance._PROBES", 61)
    keys = DIAGONAL | sky | model | {"sky.f_sky": f_sky}
    result, y, v = explicit_residual(keys)
    ell = result.spectra.ell
    weights = 1 / ell
    weighted = np.repeat(weights, 2 * ell + 1)[:, None] * v
    explicit = 2 * np.sum((v.T @ weighted) ** 2) + 4 * np.sum((y @ weighted) ** 2)
    assert run_steps(small(keys)).residuals.power_variance(weights) / explicit == pytest.approx(1, abs=1e-3)


def test_the_probed_trace_has_no_bias(monkeypatch):
    keys = FULL_SKY | UNIFORM | in_patches(2, 1, 0)
    power_variance, weights = run_steps(small(keys)).residuals.power_variance, 1 / np.arange(2, 17)
    generators = iter([np.random.default_rng(seed) for seed in range(41)])
    monkeypatch.setattr(np.random, "default_rng", lambda _: next(generators))
    probed = np.array([dataclasses.replace(power_variance)(weights) for _ in range(40)])
    monkeypatch.setattr("fastcast.residuals.patches.power_variance._PROBES", 61)
    ratios = probed / power_variance(weights)
    assert ratios.std() < 0.1 and abs(ratios.mean() - 1) < 3 * ratios.std() / 40**0.5


def simulated_scatter(result, y, v, random, sims=3000):
    """Of the peak of the diagonal likelihood on a full sky, over maps of the CMB, the noise and y + V × N(0, 1)."""
    s = result.spectra
    counts = 2 * s.ell + 1
    maps = y + random.normal(size=(sims, v.shape[1])) @ v.T
    maps += random.normal(size=maps.shape) * np.repeat(np.sqrt(s.cmb + s.noise), counts)
    r = result.cosmology["r"]
    trials = np.linspace(max(r.value - 15 * r.sigma, 0), r.value + 15 * r.sigma, 1500)
    variance = s.cmb + s.noise + s.stat + np.outer(trials - r.true, TABLE.tensor[s.ell])
    powers = np.add.reduceat(maps**2, np.cumsum(counts) - counts, axis=1)
    return np.std(trials[np.argmin(powers @ (1 / variance.T) + np.log(variance) @ counts, axis=1)])


NOISY = {"instrument.depth_scale": 6, "cosmology.r": 0.25}
SCATTERS = {
    "as σ says": (UNIFORM, 0.95, 1.1),
    "less, for a large bias": ({}, 0, 0.7),
    "more, for a residual of few patterns": (UNIFORM | in_patches(1, 1, 1) | NOISY, 1.15, np.inf),
}


@pytest.mark.parametrize("name", SCATTERS)
def test_the_scatter_of_r_and_its_warning_against_simulated_maps(name, random):
    changes, least, most = SCATTERS[name]
    keys = FULL_SKY | changes
    result, y, v = explicit_residual(keys)
    scatter = simulated_scatter(result, y, v, random)
    ratio = scatter / result.cosmology["r"].sigma
    assert least < ratio < most
    assert scatter_over_sigma(run_steps(small(keys)), "r") == pytest.approx(ratio, rel=0.07)
    said = re.findall(r'would scatter by \D*(\S+) .* options.likelihood = "woodbury"', "\n".join(result.warnings))
    assert list(map(float, said)) == pytest.approx([scatter] * int(ratio > 1.15), rel=0.1)
    assert not any("would scatter" in note for note in run(keys | {"options.likelihood": "woodbury"}).warnings)


def test_the_effects_of_a_wrong_spectrum_are_those_of_a_second_forecast():
    keys = DIAGONAL | WRONG_INDEX | {"model.dust.beta": 1.6, "cosmology.lmin": 8}
    steps, first = run_steps(small(keys)), run(keys)
    noisier, biased = run(keys | {"instrument.depth_scale": 1.3}), run(keys | {"model.dust.beta": 1.605})
    r = first.cosmology["r"]
    growth = noisier.cosmology["r"].sigma / r.sigma - 1
    assert change_in_sigma(steps, noisier.spectra.noise - first.spectra.noise) == pytest.approx(growth, rel=0.01)
    assert shift_in_sigmas(steps, biased.spectra.bias) == pytest.approx(biased.cosmology["r"].bias / r.sigma, rel=0.05)


@pytest.mark.parametrize("rule", ["f_sky", "coupled"])
def test_a_bias_passes_the_guard_only_with_the_spectrum_that_causes_it(rule):
    steps = run_steps(small(WRONG_INDEX | {"model.dust.beta": 2.0, "options.partial_sky": rule, "cosmology.lmax": 20}))
    assert steps.peak.point[0] > 1

    def with_bias_times(factor):
        spectra = replace(steps.residuals.spectra, bias=factor * steps.residuals.spectra.bias)
        return replace(steps, residuals=replace(steps.residuals, spectra=spectra))

    require_explained_bias(with_bias_times(0.2))
    with pytest.raises(fastcast.NumericalError, match=r"peaks at r = .* cannot be trusted"):
        require_explained_bias(with_bias_times(1e-3))


def test_leakage_explains_a_bias_too():
    r = run(WRONG_INDEX | {"model.dust.beta": 1.6, "systematics.angle": 20.0, "sky.f_sky": 1.0}).cosmology["r"]
    assert r.bias > 8 * r.sigma


def test_a_forecast_whose_lowest_modes_are_magnified_is_refused(monkeypatch):
    keys = WRONG_INDEX | {"options.partial_sky": "coupled", "cosmology.lmax": 20}
    assert run(keys).cosmology["r"].value < 0.01
    in_dense_modes = CleanedGlobally.in_dense_modes
    monkeypatch.setattr(CleanedGlobally, "in_dense_modes", lambda *given: 1e3 * in_dense_modes(*given))
    with pytest.raises(fastcast.NumericalError, match="cannot be trusted"):
        run(keys)
