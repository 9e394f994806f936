import json
import shutil
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcast
from fastcast.io.disk import replacing
from tests.helpers import ROOT, assert_same, in_patches, run

RELEASED = ROOT / "tests" / "data" / "format-1"
CHANGES = in_patches(2, np.arange(768) // 300 * 5, 0) | {
    "instrument.fwhm": 9000.0,
    "cosmology.lmax": 23,
    "instrument.depth_scale": 1e-3,
}


@pytest.mark.parametrize("name", ["r.json", "r.fits", "r.fits.gz"])
def test_a_saved_result_reloads_whole(name, tmp_path):
    result = run(CHANGES | {"sky.nside": 16, "cosmology.lmax": 47})
    fastcast.save_result(result, tmp_path / name)
    again = fastcast.load_result(tmp_path / name)
    assert again.to_dict() == result.to_dict() == json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert again.spectra.noise[-1] == np.inf and again.to_dict()["format_version"] == 1
    assert len(fastcast.plot(again).axes) == 2
    if "fits" in name:
        assert_array_equal(again.residual_map(), result.residual_map())
        assert_array_equal(again.parameter_maps("dust.temp"), result.parameter_maps("dust.temp"))
        assert_array_equal(hp.read_map(tmp_path / name, (0, 1), hdu=2), result.parameter_maps("dust.beta"))


def test_a_results_setup_reproduces_it():
    result = run(in_patches(1, 0, 0) | {"model.dust.temp.bounds": [1, np.inf]})
    assert_same(fastcast.forecast(fastcast.load(json.loads(json.dumps(result.to_dict()))["setup"])), result, 1e-12)


@pytest.mark.parametrize("damage", [lambda d: d | {"format_version": 99}, lambda d: d | {"spectra": {}}, lambda d: [d]])
def test_other_files_are_refused(damage, tmp_path):
    (tmp_path / "r.json").write_text(json.dumps(damage(run().to_dict())))
    with pytest.raises(fastcast.InputError, match=r"r\.json"):
        fastcast.load_result(tmp_path / "r.json")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "r.json").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_files_of_format_1_open_whole(tmp_path):
    """These files are never rewritten: every later release must pass this test."""
    saved, setup = json.loads((RELEASED / "result.json").read_text()), fastcast.load(RELEASED / "setup.toml")
    for name in ("result.json", "result.fits.gz"):
        assert fastcast.load_result(RELEASED / name).to_dict() == saved
    today, released = fastcast.forecast(setup), fastcast.Result.from_dict(saved)
    # The variance held the first-order residual y alone, where it should hold the whole mean residual.
    assert_allclose(today.spectra.variance, released.spectra.variance, rtol=1e-3)
    assert_same(today, replace(released, spectra=replace(released.spectra, variance=today.spectra.variance)))
    for name in ("scan.csv", "scan.csv.scan.json"):
        shutil.copy(RELEASED / name, tmp_path)
    table = fastcast.scan(setup, csv=tmp_path / "scan.csv")
    assert table.resumed == 2 and len(table) == 3
