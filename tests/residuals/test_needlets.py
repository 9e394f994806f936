"""The needlet domain, against its two limits and against plain simulations."""

import dataclasses

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.descriptions import describe
from fastcast.pipeline import run_steps
from fastcast.residuals.needlets.bands import filters
from fastcast.sphere.transforms import draw_alm
from tests import naive, plain_needlets
from tests.helpers import DEPTH, FREQUENCY, KINDS, UNIFORM, assert_same, example, in_patches, run, slow, small
from tests.residuals.test_from_harmonics import HARMONIC, KNEES, WHITE, band_limited, curves

NEEDLET = {"options.domain": "needlet"}
SIZE = {"sky.nside": 16, "cosmology.lmin": 4, "cosmology.lmax": 24}
HITS = 1.3 + hp.pix2vec(16, np.arange(3072))[0]


def test_the_filters():
    psi = filters([5, 9, 20], 3, 30)
    assert_allclose(np.sum(psi**2, axis=0), np.arange(31) >= 3)
    assert_allclose(psi[:, [3, 6, 30]].T, [[1, 0, 0], [np.cos(np.pi / 8), np.sin(np.pi / 8), 0], [0, 0, 1]], atol=1e-15)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"options.beta_covariance": "scatter", "instrument.bandwidth": 0.3},
        {"cosmology.fit": ["r", "a_dust"], "options.likelihood": "diagonal"},
        {"systematics.angle": np.linspace(0, 2, 8), "delensing": {"lmax": 200}},
        {"model.dust.beta": 1.55, "model.dust.moments": ["beta"], "sky.lmax": 12},
        {"options.partial_sky": "coupled"},
    ],
)
def test_narrow_bands_with_global_parameters_are_the_harmonic_domain(more):
    setup, _ = band_limited(KNEES | {"options.sht_iterations": 4})
    setup = fastcast.override(setup, {"model.dust.temp": 20.0} | more | HARMONIC)
    narrow = fastcast.forecast(fastcast.override(setup, NEEDLET | {"options.bands": list(range(2, 17))}))
    assert_same(narrow, fastcast.forecast(setup), 2e-3)


@pytest.mark.parametrize("rule", ["curvature", "sandwich", "scatter"])
@pytest.mark.parametrize("likelihood", ["woodbury", "diagonal"])
def test_one_band_of_white_noise_is_the_pixel_domain(rule, likelihood):
    setup, _ = band_limited(WHITE | in_patches(1, 0, 1), lmax=10)
    keys = {"options.sht_iterations": 3, "options.beta_covariance": rule, "options.likelihood": likelihood}
    setup = fastcast.override(setup, keys | {"instrument.depth_scale": 0.1})
    needlet = fastcast.forecast(fastcast.override(setup, NEEDLET))
    assert needlet.bands.peaks.size == 1
    assert_same(needlet, fastcast.forecast(setup), 1e-5)


@pytest.mark.parametrize("field", [slow("wide"), "small, with hits"])
def test_against_plain_simulations_with_beams_and_knees(field, random):
    z = hp.pix2vec(16, np.arange(3072))[0 if field == "wide" else 2]
    mask = np.clip((abs(z) - 0.3) / 0.3 if field == "wide" else (z - 0.35) / 0.5, 0, 1)
    hits = np.ones(3072) if field == "wide" else 0.05 + mask
    keys = NEEDLET | KNEES | SIZE | {"options.bands": [6, 14, 24], "sky.mask": mask, "instrument.hits": hits}
    keys |= {"model.dust.beta": {"nside": 1, "prior": [1.55, 0.05]}, "model.dust.temp": 21.0, "cosmology.lmin": 6}
    keys |= {"model.synchrotron.beta": -3.0, "options.beta_covariance": "scatter", "options.likelihood": "diagonal"}
    setup = small(keys | {"instrument.depth_scale": 0.25})
    result, sky = fastcast.forecast(setup), setup.sky.observe(setup.instrument)
    survey = plain_needlets.Survey(sky, mask, hits, curves(np.arange(25)) / 16, filters([6, 14, 24], 6, 24))
    values, alm = zip(*(survey.parametric(1, (1.55, 0.05), random) for _ in range(80)), strict=True)
    bias, scatter = plain_needlets.spectra(np.array(alm), 6)
    spectra, beta = result.spectra, result.spectral["dust.beta"]
    assert np.mean(scatter / (spectra.noise + spectra.stat)) == pytest.approx(1, abs=0.08)
    assert np.sum(bias) == pytest.approx(np.sum(spectra.bias), rel=0.1)
    ratio = np.median(np.std(values, axis=0)[beta.patch] / beta.sigma)
    assert 0.6 < ratio < 1.1 and (ratio > 0.8 or any("overstated" in note for note in result.warnings))
    assert abs(np.mean(values, axis=0)[beta.patch] - beta.value).max() < 0.6 * beta.sigma.max()


