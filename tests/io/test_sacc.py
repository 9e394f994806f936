"""What a reader of the sacc files finds, with nothing of ours but the set-up's numbers."""

import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.descriptions import examples
from fastcast.observation.channels import channels_of
from fastcast.support import limits
from fastcast.support.units import rj_per_cmb
from tests import naive
from tests.helpers import example, run

sacc = pytest.importorskip("sacc")

NU, DEPTH, FWHM = [150.0, 40.0, 280.0], [3.0, 20.0, 10.0], [20.0, 60.0, 10.0]


def dusty(changes=None):
    """Three channels, out of order, on a sky with faint dust. The last of the three bins is shorter."""
    dust = {"sed": "power_law", "beta": 1.5, "nu0": 150}
    tables = {
        "instrument": {"frequency": NU, "depth_p": DEPTH, "fwhm": FWHM},
        "sky": {"f_sky": 0.2, "components": {"dust": dust | {"spectrum": {"bb": 1e-4, "ee": 2e-4, "slope": -2}}}},
        "model": {"dust": dust},
        "cosmology": {"r": 0.01, "lmin": 30, "lmax": 54},
        "options": {"cleaning": "cross_spectra"},
        "cross_spectra": {"bin_width": 10},
    }
    return fastcast.load(tables, changes)


def written(setup, folder):
    fastcast.save_result(fastcast.forecast(setup), folder / "sky.sacc")
    return [sacc.Sacc.load_fits(str(folder / name)) for name in ("sky.sacc", "sky.noise.sacc")]


def test_windows_turn_true_spectra_into_the_band_powers_and_noise(tmp_path):
    sky, noise = written(dusty({"sky.components.dust.spectrum": {"bb": 1e-14, "ee": 1e-14, "slope": -2}}), tmp_path)
    table = fastcast.CMBSpectra.built_in()
    for k, name in enumerate(["band1", "band2", "band3"]):
        ell, values, places = sky.get_ell_cl("cl_bb", "band1", name, return_ind=True)
        window = sky.get_bandpower_windows(places)
        assert ell.tolist() == [34.5, 44.5, 52]
        assert_allclose(values, (table.lensing + 0.01 * table.tensor)[window.values] @ window.weight, rtol=1e-8)
        beam = hp.gauss_beam(np.radians(FWHM[k] / 60), window.values[-1])
        assert_allclose(sky.tracers[name].beam, beam)
        white = (DEPTH[k] * naive.ARCMIN) ** 2
        assert_allclose(noise.get_ell_cl("cl_bb", name, name)[1], white / beam**2 @ window.weight)
    assert not noise.get_ell_cl("cl_bb", "band1", "band2")[1].any() and sky.get_data_types() == ["cl_bb"]


@pytest.mark.parametrize("changes", [{}, {"calibration.angle": 1, "systematics.angle": [10, 0, -5]}])
def test_the_covariance_is_that_of_gaussian_modes(changes, tmp_path, random):
    """Draws of the last bin's modes, from the file's own band powers."""
    sky, noise = written(dusty(changes), tmp_path)
    last = sky.indices(ell=52.0)
    pairs = [tuple(zip(sky.data[i].tracers, sky.data[i].data_type[3:], strict=True)) for i in last]
    maps = sorted({each for pair in pairs for each in pair})
    first, second = np.array([[maps.index(each) for each in pair] for pair in pairs]).T
    total = np.zeros((len(maps), len(maps)))
    total[first, second] = total[second, first] = (sky.mean + noise.mean)[last]
    modes = random.standard_normal((200_000, len(maps))) @ np.linalg.cholesky(total).T
    drawn = np.cov((modes[:, first] * modes[:, second]).T) / (0.2 * np.sum(2 * np.arange(50, 55) + 1))
    covariance = sky.covariance.covmat
    sigma = np.sqrt(np.diag(drawn))
    assert len(maps) == (6 if changes else 3)
    assert_allclose((covariance[np.ix_(last, last)] - drawn) / np.outer(sigma, sigma), 0, atol=0.03)
    assert not covariance[np.ix_(last, sky.indices(ell=34.5))].any()


