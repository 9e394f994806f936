"""Channel tables and bandpasses in the forms that projects publish."""

import json

import astropy.units as u
import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from astropy.table import QTable, Table
from numpy.testing import assert_allclose

import fastcast
from tests.helpers import run, small

NU, DEPTH, FWHM = np.array([[28, 41, 92, 147, 222, 283], [41, 27, 3.7, 4.2, 9.5, 21], [90, 60, 30, 18, 12, 9]])
COLUMNS = {"frequency": NU.tolist(), "depth_p": DEPTH.tolist(), "fwhm": FWHM.tolist()}
ROWS = np.transpose([NU, DEPTH, FWHM]).tolist()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    with open(name, "w") as file:
        file.write(text)
    return name


def read(table, **keys):
    return small({"instrument": {"table": table, **keys}}).instrument


def notes(instrument):
    return " ".join(instrument.origin.notes)


def assert_right(instrument):
    assert_allclose([instrument.frequency, instrument.depth_p, instrument.fwhm], [NU, DEPTH, FWHM], rtol=1e-9)


@pytest.mark.parametrize("form", ["ascii.ecsv", "ascii.ipac", "fits", "ascii.latex", "ascii.aastex"])
def test_formats_that_astropy_writes_keep_their_units(form):
    columns = [list("abcdef"), NU * 1e3 * u.MHz, DEPTH / 1e3 * u.mK * u.arcmin, FWHM / 60 * u.deg]
    QTable(columns, names=["band", "center_frequency", "depth_p", "fwhm"]).write("t", format=form)
    assert_right(instrument := read("t"))
    assert not notes(instrument)


def test_a_table_from_a_paper():
    head = r"$\nu$ & $\theta_{\rm FWHM}$ & $\Delta\nu/\nu$ & Pol. sensitivity & $N_{\rm det}$ \\" "\n"
    head += r"[GHz] & [arcmin] & [\%] & [$\mu$K$\cdot$arcmin] & \\ \midrule" "\n"
    body = "".join(rf"{nu:g} & ${fwhm:g}$ & 30 & \textbf{{{depth}}} & 48 \\" "\n" for nu, depth, fwhm in ROWS)
    total = r"\hline" "\n" r"Total & & & 2.6 & 288 \\" "\n"
    instrument = read(write("t.tex", f"\\begin{{tabular}}{{ccccc}}\n\\toprule\n{head}{body}{total}\\end{{tabular}}\n"))
    assert_right(instrument)
    assert_allclose(instrument.bandwidth, 0.3)
    assert "Total" in notes(instrument) and "det" in notes(instrument)


def test_workbooks():
    book = openpyxl.Workbook()
    for row in (["Design", 2], [], ["Freq (GHz)", "Depth", "Beam [deg]"], *([a, b, c / 60] for a, b, c in ROWS)):
        book.active.append(row)
    book.save("t.xlsx")
    assert_right(read("t.xlsx"))
    book.create_sheet("Other").append(["frequency", "depth_p"])
    book["Other"].append([90, "=2*3"])
    book.save("t.xlsx")
    assert_right(read({"file": "t.xlsx", "sheet": "Sheet"}))
    for table, words in (("t.xlsx", "Sheet, Other.*sheet ="), ({"file": "t.xlsx", "sheet": "Other"}, "formula in B2")):
        with pytest.raises(fastcast.InputError, match=words):
            read(table)


