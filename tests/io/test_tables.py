"""Channel tables, bandpasses and spectra."""

import numpy as np
import pandas as pd
import pytest
from astropy import table as astropy_table
from astropy import units
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastcast
from fastcast.io import disk
from fastcast.io.tables import bandpasses, channels, spectrum_table
from fastcast.io.tables import lines as tables
from fastcast.io.tables.channel_columns import from_columns, understood
from fastcast.observation.bandpasses import bandpasses_of
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, FWHM, SHARED, assert_same, needs_shared, run, small

CSV = "frequency,depth_p,fwhm\n40,37.42,70.5\n100,6.5,37.8\n280,13.8,22.5\n"
WANTED = [[40, 100, 280], [37.42, 6.5, 13.8], [70.5, 37.8, 22.5]]
BODY = CSV.split("\n", 1)[1]
FORMS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "Windows-1252": ("Freq (GHz),Depth_P (µK·arcmin),FWHM (arcmin)\n" + BODY).encode("cp1252"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "semicolons and decimal commas": "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"frequency","depth_p","fwhm"\n40,"37,42","70,5"\n100,"6,5","37,8"\n280,"13,8","22,5"',
    "spaces and decimal commas": CSV.replace(",", "  ").replace(".", ","),
    "commented header": "# my telescope\n# " + CSV.replace(",", " "),
    "tabs as padding": "frequency\tdepth_p\tfwhm\n40\t\t37.42\t70.5\n100\t6.5\t\t\t37.8\n280\t13.8\t22.5\n",
    "title and empty rows": "Design 2 of 2026,,\n,,\n" + CSV.replace("\n100", "\n,,\n\n100") + ",,\nSource: us,,\n",
    "title with numbers": "Revision,2,2026\n" + CSV,
    "capitals and spaces": "FREQUENCY , Depth P , Fwhm\n" + BODY.replace(",", " , "),
    "units in brackets": "nu [GHz] depth_p [uK arcmin] beam [arcmin]\n" + BODY.replace(",", " "),
    "units row": CSV.replace("\n", "\nGHz,uK.arcmin,arcmin\n", 1),
    "other units": "freq_MHz,depth_p [mK_CMB arcmin],fwhm (deg)\n40000,0.03742,1.175\n"
    "1e5,0.0065,0.63\n280000,0.0138,0.375",
    "other columns": ",name,fwhm,depth_i,frequency,depth_p\n0,LFT 1,70.5,1,40,37.42\n"
    "1,MFT,37.8,,100,6.5\n2,#3,22.5,x,280,13.8",
    "rows with no depth": CSV + "545,,4.8\n857,NaN,4.6\n",
    "Markdown": "| frequency | depth_p | fwhm |\n|---|---|---|\n"
    + "".join(f"|{x}|\n" for x in BODY.replace(",", "|").split()),
    "remarks": CSV.replace("70.5", "70.5  # to be revised"),
}


def read(data):
    table = tables.delimited_table(disk.decode(data if isinstance(data, bytes) else data.encode(), "t.csv"), "t.csv")
    columns, notes = channels.columns_of(table, {"file": "t.csv"}, "t.csv")
    return from_columns(understood(columns, "t.csv", notes), {})


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_a_channel_table(name):
    instrument = read(FORMS[name])
    assert_allclose([instrument.frequency, instrument.depth_p, instrument.fwhm], WANTED, rtol=1e-12)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (BODY, "header row"),
        (CSV.replace("6.5", "6,5"), "line 3"),
        (CSV.replace("6.5,", ""), "line 3"),
        (CSV.replace("100", "#DIV/0!"), "line 3.*#DIV/0!"),
        (CSV.replace("100", "#####"), "line 3"),
        (CSV.replace("6.5", "6.5x"), "line 3.*6.5x"),
        (CSV.replace("37.8", ""), "line 3.*missing"),
        (CSV.replace("6.5", '"1,050"'), "1,050.*ambiguous"),
        ("frequency;depth_p\n40;1.050\n50;12", r"1\.050.*ambiguous"),
        (CSV.replace("37.42,70.5", "?,?"), "line 2"),
        (CSV.replace("depth_p", "depth_p [uK_RJ arcmin]"), "unit"),
        (CSV.replace("fwhm", "depth"), "two columns"),
        (CSV.replace("depth_p", "depth_i"), "no depth_p"),
        (b"PK\x03\x04", "Save it as CSV"),
        ("", "no row"),
    ],
)
def test_ambiguous_channel_tables_are_refused(data, message):
    with pytest.raises(fastcast.InputError, match=message):
        read(data)