def test_a_low_band_works_at_a_low_nside(monkeypatch):
    keys = NEEDLET | KNEES | in_patches(2, 0, 1) | {"sky.nside": 64, "sky.apodise": 10, "cosmology.lmax": 40}
    setup = small(keys | {"options.bands": [2, 8, 16, 40]})
    assert [x.grid.engine.survey.nside for x in run_steps(setup).cleaning.needlets.bands(40)] == [32, 32, 64, 64]
    low = fastcast.forecast(setup).cosmology["r"]
    monkeypatch.setattr("fastcast.residuals.needlets.bands._RESOLVED", 0.01)
    full = fastcast.forecast(setup).cosmology["r"]
    assert low.sigma == pytest.approx(full.sigma, rel=0.01) and low.value == pytest.approx(full.value, rel=0.02)


@pytest.mark.parametrize("name", ["so-sat", slow("litebird"), slow("cmb-s4-sat")])
def test_halving_the_chosen_bands_barely_moves_the_error(name):
    keys = NEEDLET | {"sky.nside": 64, "cosmology.lmax": 150, "options.likelihood": "diagonal", "delensing": None}
    chosen = fastcast.forecast(example(name, keys))
    peaks = chosen.bands.peaks
    halved = fastcast.forecast(
        example(name, keys | {"options.bands": np.union1d(peaks, (peaks[1:] + peaks[:-1]) // 2)})
    )
    assert halved.cosmology["r"].sigma == pytest.approx(chosen.cosmology["r"].sigma, rel=0.02) and peaks.size > 1


@pytest.mark.parametrize("rule", ["f_sky", slow("coupled")])
def test_the_probed_likelihood_is_the_summed_one(rule, monkeypatch):
    keys = NEEDLET | KNEES | SIZE | in_patches(2, 0, 1) | {"options.bands": [4, 10, 24], "options.partial_sky": rule}
    wanted = run(keys).cosmology["r"]
    monkeypatch.setattr("fastcast.likelihood.methods.MOST_SUMMED", 0)
    monkeypatch.setattr("fastcast.residuals.patches.by_patterns.PATTERNS_ABOVE", 0)
    got = run(keys).cosmology["r"]
    assert_allclose([got.value, got.sigma], [wanted.value, wanted.sigma], rtol=0, atol=0.03 * wanted.sigma)


@pytest.mark.parametrize(
    "division",
    [{"clusters": 5}, {"patches": HITS > 1}, {"nside": [1, 2], "regions": {"brightness": "dust"}}],
    ids=["clusters", "labels", "regions"],
)
def test_every_kind_of_patch_recovers_a_sky_that_fits(division):
    beta = division | {"start": 1.5, "bounds": [1, 2.5]}
    result = run(NEEDLET | KNEES | SIZE | UNIFORM | {"model.dust.beta": beta, "model.dust.temp": 19.0})
    assert_allclose(result.spectral["dust.beta"].value, 1.6, atol=1e-5)
    assert np.size(result.spectral["dust.beta"].value) > 1


@pytest.mark.parametrize(
    "more", [{"options.likelihood": "diagonal"}, slow({}), slow({"options.partial_sky": "coupled"})]
)
def test_validate_agrees(more):
    keys = NEEDLET | KNEES | SIZE | UNIFORM | in_patches(1, 0, 1) | {"options.bands": [4, 12, 24], "cosmology.r": 0.5}
    keys |= {"options.beta_covariance": "scatter", "instrument.depth_scale": 0.1, "instrument.hits": HITS}
    found = fastcast.validate(small(keys | more), 40)
    fit, simulated = found.forecast.cosmology["r"], found.cosmology["r"]
    assert abs(simulated.mean - fit.value) < 0.6 * fit.sigma and not found.failed
    assert_allclose(found.noise_and_stat.simulated, found.noise_and_stat.forecast, rtol=0.15)


def test_separate(random):
    def drawn(spectrum):
        alm = [hp.almxfl(draw_alm(random, spectrum.size - 1), spectrum**0.5) for _ in range(3)]
        return hp.alm2map(alm, 16)[1:]

    setup = small(NEEDLET | KNEES | UNIFORM | {"sky.nside": 16, "model.dust.temp": 19.0, "model.dust.beta.nside": 1})
    cmb = drawn(np.ones(25))
    noise = [drawn(1e-4 * x) for x in curves(np.arange(33))]
    instrument = dataclasses.replace(setup.instrument, depth_scale=0.01)
    found = fastcast.separate(
        setup.sky.observe(instrument) + cmb + noise, instrument, setup.model, options=setup.options
    )
    beta = found.spectral["dust.beta"]
    assert abs((beta.value - 1.6) / beta.sigma).max() < 4.5 and np.std(found.components["cmb"] - cmb) < 0.03 * cmb.std()
    assert found.chi2 / found.dof == pytest.approx(1, abs=0.1)


def test_studies_files_and_plots(tmp_path, cli):
    setup = small(NEEDLET | KNEES | UNIFORM | {"model.dust.temp": 19.0, "model.dust.beta.nside": 1})
    fastcast.save_setup(fastcast.override(setup, {"options.bands": [2, 6, 16]}), "a.toml")
    code, out, _ = cli("run", "a.toml", "--fits", "a.fits", "--plot-maps", "a.png")
    saved = fastcast.load_result("a.fits")
    assert code == 0 and "peak at ℓ = 2, 6, 16" in out and saved.bands.peaks.tolist() == [2, 6, 16]
    assert_allclose(saved.bands.weights @ naive.mixing(FREQUENCY, 0, 1.6, 19, -3.1), [[1, 0, 0]] * 3, atol=1e-6)
    rows = fastcast.scan("a.toml", {"options.bands": [[2, 6, 16], [9]]})
    assert rows["sigma_r"][0] == pytest.approx(saved.cosmology["r"].sigma) != rows["sigma_r"][1]


@pytest.mark.slow
def test_optimize_keeps_the_bands_that_it_starts_with():
    four = {"instrument": {"frequency": [40, 100, 150, 300], "depth_p": DEPTH[:4], "ell_knee": 5, "alpha_knee": -1}}
    best = fastcast.optimize(
        small(NEEDLET | UNIFORM | four | {f"model.{x}": UNIFORM[f"sky.components.{x}"] for x in KINDS})
    )
    assert best.after.sigma_r < 0.99 * best.before.sigma_r and len(best.setup.options.bands) > 1


def test_narrow_patches_bring_a_warning():
    keys = NEEDLET | SIZE | {"options.bands": [12, 24], "cosmology.lmin": 12, "options.likelihood": "diagonal"}
    assert [any("lowest band" in x for x in run(keys | in_patches(n, 0, 0)).warnings) for n in (1, 4)] == [False, True]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"options.bands": [9, 4]}, "ascending"),
        ({"options.bands": list(range(2, 70))}, "1 to 64 needlet bands"),
        ({"options.bands": [4, 24]}, "options.bands is 24, above 3 × Nside"),
        ({"options.bands": 5}, "must list"),
        ({"options.bands": [4], "options.domain": "pixel"}, 'needs options.domain = "needlet"'),
        ({"sky": describe.resolved(example("spectra"))["sky"]}, "sky of spectra lacks"),
        (HARMONIC | in_patches(1, 0, 0), 'Use "needlet"'),
    ],
)
def test_what_cannot_work_is_refused(keys, words):
    with pytest.raises(fastcast.InputError, match=words):
        small(NEEDLET | keys)


def test_overlapping_bands_of_white_noise_leave_the_residual_map_of_the_harmonic_domain():
    setup = fastcast.override(band_limited(WHITE | {"options.sht_iterations": 4})[0], HARMONIC)
    wanted = fastcast.forecast(setup).residual_map()
    got = fastcast.forecast(fastcast.override(setup, NEEDLET | {"options.bands": [2, 8, 16]})).residual_map()
    assert np.std(got - wanted) < 0.01 * np.std(wanted)


def test_a_pixel_has_the_variance_of_the_mean_of_its_hits(random):
    hits = np.where(HITS > 1.3, 4, 1)
    cleaning = run_steps(small(SIZE | NEEDLET | {"instrument.hits": hits, "sky.f_sky": 1.0})).cleaning
    squares = np.array([random.normal(size=count).mean() ** 2 for count in hits])
    found = cleaning.variances(cleaning.window)[0]
    assert found[hits == 4].mean() == pytest.approx(squares[hits == 4].mean() / squares.mean(), rel=0.15)
