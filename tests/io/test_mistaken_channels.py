"""Frequency maps that are out of order, hold a CMB, or hold their beams."""

import dataclasses

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import fastcast
from fastcast.io.headers import frequency_in, fwhm_in
from fastcast.observation.channel_contents import cmb_notes, sequence_notes
from fastcast.observation.records import observe
from tests.helpers import FREQUENCY, UNIFORM, assert_same, run, slow, small
from tests.io.mistakes import DUST, channel_files, directions, said, saved, warns

MAPS = small().sky.observe(small().instrument)
AS_TEXT = np.argsort([f"{nu:g}" for nu in FREQUENCY])
NAMES = [f"sky_n8_{nu:g}GHz_v2" for nu in FREQUENCY]


@pytest.mark.parametrize(
    ("card", "frequency", "fwhm"),
    [
        (("FREQ", "353", "reference frequency"), 353, None),
        (("FREQ", 2.8e10), 28, None),
        (("FREQ", "Ka band"), 33, None),
        (("FREQ", "K-W bands combined"), None, None),
        (("NU_REF", "408.0 MHz"), 0.408, None),
        (("FWHM", 0.5, "[deg] FWHM of gaussian symmetric beam"), None, 30),
        (("FWHM", 40), None, 40),
        (("FWHM_RAD", np.pi / 180), None, 60),
        (("BEAM", "delta"), None, None),
        (("HISTORY", "Smoothed with a Gaussian of FWHM 1 degree"), None, 60),
    ],
)
def test_cards_for_frequency_and_beam(card, frequency, fwhm):
    headers = [fits.Header([card])]
    assert (frequency_in(headers), fwhm_in(headers)) == pytest.approx((frequency, fwhm))


@pytest.mark.parametrize("by", ["cards", "names"])
def test_maps_are_put_in_order(by, tmp_path):
    cards = [[("FREQ", 0.96 * nu)] for nu in FREQUENCY]
    files = channel_files(tmp_path, MAPS, *((NAMES, None) if by == "names" else (None, cards)))
    got, wanted = (run({"sky.maps": x}) for x in ([files[k] for k in AS_TEXT], files))
    assert_same(got, wanted, 1e-12)
    assert said(got, "order") == 1 and not said(wanted, "order")


def test_maps_of_other_frequencies_are_named(tmp_path):
    files = channel_files(tmp_path, MAPS, cards=[[("FREQ", nu if nu != 70 else 95)] for nu in FREQUENCY])
    assert warns({"sky.maps": files}, "c.fits is of 95 GHz but stands for 70")
    assert not said(run({"sky.maps": channel_files(tmp_path, MAPS, cards=[[("FREQ", 30)]] * 8)}), "order")
    hits = [saved(tmp_path / f"hits_{nu:g}.fits", np.ones(768)) for nu in FREQUENCY]
    assert warns({"instrument.hits": [hits[k] for k in AS_TEXT]}, "instrument.hits", "order")
    template = saved(tmp_path / "t.fits", MAPS[0], "uK_CMB", [("FREQ", 30)])
    assert warns({DUST + "template": template, DUST + "nu0": 353}, "t.fits is of 30 GHz", "nu0")


def test_the_order_shows_in_the_pixels():
    nu, swapped = np.array(FREQUENCY), [0, 1, 2, 3, 7, 5, 6, 4]
    assert sequence_notes(MAPS[AS_TEXT], nu) and sequence_notes(MAPS[swapped], nu)
    assert not sequence_notes(MAPS, nu) and not sequence_notes(MAPS[AS_TEXT], nu[AS_TEXT])
    assert warns({"sky.maps": MAPS[swapped]}, "wrong order")


def cmb(nside, ee=1.0):
    table, size = fastcast.CMBSpectra.built_in(), 3 * nside
    np.random.seed(1)
    return hp.synfast(
        [0 * table.ee[:size], ee * table.ee[:size], table.lensing[:size], 0 * table.ee[:size]], nside, new=True
    )[1:]