def test_widths_and_near_misses():
    for heading, value in (("bandwidth", 0.25), ("bandwidth [%]", 25), ("bandwidth [GHz]", 10), ("width", 10)):
        assert read(f"frequency,depth_p,{heading}\n40,5,{value}").bandwidth.tolist() == [0.25]
    assert "not used: 'fwhn'" in read(CSV.replace("fwhm", "fwhn")).origin.notes[0]


def test_keys_beside_a_table_override_it(tmp_path):
    pd.DataFrame({"frequency": FREQUENCY, "depth_p": np.array(DEPTH) / 2, "fwhm": 1.0}).to_csv(tmp_path / "t.csv")
    assert_same(run({"instrument": {"table": str(tmp_path / "t.csv"), "fwhm": FWHM, "depth_scale": 2}}), run(), 1e-12)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, astropy_table.Table])
def test_the_tables_that_fgbuster_users_have(kind):
    setup, order = small(), [8, 3, 0, 7, 1, 2, 6, 5, 4]
    columns = {
        "frequency": [*FREQUENCY, 545],
        "depth_p": [*DEPTH, np.nan],
        "fwhm": [*FWHM, 5],
        "depth_i": [1] * 9,
        "experiment": ["x"] * 9,
    }
    maps = setup.sky.observe(setup.instrument)[[*range(8), 0]][order]
    given = kind({key: [values[i] for i in order] for key, values in columns.items()})
    got = fastcast.forecast(
        fastcast.Setup(given, fastcast.Sky.from_maps(maps, setup.sky.mask), setup.model, setup.cosmology)
    )
    assert_same(got, run())
    assert "545 GHz" in got.warnings[0]


def test_quantities_in_an_instrument():
    given = {
        "frequency": [0.04, 0.1] * units.THz,
        "depth_p": [1, 2] * units.mK * units.arcmin,
        "fwhm": [1, 0.5] * units.deg,
    }
    for made in (fastcast.Instrument(**given), fastcast.Instrument.from_table(given)):
        assert_allclose([made.frequency, made.depth_p, made.fwhm], [[40, 100], [1000, 2000], [60, 30]])


PIECES = [*"0123456789.,;-+eE#\t\n\r \"'[]()|\0µ", "nan", "frequency", "depth_p", "GHz", "1e999", "C_l", "BB"]


