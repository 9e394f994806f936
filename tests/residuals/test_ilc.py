"""Blind cleaning, against its closed form and against ILCs of simulated maps."""

import dataclasses

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.residuals.needlets.bands import filters
from tests import naive, plain_needlets
from tests.helpers import DEPTH, FREQUENCY, UNIFORM, run, small
from tests.residuals.test_from_harmonics import KNEES, WHITE, band_limited, curves

ILC = {"options.domain": "needlet", "options.cleaning": "ilc"}
CONSTRAINED = ILC | {"options.cleaning": "constrained_ilc"}
SIZE = {"sky.nside": 16, "cosmology.lmin": 6, "cosmology.lmax": 24}


def test_global_weights_in_one_band_are_the_closed_form():
    setup, alm = band_limited(WHITE | ILC | {"options.bands": [10], "options.sht_iterations": 3})
    result, ell = fastcast.forecast(setup), np.arange(2, 17)
    foregrounds = np.array([[hp.alm2cl(a, b)[2:] for a in alm[:, 1]] for b in alm[:, 1]])
    noise = (np.array(DEPTH) * naive.ARCMIN) ** 2
    w = np.linalg.solve(np.average(foregrounds, axis=2, weights=2 * ell + 1) + np.diag(noise), np.ones(8))
    w /= w.sum()
    assert_allclose(result.bands.weights, [w], atol=1e-4)
    assert_allclose(result.spectra.noise, w**2 @ noise, rtol=1e-3)
    assert_allclose(result.spectra.bias, np.einsum("k,klm,l->m", w, foregrounds, w), rtol=5e-3)
    assert not result.spectra.stat.any() and not result.spectral


@pytest.mark.parametrize("rule", ["f_sky", "coupled"])
def test_the_constrained_ilc_nulls_its_components(rule):
    model = {"model.dust.beta": {"start": 1.6, "nside": 1}, "model.dust.temp": 19.0, "model.synchrotron.beta": -3.1}
    keys = UNIFORM | KNEES | model | {"options.ilc_nside": 1, "options.partial_sky": rule, "model.dust.moments": "temp"}
    nulled, blind = run(keys | CONSTRAINED), run(keys | ILC)
    a = naive.mixing(FREQUENCY, 0, 1.6, np.array([19, 19.001, 18.999]), -3.1)
    columns = np.column_stack([a[0], (a[1, :, 1] - a[2, :, 1]) / 0.002])
    assert_allclose(nulled.bands.weights @ columns, [[1, 0, 0, 0]] * nulled.bands.peaks.size, atol=1e-7)
    assert nulled.spectra.bias.max() < 1e-15 * blind.spectra.bias.max()
    assert (nulled.spectra.noise > blind.spectra.noise).all()


def test_a_small_field_with_hits_against_plain_simulations(random):
    mask = np.clip((hp.pix2vec(16, np.arange(3072))[2] - 0.35) / 0.5, 0, 1)
    keys = {"options.bands": [6, 14, 24], "sky.mask": mask, "instrument.hits": 0.05 + mask, "options.ilc_nside": 1}
    setup = small(ILC | KNEES | SIZE | keys)
    result, sky = fastcast.forecast(setup).spectra, setup.sky.observe(setup.instrument)
    survey = plain_needlets.Survey(sky, mask, 0.05 + mask, curves(np.arange(25)), filters([6, 14, 24], 6, 24))
    noise, patch = [survey.noise(random) for _ in range(60)], survey.patches(1)
    weights = []
    for psi in survey.psi:
        covariance = survey.moments(survey.band(survey.sky, psi, (0, 1)), patch) + 1e-20 * np.eye(8)
        covariance += np.eye(8) * np.mean(
            [survey.moments(survey.band(x, psi, (0, 1)), patch) for x in noise[:20]], axis=0
        )
        w = np.linalg.solve(covariance, np.ones((12, 8, 1)))[patch, :, 0]
        weights.append(w / w.sum(axis=1, keepdims=True))
    scatter = np.mean([hp.alm2cl(survey.cleaned(x, weights))[6:] for x in noise[20:]], axis=0)
    assert np.mean(scatter / result.noise) == pytest.approx(1, abs=0.05)
    assert hp.alm2cl(survey.cleaned(survey.sky, weights))[6:].sum() == pytest.approx(result.bias.sum(), rel=0.1)


@pytest.mark.parametrize(("nside", "warned"), [(0, False), (1, True)])
def test_the_warning_on_the_ilc_bias_is_that_of_real_ilcs(nside, warned):
    keys = ILC | UNIFORM | SIZE | {"options.bands": [10], "options.ilc_nside": nside, "cosmology.r": 1.0}
    found = fastcast.validate(small(keys | {"sky.f_sky": 1.0, "cosmology.lmax": 32}), 60)
    fit = found.forecast.cosmology["r"]
    shift = (found.cosmology["r"].mean - fit.value) / fit.sigma
    said = [float(note.split(" by ")[1].split("σ")[0]) for note in found.warnings if "ILC bias" in note]
    # The modes that the weights cancel come back as noise, which `validate` measures and removes.
    assert bool(said) == warned and (2 * said[0] < shift < said[0] if warned else abs(shift) < 0.4)


def test_systematics_delensing_curves_and_the_plot():
    keys = ILC | UNIFORM | {"systematics.gain": 0.05, "delensing": {"lmax": 300}, "instrument.depth_scale": 0.1}
    setup = small(keys | KNEES)
    result = fastcast.forecast(setup)
    assert_allclose(result.spectra.leakage, (1.05**2 - 1) * result.spectra.cmb, rtol=1e-6)
    parametric = fastcast.forecast(fastcast.override(setup, {"options.cleaning": "parametric"}))
    assert_allclose(1 - result.spectra.lensing_left, 1 - parametric.spectra.lensing_left, rtol=0.2)
    tabulated = dataclasses.replace(
        setup, instrument=dataclasses.replace(setup.instrument, noise=curves(np.arange(301)))
    )
    assert fastcast.forecast(tabulated).cosmology["r"].sigma == pytest.approx(result.cosmology["r"].sigma)
    assert_allclose([x.get_ydata() for x in fastcast.plot(result).axes[-1].lines], result.bands.weights)


@pytest.mark.slow
def test_optimize():
    four = {"instrument": {"frequency": [40, 100, 150, 300], "depth_p": DEPTH[:4]}}
    best = fastcast.optimize(small(ILC | UNIFORM | four))
    assert best.after.sigma_r < 0.99 * best.before.sigma_r


def test_cells_with_too_few_modes_are_named():
    assert any("fewer modes" in note and "ilc_nside" in note for note in run(ILC | {"options.ilc_nside": 4}).warnings)
    assert not any("fewer modes" in note for note in run(ILC | {"options.bands": [9]}).warnings)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"options.domain": "harmonic"}, '"needlet"'),
        ({"options.ilc_nside": 16}, "ilc_nside is 16"),
        ({"options.ilc_nside": 3}, "power of 2"),
        ({"cosmology.fit": ["r", "a_dust"]}, "recovers none"),
        (UNIFORM | {"instrument.depth_scale": 1e-9}, "singular.*Widen options.bands"),
    ],
)
def test_what_cannot_work_is_refused(keys, words):
    with pytest.raises(fastcast.FastcastError, match=words):
        run(ILC | keys)