@pytest.mark.parametrize("frequency", [[40, 150, 350], [95, 150, 220, 270], [27, 39, 93, 145, 225, 280], FREQUENCY])
@pytest.mark.parametrize("changes", [{}, UNIFORM, {"sky.f_sky": 1}])
def test_a_cmb_is_found_and_foregrounds_are_not_taken_for_one(frequency, changes):
    sky, nu = small(changes | {"sky.nside": 16}).sky, np.array(frequency, float)
    pixels = np.flatnonzero(sky.mask)[::5]
    maps = sky.observe(fastcast.Instrument(nu, depth_p=1))[..., pixels]
    assert not cmb_notes(maps, nu) and not cmb_notes(10 * maps, nu)
    assert "CMB" in cmb_notes(maps + cmb(16)[:, pixels], nu)[0]


def test_a_cmb_in_other_units_or_of_b_modes_alone_is_named():
    rj = np.array([fastcast.support.units.rj_per_cmb(nu) for nu in FREQUENCY])[:, None, None]
    assert warns({"sky.maps": (MAPS + cmb(8)) * rj / 1e3, "sky.unit": "mK_RJ"}, "CMB's spectrum")
    assert warns({"sky.maps": small(UNIFORM).sky.observe(small().instrument) + cmb(8, ee=0)}, "CMB's spectrum")


def test_a_decorrelated_gaussian_sky_holds_no_cmb(random):
    rms = MAPS.std(axis=(1, 2), keepdims=True)
    assert not cmb_notes(
        rms * (random.normal(size=(2, 512)) + 0.1 * random.normal(size=(8, 2, 512))), np.array(FREQUENCY)
    )


FWHM = np.linspace(330, 60, 8)
WIDE = {"sky.nside": 16, "instrument.fwhm": FWHM.tolist(), "cosmology.lmax": 24}


@pytest.fixture(scope="module")
def skies():
    """Band-limited maps without their beams, and with them as healpy smooths."""
    maps = small(WIDE).sky.observe(small().instrument)
    alm = [hp.map2alm([0 * each[0], *each], lmax=32) for each in maps]
    return [
        np.array([hp.alm2map(a.copy(), 16, fwhm=np.radians(x / 60))[1:] for a, x in zip(alm, widths, strict=True)])
        for widths in (0 * FWHM, FWHM)
    ]


def measured_beams():
    return [hp.gauss_beam(np.radians(x / 60), 60, pol=True)[:, 1] for x in FWHM]


@pytest.mark.parametrize(
    "changes",
    [
        {"sky.smoothed": True},
        {"sky.smoothed": FWHM.tolist(), "instrument.fwhm": 0},
        {"sky.smoothed": True, "instrument.fwhm": None, "instrument.beam": measured_beams()},
    ],
)
def test_the_beams_are_taken_out_up_to_lmax(changes, skies):
    bare, smoothed = skies
    region = observe(small(WIDE | {"sky.maps": smoothed} | changes)).region
    for got, wanted in zip(region.values.values(), bare, strict=True):
        got, wanted = (hp.map2alm([0 * x[0], *x], lmax=40)[1:, hp.Alm.getlm(40)[0] <= 24] for x in (got, wanted))
        assert_allclose(got, wanted, atol=2e-4 * abs(wanted).max())


@pytest.mark.parametrize(
    "changes",
    [
        {},
        slow({"options.domain": "harmonic"}),
        slow({"sky.nside": 8, "cosmology.lmax": 16}),
        pytest.param({"options.domain": "needlet", "options.cleaning": "ilc"}, marks=pytest.mark.slow),
        pytest.param({"options.cleaning": "cross_spectra"}, marks=pytest.mark.slow),
        pytest.param({"options.partial_sky": "coupled", "systematics.gain": 0.001}, marks=pytest.mark.slow),
        pytest.param({"instrument.depth_p.1": np.inf, "sky.smoothed": FWHM.tolist()}, marks=pytest.mark.slow),
    ],
)
def test_smoothed_maps_give_the_forecast_of_bare_ones(changes, skies):
    bare, smoothed = ({"sky.maps": each} for each in skies)
    wanted = run(WIDE | bare | changes | {"sky.smoothed": False}).cosmology["r"]
    got = run(WIDE | smoothed | {"sky.smoothed": True} | changes).cosmology["r"]
    assert abs(got.value - wanted.value) < 0.05 * wanted.sigma and got.sigma == pytest.approx(wanted.sigma, rel=0.01)