@settings(max_examples=400)
@given(
    st.sampled_from([CSV, "# C_l\n# ell BB\n2 1e-6\n3 2e-6\n", "90 0\n100 1\n110 0\n"]),
    st.lists(st.tuples(st.integers(0, 70), st.integers(0, 3), st.sampled_from(PIECES)), max_size=6),
)
def test_damaged_tables_are_read_or_refused(data, edits):
    for at, size, piece in edits:
        data = data[:at] + piece + data[at + size :]
    readers = (
        lambda: read(data).depth_p,
        lambda: spectrum_table.SpectrumTable({"file": "t"}, table=tables.delimited_table(data, "t")).spectrum(1, "Cl")[
            -1
        ],
        lambda: bandpasses.bandpass_of(tables.delimited_table(data, "t"), {"file": "t"}).weight,
    )
    for reader in readers:
        try:
            assert np.isfinite(reader()).all()
        except fastcast.InputError as error:
            assert str(error)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.floats(1, 900), st.floats(1e-3, 1e4)), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), (", ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_tables_round_trip(rows, marks, encoding):
    lines = [marks[0].join(f"{x:.6f}".replace(".", marks[1]) for x in row) for row in rows]
    instrument = read("\n".join([marks[0].join(["Frequency", "depth_p"]), *lines]).encode(encoding))
    assert_allclose(np.transpose([instrument.frequency, instrument.depth_p]), rows, atol=1e-6)


LAWS = [
    lambda nu: naive.power_law(nu, 150, -3.3, 0.05),
    lambda nu: naive.modified_blackbody(nu, 150, 1.7, 14),
    lambda nu: nu**-2.0,
]


def check_compression(band, nu, tau, most):
    bands, weight = bandpasses_of((band,)), (tau * np.diff(np.r_[nu[0], (nu[1:] + nu[:-1]) / 2, nu[-1]]))[nu > 0]
    nu = nu[nu > 0]
    assert bands.nodes.shape[1] <= most
    for law in LAWS:
        assert_allclose(
            bands.integrate(law(bands.nodes[0])),
            (law(nu) * nu**2) @ weight / (naive.planck_slope(nu) @ weight),
            rtol=1e-9,
        )


@pytest.mark.parametrize("width", [0.01, 0.3, 0.8, 1.5])
@pytest.mark.parametrize("centre", [20.0, 150.0, 850.0])
def test_top_hats_are_integrated_to_a_part_in_a_billion(centre, width):
    bands = bandpasses_of(((centre, width),))
    for law in LAWS:
        assert_allclose(bands.integrate(law(bands.nodes[0])), naive.in_band(law, centre, width, 200), rtol=1e-9)


@pytest.mark.parametrize("form", ["GHz", "wavenumbers", "descending", "titled", "unit by key", "FITS"])
def test_measured_bandpasses(form, tmp_path, random):
    nu = np.sort(np.append(random.uniform(0, 600, 12_000), 0))
    tau = 37 * (np.exp(-(((nu - 150) / 20) ** 6)) * (1 + 0.2 * np.sin(nu)) + 1e-6 * random.normal(size=nu.size))
    path, inverse_cm = tmp_path / "band", nu / 29.9792458
    if form == "FITS":
        columns = [
            fits.Column("TRANSMISSION", "D", array=tau),
            fits.Column("WAVENUMBER", "D", "1/cm", array=inverse_cm),
        ]
        fits.BinTableHDU.from_columns(columns).writeto(path)
    else:
        header = {"wavenumbers": "k [cm^-1] transmission", "titled": "The 150 GHz band\ncm-1 response"}.get(form, "")
        rows = np.transpose([inverse_cm if header or form == "unit by key" else nu, tau])
        np.savetxt(path, rows[:: -1 if form == "descending" else 1], header=header)
    spec = {"file": str(path), "unit": "1/cm"} if form == "unit by key" else str(path)
    check_compression(small({"instrument.bandpass": [""] * 4 + [spec] + [""] * 3}).instrument.bandpass[4], nu, tau, 48)
    with pytest.raises(fastcast.InputError, match=r"centred on 150.* GHz.*channel is at 30"):
        small({"instrument.bandpass": [spec] + [""] * 7})


@pytest.mark.parametrize("first", ["nan,0", ",0", "#REF!,0", "about 120,0", "120,", "120,n/a"])
def test_a_damaged_first_row_is_not_taken_for_a_title(first):
    with pytest.raises(fastcast.InputError, match="line 2"):
        bandpasses.bandpass_of(
            tables.delimited_table(f"frequency,transmission\n{first}\n150,1\n180,0", "t"), {"file": "t"}
        )


def test_a_sampled_top_hat_gives_the_top_hats_forecast():
    bands = [(np.linspace(0.85, 1.15, 4001) * nu, np.ones(4001)) for nu in FREQUENCY]
    assert_same(
        run({"instrument.bandpass": [fastcast.Bandpass(*each) for each in bands]}), run({"instrument.bandwidth": 0.3})
    )


@needs_shared
@pytest.mark.parametrize("name", [100, 143, 217, 353, 545, 857])
def test_planck_bandpasses(name):
    path = SHARED / "data" / "planck_hfi_bandpasses.fits.gz"
    data = fits.getdata(path, f"BANDPASS_F{name}")
    band = bandpasses.read_bandpass({"file": path, "hdu": f"BANDPASS_F{name}"})
    check_compression(band, data["WAVENUMBER"].astype(float) * 29.9792458, data["TRANSMISSION"].astype(float), 60)
    with pytest.raises(fastcast.InputError, match="BANDPASS_F100.*hdu ="):  # noqa: RUF043
        bandpasses.read_bandpass({"file": path})


TABLE, ELL = fastcast.CMBSpectra.built_in(), np.arange(2, 40)
TO_D = ELL * (ELL + 1) / (2 * np.pi)
CLASS = "dimensionless total lensed [l(l+1)/2pi] C_l's\n"
CLASS += "for l=2 to 39, i.e. number of multipoles equal to 38\n\n1:l 2:TT 3:EE 4:TE 5:BB 6:phiphi"


def spectrum_file(path, columns, header):
    np.savetxt(path, np.transpose([ELL, *(each + 0 * ELL for each in columns)]), header=header)
    return str(path)


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("L    TT    EE    BB    TE", lambda c: [9, 8, c * TO_D, 7], {}),
        (CLASS, lambda c: [9, 8, 7, c * TO_D / 2.7255e6**2, 6], {}),
        ("C_ell in uK^2\nell BB", lambda c: [c], {}),
        ("ell  D_ell[K^2]", lambda c: [c * TO_D / 1e12], {}),
        ("", lambda c: [9, 8, c * TO_D, 7], {"kind": "Dl", "column": 3}),
    ],
)
def test_spectra_as_camb_and_class_write_them(header, columns, keys, tmp_path):
    delensed = spectrum_file(tmp_path / "l.dat", columns(0.3 * TABLE.lensing[ELL]), header)
    tensor = spectrum_file(tmp_path / "t.dat", columns(0.1 * TABLE.tensor[ELL]), header)
    got = run({"cosmology.lensing": {"file": delensed, **keys}, "cosmology.tensor": {"file": tensor, "r": 0.1, **keys}})
    assert_same(got, run({"cosmology.a_lens": 0.3}), 1e-8)
    with pytest.raises(fastcast.InputError, match="for which r"):
        small({"cosmology.tensor": {"file": tensor, **keys}})


