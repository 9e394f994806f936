import dataclasses

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.residuals import reduced_sky
from tests.helpers import UNIFORM, assert_same, from_pixels, in_patches, run, small

TERMS = {
    "sky.components.dust": {
        "template": "synthetic-dust",
        "sed": "modified_blackbody",
        "temp": 19.0,
        "terms": [{"beta": 1.4}, {"beta": 1.7}],
    }
}
SEPARABLE = TERMS | {"sky.components.synchrotron.beta": -3.1}


@pytest.mark.parametrize(
    ("base", "change", "reused"),
    [
        ({}, {"instrument.depth_scale": 3, "model.dust.temp": 20.0, "cosmology.r": 0.1, "cosmology.lmin": 5}, True),
        (
            SEPARABLE,
            {"instrument.frequency.0": 25.0, "instrument.bandwidth": 0.3, "sky.components.dust.temp": 15.0},
            True,
        ),
        ({}, {"instrument.frequency.0": 25.0}, False),
        ({}, {"sky.components.dust.beta.mean": 1.7}, False),
        (SEPARABLE, {"sky.f_sky": 0.5}, False),
        (SEPARABLE, {"sky.seed": 1}, False),
        (SEPARABLE, {"cosmology.lmax": 20}, False),
        (SEPARABLE, {"options.sht_iterations": 2}, False),
    ],
)
def test_a_reduction_is_reused_just_where_it_serves(base, change, reused, monkeypatch):
    cache, calls, reduce = fastcast.SkyCache(), [], reduced_sky.channel_alm
    fastcast.forecast(small(base), cache=cache)
    monkeypatch.setattr(reduced_sky, "channel_alm", lambda *arguments: calls.append(1) or reduce(*arguments))
    got = fastcast.forecast(small(base | change), cache=cache)
    assert (not calls) == reused
    assert_same(got, from_pixels(small(base | change)))


def test_spectra_alone_equal_the_maps_that_they_came_from(random):
    ell, nside, lmax = np.arange(17), 32, 16
    shape = np.where(ell > 1, np.maximum(ell, 1) ** -1.2, 0)
    alm = [
        [hp.almxfl(hp.map2alm(random.normal(0, 30, 12 * nside**2), lmax), shape) for _ in range(3)] for _ in range(2)
    ]
    alm[1] = [(a + 0.5 * b) / 10 for a, b in zip(*alm[::-1], strict=True)]
    laws = {
        "dust": ("modified_blackbody", 353, {"beta": 1.6, "temp": 17}),
        "synchrotron": ("power_law", 30, {"beta": -3.1, "running": 0.05}),
    }

    def spectra(a, b):
        return fastcast.Tabulated(hp.alm2cl(a[1], b[1]), hp.alm2cl(a[2], b[2]))

    maps, tabulated = {}, {}
    for (name, (sed, nu0, values)), own in zip(laws.items(), alm, strict=True):
        maps[name] = fastcast.Foreground(sed, nu0, hp.alm2map(own, nside), values, unit="uK_RJ")
        tabulated[name] = fastcast.Foreground(sed, nu0, None, values, unit="uK_RJ", spectrum=spectra(own, own))
    skies = (
        fastcast.Sky.from_components(maps),
        fastcast.Sky.from_spectra(tabulated, correlation={tuple(laws): spectra(*alm)}, nside=nside),
    )
    setup = small({"options.sht_iterations": 8, "options.beta_covariance": "sandwich"})
    # The limit is the pixel sum that stands for an integral in the maps' covariance.
    assert_same(*(fastcast.forecast(dataclasses.replace(setup, sky=sky)) for sky in skies), 3e-4)


def test_power_laws_equal_their_tables(tmp_path):
    ell = np.arange(2, 5001)
    np.savetxt(
        tmp_path / "dust.txt",
        np.array([ell, *np.outer([170, 97], (ell / 80) ** -2.5 * ell * (ell + 1) / 6480)]).T,
        header="D_l\nell EE BB",
    )
    synchrotron = {
        "spectrum": {"bb": 0.5, "ee": 2, "slope": -2.9},
        "nu0": 30,
        "sed": "power_law",
        "beta": -3.1,
        "running": 0.03,
    }

    def with_dust(spectrum):
        dust = {"spectrum": spectrum, "nu0": 353, "sed": "modified_blackbody", "beta": 1.6, "temp": 19}
        sky = {"f_sky": 0.5, "correlation": 0.2, "components": {"dust": dust, "synchrotron": synchrotron}}
        return run({"sky": sky, "cosmology.lmax": 5000})

    result = with_dust({"bb": 97, "ee": 170, "slope": -2.5})
    assert_same(result, with_dust(str(tmp_path / "dust.txt")))
    assert result.f_sky == 0.5 and result.spectra.ell[-1] == 5000
    assert_allclose(fastcast.forecast(fastcast.load(result.setup)).chi2, result.chi2)
    with pytest.raises(fastcast.InputError, match="no maps"):
        result.residual_map()


def test_a_cache_tells_frequency_maps_apart():
    maps, cache = small().sky.observe(small().instrument), fastcast.SkyCache()
    for scale in (1, 2):
        setup = small({"sky.maps": scale * maps})
        assert_same(fastcast.forecast(setup, cache=cache), fastcast.forecast(setup))


def test_a_cache_serves_patches_at_another_r_but_not_with_another_prior():
    cache, first = fastcast.SkyCache(), in_patches(2, 1, 0)
    for more in ({}, {"cosmology.r": 0.05}, {"model.dust.beta.prior": [1.4, 0.01]}):
        assert_same(fastcast.forecast(small(first | more), cache=cache), run(first | more), 1e-9)


@pytest.mark.parametrize("weights", [(1, 1e3), (1e3, 1)])
def test_a_cached_sky_warns_as_a_direct_forecast_does(weights):
    cache = fastcast.SkyCache()
    for weight in weights:
        setup = small(UNIFORM | {"sky.components.dust.terms": [{"weight": weight}]})
        cached = fastcast.forecast(setup, cache=cache).warnings
        assert cached == from_pixels(setup).warnings
        assert any("implausible" in each for each in cached) == (weight > 1)
