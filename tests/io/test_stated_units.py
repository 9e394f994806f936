"""What a file says of itself is used or refused, and typography never joins a number."""

import json

import healpy as hp
import numpy as np
import openpyxl
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import fastcast
from tests.helpers import FREQUENCY, assert_same, run, small

TABLE = fastcast.CMBSpectra.built_in()
ROWS = "30 0.03 1\n100 0.007 0.5\n"
TEX = (
    "\\begin{tabular}{|c|p{2cm}|c|}\n\\hline\n%s\\\\\\hline\n30 & 30 & 60 \\\\ %% old\n100 & %s & 30\n\\end{tabular}\n"
)
LISTS = "frequency: [030, 100]\ndepth_p: [0.03, 0.007]\nfwhm: [1, 0.5]\n"


def channels(path, text=None):
    if text is not None:
        path.write_text(text)
    return fastcast.load(None, {"instrument": {"table": str(path)}, "model": {}}).instrument


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "# depths in mK arcmin, beams in degrees\nfrequency depth_p fwhm\n" + ROWS),
        ("a.txt", "# Units: GHz, mK_CMB.arcmin, deg\n# frequency depth_p fwhm\n" + ROWS),
        ("a.txt", "frequency depth_p fwhm  # mK arcmin; fwhm in deg\n" + ROWS),
        ("a.txt", "# frequency depth_p fwhm[deg]  # the depth is in mK-arcmin\n" + ROWS),
        ("a.txt", "# a field of 400 deg, at a knee of 20 Hz\nfrequency depth_p fwhm\n30 30 60\n100 7 30\n"),
        ("a.yaml", LISTS + "units: {depth_p: mK arcmin, beam: deg}"),
        ("a.yaml", LISTS + "units: [GHz, mK arcmin, deg]"),
        ("a.yaml", LISTS + "units: mK_CMB\nfwhm_unit: deg"),
        (
            "a.yaml",
            "units: {fwhm: deg}\nx: {frequency: [30, 100], fwhm: [1, .5], "
            "depth_p: {values: [3e-2, 7e-3], unit: mK arcmin}}",
        ),
        (
            "a.tex",
            TEX % ("& \\multicolumn{2}{c}{Goal} \\\\ \\cline{2-3} Frequency & \\multicolumn{1}{c}{Depth} & FWHM", 7),
        ),
    ],
)
def test_channels(name, text, tmp_path):
    found = channels(tmp_path / name, text)
    assert_allclose([found.frequency, found.depth_p, found.fwhm], [[30, 100], [30, 7], [60, 30]])


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        *(
            ("a.tex", TEX % ("Frequency & Depth & FWHM", x), "not a number")
            for x in ("5$^{1}$", "$10^3$", "$^1$5", "5$_2$")
        ),
        *(("a.csv", f"frequency,depth_p\n30,30\n100,{x}\n", "not a number") for x in ("5¹", "10³", "5①", "5%")),
        ("a.txt", "# depths in uK_RJ arcmin\nfrequency depth_p fwhm\n" + ROWS, "unit that is not known"),
        ("a.yaml", LISTS + "units: Jy/sr", "suits no column"),
        ("a.yaml", "frequency: [30, 1:30]\ndepth_p: [1, 2]", "other than numbers"),
        ("a.json", json.dumps({"data_files": [], "quantities": []}), "litebird_sim"),
        ("a.csv", "frequency,depth_p\n" + "30,1\n" * 1_000_000, "over 10,000 rows"),
        ("a.json", json.dumps([{"frequency": 30, "depth_p": 1}] * 50_000), "over 10,000 rows"),
        ("a.yaml", "a0: &a0 [1, 2]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)), "aliases"),
    ],
    ids=lambda value: value[:20],
)
def test_channels_that_are_refused(name, text, words, tmp_path):
    with pytest.raises(fastcast.InputError, match=words):
        channels(tmp_path / name, text)


@pytest.mark.parametrize("heading", ["bandwidth", "bandwidth [%]"])
def test_a_spreadsheet_is_read_as_it_is_shown(heading, tmp_path):
    book = openpyxl.Workbook()
    for row in (["frequency", "depth_p", heading], [30, 30, 0.3], [100, 7, 0.25]):
        book.active.append(row)
    for place in ("C2", "C3", "XFD1048576"):
        book.active[place].number_format = "0%"
    book.save(path := tmp_path / "a.xlsx")
    assert_allclose(channels(path).bandwidth, [0.3, 0.25])
    book.active["B3"] = CellRichText("7", TextBlock(InlineFont(vertAlign="superscript"), "1"))
    book.save(path)
    with pytest.raises(fastcast.InputError, match="not a number"):
        channels(path)