def test_spectra_that_do_not_say_enough(tmp_path):
    both = [TABLE.lensing[ELL], TABLE.tensor[ELL]]
    bare = spectrum_file(tmp_path / "bare.txt", both, "")
    assert_same(run({"cosmology.spectra": {"file": bare, "kind": "Cl"}}), run(), 1e-9)
    assert any(
        "C_ℓ or D_ℓ" in x
        for x in run({"cosmology.spectra": spectrum_file(tmp_path / "d.txt", both * TO_D[None], "C_l")}).warnings
    )
    for changes, message in (
        ({"cosmology.spectra": bare}, r"cosmology\.spectra.*bare\.txt.*kind ="),
        (
            {"cosmology.spectra": spectrum_file(tmp_path / "c.txt", [1, 2, 3, 4], "L TT EE BB TE")},
            r"cosmology\.lensing",
        ),
        ({"cosmology.lensing": spectrum_file(tmp_path / "u.txt", [1, 2, 0, 4], "L TT EE BB TE")}, "no B modes"),
        ({"cosmology.spectra": {"file": bare, "kind": "Cl"}, "sky.nside": 16, "cosmology.lmax": 45}, "ends at ℓ = 39"),
    ):
        with pytest.raises(fastcast.InputError, match=message):
            small(changes)
