import dataclasses

import healpy as hp
import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import fastcast
from fastcast.descriptions import describe, examples
from tests.helpers import FREQUENCY, assert_same, example, in_patches, run, small, tables


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_encodings_and_relative_paths(encoding, newline, tmp_path):
    (tmp_path / "sub").mkdir()
    hp.write_map(tmp_path / "mask.fits", small().sky.mask, dtype=float)
    document = tables()
    document["sky"] = {key: x for key, x in document["sky"].items() if key != "f_sky"} | {"mask": "../mask.fits"}
    (tmp_path / "sub" / "s.toml").write_text("# µK\n" + tomli_w.dumps(document), encoding, newline=newline)
    assert_same(fastcast.forecast(fastcast.load(tmp_path / "sub" / "s.toml")), run(), 1e-12)


def test_tables_left_out_are_the_demonstration_and_keys_left_out_are_nothing():
    demonstration, given = (
        fastcast.load(),
        fastcast.load({"instrument": {"frequency": FREQUENCY, "depth_p": 5}, "sky": {"nside": 64}, "cosmology": {}}),
    )
    assert (demonstration.instrument.bandwidth == 0.3).all() and demonstration.sky.mask.mean() == pytest.approx(
        0.7, abs=1e-4
    )
    assert not given.instrument.fwhm.any() and not given.instrument.bandwidth.any() and given.sky.mask is None
    assert (given.cosmology.r, given.cosmology.a_lens, demonstration.cosmology.r) == (0, 1, 0.001)
    assert describe.resolved(given)["model"] == describe.resolved(demonstration)["model"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        given.sky = demonstration.sky


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instrument.depth": 1}, "instrument.depth is not.*'depth_p'"),
        ({"cosmolgy.r": 1}, "'cosmology'"),
        ({"model.dust.beta.strat": 1}, "'start'"),
        ({"model.dust.tmep": 1}, "'temp'"),
        ({"model.dusty.temp": 1}, "'dust'"),
        ({"sky.components.dust.templat": "x.fits"}, "'template'"),
        ({"model.dust.sed": "modified_black_body"}, "'modified_blackbody'"),
        ({"model.dust.sed": "__import__('os')"}, "not known"),
        ({"options.likelihood": "diag"}, "'diagonal'"),
        ({"instrument.preset": "LiteBird"}, "'litebird'"),
        ({"instrument.fwhm": [1, 2]}, "fwhm has 2 values.*has 8"),
        ({"instrument.depth_p.2": 0}, "depth_p must be positive.*channel 2"),
        ({"instrument.depth_p.2": np.nan}, "depth_p must be positive"),
        ({"instrument.depth_p": [1, "2"]}, r"depth_p\.1: .*number"),
        ({"instrument.depth_scale": -1}, "depth_scale"),
        ({"instrument.frequency.0": 30e9}, "GHz"),
        ({"instrument.bandwidth": 30}, "fraction"),
        ({"instrument.ell_knee": 30}, "alpha_knee must be negative"),
        ({"instrument.frequency": [40, 40, 100, 100, 150, 150, 200, 200]}, "4 distinct channels.*dust.temp"),
        ({"instrument.frequency": list(range(1, 300)), "instrument.depth_p": 1}, "256 channels"),
        ({"instrument.hits": np.ones((3, 768))}, "3 maps"),
        ({"instrument.hits": -np.ones(768)}, "negative hits"),
        ({"model.copy": tables()["model"]["dust"]}, "model.dust and model.copy are duplicates"),
        ({"model.cmb": tables()["model"]["dust"]}, "always fitted"),
        ({"model.dust.temp.start": -1}, "above 0"),
        ({"model.dust.beta": {}}, "needs a start"),
        ({"model.dust.beta.prior": [1, 0]}, "sigma"),
        ({"model.dust.beta.bounds": [2, 3]}, "around the start"),
        ({"model.dust.beta.nside": 3}, "power of 2"),
        ({"model.dust.beta.nside": 16}, "no smaller"),
        ({"model.dust.beta.patches": np.full(768, 0.5)}, "whole numbers"),
        ({"sky.mask": np.zeros(768)}, "empty"),
        ({"sky.mask": np.full(768, 255)}, "from 0 to 1"),
        ({"sky.mask": np.ones(100)}, "100 pixels"),
        ({"sky.f_sky": 70}, "at most 1"),
        ({"sky.nside": 16384}, "8,192"),
        ({"sky.nside": True}, "integer"),
        ({"sky.maps": np.ones((5, 2, 768))}, "5 maps.*8 channels"),
        ({"sky.components.dust.temp": np.zeros(768)}, "must be positive"),
        ({"sky.components.dust.beta": np.where(np.arange(768) == 1, -1e3, 1.5)}, "overflows"),
        ({"sky.components.dust.terms": [{"beta": 1}]}, "no effect"),
        ({"cosmology.lmax": 24}, r"3 × Nside - 1 = 23"),
        ({"sky.nside": 4096, "cosmology.lmax": 9000}, "beyond the CMB table"),
        ({"cosmology.lmin": 17}, "empty"),
        ({"cosmology.r": -1}, "at least 0"),
        ({"cosmology.fit": ["n_t"]}, "not known"),
        ({"cosmology.model": "os.system"}, "runs no code"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(fastcast.InputError, match=message):
        run(changes)


def test_memory_is_estimated_before_any_map_is_made(monkeypatch):
    monkeypatch.setattr("fastcast.support.limits.available_memory", lambda: 8e9)
    monkeypatch.setattr("fastcast.observation.survey.resample", None)
    with pytest.raises(fastcast.InputError, match=r"needs about .* GB.*sky\.nside"):
        run({"sky.nside": 8192})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model.dust]\n[model.dust]", "dust.*duplicate"),
        ("format_version = 2", "Upgrade"),
        ("[sky", "line|end of"),
        ("sky = 3", "table"),
        ("[sky]\nnside =\N{NO-BREAK SPACE}8", "line 2.*NO-BREAK SPACE"),
        ("[options]\nsolver = “tnc”", "line 2.*LEFT DOUBLE QUOTATION MARK"),
        ("[systematics]\nangle = '1'", "angle: input should be a valid list or a valid number, not '1'"),
    ],
)
def test_bad_files(text, message, tmp_path):
    (tmp_path / "s.toml").write_text(text, "utf-8")
    with pytest.raises(fastcast.InputError, match=f"s.toml.*({message})"):
        fastcast.load(tmp_path / "s.toml")


