"""Set-ups with [cross_spectra] and [calibration] are saved, copied, scanned and optimised like any other."""

import dataclasses
import pickle

import numpy as np
import pytest
from astropy import units
from numpy.testing import assert_allclose

import fastcast
from fastcast.studies.fingerprints import fingerprint
from tests.cross_spectra.cases import case, estimates_of, forecast, setup_of
from tests.helpers import assert_same, slow

KEYS = {
    "cosmology.birefringence": 0.2,
    "cross_spectra.correlation": {"prior": [0.2, 0.1]},
    "cross_spectra.dust": {"alpha": -0.4, "decorrelation": {}, "amplitude": {"start": 20, "bounds": [1, np.inf]}},
    "calibration": {"gain": [0, 0, 0.01, np.inf, 0, 0], "band_shift": 0.0},
}
GRID = {"cross_spectra.dust.alpha": [-0.4, 0.5], "calibration.gain.2": [0, 0.05], "cosmology.birefringence": [0, 1]}


def saved_and_loaded(setup, folder):
    fastcast.save_setup(setup, folder / "setup.toml")
    return fastcast.load(folder / "setup.toml")


def built_in_python(setup, folder):
    dust = {"alpha": -0.4, "decorrelation": fastcast.Parameter()}
    dust["amplitude"] = fastcast.Parameter(start=20, bounds=(1, np.inf))
    table = fastcast.CrossSpectra(10, fastcast.Parameter(prior=(0.2, 0.1)), {"dust": dust})
    calibration = fastcast.Calibration(gain=[0, 0, 0.01, np.inf, 0, 0])
    return dataclasses.replace(setup, cross_spectra=table, calibration=calibration)


def pickled(setup, folder):
    return pickle.loads(pickle.dumps(setup))


def overridden(setup, folder):
    return fastcast.override(fastcast.override(setup, {"cross_spectra.dust.alpha": {}}), KEYS)


def from_its_result(setup, folder):
    fastcast.save_result(fastcast.forecast(setup), folder / "result.json")
    return fastcast.load(fastcast.load_result(folder / "result.json").setup)


@pytest.mark.parametrize("copy", [saved_and_loaded, built_in_python, pickled, overridden, from_its_result])
def test_a_copy_of_a_setup_is_the_same_forecast(copy, tmp_path):
    again = copy(setup_of(KEYS), tmp_path)
    assert fingerprint(again) == fingerprint(setup_of(KEYS))
    assert_same(fastcast.forecast(again), forecast(KEYS), 1e-9)


@pytest.mark.parametrize(
    "change",
    [
        {"cross_spectra.bin_width": 5},
        {"cross_spectra.correlation": 0.2},
        {"cross_spectra.dust.decorrelation": 1.0},
        {"cross_spectra.dust.amplitude.bounds": [2, np.inf]},
        {"calibration.gain.2": np.inf},
        {"cosmology.birefringence": 0.0},
    ],
    ids=lambda change: next(iter(change)),
)
def test_each_key_enters_a_scans_hash(change):
    assert fingerprint(fastcast.override(setup_of(KEYS), change)) != fingerprint(setup_of(KEYS))


def test_angles_may_have_units():
    assert fastcast.Calibration(angle=30 * units.arcmin).angle == pytest.approx(0.5)
    assert fastcast.Cosmology(birefringence=30 * units.arcmin).birefringence == pytest.approx(0.5)


def test_a_saved_result_keeps_its_estimates_and_band_powers(tmp_path):
    result = case("birefringence")[0]
    fastcast.save_result(result, tmp_path / "result.json")
    again = fastcast.load_result(tmp_path / "result.json")
    assert_same(again, result, 1e-12)
    assert list(estimates_of(again)) == list(estimates_of(result))
    for key, values in vars(result.band_powers).items():
        assert_allclose(getattr(again.band_powers, key), values, rtol=1e-14)


@pytest.mark.parametrize("name", ["everything at once", "own B modes", "own SED"])
def test_a_result_can_be_pickled_with_its_likelihood(name):
    result = case(name)[0]
    assert pickle.loads(pickle.dumps(result)).likelihood(0.02) == result.likelihood(0.02)


def assert_rows_are_forecasts(table, setup, keys):
    assert not any(table["error"])
    for row in range(len(table["r"])):
        r = fastcast.forecast(fastcast.override(setup, {key: table[key][row] for key in keys})).cosmology["r"]
        got = [table[column][row] for column in ("r", "sigma_r")]
        assert got == pytest.approx([r.value, r.sigma], abs=1e-3 * r.sigma)
    assert len(set(zip(table["r"], table["sigma_r"], strict=True))) == len(table["r"])


@pytest.mark.parametrize("workers", [1, slow(2)])
def test_a_scan_over_the_new_keys_is_its_forecasts_and_resumes(workers, tmp_path):
    setup = setup_of({"systematics.gain": [0, 0, 0.01, 0, 0, 0]})
    table = fastcast.scan(setup, GRID, csv=tmp_path / "scan.csv", workers=workers)
    assert_rows_are_forecasts(table, setup, GRID)
    again = fastcast.scan(setup, GRID, csv=tmp_path / "scan.csv")
    assert again.resumed == 8
    assert_allclose(again["r"], table["r"], rtol=1e-12)
    with pytest.raises(fastcast.InputError, match="other set-up"):
        fastcast.scan(fastcast.override(setup, {"calibration.angle": 1}), GRID, csv=tmp_path / "scan.csv")


def test_a_scan_may_compare_the_analyses():
    grid = {"options.cleaning": ["parametric", "cross_spectra"], "instrument.depth_scale": [1, 2]}
    assert_rows_are_forecasts(fastcast.scan(setup_of(), grid), setup_of(), grid)


def test_a_scan_may_fit_birefringence_without_r():
    setup = setup_of({"cosmology.fit": ["birefringence"], "cosmology.birefringence": 0.3})
    table = fastcast.scan(setup, {"calibration.angle": [0, 0.1, 1]})
    assert_allclose(table["birefringence"], 0.3, atol=1e-4)
    assert (np.diff(table["sigma_birefringence"]) > 0).all()


def test_a_family_of_skies_is_its_forecasts():
    drawn = {"sky.components.dust.temp": {"uniform": [12, 25]}, "cosmology.birefringence": {"normal": [0, 0.5]}}
    setup = setup_of(KEYS | {"family": {"draws": 3, "seed": 1, **drawn}})
    assert_rows_are_forecasts(fastcast.scan(setup), setup, drawn)


@pytest.mark.slow
def test_the_optimiser_finds_depths_that_no_small_trade_improves():
    found = fastcast.optimize(setup_of(), objective="sigma")
    depths = found.setup.instrument.depth_p
    best = fastcast.forecast(found.setup).cosmology["r"].sigma
    assert best == pytest.approx(found.after.objective, rel=1e-5)
    assert best < 0.99 * case("spectra")[0].cosmology["r"].sigma
    for channel in range(6):
        for factor in (0.8, 1.25):
            weights = depths**-2 * np.where(np.arange(6) == channel, factor, 1)
            traded = (weights * np.sum(depths**-2) / weights.sum()) ** -0.5
            assert forecast({"instrument.depth_p": traded}).cosmology["r"].sigma > best * (1 - 1e-4)
