"""Dotted changes, and saving a set-up with its studies."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w
from numpy.testing import assert_allclose

import fastcast
from tests.helpers import DEPTH, FREQUENCY, example, small, tables


@pytest.mark.parametrize("depth", [[5.0] * 15, 5.0])
def test_a_new_preset_or_table_drops_the_old_channels(depth):
    setup = fastcast.load(None, {"instrument.depth_p": depth, "instrument.fwhm": [1.0] * 15, "instrument.bandwidth": 0})
    pico = fastcast.override(setup, {"instrument.preset": "pico"}).instrument
    assert (pico.depth_p[0], pico.fwhm[0], pico.bandwidth[0]) == (23.9, 38.4, 0)
    table = {"frequency": np.geomspace(30, 400, 15), "depth_p": [9.0] * 15}
    assert (fastcast.override(setup, {"instrument.table": table}).instrument.depth_p == 9).all()


@pytest.mark.parametrize(
    ("key", "offer"),
    [
        ("sky.fsky", "f_sky"),
        ("instrument.hit", "hits"),
        ("model.dusty", "dust"),
        ("model.dust.beta.priors", "prior"),
        ("sky.components.dusty", "dust"),
        ("sky.components.dust.tmep", "temp"),
        ("optimize.budgte", "budget"),
        ("scan.cosmology.r", "nothing"),
    ],
)
def test_removing_a_key_that_does_not_exist_is_refused(key, offer):
    with pytest.raises(fastcast.InputError, match=offer):
        small({key: None})


def test_removing_a_known_key_that_is_absent_changes_nothing():
    absent = ("instrument.hits", "sky.mask", "model.dust.beta.prior", "optimize.budget", "options.solver")
    assert fastcast.forecast(small(dict.fromkeys(absent))).setup == fastcast.forecast(small()).setup


def test_numbers_as_people_type_them(cli):
    typed = ["cosmology.r=.001", "cosmology.a_lens=1.", "cosmology.lmax=032", "model.dust.beta={prior=[+1.59,.1]}"]
    code, out, _ = cli("run", "--json", "-", "--set", *typed)
    setup = json.loads(out)["setup"]
    assert code == 0 and [setup["cosmology"][key] for key in ("r", "a_lens", "lmax")] == [0.001, 1, 32]
    assert setup["model"]["dust"]["beta"]["prior"] == [1.59, 0.1]


@pytest.mark.parametrize("target", ["s.toml", "elsewhere/s.toml"])
def test_saving_keeps_the_studies_and_what_they_mean(target, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    np.save(tmp_path / "north.npy", np.arange(768) < 300)
    pd.DataFrame({"frequency": FREQUENCY, "depth_p": DEPTH}).to_csv(tmp_path / "t.csv")
    document = tables() | {
        "instrument": {"table": "t.csv"},
        "scan": {"sky.mask": ["north.npy"], "sky.components.dust.temp": [18, 22], "instrument.fwhm": [20]},
        "family": {"draws": 2, "sky.components.dust.terms.0.weight": {"uniform": [0.5, 1]}},
        "optimize": {"budget": 3.0},
    }
    dust = {"template": "synthetic-dust", "sed": "modified_blackbody", "temp": 20, "terms": [{"beta": 1.6}]}
    document["sky"]["components"]["dust"] = dust
    (tmp_path / "s.toml").write_text(tomli_w.dumps(document))
    wanted = fastcast.scan(tmp_path / "s.toml")["r"]
    fastcast.save_setup(fastcast.load(tmp_path / "s.toml"), tmp_path / target)
    assert np.isfinite(wanted).all() and "budget = 3.0" in (tmp_path / target).read_text()
    assert_allclose(fastcast.scan(tmp_path / target)["r"], wanted, rtol=1e-12)


def test_a_scan_over_arrays_of_numbers_is_saved_and_one_over_objects_is_refused(tmp_path):
    fastcast.save_setup(small({"scan.cosmology.r": np.array([0, 0.1])}), tmp_path / "s.toml")
    assert fastcast.scan(tmp_path / "s.toml")["cosmology.r"].tolist() == [0, 0.1]
    with pytest.raises(fastcast.InputError, match="in scan"):
        fastcast.save_setup(small({"scan.sky.mask": [None]}), tmp_path / "s.toml")


def test_a_changed_copy_of_a_spectrum_is_not_saved_as_its_file(tmp_path):
    ell = np.arange(2, 100)
    np.savetxt(tmp_path / "dust.txt", np.transpose([ell, 1 / ell**2, 1 / ell**2]), header="ell EE BB")
    setup = example("spectra", {"sky.components.dust.spectrum": {"file": str(tmp_path / "dust.txt"), "kind": "Cl"}})
    fastcast.save_setup(setup, tmp_path / "s.toml")
    assert "dust.txt" in (tmp_path / "s.toml").read_text()
    spectrum = setup.sky.components["dust"].spectrum
    doubled = fastcast.override(setup, {"sky.components.dust.spectrum": replace(spectrum, bb=2 * spectrum.bb)})
    with pytest.raises(fastcast.InputError, match="cannot hold the arrays"):
        fastcast.save_setup(doubled, tmp_path / "s.toml")
