"""Small fits of cross-spectra, as plain tables that both fastcast and its twin can read."""

import copy
from functools import cache

import healpy as hp
import numpy as np

import fastcast
from tests import naive, plain_cross_spectra
from tests.drawn_setups import blobs

CMB = fastcast.CMBSpectra.built_in()
NSIDE = 16
LATITUDE = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
MASK = np.clip(3 * abs(LATITUDE) - 0.5, 0, 1)
FREQUENCY = [27, 39, 93, 145, 225, 280]
ERRORS = np.cos(np.arange(6.0) ** 2)  # a pattern over the channels
DUST = {"sed": "modified_blackbody", "nu0": 353, "beta": 1.6, "temp": 19.0}
SYNCHROTRON = {"sed": "power_law", "nu0": 23, "beta": -3.1}
BASE = {
    "instrument": {
        "frequency": FREQUENCY,
        "depth_p": [20, 15, 2, 2.5, 5, 12],
        "fwhm": [90, 60, 30, 17, 11, 9],
        "ell_knee": [15, 15, 25, 25, 35, 40],
        "alpha_knee": -2.5,
        "bandwidth": 0.25,
    },
    "sky": {
        "f_sky": 0.3,
        "correlation": 0.2,
        "components": {
            "dust": DUST | {"spectrum": {"bb": 30, "ee": 60, "slope": -2.4}},
            "synchrotron": SYNCHROTRON | {"spectrum": {"bb": 2, "ee": 7, "slope": -2.8}},
        },
    },
    "model": {"dust": DUST | {"beta": {"start": 1.5}}, "synchrotron": SYNCHROTRON | {"beta": {"prior": [-3.0, 0.3]}}},
    "cosmology": {"r": 0.01, "lmin": 30, "lmax": 124, "fit": ["r"]},
    "options": {"cleaning": "cross_spectra"},
    "cross_spectra": {"bin_width": 10},
}


def template(seed, bb, eb=0.0):
    """Q and U with D_ℓ^BB near `bb`, four times that in E, and this coefficient of correlation between E and B."""
    random, lmax = np.random.default_rng(seed), 2 * NSIDE
    ell = np.maximum(hp.Alm.getlm(lmax)[0], 2)
    size = np.sqrt(plain_cross_spectra.power_law_in_ell(ell, bb, -0.4) / 2)
    e, own = size * (random.normal(size=(2, ell.size)) + 1j * random.normal(size=(2, ell.size)))
    maps = hp.alm2map([0 * e, 2 * e, eb * e + np.sqrt(1 - eb**2) * own], NSIDE)
    return {"values": maps[1:], "unit": "uK_CMB"}


IN_MAPS = {
    "sky": {
        "mask": MASK,
        "components": {
            "dust": DUST | {"template": template(1, 30, eb=0.2)},
            "synchrotron": SYNCHROTRON | {"template": template(2, 2)},
        },
    },
    "cosmology.lmin": 8,
    "cosmology.lmax": 30,
    "cross_spectra.bin_width": 4,
}
VARYING = IN_MAPS | {"sky.components.dust.beta": 1.6 + 0.08 * blobs(NSIDE, 1)}
_SEDS = plain_cross_spectra.sed(naive.modified_blackbody, 353, {"beta": 1.7, "temp": 15}, np.array(FREQUENCY), 0.1)
READY_MADE = IN_MAPS | {
    "sky": {"mask": MASK, "maps": np.multiply.outer(_SEDS, template(1, 30, eb=0.2)["values"])},
    "model": {"dust": BASE["model"]["dust"]},
}
NO_FOREGROUNDS = {"model": {}, "sky.correlation": 0.0}
NO_FOREGROUNDS |= {f"sky.components.{name}.spectrum.{key}": 0.0 for name in BASE["model"] for key in ("bb", "ee")}


def bent(nu, nu0, beta, bend):
    return (nu / nu0) ** beta * np.exp(bend * np.log(nu / nu0) ** 2)


def tilted(ell, r, tilt):
    return r * CMB.tensor[ell] * (ell / 80) ** tilt + CMB.lensing[ell]


def tilted_with_slopes(ell, r, tilt):
    shape = CMB.tensor[ell] * (ell / 80) ** tilt
    return tilted(ell, r, tilt), {"r": shape, "tilt": r * shape * np.log(ell / 80)}


def tables(changes=None):
    """`BASE` with some dotted keys replaced."""
    out = copy.deepcopy(BASE)
    for key, value in (changes or {}).items():
        *path, last = key.split(".")
        table = out
        for name in path:
            table = table.setdefault(name, {})
        table[last] = value if isinstance(value, fastcast.BModeModel) else copy.deepcopy(value)
    return out


def setup_of(changes=None):
    fastcast.register_sed(bent)
    return fastcast.load(tables(changes))


def forecast(changes=None):
    return fastcast.forecast(setup_of(changes))


def twin_of(changes, result):
    """It takes from `result` only what delensing leaves."""
    own = {"b_modes": tilted, "truth": dict(changes["cosmology.model"].truth)} if "cosmology.model" in changes else {}
    left = result.spectra.lensing_left if "delensing" in changes else 1.0
    return plain_cross_spectra.CrossSpectra(tables(changes), CMB, left, {"bent": bent}, **own)


def estimates_of(result):
    return result.cosmology | result.spectral


def values_of(result):
    return {name: each.value for name, each in estimates_of(result).items()}


def white_noise(depth):
    return (depth * naive.ARCMIN) ** 2


