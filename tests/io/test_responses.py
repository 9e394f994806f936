"""Beams and transfer functions, in the files that projects publish, and through saving and scans."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import fastcast
from tests.helpers import FREQUENCY, FWHM, assert_same, small

ELL = np.arange(301)
BEAM = hp.gauss_beam(np.radians(1), 300)
BEAMS = np.array([hp.gauss_beam(np.radians(fwhm / 60), 300) for fwhm in FWHM])
MODES = 1e-3 * np.cos(np.outer([1, 2, 3], ELL) / 40)  # of a beam's errors
LOW = np.arange(20, 300, 10)  # the first multipole of each bin
KEPT = 0.2 + (LOW + 4.5) / 400
HARMONIC = {"options.domain": "harmonic", "instrument.fwhm": 0}
OF_WMAP = """Beam Transfer Function (amplitude), 1.0 at l=1. The window function is the square of this.
Column 1 = multipole moment l
Column 3 = fractional error
see the supplement"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(*columns, header="", name="table.txt", **keys):
    np.savetxt(name, np.column_stack(columns), header=header)
    return {"file": name, **keys}


def tables(*each):
    hdus = [fits.BinTableHDU.from_columns([fits.Column(k, "D", array=x) for k, x in own.items()]) for own in each]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("table.fits")
    return "table.fits"


def by_healpy(windows):
    hp.write_cl("table.fits", windows)
    return "table.fits"


def loaded(key, given):
    keys = {"sky.nside": 128, "cosmology.lmin": 20, "cosmology.lmax": 299, f"instrument.{key}": given}
    return getattr(small(HARMONIC | keys).instrument, key)


FROM_2 = np.where(ELL < 2, 0, BEAM)
BEAM_FILES = {
    "no header": lambda: text(ELL, BEAM),
    "from 2": lambda: text(ELL[2:], BEAM[2:], header="ell b_l"),
    "every tenth": lambda: text(ELL[::10], BEAM[::10]),
    "between multipoles": lambda: text(x := np.arange(4.5, 310, 10), BEAM[1] ** (x * (x + 1) / 2)),
    "error modes": lambda: text(ELL, BEAM, *MODES),
    "fractional errors that grow": lambda: text(ELL, BEAM, np.where(ELL < 280, ELL / 3e3, -1), header=OF_WMAP),
    "headed errors": lambda: text(BEAM / 2, ELL, BEAM, header="sigma ell bl"),
    "headed power": lambda: text(ELL, BEAM**2, header="ell b_l^2"),
    "stated power": lambda: text(ELL, BEAM**2, header="ell W_l", kind="power"),
    "solid angle": lambda: text(ELL[2:], 3e-4 * BEAM[2:], normalise=True),
    "chosen": lambda: text(ELL, BEAM**2, BEAM, header="l old new", column="NEW"),
    "healpy": lambda: by_healpy(BEAM),
    "healpy, polarised": lambda: by_healpy([BEAM**3, FROM_2**2, FROM_2, FROM_2**4]),
    "T, E and B": lambda: tables({"T": BEAM**3, "E": FROM_2**2, "B": FROM_2}),
    "matrix": lambda: tables({"TT_2_TT": BEAM, "TT_2_BB": 0 * BEAM}, {"BB_2_EE": MODES[0], "BB_2_BB": FROM_2**2}),
    "beside a map": lambda: tables({"I_STOKES": np.ones(12)}, {"INT_BEAM": BEAM**2, "POL_BEAM": FROM_2}),
}


@pytest.mark.parametrize("write", BEAM_FILES.values(), ids=BEAM_FILES)
def test_one_beam_is_read(write):
    for beam in loaded("beam", write()):
        assert_allclose(np.exp(beam.log(ELL * (ELL + 1.0))), BEAM, rtol=1e-6)


def test_a_beam_for_each_channel_is_read():
    header = "ell " + " ".join(f"b_{nu:g}" for nu in FREQUENCY)
    with_errors = [column for beam in BEAMS for column in (beam, MODES[0])]
    for given in (
        text(ELL, *BEAMS, header=header, name="headed.txt"),
        text(ELL, *with_errors, name="errors.txt"),
        text(ELL, *BEAMS[::-1], columns=list(range(8, 0, -1)), name="reversed.txt"),
        [text(ELL, beam, *MODES, name=f"{k}.dat") for k, beam in enumerate(BEAMS)],
    ):
        assert_allclose([beam.values for beam in loaded("beam", given)], BEAMS)


TRANSFER_FILES = {
    "middles": lambda: text(LOW + 4.5, KEPT),
    "edges": lambda: text(LOW, LOW + 9, KEPT),
    "middles, edges and errors": lambda: text(LOW + 4.5, LOW, LOW + 9, KEPT, KEPT / 50),
    "headed": lambda: text(LOW, LOW + 9, KEPT / 2, KEPT, KEPT / 3, header="ell_min ell_max EE BB BB_err"),
    "matrix": lambda: text(LOW + 4.5, KEPT / 2, KEPT, KEPT / 99, header="ell_eff EE_to_EE BB_to_BB EE_to_BB"),
    "amplitude": lambda: text(LOW + 4.5, KEPT**0.5, header="ell sqrt(T)"),
    "stated amplitude": lambda: text(LOW + 4.5, KEPT**0.5, kind="amplitude"),
}


@pytest.mark.parametrize("write", TRANSFER_FILES.values(), ids=TRANSFER_FILES)
def test_a_binned_transfer_function_is_read_to_the_edges_of_its_bins(write):
    transfer = loaded("transfer", write())[0]
    assert transfer.covered == (20, 299)
    assert_allclose(transfer.at(ELL[20:300]), 0.2 + ELL[20:300] / 400)