@pytest.mark.parametrize(("name", "dump"), [("t.yaml", yaml.safe_dump), ("t.json", json.dumps)])
def test_experiments_in_a_document(name, dump):
    own = {"frequency": COLUMNS["frequency"], "depth_P": COLUMNS["depth_p"], "fwhm": COLUMNS["fwhm"]}
    own |= {"beams": "gaussian", "path_beams": "", "meta": {"f_sky": 0.1}, "nothing": None}
    records = [dict(zip(COLUMNS, row, strict=True)) for row in ROWS]
    for document in (own, {"Mine": own}, records, {"name": "x", "channels": records}):
        assert_right(instrument := read(write(name, dump(document))))
        assert not notes(instrument)
    write(name, dump({"Mine": own | {"path_hits_maps": "hits.fits", "depth_I": [1] * 6}, "Theirs": {"frequency": [1]}}))
    assert_right(instrument := read({"file": name, "experiment": "Mine"}))
    assert "path_hits_maps" in notes(instrument) and "depth_I" in notes(instrument)
    with pytest.raises(fastcast.InputError, match=r"Mine, Theirs.*experiment ="):
        read(name)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("frequency: !!python/object/apply:len [[1]]", "plain YAML"),
        ("a: [1]\na: [2]", "twice"),
        ("[", "plain YAML"),
        ("", "no lists"),
    ],
)
def test_documents_that_are_refused(text, words):
    with pytest.raises(fastcast.InputError, match=words):
        read(write("t.yaml", text))


@pytest.mark.parametrize(
    "names", [("bandpass_low", "bandpass_high"), ("nu_min [GHz]", "nu_max [GHz]"), ("low_frequency", "high_frequency")]
)
def test_band_edges(names):
    edges = dict(zip(names, (0.85 * NU, 1.15 * NU), strict=True))
    for given in (COLUMNS | edges, {"depth_p": DEPTH, "fwhm": FWHM} | edges, COLUMNS | edges | {"frequency": NU + 1}):
        pd.DataFrame(given).to_csv("t.csv")
        assert_right(instrument := read("t.csv"))
        assert_allclose(instrument.bandwidth, 0.3)
        assert ("moved" in notes(instrument)) == (np.ravel(given.get("frequency", NU))[0] != NU[0])
    assert "differ" in notes(read(COLUMNS | edges | {"bandwidth": 0.2}))
    assert "one edge" in notes(read(COLUMNS | {names[0]: NU}))


def test_a_column_of_bandpass_files_and_a_choice_of_rows(tmp_path):
    (tmp_path / "model").mkdir()
    for k, nu in enumerate(NU):
        band = QTable(
            [nu * np.linspace(0.9, 1.2, 9) * u.GHz, np.ones(9)], names=["bandpass_frequency", "bandpass_weight"]
        )
        band.write(f"model/{k}.tbl", format="ascii.ipac")
    rows = [["LAT", 90, 1.0, "none.tbl"], *(["SAT", nu, fwhm, f"{k}.tbl"] for k, (nu, _, fwhm) in enumerate(ROWS))]
    Table(rows=rows, names=["telescope", "center_frequency", "fwhm", "bandpass_file"]).write(
        "model/t", format="ascii.ipac"
    )
    table = {"file": "model/t", "rows": {"telescope": "SAT"}}
    assert_right(instrument := read(table, depth_p=DEPTH))
    assert_allclose([band.centre for band in instrument.bandpass], 1.05 * NU)
    assert "bandpass files was not used" in notes(read(table, depth_p=DEPTH, bandwidth=0))
    with pytest.raises(fastcast.InputError, match="no row whose telescope is ST"):
        read({"file": "model/t", "rows": {"telescope": "ST"}})


def test_other_headings_are_mapped_or_listed():
    pd.DataFrame({"Band": NU, "goal [mK arcmin]": DEPTH / 1e3, "depth": 1.0, "optics": FWHM / 60, "NET": 9}).to_csv(
        "t.csv"
    )
    instrument = read({"file": "t.csv", "columns": {"frequency": "Band", "goal": "depth_p", "fwhm [deg]": "optics"}})
    assert_right(instrument)
    assert "NET" in notes(instrument) and "other depth" in notes(instrument)
    for columns, words in (
        ({}, "columns = "),
        ({"frequency": "Band", "fwhm": "optic"}, "optics"),
        ({"beem": "a"}, "known key"),
    ):
        with pytest.raises(fastcast.InputError, match=words):
            read({"file": "t.csv", "columns": columns})