MISMATCHED = {"model.dust.temp": 30.0, "model.synchrotron.beta": -2.8}
ROTATED = {"cosmology.birefringence": 0.4, "systematics.angle": 0.5 * ERRORS}
MOMENTS = {"model.dust.moments": ["beta"], "model.dust.beta": {"prior": [1.6, 0.1]}}
THIRD = {"sed": "power_law", "nu0": 93, "beta": -1.0}
CASES = {
    "spectra": {},
    "lensing fitted": MISMATCHED | {"cosmology.fit": ["r", "a_lens"], "cosmology.a_lens": 0.6},
    "r on its bound": {"cosmology.r": 0.0, "systematics.gain": -0.05},
    "r below 0": {"cosmology.r": 0.0, "systematics.gain": -0.05, "cosmology.bounds": {"r": [-1, 1]}},
    "few modes": {"cosmology.lmin": 2, "cosmology.lmax": 9, "cross_spectra.bin_width": 1, "instrument.ell_knee": 1},
    "one map": NO_FOREGROUNDS | {"instrument": {"frequency": [150], "depth_p": 2.0}},
    "one bin": {"cross_spectra": {"bin_width": 200, "dust": {"alpha": -0.4}, "synchrotron": {"alpha": -0.8}}},
    "16 bins": {"cross_spectra.bin_width": 6},
    "17 bins": {"cosmology.lmax": 46, "cross_spectra.bin_width": 1},
    "templates": IN_MAPS,
    "varying index": VARYING | {"instrument.hits": np.exp(0.5 * blobs(NSIDE, 3))},
    "hits by channel": IN_MAPS | {"instrument.hits": np.exp([0.5 * blobs(NSIDE, k) for k in range(6)])},
    "ready-made maps": READY_MADE | ROTATED | {"systematics.gain": 0.01 * ERRORS, "cosmology.fit": ["birefringence"]},
    "true errors": ROTATED | {"systematics.gain": 0.01 * ERRORS, "systematics.band_shift": 0.01 * ERRORS[::-1]},
    "true errors, in maps": VARYING | ROTATED | {"systematics.gain": 0.01, "systematics.band_shift": 0.01 * ERRORS},
    "decorrelation": VARYING | {
        "cross_spectra.dust.decorrelation": {},
        "cross_spectra.synchrotron.decorrelation": 0.999,
    },
    "moments": VARYING | MOMENTS | {"cosmology.lmin": 19},
    "moments at high multipoles": MOMENTS | {
        "cosmology": {"r": 0.0, "lmin": 500, "lmax": 502, "fit": ["a_lens"]},
        "cross_spectra.dust": {"alpha": -0.4, "beta_amplitude": 0.5, "beta_slope": -2.0},
        "cross_spectra.synchrotron.alpha": -0.8,  # which three multipoles cannot tell from its amplitude
        "instrument.fwhm": 0,
    },
    "three components": {
        "sky.components.third": THIRD | {"spectrum": {"bb": 0.3, "ee": 0.3, "slope": -2.2}},
        "model.third": THIRD,
    },
    "priors, bounds and fixed values": {
        "model.dust.temp": {"start": 20, "bounds": [10, 40]},
        "cross_spectra.correlation": 0.1,
        "cross_spectra.dust": {"alpha": {"bounds": [-0.3, 0.5]}, "amplitude": {"prior": [28, 1]}},
        "cross_spectra.synchrotron": {"alpha": {"prior": [-0.6, 0.1], "start": 0.5}, "amplitude": 2.1},
    },
    "delensing": {"delensing": {"lmax": 400, "depth_p": 0.3}},
    "own SED": {
        "sky.components.synchrotron.running": 0.03,
        "model.synchrotron": {"sed": "bent", "nu0": 23, "beta": {"start": -3}, "bend": {"prior": [0, 0.05]}},
    },
    "own B modes": MISMATCHED | {
        "cosmology": {"lmin": 30, "lmax": 124, "fit": ["r", "tilt"]},
        "cosmology.model": fastcast.BModeModel(tilted_with_slopes, {"r": 0.1, "tilt": 0.3}, {"r": (0, np.inf)}),
        "cosmology.bounds": {"tilt": [-3, 3]},
    },
    "gains and shifts": {
        "systematics": {"gain": 0.01 * ERRORS, "band_shift": 0.01 * ERRORS[::-1]},
        "calibration": {"gain": [0.02, 0, 0, np.inf, 0.01, 0], "band_shift": [0, 0.01, 0, 0, 0.02, 0]},
    },
    "birefringence": IN_MAPS | ROTATED | {"cosmology.fit": ["birefringence", "r"], "calibration.angle": np.inf},
    "birefringence not fitted": ROTATED | {"calibration.angle": [0, 0, 0.3, 0.3, 0, 0]},
    "everything at once": VARYING | MOMENTS | ROTATED | {
        "cosmology": {"lmin": 19, "lmax": 30, "fit": ["birefringence"], "birefringence": 3.0},
        "cross_spectra.dust": {"decorrelation": 0.999, "beta_slope": -3.5},
        "calibration": {"gain": [0, 0, 0, 0, 0.02, 0], "band_shift": [0, 0, 0, 0, 0, 0.01]},
        "calibration.angle": [0, 0, 0, 0, 5, 5],
        "systematics.angle": [0, 0, 0, 0, 4, -6],
    },
}  # fmt: skip


@cache
def case(name):
    """The forecast of one of `CASES`, and its twin."""
    result = forecast(CASES[name])
    return result, twin_of(CASES[name], result)