@pytest.mark.parametrize("unit", ["%", "percent", "10**-2"])
def test_per_cent_in_fits(unit, tmp_path):
    columns = [("frequency", "GHz", [30, 100]), ("depth_p", None, [30, 7]), ("bandwidth", unit, [30, 25])]
    fits.BinTableHDU.from_columns([fits.Column(a, "D", b, array=c) for a, b, c in columns]).writeto(tmp_path / "a.fits")
    assert_allclose(channels(tmp_path / "a.fits").bandwidth, [0.3, 0.25])


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("# N_l in K^2\n# ell N_l", "{ell} 1e-18", ""),
        ("# ell N_l  # in nK²", "{ell} 1", ""),
        ("ell,N Ell [U K2]", "{ell},1e-6", ""),
        ("ell,N_l [n K^2]", "{ell},1", ""),
        ("ell,N K2", "{ell},1e-18", ""),
        ("# in µ K^2\n# ell N_l", "{ell} 1e-6", ""),
        ("# in micro-K2\n# ell N_l", "{ell} 1e-6", ""),
        ("# in $\\mu$K^2\n# ell N_l", "{ell} 1e-6", ""),
        ("# in $\\mu\\,\\mathrm{K}^2$\n# ell N_l", "{ell} 1e-6", ""),
        ("# in mK$^2$\n# ell N_l", "{ell} 1e-12", ""),
        ("ell N_l[uK^2 arcmin^2]", "{ell} 11.818103", ""),
        ("# in (μK arcmin)^2\n# ell N_l", "{ell} 11.818103", ""),
        ("# ell N_TT N_EE N_BB N_TE", "{ell} 1 1 1e-6 0", ""),
        ("# ell N_l", "{ell} 1e-6", "0 inf\n1 inf\n"),
        ("# ell N_l", "{ell} 1e-6", "0 0\n1 0\n"),
        (",N_l,ell", "{ell},1e-6,{ell}", ""),
    ],
)
def test_noise(header, row, first, tmp_path):
    (tmp_path / "n.txt").write_text(f"{header}\n{first}" + "\n".join(row.format(ell=x) for x in (2, 10, 300)))
    spec = {"file": tmp_path / "n.txt"} | ({"column": "N_BB"} if "N_BB" in header else {})
    assert_allclose(small({"delensing": {"lmax": 300, "noise": spec}}).delensing.noise.values[0, 2:], 1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("headings", "words"),
    [
        ([f"{x:.0f}x{x:.0f}" for x in [*FREQUENCY[:0:-1], 45]], "not that of instrument.frequency"),
        ([f"f{2 * x:.0f}" for x in FREQUENCY], "not that of instrument.frequency"),
        ("MF1 MF2 HF1 HF2 UHF1 UHF2 LF1 LF2".split(), "not that of instrument.frequency"),
        (["N[uK_RJ^2]"] * 8, "CMB temperature"),
        (["N[uK-arcmin]"] * 8, "is not known"),
    ],
)
def test_noise_that_is_refused(headings, words, tmp_path):
    np.savetxt(tmp_path / "n.txt", [[2] + [1e-6] * 8, [99] + [1e-6] * 8], header="ell " + " ".join(headings))
    with pytest.raises(fastcast.InputError, match=words):
        small({"instrument.noise": tmp_path / "n.txt", "options.domain": "harmonic"})


@pytest.mark.parametrize("as_d", [False, True])
def test_the_convergence_is_not_taken_for_the_potential(as_d, tmp_path):
    ell = np.arange(2, 500)
    kk = TABLE.potential[ell] * (ell * (ell + 1.0)) ** (2 + as_d) / 4 / (2 * np.pi) ** as_d
    np.savetxt(tmp_path / "t.txt", np.transpose([ell, *[0 * ell] * 4, kk]), header="ell tt te ee bb kk")
    found = small({"cosmology.potential": tmp_path / "t.txt"}).cosmology.spectra.potential
    assert_allclose(found[2:], TABLE.potential[ell])


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"delensing": {"lmax": 100, "depth_p": 0.002}}, "delensing.depth_p"),
        ({"delensing": {"lmax": 100, "depth_p": 2, "fwhm": 4e-4}}, "delensing.fwhm"),
        ({"delensing": {"lmax": 100, "noise": np.full(101, 1e-18)}}, "delensing.noise"),
        (
            {"cosmology.spectra": fastcast.CMBSpectra(TABLE.lensing, TABLE.tensor, None, 1.57 * TABLE.potential)},
            "potential",
        ),
        ({"sky.apodise": 3}, "sky.apodise"),
    ],
)
def test_an_implausible_size_is_named(keys, name):
    assert any(name in note for note in run(keys).warnings) and not any(name in note for note in run().warnings)


@pytest.mark.parametrize("nside", [8, 16])
def test_a_mask_may_round_past_its_ends(nside, random):
    mask = hp.ud_grade(small().sky.mask, nside)
    keys = {"options.partial_sky": "coupled", "cosmology.lmax": 8}
    assert_same(run(keys | {"sky.mask": mask + 1e-6 * random.normal(size=mask.size)}), run(keys | {"sky.mask": mask}))
