"""Set-ups are saved and hashed as release 0.3.0 did it. These values are never rewritten."""

import hashlib
import json

import numpy as np
import pytest

import fastcast
from fastcast.descriptions import describe
from fastcast.studies.fingerprints import fingerprint
from tests.helpers import example, in_patches, small

DUST, BETA = "sky.components.dust.", "model.dust.beta."
STEPS = np.arange(768) // 200 + 1.0
FIELD = {"centre": [10, -50], "radius": 40, "frame": "galactic"}
NEEDLET = {"options.domain": "needlet", "options.bands": [2, 8, 16], "options.cleaning": "ilc", "options.ilc_nside": 1}
HARMONIC = {"options.domain": "harmonic", "sky.lmin": 4, "sky.lmax": 12, "sky.fit_modes": "B"}
HITS = {"instrument.hits": STEPS, "instrument.depth_f_sky": 0.5, "instrument.bandpass": [""] * 8}
TEMPLATE = {DUST + "template": {"values": np.array([STEPS, -STEPS]), "unit": "uK_CMB"}, DUST + "nu0": 353}
SETUPS = {
    "demonstration": fastcast.load,
    "terms": lambda: example("four-terms"),
    "spectra": lambda: example("spectra"),
    "patches": lambda: small(in_patches(2, STEPS, 0) | {BETA + "bounds": [1, np.inf], "options.stat_draws": 4}),
    "clusters": lambda: small({BETA + "clusters": 3, BETA + "seed": 1, "model.dust.nu0": 353}),
    "regions": lambda: small({BETA + "nside": [0, 1], BETA + "regions": {"brightness": "dust"}}),
    "moments": lambda: small({"model.dust.beta": 1.5, "model.dust.moments": "beta", "cosmology.fit": ["r", "a_dust"]}),
    "bounds": lambda: small({"cosmology.bounds": {"r": [-1, 1]}, "cosmology.a_lens": 0.5}),
    "masks": lambda: small({"sky.mask": FIELD, "sky.fit_mask": np.ones(768), "sky.apodise": 10, "sky.seed": 2}),
    "maps": lambda: small({"sky.maps": np.ones((8, 2, 768)), "sky.unit": "uK_RJ", "options.partial_sky": "coupled"}),
    "template": lambda: small(TEMPLATE | {DUST + "bandwidth": 0.3, DUST + "unit": "uK_RJ"}),
    "curves": lambda: small(HARMONIC | HITS | {"instrument.noise": np.ones((8, 20))}),
    "ilc": lambda: small(NEEDLET | {"instrument.ell_knee": 5, "instrument.alpha_knee": -1}),
    "optional": lambda: small({"systematics.gain.2": 0.01, "delensing": {"depth_p": 1, "fwhm": 2}}),
}
# The start of a scan's hash of the set-up, and of a hash of its saved tables that also depends on their order.
RELEASED = {
    "demonstration": ("b27ffcfd79bd", "fb05277d83ba"),
    "terms": ("b12586843f0a", "a06ad45da98b"),
    "spectra": ("e95a75cbd3a3", "c75616bd8495"),
    "patches": ("5d08697d9ddd", "651d93f5ab9d"),
    "clusters": ("d93701426d82", "0bdfcac9b029"),
    "regions": ("8f5a69fb34bd", "b416ca6e9d51"),
    "moments": ("4265014021ca", "4676ab80cba9"),
    "bounds": ("c8921fc6867f", "c1c090f70572"),
    "masks": ("8828a5d08daa", "72c1f95f8dad"),
    "maps": ("c1b24ad978f8", "4c880a8079b9"),
    "template": ("3f1729bc875a", "da9c2fdea8d9"),
    "curves": ("a96e8289770e", "2073f0a05ae6"),
    "ilc": ("feecf7a28181", "d8526b3bc2ef"),
    "optional": ("abee70cde6d6", "c9c42b1e9c57"),
}


def hashes(setup):
    saved = json.dumps(describe.resolved(setup))
    return fingerprint(setup)[:12], hashlib.sha256(saved.encode()).hexdigest()[:12]


@pytest.mark.parametrize("name", SETUPS)
def test_a_setup_has_its_released_hashes(name):
    assert hashes(SETUPS[name]()) == RELEASED[name]
