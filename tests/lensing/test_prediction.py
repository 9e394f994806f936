"""Delensing within forecasts, studies and files."""

import dataclasses
from unittest import mock

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.lensing import prediction
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, FWHM, UNIFORM, assert_same, in_patches, small

DEEP = UNIFORM | {"instrument.depth_scale": 0.05, "model.dust.temp": 19.0, "cosmology.a_lens": 0.8}
INTERNAL = DEEP | {"delensing": {"lmax": 1000}}
EXTERNAL = DEEP | {"delensing": {"lmax": 1000, "depth_p": 0.5, "fwhm": 3}}
TABLE = fastcast.CMBSpectra.built_in()
HITS = {"instrument.hits": 1.05 + np.sin(np.arange(768))}
COUPLED = {"options.partial_sky": "coupled"}
PATCHES = {key: x for key, x in in_patches(1, 0, 0).items() if "temp" not in key}


def shape_of_noise(ell):
    """The cleaned map's N_ℓ over that at ℓ = 2."""
    a, depth = naive.mixing(FREQUENCY, 0, 1.6, 19.0, -3.1), np.array(DEPTH)
    noise = [naive.noise_at(a, depth, np.array(FWHM), np.zeros(8), -1, max(x, 2)) for x in ell]
    return np.array(noise) / noise[0]


@pytest.mark.parametrize("more", [{}, {"options.domain": "harmonic"}, COUPLED, COUPLED | HITS, PATCHES])
def test_a_forecast_is_that_of_the_spectrum_that_is_left(more):
    more = more | {"cosmology.fit": ["r", "a_lens"]}
    result = fastcast.forecast(small(INTERNAL | more))
    left = result.spectra.lensing_left
    curve = result.spectra.noise[0]
    white = {"lmax": 1000, "noise": curve * shape_of_noise(np.arange(1001))}
    assert_allclose(left, fastcast.forecast(small(DEEP | {"delensing": white})).spectra.lensing_left, rtol=0.02)
    spectra = fastcast.CMBSpectra(TABLE.lensing[:17] * np.r_[1, 1, left], TABLE.tensor)
    assert_same(result, fastcast.forecast(small(DEEP | more | {"cosmology.spectra": spectra})))


@pytest.mark.parametrize("domain", ["pixel", "harmonic"])
def test_internal_delensing_takes_the_cleaned_noise_beyond_the_maps(domain, tmp_path):
    setup = small(INTERNAL | {"options.domain": domain, "instrument.ell_knee": 40, "instrument.alpha_knee": -2})
    a = naive.mixing(FREQUENCY, setup.instrument.bandwidth[0], 1.6, 19.0, -3.1)
    depth, ell = np.array(DEPTH) * 0.05 * naive.ARCMIN, np.arange(30, 1001)
    noise = [naive.noise_at(a, depth, np.array(FWHM), np.full(8, 40), -2, x) for x in ell]
    np.savetxt(tmp_path / "noise.txt", np.transpose([ell, noise]))
    external = fastcast.forecast(fastcast.override(setup, {"delensing.noise": tmp_path / "noise.txt"}))
    internal = fastcast.forecast(setup)
    assert_allclose(internal.spectra.lensing_left, external.spectra.lensing_left, rtol=1e-4)
    assert_allclose(internal.reconstruction.noise, external.reconstruction.noise, rtol=1e-3)


def test_python_and_files_agree(cli):
    delensing = fastcast.Delensing(lmax=1000, depth_p=0.5 * u.uK * u.arcmin, fwhm=0.05 * u.deg)
    result = fastcast.forecast(dataclasses.replace(small(DEEP), delensing=delensing))
    fastcast.save_setup(small(EXTERNAL), "setup.toml")
    code, out, _ = cli("run", "setup.toml", "--json", "result.json", "--plot", "result.png")
    saved = fastcast.load_result("result.json")
    assert code == 0 and f"leaves {result.spectra.lensing_left.mean():.1%}" in out
    assert_allclose(saved.spectra.lensing_left, result.spectra.lensing_left)
    assert_allclose(saved.reconstruction.noise, result.reconstruction.noise)
    assert saved.reconstruction.ell.tolist() == list(range(2, 1001))
    lines = {line.get_label(): line.get_ydata() for line in fastcast.plot(saved).axes[0].lines}
    ratio = fastcast.forecast(small(DEEP)).spectra.cmb / saved.spectra.cmb
    assert_allclose(lines["CMB, before delensing"] / lines["CMB, delensed"], ratio)


def test_an_empty_table_asks_for_the_defaults(tmp_path):
    fastcast.save_setup(small({"delensing": {}}), tmp_path / "setup.toml")
    setup = fastcast.load(tmp_path / "setup.toml")
    assert (setup.delensing.lmin, setup.delensing.lmax) == (30, 3000)
    assert fastcast.override(setup, {"delensing": None}).delensing is None


@pytest.mark.parametrize(("changes", "runs"), [(INTERNAL, 2), (EXTERNAL, 1)])
def test_a_scan_delenses_only_when_its_inputs_change(changes, runs):
    grid = {"cosmology.r": [0, 0.001, 0.01], "instrument.fwhm": [3, 30]}
    with mock.patch.object(prediction, "delens", wraps=prediction.delens) as delens:
        table = fastcast.scan(small(changes), grid)
    assert delens.call_count == runs and len(set(table["lensing_left"])) == runs


