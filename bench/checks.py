"""Checks on timed answers, by NumPy, healpy and closed forms. The tests hold them more tightly, on small skies."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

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


def near_knox(setup, values, r, sigma, bias=None):
    """The statistical residual and edges can only raise σ(r) above Knox's, and in these set-ups not by much.

    A `bias` spectrum enters the curvature at the fitted r. Without it, it is taken to have the tensors' shape.
    """
    ell = np.arange(setup.cosmology.lmin, min(setup.cosmology.lmax, 300) + 1)
    tensor, lensing = _cmb(setup, ell)
    fitted = r * tensor + lensing + _noise(setup, values, ell)
    seen = fitted if bias is None else fitted + (setup.cosmology.r - r) * tensor + bias[: ell.size]
    information = (ell + 0.5) * (tensor / fitted) ** 2 * (2 * seen / fitted - 1)
    assert 0.9 < sigma * np.sqrt(np.mean(setup.sky.mask) * information.sum()) < 2.5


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
    values, fit = [np.mean(x.value) for x in result.spectral.values()], result.cosmology["r"]
    if maps is not None:
        _residual(result, setup, maps)
    elif all(np.ndim(x.value) == 0 for x in result.spectral.values()):
        assert_allclose(result.spectra.noise[:200], _noise(setup, values, result.spectra.ell[:200]), 1e-5)
    near_knox(setup, values, fit.value, fit.sigma, result.spectra.bias)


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