@pytest.mark.parametrize("as_file", [False, True])
def test_a_row_of_totals_is_no_channel(as_file):
    def given(frame):
        frame.to_csv("t.csv", index=False)
        return "t.csv" if as_file else frame

    frame = pd.DataFrame([*ROWS, np.sum(ROWS, axis=0)], columns=list(COLUMNS))
    with pytest.raises(fastcast.InputError, match="last row is the total"):
        read(given(frame))
    for labelled in (frame.assign(name=[*"abcdef", "Combined"]), frame.assign(frequency=[*NU, "Total"])):
        assert_right(instrument := read(given(labelled)))
        assert "is no channel" in notes(instrument)


@pytest.mark.parametrize(
    ("key", "factor"), [("depth_p", 1e-3), ("depth_p", 1e3), ("fwhm", np.pi / 10800), ("fwhm", 60)]
)
def test_depths_and_beams_that_no_instrument_has(key, factor):
    changes = {
        f"instrument.{key}": getattr(small().instrument, key) * factor,
        "instrument.depth_scale": 1 / factor if key == "depth_p" else 1,
    }
    assert any(f"instrument.{key}" in note and "no instrument" in note for note in run(changes).warnings)
    assert not any("no instrument" in note for note in run().warnings)


GRID = np.linspace(70, 110, 81)
BAND = np.exp(-(((GRID - 90.8) / 8) ** 2))


def band(header, *columns, **keys):
    np.savetxt("band.txt", np.transpose(columns), header=header, delimiter=",")
    return read(COLUMNS, bandpass=["", "", {"file": "band.txt", **keys}, "", "", ""]).bandpass[2]


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("freq_GHz,gain_dB", [GRID, 30 + 10 * np.log10(BAND)], {}),
        ("Response in dB", [GRID, 10 * np.log10(BAND)], {}),
        ("The 3 mm band, between its -3 dB points", [GRID, BAND], {}),
        ("wavelength [mm],transmission", [299.792458 / GRID, BAND], {}),
        ("lambda_um,T", [299792.458 / GRID, BAND], {}),
        ("wavelength,T", [29.9792458 / GRID, BAND], {"unit": "cm"}),
        ("nu,transmission error,transmission", [GRID, GRID, BAND], {}),
        ("nu,sigma,T", [GRID, GRID, BAND], {}),
        ("wavelength [mm],frequency [GHz],T", [299.792458 / GRID, GRID, BAND], {}),
        ("Freq [GHz],wafer A,wafer B", [GRID, GRID, BAND], {"column": "wafer B"}),
        ("", [GRID, GRID, BAND], {"column": 2}),
    ],
)
def test_bandpasses_are_what_they_say(header, columns, keys):
    found, wanted = band(header, *columns, **keys), fastcast.Bandpass(GRID, BAND)
    assert found.weight @ found.nu**4 == pytest.approx(wanted.weight @ wanted.nu**4, rel=1e-9)


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("Freq [GHz],wafer A,wafer B", [GRID, BAND, BAND], "wafer a, wafer b.*column ="),
        ("nu,response 1,response 2", [GRID, BAND, BAND], "column ="),
        ("", [GRID, BAND, BAND], "column ="),
        ("nu,error", [GRID, BAND], "column ="),
        ("wavelength,T", [GRID, BAND], "wavelengths in no stated unit"),
    ],
)
def test_bandpasses_that_leave_it_open(header, columns, words):
    with pytest.raises(fastcast.InputError, match=words):
        band(header, *columns)


def test_a_symbol_gives_way_to_a_plain_name():
    pd.DataFrame(COLUMNS | {"theta": 1.0, "nu_eff": NU + 1}).to_csv("t.csv")
    assert_right(instrument := read("t.csv"))
    assert "'theta', 'nu_eff'" in notes(instrument)


def test_an_empty_column_is_named():
    pd.DataFrame(COLUMNS | {"fwhm": np.nan}).to_csv("t.csv")
    assert "not used: fwhm" in notes(read("t.csv"))
