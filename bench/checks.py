"""Checks on timed answers, by NumPy, healpy and closed forms. The tests hold them more tightly, on small skies."""

import re

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fastcast
from fastcast.descriptions.cosmology import cmb_table
from tests import helpers, naive


def _noise(setup, values, ell):
    """C_ℓ^noise for one value of each spectral parameter."""
    given = setup.instrument
    a = naive.mixing(given.frequency, given.bandwidth[0], *values)
    noise = given.depth_p * given.depth_scale * naive.ARCMIN, given.fwhm, given.ell_knee, given.alpha_knee
    return np.array([naive.noise_at(a, *noise, x) for x in ell])


def _cmb(setup, ell):
    """The tensor spectrum for r = 1, and the lensing."""
    table = cmb_table(setup.cosmology)
    return table.tensor[ell], setup.cosmology.a_lens * table.lensing[ell]


def _diagonal_fit(setup, result, stat):
    """r and σ(r) by the diagonal likelihood of a result's own spectra, with this statistical residual."""
    s = result.spectra
    tensor, lensing = _cmb(setup, s.ell)
    rest, modes = lensing + np.minimum(s.noise, 1e100) + stat, result.f_sky * (s.ell + 0.5)
    seen = setup.cosmology.r * tensor + rest + s.bias
    r = optimize.brentq(lambda x: modes @ (tensor * (x * tensor + rest - seen) / (x * tensor + rest) ** 2), 0, 10)
    fitted = r * tensor + rest
    return np.array([r, (modes @ ((tensor / fitted) ** 2 * (2 * seen / fitted - 1))) ** -0.5])


def against_its_spectra(result, setup):
    """The diagonal likelihood is checked exactly. The other lies between it and one with no statistical residual."""
    fit = result.cosmology["r"]
    found = np.array([fit.value, fit.sigma])
    with_stat, without = (_diagonal_fit(setup, result, stat) for stat in (result.spectra.stat, 0))
    if setup.options.likelihood != "diagonal" and sum(np.size(x.value) for x in result.spectral.values()) > 4000:
        # Fine patches can mimic most of the mean residual, so this likelihood may discount any part of the bias.
        assert setup.cosmology.r < fit.value < with_stat[0] and without[1] < fit.sigma < 1.02 * with_stat[1]
    elif setup.options.partial_sky == "coupled":  # which loses modes along the edge, and tapers the residuals
        assert_allclose(found, with_stat, rtol=0.15)
    elif setup.options.likelihood == "diagonal":
        assert_allclose(found, with_stat, rtol=1e-4)
    else:
        ends = np.sort([with_stat, without], axis=0)
        assert (0.9 * ends[0] < found).all() and (found < 1.02 * ends[1]).all()


def printed(setup, text):
    """A command printed the r of a forecast, which is checked in turn."""
    result = fastcast.forecast(setup)
    fit, found = result.cosmology["r"], re.search(r"\br = (\S+) ± ([\d.e-]+)", text)
    assert_allclose(np.array(found.groups(), float), [fit.value, fit.sigma], atol=0.05 * fit.sigma)  # its rounding
    against_its_spectra(result, setup)


def row(setup, found):
    """A scan's row is that of a forecast, which is checked in turn."""
    result = fastcast.forecast(setup)
    assert_allclose([found["r"], found["sigma_r"]], [result.cosmology["r"].value, result.cosmology["r"].sigma], 1e-5)
    against_its_spectra(result, setup)


def _residual(result, setup, maps):
    y, instrument = result.residual_map(), setup.instrument
    seen = np.flatnonzero(y[0] != hp.UNSEEN)
    sample, hits = seen[:: seen.size // 2000 + 1], np.ones((1, 1))
    if instrument.hits:
        whole = (hp.ud_grade(each.values[0], setup.sky.nside) for each in instrument.hits)
        hits = np.array([x[sample] / x[seen].mean() for x in whole]).T
    values = [result.parameter_maps(kind)[0, sample] for kind in helpers.KINDS]
    a = naive.mixing(instrument.frequency, instrument.bandwidth[0], *values)
    w = naive.weights(a, hits / instrument.depth_p**2)[0]
    first_order = np.einsum("pk,ksp->sp", w[:, 0], maps[:, :, sample])
    in_patches = any(np.ndim(each.value) for each in result.spectral.values())  # where noise adds to the mean
    assert np.std(y[:, sample] - first_order) < (0.5 if in_patches else 1e-3) * np.std(first_order)
    s, mask = result.spectra, setup.sky.mask
    masked = np.where(y == hp.UNSEEN, 0, y) * mask
    yy = hp.anafast([0 * y[0], *masked], lmax=s.ell[-1], iter=0)[2, s.ell] / np.mean(mask**2)
    assert_allclose(s.bias, yy, 1e-5)


def forecast(result, setup, maps=None):
    """Its residual against the twin's on its own `maps` or, with none, its noise against the formula."""
    if tuple(result.spectral) != helpers.KINDS or np.ptp(setup.instrument.bandwidth):
        pytest.skip("the twin knows one model, so this answer is unchecked")
    values = [np.mean(x.value) for x in result.spectral.values()]
    if maps is not None:
        _residual(result, setup, maps)
    elif all(np.ndim(x.value) == 0 for x in result.spectral.values()):
        assert_allclose(result.spectra.noise[:200], _noise(setup, values, result.spectra.ell[:200]), 1e-5)
    against_its_spectra(result, setup)


def twin_of(setup, maps, values):
    """Steps I and II of a global fit, about the given values."""
    given, lmin, lmax = setup.instrument, setup.cosmology.lmin, setup.cosmology.lmax
    weight = 4 * np.pi / maps.shape[2] / (given.depth_p * given.depth_scale * naive.ARCMIN) ** 2
    places = np.arange(3)[:, None].repeat(np.count_nonzero(setup.sky.mask), axis=1)
    return naive.Forecast(
        maps, setup.sky.mask, given.frequency, 0, weight, np.array(values), places, np.zeros((2, 3)), lmin, lmax, False
    )


def global_fit(setup, values, r, sigma):
    """The twin has its best fit at the same spectral parameters and r, and the same σ(r)."""
    twin = twin_of(setup, setup.sky.observe(setup.instrument), values)
    assert twin.gradient @ twin.covariance @ twin.gradient < 1e-4
    ell, (tensor, lensing) = twin.ell, _cmb(setup, twin.ell)
    rest = lensing + _noise(setup, values, ell)
    v, y = (np.split(x, np.cumsum(2 * ell + 1)[:-1]) for x in (np.sqrt(twin.f_sky) * twin.v, twin.y))
    sums = [np.array([own.T @ other for own, other in zip(v, x, strict=True)]) for x in (v, y)]
    true, bias = setup.cosmology.r * tensor + rest, twin.spectra()[1]

    def slope(x):
        return twin.scale * naive.woodbury(ell, x * tensor + rest, tensor, true, bias, *sums)[1]

    assert optimize.brentq(slope, max(r - sigma, 0), r + sigma) == pytest.approx(r, abs=1e-3 * sigma)
    curvature = (slope(r + 1e-3 * sigma) - slope(r - 1e-3 * sigma)) / (4e-3 * sigma)
    assert curvature**-0.5 == pytest.approx(sigma, rel=1e-3)