def leaves(node, prefix=""):
    for key, value in node.items():
        yield prefix + key
        yield from leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else ()


KEYS = [
    *leaves(describe.resolved(small())),
    "instrument.hits",
    "instrument.table",
    "instrument.bandpass",
    "sky.maps",
    "sky.mask",
]
KEYS += [
    "sky.components.dust.terms",
    "sky.components.dust.spectrum",
    "model.dust.beta.patches",
    "model.dust.beta.prior",
    "cosmology.spectra",
]
ATOMS = st.sampled_from([0, 1, -1, 2.5, 1e300, 10**30, np.nan, np.inf, True, "", "x", "."])
VALUES = st.recursive(
    ATOMS,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["file", "start", "beta", "mean"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=1200)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_of_any_key_gives_a_forecast_or_a_message(key, value):
    try:
        assert np.isfinite(run({key: value}).cosmology["r"].sigma)
    except fastcast.FastcastError as error:
        assert str(error)


@pytest.mark.parametrize("name", examples.example_names())
def test_examples_run_and_survive_saving(name, tmp_path):
    setup = example(name)
    fastcast.save_setup(setup, tmp_path / "s.toml")
    assert_same(fastcast.forecast(fastcast.load(tmp_path / "s.toml")), fastcast.forecast(setup), 1e-12)


def test_the_three_skies_give_the_papers_three_regimes():
    one, two, four = (fastcast.forecast(example(x)) for x in ("one-term", "two-terms", "four-terms"))
    ratios = [np.median(each.spectra.bias / each.spectra.stat) for each in (one, two, four)]
    assert ratios[0] < 1e-3 and 0.5 < ratios[1] < 2 and ratios[2] > 100
    assert four.cosmology["r"].bias > 3 * four.cosmology["r"].sigma


def test_overrides_follow_replaced_parts_and_presets():
    setup = small()
    replaced = dataclasses.replace(
        setup, instrument=dataclasses.replace(setup.instrument, depth_scale=2), sky=fastcast.Sky.synthetic(8)
    )
    changed = fastcast.override(replaced, {"instrument.fwhm.0": 5, "sky.seed": 3})
    assert changed.instrument.depth_scale == 2 and changed.instrument.fwhm[:2].tolist() == [5, 55]
    assert (changed.sky.observe(setup.instrument) == fastcast.Sky.synthetic(8, seed=3).observe(setup.instrument)).all()
    pico = fastcast.override(setup, {"instrument.depth_p.1": 3, "instrument.preset": "pico"}).instrument
    assert pico.depth_p[:3].tolist() == [23.9, 3, 12.4] and setup.instrument.fwhm[0] == 70


def test_ready_made_maps_cannot_follow_a_moved_band():
    with pytest.raises(fastcast.InputError, match="other frequencies"):
        fastcast.override(small({"sky.maps": np.ones((8, 2, 768))}), {"instrument.frequency.0": 35})


def test_arrays_are_not_dropped_silently_from_a_saved_setup(tmp_path):
    with pytest.raises(fastcast.InputError, match="arrays"):
        fastcast.save_setup(small(in_patches(np.zeros(768), 0, 0)), tmp_path / "s.toml")
    assert not list(tmp_path.iterdir())
