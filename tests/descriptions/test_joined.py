"""Added experiments and absent channels are the same as one instrument that lists the channels that are there."""

import dataclasses

import healpy as hp
import numpy as np
import pytest

import fastcast
from tests.helpers import DEPTH, FREQUENCY, FWHM, UNIFORM, small

X, Y, Z = hp.pix2vec(8, np.arange(768))
ANALYSES = [
    {},
    {"options.domain": "harmonic"},
    {"options.domain": "needlet", "options.cleaning": "ilc"},
    {"options.cleaning": "cross_spectra", "calibration.gain": [0.01, 0, 0, 0.02, 0, 0, 0.01, 0.03]},
]
GAINS = list(1e-3 * np.cos(np.arange(8.0)))


def listing(places, **keys):
    lists = {"frequency": FREQUENCY, "depth_p": DEPTH, "fwhm": FWHM}
    return {name: [values[k] for k in places] for name, values in lists.items()} | keys


def numbers(setup):
    result = fastcast.forecast(setup)
    r = result.cosmology["r"]
    return pytest.approx([r.value, r.sigma, result.chi2, result.dof, result.f_sky], rel=1e-6)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_added_experiment_is_more_channels(analysis):
    keys = analysis | {"systematics.gain": GAINS}
    host = listing(range(5), depth_scale=2, depth_p=[each / 2 for each in DEPTH[:5]], add=[listing(range(5, 8))])
    assert numbers(small(keys | {"instrument": host})).expected == numbers(small(keys))


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_channel_of_infinite_depth_is_absent(analysis):
    kept = [0, 1, 3, 4, 5, 6, 7]
    keys = analysis | {
        "systematics.gain": GAINS,
        "instrument.hits": [1.0 * (X > 0 if k == 2 else X < 2) for k in range(8)],
    }
    fewer = {key: [x[k] for k in kept] if isinstance(x, list) else x for key, x in keys.items()}
    absent = small(keys | {"instrument.depth_p.2": np.inf})
    assert numbers(absent).expected == numbers(small(fewer | {"instrument": listing(kept)}))
    if "calibration.gain" in keys:
        assert {"gain.0", "gain.3", "gain.6", "gain.7"} <= set(fastcast.forecast(absent).spectral)


def test_frequency_maps_follow_the_places_of_all_the_channels():
    setup = small({"instrument": listing(range(5), add=[listing(range(5, 8))])})
    maps = fastcast.override(setup, {"sky.maps": setup.sky.observe(setup.instrument)})
    lost = {"instrument.add.0.depth_p.1": np.inf}
    assert numbers(fastcast.override(maps, lost)).expected == numbers(
        small({"instrument": listing([0, 1, 2, 3, 4, 5, 7])})
    )


def test_noise_curves_join_depths():
    ell = np.arange(20)
    beams = np.exp(np.outer(np.radians(np.array(FWHM[5:]) / 60) ** 2 / (8 * np.log(2)), ell * (ell + 1)))
    curves = np.radians(np.array(DEPTH[5:]) / 60)[:, None] ** 2 * beams
    keys = {"options.domain": "harmonic"}
    host = listing(range(5), add=[{"frequency": FREQUENCY[5:], "noise": curves}])
    assert numbers(small(keys | {"instrument": host})).expected == numbers(small(keys))


def test_an_experiment_sees_nothing_below_its_lmin():
    keys = UNIFORM | {"options.domain": "harmonic"}
    added = {"instrument.add": [{"preset": "pico", "lmin": 9}]}
    alone, blind, seeing = (
        fastcast.forecast(small(keys | more)).spectra.noise for more in ({}, added, {"instrument.add": ["pico"]})
    )
    np.testing.assert_allclose(blind, np.append(alone[:7], seeing[7:]), rtol=1e-6)


def test_each_kind_of_item_is_read_saved_and_changed(tmp_path):
    (tmp_path / "balloon.csv").write_text("frequency,depth_p,fwhm\n280,20,10\n410,90,8\n")
    hp.write_map(tmp_path / "balloon.fits", 2 + X)
    (tmp_path / "setup.toml").write_text(
        '[instrument]\npreset = "so-sat"\n'
        'add = ["pico", "balloon.csv", { table = "balloon.csv", hits = "balloon.fits" }]'
    )
    changes = {"instrument.add.0.depth_p.3": np.inf, "instrument.add.1.lmin": 10, "instrument.add.2.depth_scale": 2}
    setup = fastcast.load(tmp_path / "setup.toml", changes)
    pico, plain, with_hits = setup.instrument.add
    assert list(np.flatnonzero(np.isinf(pico.depth_p))) == [3]
    assert (list(plain.lmin), plain.hits, with_hits.depth_scale, len(with_hits.hits)) == ([10, 10], None, 2, 1)

    (tmp_path / "elsewhere").mkdir()
    fastcast.save_setup(setup, tmp_path / "elsewhere/saved.toml")
    result = fastcast.forecast(setup)
    assert "30 channels" in result._repr_html_()
    for again in (tmp_path / "elsewhere/saved.toml", result.to_dict()["setup"]):
        assert numbers(fastcast.load(again)).expected == numbers(setup)


def test_python_adds_instruments_and_names():
    added = fastcast.Instrument([400], depth_p=30)
    instrument = dataclasses.replace(small().instrument, add=["pico", added])
    setup = fastcast.override(dataclasses.replace(small(), instrument=instrument), {"instrument.add.1.depth_p.0": 9})
    assert [each.depth_p[0] for each in setup.instrument.add] == [23.9, 9]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"add": "pico"}, "instrument.add: input should be a valid list"),
        ({"add": ["picco"]}, r"instrument\.add\.0\.preset: .*pico"),
        ({"add": ["absent.csv"]}, r"instrument\.add\.0\.table.*absent\.csv"),
        ({"add": ["pico", 3]}, r"instrument\.add\.1 must be a preset's name"),
        ({"add": [{"preset": "pico", "depht_p": 3}]}, r"instrument\.add\.0\.depht_p is not a known key"),
        ({"add": [{"preset": "pico", "lmin": 2.5}]}, r"instrument\.add\.0\.lmin must be a whole number"),
        ({"add": [{"preset": "pico", "add": ["pico"]}]}, "has an add of its own"),
        ({"depth_p": np.inf}, "no channel is left"),
        ({"depth_p": [1, 1, 1, *[np.inf] * 5]}, "3 distinct channels cannot constrain"),
        ({"depth_p": -np.inf}, "must be positive"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(fastcast.InputError, match=message):
        small({f"instrument.{key}": value for key, value in keys.items()})
