"""An ILC of channels with wrong gains or angles, against plain simulations whose covariance holds the CMB."""

import healpy as hp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fastcast
from tests import naive
from tests.helpers import DEPTH, UNIFORM, small

LMIN, LMAX, R, DEPTH_SCALE = 20, 64, 0.01, 0.1
KEYS = UNIFORM | {"sky.nside": 32, "sky.f_sky": 1.0, "instrument.fwhm": 0, "instrument.depth_scale": DEPTH_SCALE}
KEYS |= {"cosmology.lmin": LMIN, "cosmology.lmax": LMAX, "cosmology.r": R}
KEYS |= {"options.domain": "needlet", "options.cleaning": "ilc", "options.bands": [40]}
PATTERN = np.array([0, 0, 0, 1, -1, 1, 0, 0])


def least_variance(covariance):
    weights = np.linalg.solve(covariance, np.ones(8))
    return weights / weights.sum()


def simulated(foregrounds, response, random, sims=100):
    """The r of ILCs of simulated maps, and the noise that their mean covariance gives. Q + iU is times `response`."""
    table, ell = fastcast.CMBSpectra.built_in(), np.arange(LMIN, LMAX + 1)
    ell = np.repeat(ell, 2 * ell + 1)
    lensing, tensor, ee = table.lensing[ell], table.tensor[ell], table.ee[ell]
    turned = response[:, None] * (foregrounds[:, 0] + 1j * foregrounds[:, 1])
    seen = [naive.real_modes(hp.map2alm([0 * p.real, p.real, p.imag], LMAX, iter=0)[2], LMIN, LMAX) for p in turned]
    level = np.array(DEPTH) * DEPTH_SCALE * naive.ARCMIN
    squares, covariances = [], []
    for _ in range(sims):
        b, e = random.normal(size=(2, ell.size)) * np.sqrt([lensing + R * tensor, ee])
        noise = level[:, None] * random.normal(size=(8, ell.size))
        data = seen + np.outer(response.real, b) + np.outer(response.imag, e) + noise
        covariances.append(data @ data.T)
        squares.append((least_variance(covariances[-1]) @ data) ** 2)
    square = np.mean(squares, axis=0)
    noise_power = least_variance(np.mean(covariances, axis=0)) ** 2 @ level**2

    def s(r):
        variance = lensing + r * tensor + noise_power
        return np.sum(square / variance + np.log(variance))

    return minimize_scalar(s, bounds=(0, 0.1), options={"xatol": 1e-7}).x, noise_power


@pytest.mark.parametrize(
    ("errors", "response"),
    [
        ({"systematics.gain": 0.04 * PATTERN}, 1 + 0.04 * PATTERN + 0j),
        ({"systematics.angle": 2.0 * PATTERN}, np.exp(2j * np.radians(2.0 * PATTERN))),
    ],
    ids=["gains", "angles"],
)
def test_the_ilc_turns_against_a_cmb_that_differs_between_channels(errors, response, random):
    ideal, setup = small(KEYS), small(KEYS | errors)
    r, noise = simulated(ideal.sky.observe(ideal.instrument), response, random)
    result = fastcast.forecast(setup)
    assert result.cosmology["r"].value == pytest.approx(r, abs=0.35 * result.cosmology["r"].sigma)
    assert result.spectra.noise.mean() == pytest.approx(noise, rel=0.03)
    assert noise > 1.06 * fastcast.forecast(ideal).spectra.noise.mean()  # so weights that ignore the CMB would fail
