import dataclasses

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from tests import naive
from tests.helpers import FREQUENCY, assert_same, small


def template(name, nside, seed=0):
    return fastcast.Sky.synthetic(nside, seed=seed).components[name].template.generate(nside)


def test_the_synthetic_sky_has_its_stated_amplitudes():
    maps, ell = [template(name, 128) for name in ("dust", "synchrotron")], np.arange(50, 200)
    for f_sky, wanted in ((0.7, [97, 0.55]), (0.4, [26, 0.23])):
        height = abs(hp.pix2vec(128, np.arange(12 * 128**2))[2])  # the stated figures are for apodised masks
        mask = np.sin(np.pi / 2 * np.clip((height - 1 + f_sky) / 0.1 + 0.5, 0, 1)) ** 2
        alm = [hp.map2alm([0 * mask, *(each * mask)], 200, iter=0) for each in maps]
        dust, synchrotron, cross = (
            hp.alm2cl(alm[i], alm[j])[:, ell] / np.mean(mask**2) for i, j in ((0, 0), (1, 1), (0, 1))
        )
        at_80 = [
            np.mean(x[2] * (ell / 80) ** slope) * 80 * 81 / (2 * np.pi)
            for x, slope in ((dust, 2.54), (synchrotron, 2.9))
        ]
        assert_allclose(at_80, wanted, rtol=0.1)
        assert np.mean(cross[2] / np.sqrt(dust[2] * synchrotron[2])) == pytest.approx(0.11, abs=0.03)
    assert_allclose([np.mean(x[2] / x[1]) for x in (dust, synchrotron)], [0.53, 0.3], rtol=0.1)


def test_a_seed_fixes_the_large_scales_at_every_nside():
    coarse, fine, other = template("dust", 16), *(hp.ud_grade(template("dust", 64, seed), 16) for seed in (0, 1))
    assert np.corrcoef(coarse[0], fine[0])[0, 1] > 0.95 and abs(np.corrcoef(coarse[0], other[0])[0, 1]) < 0.5


@pytest.mark.parametrize("f_sky", [0.01, 0.1, 0.733, 1.0])
def test_galactic_masks_have_any_sky_fraction(f_sky):
    mask = fastcast.Sky.synthetic(12, f_sky).mask
    height = abs(hp.pix2vec(12, np.arange(mask.size))[2])
    assert (
        mask.sum() == round(f_sky * mask.size) and height[mask == 1].min() >= height[mask == 0].max(initial=0) - 1e-12
    )


def test_observe_sums_terms_with_parameter_maps(random):
    qu, beta = random.normal(size=(2, 48)), random.normal(1.5, 0.1, 48)
    terms = [{"weight": 0.7, "beta": beta}, {"weight": 0.2, "beta": 2.0, "temp": 10}]
    sky = fastcast.Sky.from_components(
        {"dust": fastcast.Foreground("modified_blackbody", 353, qu, {"temp": 20}, terms, "mK_RJ")}
    )

    def law(nu):
        return 700 * naive.modified_blackbody(nu, 353, beta[:, None], 20) + 200 * naive.modified_blackbody(
            nu, 353, 2, 10
        )

    wanted = [qu * naive.in_band(law, nu, 0.3) for nu in FREQUENCY]
    assert_allclose(sky.observe(fastcast.Instrument(FREQUENCY, 1.0, bandwidth=0.3)), wanted, rtol=1e-9)


@pytest.mark.parametrize("bands", ["none", "top-hat", "measured"])
def test_from_pysm(bands):
    pysm3 = pytest.importorskip("pysm3")
    u, rising = pysm3.units, np.linspace(-0.05, 0.05, 768)
    dust, synchrotron = (np.array([0 * rising, *template(name, 8)]) / 10 for name in ("dust", "synchrotron"))
    shared = {"nside": 8, "unit_I": u.uK_RJ}
    parts = [
        pysm3.ModifiedBlackBody(
            dust * u.uK_RJ, 353 * u.GHz, 353 * u.GHz, (1.5 + rising) * u.one, (20 + 9 * rising) * u.K, **shared
        ),
        pysm3.PowerLaw(synchrotron * u.uK_RJ, 30 * u.GHz, (rising - 3) * u.one, freq_ref_P=30 * u.GHz, **shared),
    ]
    model = pysm3.Sky(nside=8, component_objects=parts)
    samples = [(np.linspace(0.85, 1.15, 201) * nu, np.linspace(1, 1 + (bands == "measured"), 201)) for nu in FREQUENCY]
    keys = {"top-hat": {"bandwidth": 0.3}, "measured": {"bandpass": samples}}.get(bands, {})
    instrument = dataclasses.replace(small().instrument, **keys)
    sky = fastcast.Sky.from_pysm(model, instrument)
    for got, centre, (nu, tau) in zip(sky.observe(instrument), FREQUENCY, samples, strict=True):
        band = (nu * u.GHz, tau) if keys else (centre * u.GHz, None)
        wanted = (model.get_emission(*band) * pysm3.bandpass_unit_conversion(*band, u.uK_CMB)).value[1:]
        assert_allclose(got, wanted, atol=1e-5 * abs(wanted).max())
    ours = {
        "dust": fastcast.Foreground(
            "modified_blackbody", 353, dust, {"beta": 1.5 + rising, "temp": 20 + 9 * rising}, unit="uK_RJ"
        ),
        "synchrotron": fastcast.Foreground("power_law", 30, synchrotron, {"beta": rising - 3}, unit="uK_RJ"),
    }
    setups = [
        dataclasses.replace(small(), instrument=instrument, sky=x) for x in (sky, fastcast.Sky.from_components(ours))
    ]
    assert_same(*map(fastcast.forecast, setups), 1e-4)
    with pytest.raises(fastcast.InputError, match="other bandpasses"):
        fastcast.override(setups[0], {"instrument.bandwidth": 0.1, "instrument.bandpass": None})
