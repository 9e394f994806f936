"""Experiments that cover the sky differently, against exact likelihoods, known limits and simulations."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.fit import cells
from tests import cut_sky
from tests.helpers import DEPTH, FREQUENCY, FWHM, UNIFORM, assert_same, example, in_patches, run, slow, small

TABLE = fastcast.CMBSpectra.built_in()
X, Y, Z = hp.pix2vec(16, np.arange(3072))
DOMAINS = ("pixel", "harmonic", "needlet")
RULES = ("coupled", "f_sky")
SATELLITE = {"sky.nside": 16, "sky.f_sky": None, "cosmology.lmax": 40}
DEEP = {"frequency": [35, 95, 150, 270], "depth_p": [5, 0.5, 0.5, 3], "hits": np.maximum(Z - 0.4, 0) ** 2}


def sigma(keys):
    return run(keys).cosmology["r"].sigma


def bare(wide, deep, **cosmology):
    """One channel for each experiment and no foreground, so that the noise of any pixel is known."""
    instrument = {"frequency": [140], **wide, "add": [{"frequency": [150], **deep}]}
    return {"instrument": instrument, "sky.scale": 0, "model": {}, "cosmology": {"r": 0, **cosmology}}


@pytest.mark.parametrize("domain", DOMAINS)
def test_each_pixel_and_multipole_adds_its_own_information(domain):
    """Under the paper's rule, Fisher's sum has 1/(C + N)² for the best combination of the two in every pixel."""
    hits, ell = DEEP["hits"], np.arange(2, 41)
    deep = {"depth_p": 1, "hits": hits, "ell_knee": 20, "alpha_knee": -3, "lmin": 8}
    keys = SATELLITE | bare({"depth_p": 8, "fwhm": 300}, deep, lmax=40) | {"options.domain": domain}
    wide_weight = np.exp(-ell * (ell + 1) * np.radians(5) ** 2 / (8 * np.log(2))) / np.radians(8 / 60) ** 2
    deep_weight = (ell >= 8) / (1 + (ell / 20) ** -3.0) / np.radians(1 / 60) ** 2
    noise = 1 / (wide_weight + np.outer(hits / hits[hits > 0].mean(), deep_weight))
    for lmin in (2, 12):  # at which the satellite rules, and then the deep field
        information = (ell >= lmin) * (ell + 0.5) @ np.mean((TABLE.tensor[ell] / (TABLE.lensing[ell] + noise)) ** 2, 0)
        assert 0.998 < sigma(keys | {"cosmology.lmin": lmin}) * information**0.5 < 1.015


@pytest.mark.slow
@pytest.mark.parametrize(("lmin", "contrast"), [(2, 30), (30, 10), (30, 2000)])
def test_a_deep_cap_within_a_shallow_one_has_the_exact_error(lmin, contrast):
    theta, (inner, outer) = hp.pix2ang(32, np.arange(12288))[0], np.radians([30, 80])

    def hits(theta):
        return (theta < inner) * np.cos(np.pi / 2 * theta / inner) ** 2

    keys = bare({"depth_p": 3 * contrast**0.5}, {"depth_p": 3, "hits": hits(theta)}, lmin=lmin, lmax=60)
    keys |= {"sky.nside": 32, "sky.mask": 1.0 * (theta < outer), "options": {"auto": True}}
    zones, mean = (
        [(1, np.cos(inner)), (np.cos(inner), 1 - 2 * np.mean(theta < outer))],
        hits(theta)[theta < inner].mean(),
    )
    spectra = TABLE.ee[:100], TABLE.lensing[:100], TABLE.tensor
    exact = cut_sky.round_field_error(
        zones, lambda x: hits(x) / mean + 1 / contrast, np.radians(0.05) ** 2, *spectra, lmin, 60
    )
    assert sigma(keys) == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(("domain", "rule"), [("harmonic", "f_sky"), ("pixel", "f_sky"), slow("needlet", "coupled")])
def test_the_largest_scales_keep_the_whole_sky(domain, rule):
    keys = SATELLITE | {"sky.f_sky": 0.7, "options.domain": domain, "options.partial_sky": rule}
    keys |= {"model.dust.beta": 1.54, "model.dust.temp": 20.9, "model.synchrotron.beta": -3, "cosmology.lmax": 20}
    blind = DEEP | {"lmin": 21} if domain != "pixel" else DEEP | {"depth_scale": 1e4}
    alone, joint = run(keys), run(keys | {"instrument.add": [blind]})
    assert_allclose(joint.spectra.noise, alone.spectra.noise, rtol=1e-3)
    assert_allclose(joint.spectra.bias, alone.spectra.bias, rtol=0.02)
    assert joint.cosmology["r"].bias == pytest.approx(alone.cosmology["r"].bias, rel=0.01)
    assert joint.cosmology["r"].sigma == pytest.approx(alone.cosmology["r"].sigma, rel=0.01)


ANALYSES = [{"options.domain": domain} for domain in DOMAINS]
ANALYSES += [{"options.cleaning": "cross_spectra"}, {"options.domain": "needlet", "options.cleaning": "ilc"}]
ANALYSES += [{"options.domain": "needlet", "options.cleaning": "ilc", "options.ilc_nside": 1}]
ANALYSES += [{"options.domain": domain} | in_patches(1, 0, 0) for domain in ("pixel", "needlet")]


@pytest.mark.parametrize("rule", [slow("coupled"), "f_sky"])
@pytest.mark.parametrize("analysis", ANALYSES)
def test_two_experiments_on_separate_fields_add_in_inverse_variance(analysis, rule):
    """The fields are small. Large ones truly do better together, since each helps to remove the other's ℓ < lmin."""
    keys = SATELLITE | UNIFORM | analysis | {"options.partial_sky": rule, "cosmology.lmin": 21, "cosmology.r": 0}
    north, south = ({"frequency": FREQUENCY, "depth_p": DEPTH, "hits": 1.0 * (side * Z > 0.8)} for side in (1, -1))
    result = run(keys | {"instrument": north | {"add": [south]}})
    apart = sum(sigma(keys | {"instrument": each}) ** -2 for each in (north, south))
    assert result.cosmology["r"].sigma ** -2 == pytest.approx(apart, rel=0.1)
    assert result.f_sky == np.mean(abs(Z) > 0.8) and any("were masked" in note for note in result.warnings)


