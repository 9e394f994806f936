"""Small set-ups, and comparisons that several test files use."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest import mock

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.descriptions import examples
from fastcast.fit.cells import engine_for
from fastcast.observation.records import observe
from fastcast.residuals.cleanings.pixels import FromPixels
from tests import cut_sky, naive

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not (SHARED / "cases").is_dir(), reason="the reference cases in ../shared are absent")

FREQUENCY = [30.0, 45.0, 70.0, 100.0, 150.0, 220.0, 280.0, 350.0]
DEPTH = [30.0, 20.0, 12.0, 7.0, 5.0, 7.0, 12.0, 25.0]
FWHM = [70.0, 55.0, 45.0, 35.0, 30.0, 25.0, 22.0, 20.0]
KINDS = ("dust.beta", "dust.temp", "synchrotron.beta")
PRIORS = dict(zip((f"model.{kind}.prior" for kind in KINDS), ([1.55, 0.2], [21, 5], [-3, 0.3]), strict=True))
UNIFORM = {"sky.components.dust.beta": 1.6, "sky.components.dust.temp": 19.0, "sky.components.synchrotron.beta": -3.1}


def tables():
    """Three free parameters, on a synthetic sky whose own parameters vary."""
    dust = {"beta": {"mean": 1.54, "rms": 0.04}, "temp": {"mean": 20.9, "rms": 1.0}}
    return {
        "instrument": {"frequency": FREQUENCY, "depth_p": DEPTH, "fwhm": FWHM},
        "sky": {
            "nside": 8,
            "f_sky": 0.7,
            "components": {
                "dust": {"template": "synthetic-dust", "sed": "modified_blackbody", **dust},
                "synchrotron": {
                    "template": "synthetic-synchrotron",
                    "sed": "power_law",
                    "beta": {"mean": -3, "rms": 0.06},
                },
            },
        },
        "model": {
            "dust": {"sed": "modified_blackbody", "beta": {"start": 1.5}, "temp": {"start": 20}},
            "synchrotron": {"sed": "power_law", "beta": {"start": -3.0}},
        },
        "cosmology": {"r": 0.002, "lmin": 2, "lmax": 16},
    }


def slow(*values):
    """One case of a test, which only the slow suite runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def small(changes=None):
    return fastcast.load(tables(), changes)


def example(name, changes=None):
    return fastcast.load(tomllib.loads(examples.example(name)), changes)


def run(changes=None):
    return fastcast.forecast(small(changes))


def in_patches(*layouts):
    """Keys that give each kind an Nside or a label map, and a prior."""
    keys = {
        f"model.{kind}.{'nside' if np.ndim(x) == 0 else 'patches'}": x for kind, x in zip(KINDS, layouts, strict=True)
    }
    return keys | PRIORS


def assert_same(got, wanted, tolerance=1e-5):
    """Two forecasts agree, to a fraction of each error."""
    assert got.f_sky == wanted.f_sky
    assert_allclose(got.chi2, wanted.chi2, rtol=tolerance, atol=1e-4)
    for group, keys in (("spectral", ("value", "sigma")), ("cosmology", ("value", "sigma", "upper_95", "interval_68"))):
        for name, each in getattr(wanted, group).items():
            for key in keys:
                difference = np.subtract(getattr(getattr(got, group)[name], key), getattr(each, key))
                assert np.max(abs(difference) / each.sigma) < 10 * tolerance, (name, key)
    if wanted.band_powers is not None:  # no map was cleaned
        assert_allclose(got.band_powers.with_noise(), wanted.band_powers.with_noise(), rtol=10 * tolerance)
        return
    for key in ("noise", "stat", "variance"):
        assert_allclose(getattr(got.spectra, key), getattr(wanted.spectra, key), rtol=10 * tolerance, err_msg=key)
    size = abs(wanted.spectra.bias) + wanted.spectra.stat
    assert np.max(abs(got.spectra.bias - wanted.spectra.bias) / size) < 10 * tolerance


def python(*arguments, env=None, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        env=os.environ | (env or {}),
        **options,
    )


def from_pixels(setup):
    """A forecast that never takes the short cut of a reduced sky."""

    def choose(observation, options, weigh):
        return FromPixels(observation, options)

    with mock.patch("fastcast.pipeline.choose_cleaning", choose):
        return fastcast.forecast(setup)


def engine_of(setup):
    observation = observe(setup)
    return engine_for(observation.sky, observation.mixing, observation.channels.depth)