def test_a_turned_channel_has_the_e_modes_of_the_others_in_its_b_modes(tmp_path):
    sky, _ = written(dusty({"calibration.angle": 1, "systematics.angle": [0, 3, 0]}), tmp_path)
    ee = sky.get_ell_cl("cl_ee", "band1", "band2")[1]
    assert_allclose(sky.get_ell_cl("cl_eb", "band1", "band2")[1], np.tan(np.radians(6)) * ee)
    assert abs(sky.get_ell_cl("cl_be", "band1", "band2")[1]).max() < 0.01 * ee.min()


@pytest.mark.parametrize(
    "rule", [np.gradient, lambda nu: np.convolve(np.diff(nu), [0.5, 0.5])], ids=["steps", "trapezia"]
)
def test_a_reader_sees_our_seds_in_every_kind_of_bandpass(rule, tmp_path):
    nu = np.linspace(240, 320, 30)
    np.savetxt(tmp_path / "280.txt", np.column_stack([nu, nu - 200]))
    setup = dusty({"instrument.bandwidth": [0, 0.3, 0], "instrument.bandpass": ["", "", str(tmp_path / "280.txt")]})
    bandpasses = channels_of(setup.instrument).bandpasses
    ours = bandpasses.integrate(bandpasses.nodes[0] ** -3)
    for tracer, wanted in zip(written(setup, tmp_path)[0].tracers.values(), ours, strict=True):
        weight = rule(tracer.nu) * tracer.bandpass * tracer.nu**2
        assert weight @ tracer.nu**-3 / (weight @ rj_per_cmb(tracer.nu)) == pytest.approx(wanted, rel=1e-7)


def test_sorted_names_keep_the_order_of_many_channels(tmp_path):
    frequency = np.linspace(40, 300, 11)
    tracers = written(dusty({"instrument": {"frequency": frequency, "depth_p": 5}}), tmp_path)[0].tracers
    assert_allclose([tracers[name].nu[1] for name in sorted(tracers)], frequency)


def test_the_command_and_a_saved_result_write_the_same(cli):
    Path("s.toml").write_text(examples.example("cross-spectra"))
    assert cli("run", "s.toml", "--sacc", "a.fits", "--json", "a.json")[0] == 0
    fastcast.save_result(fastcast.load_result("a.json"), "b.sacc.fits")
    for ours, again in (("a.fits", "b.sacc.fits"), ("a.noise.fits", "b.sacc.noise.fits")):
        assert sacc.Sacc.load_fits(ours) == sacc.Sacc.load_fits(again)


def test_the_command_refuses_before_any_work(cli, monkeypatch):
    monkeypatch.setattr("fastcast.pipeline.analyse", None)
    crossed = ["--set", "options.cleaning=cross_spectra"]
    for arguments, message in (
        (["--sacc", "a.sacc"], '"cross_spectra"'),
        (["--sacc", "no/a.sacc", *crossed], "does not exist"),
        (["--sacc", "a.sacc", "--json", "a.noise.sacc", *crossed], "place of its own"),
        (["--fits", "a.fits", *crossed], "cleaned map"),
        (["--plot-maps", "a.png", *crossed], "cleaned map"),
    ):
        code, _, error = cli("run", *arguments)
        assert code == 2 and message in error
    monkeypatch.setitem(sys.modules, "sacc", None)
    code, _, error = cli("run", "--sacc", "a.sacc", *crossed)
    assert code == 2 and "'sacc' extra" in error and not list(Path().iterdir())


def test_what_cannot_be_written_is_refused(tmp_path, monkeypatch):
    measured = fastcast.Bandpass([130, 140, 160, 170], [0, 1, 1, 0])
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    for result, message in (
        (run(), '"cross_spectra"'),
        (fastcast.forecast(dusty({"instrument.bandpass": [measured, None, None]})), "as files"),
        (fastcast.forecast(dusty({"instrument.fwhm": [20, 4000, 10]})), "Lower cosmology.lmax"),
        (fastcast.forecast(example("cross-spectra", {"cross_spectra.bin_width": 1})), "bin_width"),
    ):
        with pytest.raises(fastcast.InputError, match=message):
            fastcast.save_result(result, tmp_path / "a.sacc")
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_the_old_file(tmp_path):
    (tmp_path / "a.sacc").write_text("old")
    (tmp_path / "a.noise.sacc").mkdir()
    with pytest.raises(fastcast.InputError, match="it is a folder"):
        fastcast.save_result(fastcast.forecast(dusty()), tmp_path / "a.sacc")
    assert (tmp_path / "a.sacc").read_text() == "old" and len(list(tmp_path.iterdir())) == 2