def test_the_tiers_of_cross_spectra_keep_their_own_modes():
    keys = SATELLITE | {"options.cleaning": "cross_spectra", "cosmology.lmin": 10}
    north, south = ({"depth_p": depth, "hits": 1.0 * (side * Z > 0.3)} for side, depth in ((1, 2), (-1, 7)))
    joint = keys | bare(north, south, lmax=40)
    apart = sum(sigma(joint | {"instrument": {"frequency": [150]} | each}) ** -2 for each in (north, south))
    assert sigma(joint) ** -2 == pytest.approx(apart, rel=1e-3)


@pytest.mark.parametrize("domain", DOMAINS)
def test_planck_gains_a_ground_field_little_however_it_is_listed(domain):
    keys = {"sky.nside": 32, "cosmology.lmax": 90, "options.domain": domain}
    setup, planck = example("so-sat", keys), fastcast.Instrument.from_preset("planck")
    names = ("frequency", "depth_p", "fwhm", "ell_knee", "alpha_knee")
    listed = {name: [*getattr(setup.instrument, name), *getattr(planck, name)] for name in names}
    listed |= {"hits": [setup.instrument.hits[0]] * 6 + ["even"] * 7, "depth_f_sky": 0.1}
    alone, added, in_one = (
        fastcast.forecast(fastcast.override(setup, each)).cosmology["r"].sigma
        for each in ({}, {"instrument.add": ["planck"]}, {"instrument": listed})
    )
    assert 0.95 < added / alone < 1 and in_one == pytest.approx(added, rel=0.01)


def test_joining_changes_no_depth():
    """Each experiment's noise shows by itself where the other is far shallower."""
    keys = SATELLITE | {"options.domain": "harmonic", "cosmology.lmin": 2}
    cap = 3.0 * (Z > 0.5)
    for more, expected in (({}, 2), ({"depth_f_sky": np.mean(Z > 0.5) / 4}, 4), ({"depth_scale": 3}, 6)):
        host = {"depth_p": 1e4, "depth_scale": 7, "hits": 2 + X, "depth_f_sky": 0.5}
        noise = run(keys | bare(host, {"depth_p": 2, "hits": cap, **more}, lmax=20)).spectra.noise
        assert_allclose(np.degrees(noise**0.5) * 60, expected, rtol=1e-3)


def test_maps_may_be_blank_where_their_channels_see_nothing():
    keys = SATELLITE | {"options.domain": "harmonic", "instrument.add": [DEEP]}
    setup = small(keys)
    maps = setup.sky.observe(setup.instrument)
    maps[8:, :, DEEP["hits"] == 0] = hp.UNSEEN
    whole, blank = fastcast.forecast(setup), run(keys | {"sky.maps": maps})
    assert blank.f_sky == 1 and blank.cosmology["r"].value == pytest.approx(whole.cosmology["r"].value, rel=1e-3)


