"""Tables with remarks or in another order, noisy bandpasses, and spectra that are made for another r or τ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.descriptions.shapes import table_notes
from fastcast.io.tables.spectra import read_noise_curves
from tests.helpers import run, small
from tests.io.mistakes import said

ROWS = "\n30 5 1\n90 2 0.5\n150 3 0.25\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "table.txt").write_text(text)
        return tmp_path / "table.txt"

    return write


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "remark", [" # {}", "# {}", " % {}", " // {}", " ! {}", " -- {}", " (from Table 3: {})", "|{}"]
)
def test_a_heading_row_may_end_in_a_remark(delimiter, remark, file):
    remark = remark.replace("|", delimiter).format("the beams are in degrees")
    table = file("freq depth fwhm".replace(" ", delimiter) + remark + ROWS.replace(" ", delimiter))
    instrument = fastcast.load({"instrument": {"table": table}, "model": {}}).instrument
    assert instrument.fwhm.tolist() == [60, 30, 15] and not instrument.origin.notes


def test_a_per_cent_sign_or_a_missing_column_is_no_remark(file):
    table = file("freq,bandwidth % of centre,depth\n30,20,1\n90,30,2\n")
    assert fastcast.load({"instrument": {"table": table}, "model": {}}).instrument.depth_p.tolist() == [1, 2]
    with pytest.raises(fastcast.InputError, match="3 values under 4 headings"):
        small({"instrument": {"table": file("freq depth fwhm bandwidth" + ROWS)}})


@pytest.mark.parametrize(
    "text",
    [
        "ell 30 90 150 remark\n2 1 2 3 extrapolated from 20\n9 1 2 3\n",
        "ell,N30,N90,N150,note\n2,1,2,3,\n9,1,2,3,2020 data\n",
        "ell;source;N30;N90;N150\n2;model;1;2;3\n9;data;1;2;3\n",
        "note,N90,N30,N150,ell\nguess,2,1,3,2\nl is high,2,1,3,9\n",
        "# ell a b c all in mK^2\n2 1e-6 2e-6 3e-6 guess\n9 1e-6 2e-6 3e-6 was measured twice\n",
        "2 1 2 3 guess\n9 1 2 3 measured\n",
        "# ell 150GHz 27GHz 93GHz\n2 3 1 2\n9 3 1 2\n",
        "ell\t90\t150\t30\tflag\n2\t2\t3\t1\tok\n9\t2\t3\t1\tok\n",
    ],
)
def test_noise_curves_with_remarks_or_in_another_order(text, file):
    assert_allclose(read_noise_curves({"file": file(text)}, np.array([30.0, 90, 150]))[:, 5], [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("# ell N220 N30 N90\n2 3 1 2\n9 3 1 2\n", {}, "order"),
        ("# ell MF2 LF1 MF1\n2 3 1 2\n9 3 1 2\n", {}, "order"),
        ("ell a b c\n2 1 2 3\n9 1 2 lost\n", {}, "not a number"),
        ("ell source a b c d\n2 model 1 2 3 4\n9 data 1 2 3 4\n", {"columns": [2, 3, 4]}, "not a number"),
    ],
)
def test_noise_curves_that_stay_unclear_are_refused(text, keys, words, file):
    with pytest.raises(fastcast.InputError, match=words):
        read_noise_curves({"file": file(text), **keys}, np.array([30.0, 90, 150]))


NU = np.arange(2.0, 900)
BAND = np.exp(-(((NU - 150) / 20) ** 8))


def bandpass(file, transmission, **keys):
    path = file("\n".join(f"{nu} {x}" for nu, x in zip(NU, transmission, strict=True)))
    return {"instrument.bandpass": [""] * 4 + [{"file": path, **keys}] + [""] * 3}


@pytest.mark.parametrize("noise", [400 / NU**2 * (NU < 40), -400 / NU**2 * (NU < 40), 0.2 * (NU > 500)])
def test_a_bandpass_that_is_ruled_by_noise_is_refused_for_that(noise, file):
    with pytest.raises(fastcast.InputError, match=r"noise.*range ="):
        small(bandpass(file, BAND + noise))
    cut = small(bandpass(file, BAND + noise, range=[90, 240]))
    assert cut.instrument.bandpass[4].centre == pytest.approx(150)


def test_slighter_noise_is_warned_of_and_a_wrong_band_is_not_called_noise(file):
    assert said(run(bandpass(file, BAND + 0.05 * (NU < 20))), "noise", "range =") == 1
    assert not said(run(bandpass(file, BAND + 1e-6)), "range =")
    with pytest.raises(fastcast.InputError, match="Check the order"):
        small(bandpass(file, np.roll(BAND, 250) + 1e-4))


def spectrum_notes(file, key, values, last=400, **keys):
    path = file("\n".join(f"{ell} {values[ell]}" for ell in range(2, last)))
    return table_notes(small({f"cosmology.{key}": {"file": path, "kind": "Cl", **keys}}).cosmology)


@pytest.mark.parametrize(("made", "stated"), [(0.01, 1), (0.1, 1), (0.1, 0.01), (0.05, 0.1), (0.03, 0.01)])
@pytest.mark.parametrize("last", [25, 400])
def test_a_tensor_file_of_another_r_is_named(made, stated, last, file):
    tensor = made * fastcast.CMBSpectra.built_in().tensor
    (note,) = spectrum_notes(file, "tensor", tensor, last, r=stated)
    assert f"r = {made:g} and not {stated:g}" in note
    assert not spectrum_notes(file, "tensor", tensor, last, r=made)


@pytest.mark.parametrize("bump", [0.3, 1.6, 4])
@pytest.mark.parametrize("last", [25, 400])
def test_another_optical_depth_is_no_mistake(bump, last, file):
    table = fastcast.CMBSpectra.built_in()
    change = 1 + (bump - 1) * np.exp(-((np.arange(table.ee.size) / 14) ** 2))
    assert not spectrum_notes(file, "ee", change * table.ee, last)
    assert not spectrum_notes(file, "tensor", change * table.tensor, last, r=1)
    assert "unit" in spectrum_notes(file, "ee", 2.7255**2 * 10 * change * table.ee, last)[0]