@pytest.mark.slow
def test_a_channel_that_its_beam_erased_is_allowed_where_it_has_no_weight(skies):
    widths = [2400, *FWHM[1:]]
    maps = skies[1].copy()
    maps[0] = hp.smoothing([0 * maps[0, 0], *skies[0][0]], fwhm=np.radians(40), lmax=32)[1:]
    keys = WIDE | {"instrument.fwhm": widths, "options.domain": "harmonic", "sky.f_sky": 1}
    wanted = run(keys | {"sky.maps": skies[0]}).cosmology["r"]
    got = run(keys | {"sky.maps": maps, "sky.smoothed": True}).cosmology["r"]
    assert abs(got.value - wanted.value) < 0.05 * wanted.sigma
    with pytest.raises(fastcast.InputError, match="erased"):
        run(keys | {"sky.maps": maps, "sky.smoothed": True, "options.domain": "pixel"})


@pytest.mark.slow
def test_validate_keeps_the_maps_beams_when_it_drops_the_instruments(skies):
    keys = WIDE | {"sky.maps": skies[1], "sky.smoothed": True}
    tied, own = (fastcast.validate(small(keys | {"sky.smoothed": x}), sims=3) for x in (True, FWHM.tolist()))
    assert str(tied) == str(own)
    with pytest.raises(fastcast.InputError, match=r"drops instrument\.beam"):
        fastcast.validate(small(keys | {"instrument.fwhm": None, "instrument.beam": measured_beams()}), sims=3)


def test_separate_takes_the_beams_out_too(skies):
    setup = small(WIDE | UNIFORM)
    bare, smoothed = (
        fastcast.separate(fastcast.Sky.from_maps(maps, setup.sky.mask, smoothed=x), setup.instrument, setup.model)
        for maps, x in zip(skies, (False, True), strict=True)
    )
    for name, wanted in bare.spectral.items():
        assert abs(smoothed.spectral[name].value - wanted.value) < 0.1 * wanted.sigma


def test_beams_show_in_the_pixels(skies):
    bare, smoothed = (run(WIDE | {"sky.maps": each}) for each in skies)
    assert (said(bare, "seem to hold beams"), said(smoothed, "seem to hold beams")) == (0, 1)
    assert said(smoothed, "misfits", "sky.smoothed")


@pytest.mark.parametrize("unit", ["[deg]", slow("")])
def test_beams_that_are_left_in_are_named(unit, skies, tmp_path):
    files = channel_files(tmp_path, skies[1], cards=[[("FWHM", x / 60, unit)] for x in FWHM])
    keys = WIDE | {"sky.maps": files}
    assert warns(keys, "hold beams", "sky.smoothed = [330, 291.4")
    assert warns(keys | {"sky.smoothed": True, "instrument.fwhm": 200}, "their headers have")
    assert not any(said(run(keys | {"sky.smoothed": x}), "headers") for x in (True, False))
    fastcast.save_setup(small(keys | {"sky.smoothed": FWHM.tolist()}), tmp_path / "setup.toml")
    assert fastcast.load(tmp_path / "setup.toml").sky.smoothed == tuple(FWHM)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sky.smoothed": True, "instrument.fwhm": 0}, "no fwhm or beam"),
        ({"sky.smoothed": [30, 20]}, "2 values"),
        ({"sky.smoothed": "yes"}, "true or false"),
        ({"sky.smoothed": -3}, "at least 0"),
        ({"sky.smoothed": 3000}, "erased the map at 30 GHz above ℓ = 11"),
        ({"sky.smoothed": 30, "sky.maps": MAPS * (directions(8)[2] > 0)}, "whole sky"),
        ({"sky.smoothed": 30, "sky.maps": np.where(directions(8)[2] > 0, MAPS, np.nan)}, "whole sky"),
    ],
)
def test_beams_that_cannot_be_taken_out_are_refused(changes, words):
    with pytest.raises(fastcast.InputError, match=words):
        run({"sky.maps": MAPS} | changes)


def test_the_maps_beams_do_not_follow_a_change_of_the_instruments():
    setup = dataclasses.replace(small(), sky=fastcast.Sky.from_maps(MAPS, smoothed=True))
    with pytest.raises(fastcast.InputError, match="cannot change"):
        fastcast.override(setup, {"instrument.fwhm": 10})
    assert fastcast.override(setup, {"instrument.depth_scale": 2, "sky.f_sky": 0.5}).sky.smoothed is True