@pytest.mark.parametrize(
    ("key", "write", "message"),
    [
        ("beam", lambda: text(ELL, 20 * np.log10(BEAM)), "dB"),
        ("beam", lambda: text(ELL, 40 + 10 * np.log10(BEAM), header="ell gain[dBi]", normalise=True), "dB"),
        ("beam", lambda: text(ELL, 3e-4 * BEAM), "not normalised: it is 0.0003 .* normalise = true"),
        ("beam", lambda: text(ELL, BEAM**2, header="ell W_l"), "amplitude or its square"),
        ("beam", lambda: text(ELL, BEAM**2, header="the beam squared\nell value"), "amplitude or its square"),
        ("beam", lambda: text(ELL, BEAM, kind="dB"), "amplitude, power"),
        ("beam", lambda: text(ELL, BEAM, header="theta[arcmin] beam"), "is a profile"),
        ("beam", lambda: text(ELL / 100, BEAM), "first column must be ℓ"),
        ("beam", lambda: text(BEAM, BEAM), "first column must be ℓ"),
        ("beam", lambda: text(ELL[:200], BEAM[:200]), r"table\.txt\) runs from ℓ = 0 to 199"),
        ("beam", lambda: text(ELL, *BEAMS[:3]), "3 curves, but the instrument has 8"),
        ("beam", lambda: text(ELL, BEAM, header="ell b_150"), "1 curve, but the instrument has 8"),
        ("beam", lambda: [text(ELL, *BEAMS[:3])] * 8, r"beam\.0: .* 3 curves, but one is needed"),
        ("beam", lambda: text(ELL, BEAM, *MODES, *MODES, MODES[0]), "as small as a column of errors"),
        ("beam", lambda: text(ELL, *BEAMS, header="l 350 280 220 150 100 70 45 30GHz"), "in the order"),
        ("beam", lambda: text(ELL, BEAM, column=2), "no one column 2"),
        ("beam", lambda: text(LOW + 4.5, KEPT), "not normalised"),
        ("transfer", lambda: text(LOW + 4.5, 100 * KEPT), "per cent"),
        ("transfer", lambda: text(LOW + 4.5, 1 / KEPT), "its inverse"),
        ("transfer", lambda: text(LOW[1:] + 4.5, KEPT[1:]), "from ℓ = 30 to 299 .* from 20 to 299"),
        ("transfer", lambda: text(ELL, BEAM, header=OF_WMAP), "amplitude or its square"),
        ("transfer", lambda: text(LOW + 4.5, KEPT, normalise=True), "for beams"),
    ],
)
def test_refusals(key, write, message):
    with pytest.raises(fastcast.InputError, match=message):
        loaded(key, write())


def test_a_beam_in_power_with_no_label_is_noticed_beside_the_nominal_width():
    def notes(power):
        return small({"instrument.fwhm": 60, "instrument.beam": text(ELL, BEAM**power)}).instrument.origin.notes

    assert notes(1) == () and "84.9 arcmin wide" in notes(2)[0]


def measured():
    beams = [text(ELL, beam**20, name=f"{k}.txt") for k, beam in enumerate(BEAMS)]
    keys = {"instrument.beam": ["", *beams[1:]], "instrument.transfer": text(ELL, 1 - 1 / (ELL + 1), name="kept.txt")}
    return small(keys | {"options.cleaning": "cross_spectra", "systematics.fwhm": 0.01, "model.dust.temp": 20.0})


def test_they_are_saved_in_a_setup_and_in_a_result(tmp_path):
    setup = measured()
    result = fastcast.forecast(setup)
    (tmp_path / "other").mkdir()
    fastcast.save_setup(setup, "other/setup.toml")
    fastcast.save_result(result, "result.json")
    assert '"../kept.txt"' in (tmp_path / "other/setup.toml").read_text()
    for again in ("other/setup.toml", fastcast.load_result("result.json").setup):
        assert_same(fastcast.forecast(again), result)


def test_a_sacc_file_has_the_measured_beams_and_the_filtered_modes():
    sacc = pytest.importorskip("sacc")
    result = fastcast.forecast(measured())
    fastcast.save_result(result, "sky.sacc")
    data, ell = sacc.Sacc.load_fits("sky.sacc"), ELL[2:17]
    assert_allclose(data.tracers["band1"].beam[:301], BEAMS[0])
    assert_allclose(data.tracers["band2"].beam[:301], BEAMS[1] ** 20)
    modes = result.effective_f_sky * (2 * ell + 1) * ell / (ell + 1)
    assert_allclose(data.covariance.dense.diagonal()[:15], 2 * result.band_powers.with_noise()[0, 0] ** 2 / modes)
    in_memory = fastcast.forecast(fastcast.override(measured(), {"instrument.beam": BEAM}))
    with pytest.raises(fastcast.InputError, match=r"instrument\.beam as files"):
        fastcast.save_result(in_memory, "sky.sacc")


def test_a_scan_runs_over_files_and_notices_when_one_has_changed():
    setup, grid = measured(), {"instrument.transfer": ["", "kept.txt"], "systematics.fwhm.3": [0.01]}
    rows = list(fastcast.scan(setup, grid, csv="scan.csv"))
    unfiltered = fastcast.override(setup, {"instrument.transfer": None})
    assert_allclose(
        [row["sigma_r"] for row in rows],
        [fastcast.forecast(x).cosmology["r"].sigma for x in (unfiltered, setup)],
        rtol=1e-4,
    )
    text(ELL, BEAMS[1], name="1.txt")
    with pytest.raises(fastcast.InputError, match=r"scan\.csv"):
        fastcast.scan(fastcast.override(setup, {"instrument.beam.1": "1.txt"}), grid, csv="scan.csv")
