"""Templates and moments, which absorb a residual."""

import dataclasses

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fastcast
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, UNIFORM, assert_same, in_patches, slow, small

FIXED = {"model.dust.beta": 1.56, "model.dust.temp": 20.0, "model.synchrotron.beta": -3.0}
SETTINGS = [{}, {"options.partial_sky": "coupled"}, {"options.domain": "harmonic"}]


@pytest.mark.parametrize("more", [*SETTINGS, {"model.synchrotron.beta.nside": 1}])
@pytest.mark.parametrize("width", [0, 0.3])
def test_a_moment_is_an_sed_with_that_derivative(more, width):
    def slope(nu):
        return naive.modified_blackbody(nu, 353, 1.56, 20.0) * np.log(nu / 353)

    fastcast.register_sed(slope, name="dust_slope")
    changes = more | {"model.dust.beta": 1.56, "model.dust.temp": 20.0, "instrument.bandwidth": width}
    moment = fastcast.forecast(small(changes | {"model.dust.moments": ["beta"]}))
    assert_same(moment, fastcast.forecast(small(changes | {"model.slope": {"sed": "dust_slope"}})))
    assert moment.chi2 < fastcast.forecast(small(changes)).chi2 / 3


@pytest.mark.parametrize("patches", [1, 3])
def test_a_moment_follows_its_components_free_parameters(patches):
    """One SED's two columns share β and T, so χ² and its curvature are checked in both."""
    setup = small(
        in_patches(np.arange(768) % patches if patches > 1 else 0, 0, 0)
        | {"model.dust.moments": ["beta"], "sky.f_sky": 1.0, "instrument.bandwidth": 0}
    )
    result = fastcast.forecast(setup)
    root = np.sqrt(hp.nside2pixarea(8)) / (np.array(DEPTH) * naive.ARCMIN)
    data = setup.sky.observe(setup.instrument) * root[:, None, None]
    patch = np.arange(768) % patches

    def chi2(x):
        total = np.sum(((x[:-2] - 1.55) / 0.2) ** 2) + ((x[-2] - 21) / 5) ** 2 + ((x[-1] + 3) / 0.3) ** 2
        for p, beta in enumerate(x[:-2]):
            a = naive.mixing(FREQUENCY, 0, beta, x[-2], x[-1])
            a = np.column_stack([a, a[:, 1] * np.log(FREQUENCY)]) * root[:, None]
            total += np.linalg.lstsq(a, data[..., patch == p].reshape(8, -1), rcond=None)[1].sum()
        return total

    values, errors = (np.hstack([getattr(x, key) for x in result.spectral.values()]) for key in ("value", "sigma"))
    slope, curvature = naive.differences(chi2, values, errors / 100)
    assert abs(slope * errors).max() < 1e-3
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(curvature / 2))), errors, rtol=2e-3)


def test_a_moment_of_a_free_parameter_needs_a_prior():
    with pytest.raises(fastcast.InputError, match="prior"):
        small({"model.dust.moments": ["beta"]})
    with pytest.raises(fastcast.InputError, match="moments"):
        small({"model.dust.moments": ["running"]})


def test_a_template_is_the_recovered_components_spectrum():
    setup = small(FIXED | {"cosmology.fit": ["r", "a_dust"], "instrument.depth_scale": 0.1, "model.dust.nu0": 150})
    result, mask = fastcast.forecast(setup), setup.sky.mask
    a = naive.mixing(FREQUENCY, setup.instrument.bandwidth[0], 1.56, 20.0, -3.0) / np.array(DEPTH)[:, None]
    dust = np.tensordot(np.linalg.pinv(a)[1] / DEPTH, setup.sky.observe(setup.instrument), 1) * mask
    ell, spectra = result.spectra.ell, result.spectra
    template = hp.anafast([0 * mask, *dust], lmax=16, iter=setup.options.sht_iterations)[2, 2:] / mask.mean()
    table = fastcast.CMBSpectra.built_in()

    def s(x):
        trial = table.lensing[ell] + 1e-3 * x[0] * table.tensor[ell] + 1e-5 * x[1] * template + spectra.noise
        return mask.mean() * (2 * ell + 1) @ ((spectra.cmb + spectra.noise + spectra.bias) / trial + np.log(trial))

    best = minimize(s, [2, 1], method="Nelder-Mead", bounds=[(0, None)] * 2, options={"xatol": 1e-7, "fatol": 1e-11})
    assert_allclose([x.value for x in result.cosmology.values()], best.x * [1e-3, 1e-5], rtol=2e-3)
    assert result.cosmology["a_dust"].true == 0


@pytest.mark.parametrize("more", [*SETTINGS, in_patches(0, 0, 1), slow(in_patches(0, 0, 1) | SETTINGS[1])])
def test_a_template_absorbs_a_residual_of_its_own_shape(more):
    """A wrong, fixed β leaves a multiple of the dust map."""
    changes = UNIFORM | {"sky.nside": 16, "cosmology.lmax": 40, "cosmology.r": 0.02, "instrument.depth_scale": 0.03}
    changes |= {key: x for key, x in more.items() if "dust" not in key} | {
        "model.dust.beta": 1.58,
        "model.dust.temp": 19.0,
    }
    setup = small(changes | {"model.synchrotron.beta.prior": [-3.1, 1e-4]})
    plain = fastcast.forecast(setup).cosmology["r"]
    fit = dataclasses.replace(setup.cosmology, fit=("r", "a_dust"))
    absorbed = fastcast.forecast(dataclasses.replace(setup, cosmology=fit)).cosmology
    assert plain.bias > 3 * plain.sigma and absorbed["a_dust"].value > 0
    # The template holds the E modes that a mask leaks, which the likelihood of the observed pixels removes.
    left = absorbed["r"].sigma if "options.partial_sky" in more else plain.bias / 10
    assert abs(absorbed["r"].bias) < left


def test_a_template_needs_its_component():
    with pytest.raises(fastcast.InputError, match="a_dust"):
        small({"cosmology.fit": ["r", "a_dusts"]})