def reference(setup, result, changes):
    """The slow twin of a small set-up about its fitted parameters, and its noise spectrum."""
    mask, instrument, fine, cosmology = setup.sky.mask, setup.instrument, setup.sky.nside, setup.cosmology
    seen, places, start, priors = np.flatnonzero(mask), [], 0, []
    for kind in KINDS:
        labels, nside = changes.get(f"model.{kind}.patches"), changes.get(f"model.{kind}.nside")
        if labels is None:
            labels = hp.ud_grade(np.arange(12.0 * nside**2), fine).astype(int) if nside else np.zeros(mask.size, int)
        names, own = np.unique(labels[seen], return_inverse=True)
        assert result.spectral[kind].patch is None or result.spectral[kind].patch.tolist() == names.tolist()
        mean, sigma = changes.get(f"model.{kind}.prior", (0, np.inf))
        places, start, priors = [*places, start + own], start + names.size, priors + [(mean, sigma**-2.0)] * names.size
    hits = np.broadcast_to(changes.get("instrument.hits", 1.0), (8, mask.size))[:, seen].T
    depth = np.array(DEPTH) * instrument.depth_scale
    weight = hp.nside2pixarea(fine) / (depth * naive.ARCMIN) ** 2 * hits / hits.mean(axis=0)
    values = np.concatenate([np.ravel(result.spectral[kind].value) for kind in KINDS])
    found = naive.Forecast(
        setup.sky.observe(instrument), mask, FREQUENCY, instrument.bandwidth[0], weight, values, np.array(places),
        np.transpose(priors), cosmology.lmin, cosmology.lmax,
        setup.options.beta_covariance == "sandwich", setup.options.sht_iterations,
    )  # fmt: skip
    level = np.sqrt([np.average(1 / w[w > 0], weights=mask[seen][w > 0] ** 2) for w in weight.T])
    shape = [
        naive.noise_at(found.mean_mixing, level, instrument.fwhm, instrument.ell_knee, instrument.alpha_knee, x)
        for x in found.ell
    ]
    return found, found.white * np.array(shape) / naive.weights(found.mean_mixing, level**-2)[2][0, 0]


ROUND_FIELDS = {  # zones of cos θ, and the hits as a function of θ
    "Galactic cut, 85%": ([(0.15, 1), (-1, -0.15)], np.ones_like),
    "Galactic cut, 70%": ([(0.3, 1), (-1, -0.3)], np.ones_like),
    "Galactic cut, 40%": ([(0.6, 1), (-1, -0.6)], np.ones_like),
    "round field, 10%": ([(0.8, 1)], np.ones_like),
    "round field, 3%": ([(0.94, 1)], np.ones_like),
    "tapered field, 30° radius": ([(np.cos(np.radians(29)), 1)], lambda theta: np.cos(3 * theta) ** 2),
    "strip, 17° wide": ([(-0.15, 0.15)], np.ones_like),
}


def round_field(name, depth, a_lens, lmin, lmax, r=0.0):
    """A set-up of noise alone on one of `ROUND_FIELDS`, and its exact σ(r)."""
    zones, hits = ROUND_FIELDS[name]
    theta = hp.pix2ang(64, np.arange(49152))[0]
    mask = sum((np.cos(theta) > low) & (np.cos(theta) <= high) for low, high in zones) * 1.0
    scale = 2 * mask.mean() / np.sum(np.diff(zones))  # so that the zones have the area of the pixels
    zones = [(1 - (1 - a) * scale, 1) if b == 1 else (-1, (b + 1) * scale - 1) if a == -1 else (a * scale, b * scale)
             for a, b in zones]  # fmt: skip
    instrument = {"frequency": [150], "depth_p": depth} | ({} if hits is np.ones_like else {"hits": hits(theta) * mask})
    cosmology = {"r": r, "a_lens": a_lens, "lmin": lmin, "lmax": lmax}
    sky = {"maps": np.zeros((1, 2, mask.size)), "mask": mask}
    options = {"partial_sky": "coupled"}
    setup = fastcast.load(
        {"instrument": instrument, "sky": sky, "model": {}, "cosmology": cosmology, "options": options}
    )
    table, white = fastcast.CMBSpectra.built_in(), (depth * naive.ARCMIN) ** 2 * hits(theta)[mask > 0].mean()
    spectra = table.ee[:161], (a_lens * table.lensing + r * table.tensor)[:161], table.tensor
    return setup, cut_sky.round_field_error(zones, hits, white, *spectra, lmin, lmax)
