"""What `tune` predicts for a choice of patches, against the forecast of that choice."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.descriptions.model.model import free_parameters
from fastcast.studies.tuning import linear_sky, prediction, search
from tests.helpers import UNIFORM, slow, small

BOUNDS = {"model.dust.beta.bounds": [0.5, 5], "model.dust.temp.bounds": [6, 40]}
BOUNDS |= {"model.synchrotron.beta.bounds": [-7, -0.5]}
BASE = BOUNDS | {"options.beta_covariance": "scatter", "options.likelihood": "diagonal"}
PATCHES = {"model.dust.beta.nside": 4, "model.dust.temp.clusters": 9, "model.synchrotron.beta.nside": 2}
X, _, Z = hp.pix2vec(8, np.arange(768))


def both(keys):
    """The predicted total error and spectra, and the forecast."""
    setup = small(BASE | keys)
    given = tuple((free.label, free.division) for free in free_parameters(setup.model))
    predictor, _ = search._predictor(setup, given, seed=0)
    predicted = predictor([division for _, division in given])
    return predictor.total_error(predicted, 1.0), predicted, fastcast.forecast(setup)


def summed(spectrum):
    return (2 * np.arange(2, 2 + spectrum.size) + 1) @ spectrum


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"model.dust.temp.prior": [17, 0.1]},
        {"instrument.hits": [1 + 2 * Z**2] * 4 + [1 + 3 * X**2] * 4},
        slow({"instrument.hits": 1 + 5 * Z**2, "sky.apodise": 15}),
        slow({"model.dust.beta.nside": [2, 4], "model.dust.beta.regions": 1 * (X > 0)}),
        slow({"cosmology.fit": ["r", "a_lens"]}),
    ],
)
def test_a_prediction_is_near_its_forecast(keys):
    total, predicted, result = both(PATCHES | keys)
    r = result.cosmology["r"]
    assert total == pytest.approx(np.hypot(r.bias, r.sigma), rel=0.05)
    assert summed(predicted.stat) == pytest.approx(summed(result.spectra.stat), rel=0.15)


def test_without_noise_the_bias_spectrum_is_right_to_second_order():
    _, predicted, result = both(PATCHES | {"instrument.depth_scale": 1e-3, "sky.components.dust.temp.rms": 1.5})
    assert_allclose(predicted.bias, result.spectra.bias, rtol=0.02)


NOISY_TEMPERATURE = {"model.dust.temp.nside": 8, "model.dust.beta.nside": 4, "instrument.depth_scale": 1.5}


@pytest.mark.parametrize(
    "keys",
    [{"model.dust.beta.nside": 8}, NOISY_TEMPERATURE | {"model.dust.temp.bounds": [1, 1000]}, NOISY_TEMPERATURE],
    ids=["of an index", "of a temperature", "and of its bounds"],
)
def test_the_bias_that_noise_alone_leaves(keys, monkeypatch):
    monkeypatch.setattr(prediction, "_DRAWS", 400)
    _, predicted, result = both(UNIFORM | keys)
    assert summed(predicted.bias) == pytest.approx(summed(result.spectra.bias), rel=0.15)


def test_cells_may_be_wider_than_pixels(monkeypatch):
    monkeypatch.setattr(linear_sky, "MOST_CELLS", 800)
    keys = {"sky.nside": 16, "model.dust.beta.nside": 4, "model.dust.temp.nside": 2, "cosmology.lmax": 10}
    _, predicted, result = both(keys)
    assert summed(predicted.bias) == pytest.approx(summed(result.spectra.bias), rel=0.2)
    assert summed(predicted.stat) == pytest.approx(summed(result.spectra.stat), rel=0.2)


@pytest.mark.slow
def test_a_moment_moves_with_its_parameter():
    keys = {"model.dust.moments": ["beta"], "model.dust.beta.prior": [1.5, 0.02], "model.dust.beta.nside": 2}
    _, predicted, result = both(keys | {"model.synchrotron.beta.nside": 2})
    assert summed(predicted.stat) == pytest.approx(summed(result.spectra.stat), rel=0.15)


@pytest.mark.slow
def test_one_band_stands_roughly_for_the_needlets():
    """Each true band filters its residual again, which removes some of what the patches scatter between multipoles."""
    keys = {"options.domain": "needlet", "instrument.ell_knee": 20, "instrument.alpha_knee": -2, "sky.nside": 16}
    total, predicted, result = both(PATCHES | keys | {"cosmology.lmin": 10, "cosmology.lmax": 32})
    r = result.cosmology["r"]
    assert total == pytest.approx(np.hypot(r.bias, r.sigma), rel=0.2)
    assert 1 < predicted.stat.sum() / result.spectra.stat.sum() < 2.5
