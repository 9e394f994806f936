"""How the needlet domain carries uneven noise into the cleaned map and into the fit, against plain simulations."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.pipeline import run_steps
from tests import naive, plain_needlets
from tests.helpers import DEPTH, FREQUENCY, UNIFORM, small

X, _, Z = hp.pix2vec(16, np.arange(3072))
LMAX = 32
ONE_BAND = np.arange(LMAX + 1)[None] >= 2
WHITE = np.outer((np.array(DEPTH) * naive.ARCMIN) ** 2, np.ones(LMAX + 1))
KEYS = UNIFORM | {
    "options.domain": "needlet",
    "options.bands": [10],
    "options.likelihood": "diagonal",
    "instrument.fwhm": 0,
    "sky.nside": 16,
    "cosmology.lmax": LMAX,
    "model.dust.temp": 19.0,
    "model.synchrotron.beta": -3.1,
}


def mixing(dust_beta):
    return naive.mixing(FREQUENCY, 0, dust_beta, 19.0, -3.1)


def two_hemispheres(mask, hits):
    """The southern dust is so hard to separate that its cleaning is far noisier. Returns the steps and each A."""
    is_south = (Z < 0).astype(int)
    keys = {"sky.mask": mask, "instrument.hits": hits, "sky.components.dust.beta": np.where(is_south, -1.4, -2.5)}
    steps = run_steps(small(KEYS | keys | {"model.dust.beta": {"start": -2, "patches": is_south}}))
    return steps, mixing(steps.fit.values[is_south])


def test_the_cleaned_noise_weighs_each_patch_by_the_square_of_the_window(random):
    mask, hits = np.interp(Z, [-0.5, -0.2, 0.2, 0.5], [0.3, 0, 0, 1]), 1.3 + X
    steps, a = two_hemispheres(mask, hits)
    survey = plain_needlets.Survey(np.zeros((8, 2, 3072)), mask, hits, WHITE, ONE_BAND)
    weights = naive.weights(a, 1 / survey.band_noise[0])[0][None, :, 0]
    simulated = np.mean([hp.alm2cl(survey.cleaned(survey.noise(random), weights)) for _ in range(20)], axis=0)
    ell = steps.signal.ell
    ratio = steps.modes.noise_spectrum / simulated[ell]
    assert np.average(ratio, weights=2 * ell + 1) == pytest.approx(1, abs=0.05)


def test_each_pixel_has_the_noise_of_its_own_patch_and_hits():
    hits = 1.3 + X
    steps, a = two_hemispheres(np.ones(3072), hits)
    at_mean_hits = np.linalg.inv(a.swapaxes(1, 2) / WHITE[:, 0] @ a)[:, 0, 0]
    noise = steps.cleaned.noise
    assert_allclose(noise.level * noise.shape(np.array([10])), at_mean_hits * hits.mean() / hits, rtol=1e-6)


def test_the_scatter_of_a_faint_sky_follows_the_square_of_each_pixels_noise(random):
    """A fifth of the sky is ten times noisier. The dust is so faint that ∂χ² is almost all noise × noise."""
    hits, depth_scale, prior = np.where(Z > 0.6, 0.1, 1), 1e4, 0.001
    keys = {"sky.f_sky": 1.0, "instrument.hits": hits, "instrument.depth_scale": depth_scale}
    keys |= {"model.dust.beta": {"start": 1.6, "prior": [1.6, prior]}, "options.beta_covariance": "scatter"}
    setup = small(KEYS | keys)
    sky = setup.sky.observe(setup.instrument)
    survey = plain_needlets.Survey(sky, np.ones(3072), hits, WHITE * depth_scale**2, ONE_BAND)
    step = 1e-3
    projectors = naive.weights(mixing(1.6 + step * np.arange(-1, 2)), 1 / survey.band_noise[0])[1]

    def chi2(alm):
        (moments,) = survey.moments(survey.band(alm, ONE_BAND[0]), np.zeros(3072, int))
        return hp.nside2pixarea(16) * np.einsum("kl,gkl->g", moments, projectors)

    curvature = chi2(survey.sky) @ [1, -2, 1] / step**2 + 2 / prior**2
    slopes = [chi2(survey.sky + survey.noise(random)) @ [-1, 0, 1] / (2 * step) for _ in range(150)]
    assert fastcast.forecast(setup).spectral["dust.beta"].sigma == pytest.approx(np.std(slopes) / curvature, rel=0.2)
