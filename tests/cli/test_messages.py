"""Messages agree with their numbers, and give only advice that can be followed."""

import re
import tomllib

import numpy as np
import pytest

import fastcast
from fastcast.cli.reports import forecast_text, scan_text, tuning_text
from fastcast.support.display import counted
from tests.helpers import UNIFORM, run, small, tables

ILC = {"options.domain": "needlet", "options.cleaning": "ilc", "options.bands": [2, 3, 4, 16]}
WITH_LENSING = UNIFORM | {"cosmology.fit": ["r", "a_lens"]}


def test_a_count_takes_its_noun():
    assert [counted(n, "patch", "patches") for n in (0, 1, 1200)] == ["0 patches", "1 patch", "1,200 patches"]


def test_one_channel():
    result = fastcast.forecast(tables() | {"instrument": {"frequency": [100], "depth_p": 1}, "model": {}})
    assert forecast_text(result).startswith("1 channel, ") and "1 channel, " in result._repr_html_()
    assert fastcast.plot(result).get_suptitle().startswith("1 channel, ")


def test_one_point_and_one_trial():
    table, tuning = fastcast.scan(small(), {"cosmology.r": [0.01]}), fastcast.tune(small(), trials=1)
    assert scan_text(table).startswith("1 point on") and fastcast.plot(table).get_suptitle().startswith("1 forecast on")
    assert "in 1 trial, " in tuning_text(tuning) and fastcast.plot(tuning).get_suptitle().startswith("1 trial on")


def test_one_patch_and_one_lost_pixel():
    labels = np.ones(768)
    labels[0] = np.nan
    result = run({"model.dust.beta.patches": labels})
    assert "in 1 patch, " in forecast_text(result) and result.warnings[0].startswith("1 pixel inside the mask was")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sky.mask": np.ones(1)}, "has 1 pixel,"),
        ({"instrument.noise": np.ones((1, 20)), "options.domain": "harmonic"}, "has 1 curve,"),
    ],
)
def test_one_of_something_that_is_refused(changes, words):
    with pytest.raises(fastcast.InputError, match=words):
        small(changes)


@pytest.mark.parametrize(("nside", "remedy"), [(0, ". Widen options.bands."), (1, ". Lower options.ilc_nside, or")])
def test_an_ilc_is_told_to_lower_its_nside_only_if_it_can(nside, remedy):
    notes = [note for note in run(ILC | {"options.ilc_nside": nside}).warnings if "options.bands" in note]
    assert notes and all(remedy in note for note in notes)


def test_an_ilc_shows_no_misfit():
    for result, is_shown in ((run(), True), (run(ILC), False)):
        assert ("misfit" in forecast_text(result)) == ("misfit" in result._repr_html_()) == is_shown


def test_a_measured_lensing_amplitude_has_no_upper_limit():
    keys = WITH_LENSING | {"cosmology.r": 0.05, "sky.nside": 32, "cosmology.lmax": 64, "instrument.depth_scale": 0.1}
    result = run(keys)
    of_r, of_lensing = forecast_text(result).split("a_lens = ")
    assert "upper limit" in of_r and "upper limit" not in of_lensing
    assert re.search(r"a_lens = .*></td></tr>", result._repr_html_())
    legend = fastcast.plot(run(keys | {"cosmology.fit": ["a_lens"]})).axes[1].get_legend()
    assert [text.get_text() for text in legend.texts] == ["likelihood", "true value", "68% interval"]


def test_the_advice_to_lift_a_bound_leaves_the_true_value_inside():
    noisy = WITH_LENSING | {"instrument.depth_scale": 3}
    (note,) = (note for note in run(noisy).warnings if "Lift the bound" in note)
    advice = tomllib.loads(note.partition("Lift the bound with ")[2].removesuffix("."))
    lensing = run(noisy | {"cosmology.bounds": advice["cosmology"]["bounds"]}).cosmology["a_lens"]
    assert lensing.interval_68[1] > lensing.true + lensing.sigma / 2


def test_an_empty_setup_file_is_pointed_out(tmp_path, caplog):
    for text, is_noticed in (("[cosmology]", False), ("# no key\n", True)):
        (tmp_path / "setup.toml").write_text(text)
        fastcast.load(tmp_path / "setup.toml")
        assert ("setup.toml is empty" in caplog.text) == is_noticed