def test_a_filter_takes_modes_only_where_its_experiment_looks():
    keys = SATELLITE | {"options.domain": "harmonic"}
    caps = {"depth_p": 5, "hits": 1.0 * (Z > 0)}, {"depth_p": 5, "hits": 1.0 * (Z < 0)}
    whole = sigma(keys | bare(*caps, lmax=40))
    filtered = sigma(keys | bare(caps[0], caps[1] | {"transfer": np.full(41, 0.2)}, lmax=40))
    assert (whole / filtered) ** 2 == pytest.approx((1 + 0.2) / 2, rel=1e-3)


def test_each_tier_delenses_itself():
    keys = SATELLITE | {"options.domain": "harmonic", "delensing": {"lmax": 600}}
    north, south = ({"depth_p": depth, "hits": 1.0 * (side * Z > 0)} for side, depth in ((1, 0.5), (-1, 4)))
    joint = keys | bare(north, south, lmax=40)
    apart = sum(sigma(joint | {"instrument": {"frequency": [150]} | each}) ** -2 for each in (north, south))
    assert sigma(joint) ** -2 == pytest.approx(apart, rel=1e-3)


def test_an_experiment_outside_the_mask_can_still_help_the_fit():
    keys = (
        SATELLITE | UNIFORM | {"options.domain": "harmonic", "sky.mask": 1.0 * (Z > 0.2), "sky.fit_mask": np.ones(3072)}
    )
    keys |= {"instrument.hits": 1.0 * (Z > 0.2)}
    shallow = {"frequency": FREQUENCY, "depth_p": DEPTH, "fwhm": FWHM, "depth_scale": 3}
    alone, joint = run(keys), run(keys | {"instrument.add": [shallow]})
    assert joint.f_sky == alone.f_sky and joint.spectral["dust.beta"].sigma < 0.95 * alone.spectral["dust.beta"].sigma


GROUND = DEEP | {"ell_knee": 20, "alpha_knee": -2.5, "lmin": 12}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"options.domain": "harmonic", "options.partial_sky": "coupled", "sky.f_sky": 0.7},
        {"options.domain": "needlet", "cosmology.lmin": 8, "cosmology.lmax": 24, "options.bands": [16]}
        | in_patches(1, 0, 0),
        {"options.domain": "pixel", "cosmology.lmin": 8},
        {"options.cleaning": "cross_spectra", "cosmology.lmin": 12, "cross_spectra.bin_width": 4},
    ],
)
def test_simulations_agree(keys):
    mild = UNIFORM | {"sky.components.dust.beta": {"mean": 1.6, "rms": 0.005}, "cosmology.r": 0.02}
    found = fastcast.validate(small(SATELLITE | mild | keys | {"instrument.add": [GROUND]}), 120)
    assert [line for line in found.disagreements if "This does not matter" not in line] == []
    r, simulated = found.forecast.cosmology["r"], found.cosmology["r"]
    assert abs(simulated.mean - r.value) < 0.3 * r.sigma and 0.8 < simulated.std / r.sigma < 1.2


def test_pairs_that_cannot_be_done_are_refused():
    setup = small(SATELLITE | {"instrument.add": [DEEP]})
    with pytest.raises(fastcast.InputError, match="delens each part of the sky differently"):
        fastcast.forecast(fastcast.override(setup, {"options.cleaning": "cross_spectra", "delensing": {}}))
    maps, needlets = setup.sky.observe(setup.instrument), fastcast.Options(domain="needlet")
    with pytest.raises(fastcast.InputError, match="joined experiments whose hit maps differ"):
        fastcast.separate(maps, setup.instrument, setup.model, options=needlets)


@pytest.mark.parametrize("patches", [{}, in_patches(1, 0, 0)])
def test_pixels_that_one_experiment_sees_alone_are_reduced_exactly(patches, monkeypatch):
    keys = SATELLITE | patches | {"instrument.hits": 2 + X, "instrument.add": [DEEP], "cosmology.lmax": 12}
    monkeypatch.setattr(cells, "_WORTH_REDUCING", 1)
    reduced = run(keys)
    monkeypatch.setattr(cells, "_WORTH_REDUCING", np.inf)
    assert_same(reduced, run(keys), 1e-6)


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_scan_gives_the_same_and_a_result_has_its_maps(domain):
    setup = small(SATELLITE | {"instrument.add": [GROUND], "options.domain": domain, "cosmology.lmax": 20})
    key = "instrument.add.0.depth_scale"
    for row in fastcast.scan(setup, {key: [1, 30]}):
        direct = fastcast.forecast(fastcast.override(setup, {key: row[key]}))
        assert [row["r"], row["sigma_r"]] == pytest.approx([direct.cosmology["r"].value, direct.cosmology["r"].sigma])
    _, _, b = hp.map2alm(np.array([0 * Z, *direct.residual_map()]), 20, iter=0)
    assert_allclose(hp.alm2cl(b)[2:12], direct.spectra.bias[:10], rtol=0.05)  # where the ground is blind