@pytest.mark.slow
def test_a_family_and_a_design_see_the_delensing():
    table = fastcast.scan(small(EXTERNAL), family={"draws": 4, "delensing.depth_p": {"uniform": [0.5, 5]}})
    assert (np.argsort(table["delensing.depth_p"]) == np.argsort(table["sigma_r"])).all()
    changes = {"cosmology.r": 0, "cosmology.lmin": 10}
    blind = fastcast.optimize(small(DEEP | changes)).setup
    aware = fastcast.optimize(small(INTERNAL | changes)).setup
    errors = [
        fastcast.forecast(dataclasses.replace(x, delensing=aware.delensing)).cosmology["r"].sigma
        for x in (aware, blind)
    ]
    assert errors[0] < 0.99 * errors[1]


def test_simulations_draw_the_delensed_spectrum():
    setup = small(
        INTERNAL | {"sky.f_sky": 1.0, "sky.nside": 16, "cosmology.lmin": 10, "cosmology.lmax": 32, "cosmology.r": 0.001}
    )
    found = fastcast.validate(setup, 200)
    forecast, samples = found.forecast.cosmology["r"], found.cosmology["r"]
    assert_allclose(found.forecast.spectra.lensing_left, fastcast.forecast(setup).spectra.lensing_left)
    assert abs(samples.mean - forecast.value) < 4 * forecast.sigma / 200**0.5
    assert abs(samples.std / forecast.sigma - 1) < 4 / 400**0.5 and "delensed spectrum" in found.warnings[0]


def test_tables_of_e_modes_and_the_potential(tmp_path):
    ell = np.arange(2, 2001)
    ee, potential, modes = 1.2 * TABLE.ee[ell], 0.7 * TABLE.potential[ell], ell * (ell + 1) / (2 * np.pi)
    camb = [ell, ell, ee * modes, ell, ell, potential * modes**2 * 2 * np.pi]
    np.savetxt(tmp_path / "camb.dat", np.transpose(camb), header="L TT EE BB TE PP")
    np.savetxt(tmp_path / "plain.txt", np.transpose([ell, ee, potential]), header="C_l\nell EE PP")
    remarks = "dimensionless total lensed [l(l+1)/2pi] C_l's\n1:l 2:EE 3:phiphi"
    np.savetxt(tmp_path / "class.dat", np.transpose([ell, ee * modes / 2.7255e6**2, potential * modes]), header=remarks)
    spectra = fastcast.CMBSpectra(TABLE.lensing, TABLE.tensor, np.r_[0, 0, ee], np.r_[0, 0, potential])
    wanted = fastcast.forecast(small(EXTERNAL | {"cosmology.spectra": spectra})).spectra.lensing_left
    assert abs(wanted / fastcast.forecast(small(EXTERNAL)).spectra.lensing_left - 1).min() > 0.02
    for name in ("camb.dat", "plain.txt", "class.dat"):
        keys = dict.fromkeys(("cosmology.ee", "cosmology.potential"), tmp_path / name)
        fastcast.save_setup(small(EXTERNAL | keys), tmp_path / "setup.toml")
        assert_allclose(
            fastcast.forecast(fastcast.load(tmp_path / "setup.toml")).spectra.lensing_left, wanted, rtol=1e-4
        )
    with pytest.raises(fastcast.InputError, match=r"delensing.lmax is 2001, beyond .*class.dat"):
        small(EXTERNAL | keys | {"delensing.lmax": 2001})
    wrong = {"cosmology.potential": {"file": tmp_path / "camb.dat", "kind": "Cl"}}
    assert any("The potential spectrum" in note for note in fastcast.forecast(small(EXTERNAL | wrong)).warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"delensing.lmax": 8001}, "delensing.lmax is 8001, beyond"),
        ({"delensing.lmin": 3000}, "not below delensing.lmax"),
        ({"delensing.fwhm": 2}, "needs delensing.depth_p"),
        ({"delensing.depth_p": 0}, "delensing.depth_p"),
        ({"delensing.depth": 1}, "depth_p"),
        ({"delensing.noise": np.ones(3000)}, "delensing.noise must cover"),
        ({"delensing.noise": np.ones(3001), "delensing.depth_p": 1}, "not both"),
        ({"delensing": {}, "cosmology.spectra": fastcast.CMBSpectra(np.ones(99), np.ones(99))}, "lensing spectrum"),
        ({"delensing": {}, "options.domain": "harmonic", "instrument.noise": np.ones((8, 99))}, "For delensing"),
    ],
)
def test_bad_delensing_is_refused(changes, words):
    with pytest.raises(fastcast.InputError, match=words):
        small(changes)


def test_a_gain_leaks_only_the_lensing_that_is_left():
    spectra = fastcast.forecast(small(EXTERNAL | {"systematics.gain": 0.05})).spectra
    left = 0.002 * TABLE.tensor[2:17] + 0.8 * TABLE.lensing[2:17] * spectra.lensing_left
    assert_allclose(spectra.leakage, (1.05**2 - 1) * left, rtol=1e-8)


def test_delensing_takes_the_noise_of_the_weighted_map():
    keys = HITS | COUPLED | {"instrument.depth_scale": 0.5, "instrument.fwhm": 0}
    internal = fastcast.forecast(small(INTERNAL | keys)).spectra
    white = {"lmax": 1000, "noise": np.full(1001, internal.noise[0])}
    assert_allclose(
        internal.lensing_left, fastcast.forecast(small(DEEP | {"delensing": white})).spectra.lensing_left, 0.02
    )
