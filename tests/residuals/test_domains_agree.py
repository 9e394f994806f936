"""Cleanings that have the same weights leave the same residual, on any mask and from any lmin."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from tests.drawn_setups import blobs
from tests.helpers import DEPTH, UNIFORM, run, slow, small

HARMONIC, NEEDLET = {"options.domain": "harmonic"}, {"options.domain": "needlet"}
MASKS = {
    "Galactic": {"sky.f_sky": 0.6},
    "round": {"sky.mask": {"centre": [100, -50], "radius": 50, "frame": "galactic"}},
    "ragged": {"sky.mask": 1.0 * (blobs(16, 1) > 0) * (abs(hp.pix2vec(16, np.arange(3072))[2]) > 0.2)},
}
# The dust's index is fixed at a wrong value, which biases r.
BIASED = UNIFORM | {"model.dust.beta": 1.63, "model.dust.temp": 19.0, "model.synchrotron.beta": -3.1}
BIASED |= {"sky.nside": 16, "cosmology.lmax": 32, "cosmology.r": 0.005, "instrument.fwhm": 0}
COUPLED = BIASED | {"options.partial_sky": "coupled"}
CUTS = [("Galactic", 4), *(slow(mask, lmin) for mask in ("round", "ragged") for lmin in (3, 12)), slow("Galactic", 20)]


def assert_same_r(got, wanted):
    """The first law, for a bias that is large enough to test."""
    got, wanted = got.cosmology["r"], wanted.cosmology["r"]
    assert abs(wanted.bias) > 0.5 * wanted.sigma
    assert got.value == pytest.approx(wanted.value, abs=0.1 * wanted.sigma + 0.05 * abs(wanted.bias))
    assert got.sigma == pytest.approx(wanted.sigma, rel=0.04)


@pytest.mark.parametrize(("mask", "lmin"), CUTS)
def test_needlets_on_the_observed_pixels_are_the_harmonic_domain(mask, lmin):
    keys = COUPLED | MASKS[mask] | {"cosmology.lmin": lmin}
    assert_same_r(run(keys | NEEDLET), run(keys | HARMONIC))


@pytest.mark.parametrize(("mask", "lmin"), CUTS)
def test_a_constrained_ilc_of_three_channels_is_the_harmonic_domain(mask, lmin):
    """Three components leave three channels no choice of weights."""
    three = {"instrument": {"frequency": [40, 120, 300], "depth_p": [5, 1.5, 4]}}
    keys = three | COUPLED | MASKS[mask] | {"cosmology.lmin": lmin}
    assert_same_r(run(keys | NEEDLET | {"options.cleaning": "constrained_ilc"}), run(keys | HARMONIC))


@pytest.mark.parametrize(("mask", "lmin"), CUTS)
def test_an_ilc_is_the_harmonic_domain_of_the_one_map_that_its_weights_make(mask, lmin):
    keys = COUPLED | MASKS[mask] | {"cosmology.lmin": lmin, "sky.components.dust.beta": {"mean": 1.6, "rms": 0.2}}
    setup = small(keys | NEEDLET | {"options.cleaning": "ilc", "options.bands": [lmin + 5]})
    ilc = fastcast.forecast(setup)
    (weights,) = ilc.bands.weights
    one_map = {
        "instrument": {"frequency": [150], "depth_p": np.linalg.norm(weights * DEPTH)},
        "sky": {"maps": np.tensordot(weights, setup.sky.observe(setup.instrument), 1)[None], "mask": setup.sky.mask},
        "model": {},
        "cosmology": {"r": 0.005, "lmin": lmin, "lmax": 32},
        "options": {"domain": "harmonic", "partial_sky": "coupled"},
    }
    assert_same_r(ilc, fastcast.forecast(fastcast.load(one_map)))


@pytest.mark.parametrize("domain", ["harmonic", slow("needlet")])
def test_weights_that_change_with_ell_on_a_round_field_keep_the_bias_of_the_pixel_domain(domain):
    """The knees are so alike that the weights hardly differ. A residual filtered in ℓ would still cross the edge."""
    knees = {"instrument.ell_knee": [11, 10, 9, 9, 9, 10, 11, 12], "instrument.alpha_knee": -2.0}
    keys = COUPLED | MASKS["round"] | knees | {"cosmology.lmin": 6, "model.dust.beta": 1.61}
    assert_same_r(run(keys | {"options.domain": domain}), run(keys))


@pytest.mark.parametrize("mask", MASKS)
def test_needlets_keep_the_bias_that_a_band_spills_over_a_sharp_edge(mask):
    keys = BIASED | MASKS[mask] | {"cosmology.lmin": 8}
    needlets, harmonic = run(keys | NEEDLET | {"options.bands": [8, 12, 17, 24, 32]}), run(keys | HARMONIC)
    assert_allclose(needlets.spectra.bias, harmonic.spectra.bias, rtol=0.02)
    assert_same_r(needlets, harmonic)
