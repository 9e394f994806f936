"""`fastcast report` and its page, as a user runs, reads and prints them."""

import html
import json
import os
import re
import shlex
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import tomli_w

import fastcast
from fastcast.cli import main
from fastcast.plots.page.tables import Line, Table
from tests.helpers import tables

DUST = "<b>dust</b> & 5%_é"
SKY = "<img src=x> & 5%_$"


def write_setups(folder):
    """A set-up whose names need escaping, and another sky that has a map of its own."""
    own = tables() | {"instrument": {"frequency": [30, 70, 100, 150, 220, 350], "depth_p": 5, "fwhm": 100}}
    own["model"][DUST] = own["model"].pop("dust") | {"temp": 20}
    own["options"] = {"partial_sky": "f_sky"}
    (folder / "a&b.toml").write_text(tomli_w.dumps(own), "utf-8")
    (folder / "skies").mkdir()
    hp.write_map(folder / "skies" / "beta.fits", np.linspace(1.5, 1.6, 768), coord="G", dtype=float)
    other = {"components": tables()["sky"]["components"]}
    other["components"]["dust"]["beta"] = "beta.fits"
    (folder / "skies" / f"{SKY}.toml").write_text(tomli_w.dumps({"sky": other}))
    return folder / "a&b.toml", folder / "skies" / f"{SKY}.toml"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The folder of one report."""
    folder = tmp_path_factory.mktemp("report")
    setup, sky = write_setups(folder)
    outputs = "--output", folder / "report.html", "--json", folder / "report.json"
    assert main(list(map(str, ("report", setup, "--sky", sky, *outputs)))) == 0
    return folder


def blocks(page, kind):
    return [html.unescape(each) for each in re.findall(f'<pre class="{kind}">(.*?)</pre>', page, re.DOTALL)]


@pytest.mark.slow
def test_the_page_holds_the_numbers_and_escapes_the_names(made):
    page, found = (made / "report.html").read_text("utf-8"), json.loads((made / "report.json").read_text())
    assert "<b>" not in page and "<img src=x" not in page and html.escape(SKY) in page and html.escape(DUST) in page
    assert re.findall(r'src="(.{5})', page) == ["data:"] * 5 and "<script" not in page
    latex = blocks(page, "latex")
    assert len(latex) == page.count("<table>") == 7
    assert r"\textless{}img src=x\textgreater{} \& 5\%\_\$ sky" in latex[4]
    cells = re.findall(r"^\{(\d+) GHz\}\S* & (\S+) & \S+ & (\S+) ", latex[5], re.MULTILINE)
    wanted = [(float(row["name"].split()[0]), row["sigma"], row["bias"]) for row in found["without_channel"]]
    assert np.array(cells, float) == pytest.approx(np.array(wanted), abs=0.01 * found["sigma"])


@pytest.mark.slow
def test_the_pages_commands_give_its_rows(made, cli):
    page, found = (made / "report.html").read_text("utf-8"), json.loads((made / "report.json").read_text())
    rows = [*found["budget"], found["delensed"], *found["methods"], *found["without_channel"]]
    printed = html.unescape(re.findall(r"<pre>(.*?)</pre>", page, re.DOTALL)[-1])
    Path("printed.toml").write_text(printed, "utf-8")
    for k, (row, command) in enumerate(zip(rows, blocks(page, "again"), strict=False)):
        setup = "printed.toml" if k % 2 else made / "a&b.toml"
        code, out, error = cli("run", setup, "--json", "-", *shlex.split(command)[3:])
        assert code == 0 and json.loads(out)["cosmology"]["r"]["sigma"] == pytest.approx(row["sigma"], rel=2e-3), error
    assert k == len(rows) - 1 == 26


@pytest.mark.parametrize("flag", ["--output", "--json"])
@pytest.mark.parametrize("name", ["a&b.toml", f"skies/{SKY}.toml", "skies/beta.fits"])
def test_it_writes_over_nothing_that_it_reads(flag, name, cli, tmp_path):
    setup, sky = write_setups(tmp_path)
    before = Path(name).read_bytes()
    code, _, error = cli("report", setup, "--sky", sky, flag, name)
    assert code == 2 and "is an input" in error and Path(name).read_bytes() == before
    with pytest.raises(fastcast.InputError, match="is an input"):
        fastcast.report(setup, name, skies=[sky])


@pytest.mark.slow
def test_it_runs_a_set_up_that_needs_auto_and_keeps_an_earlier_page(cli, tmp_path):
    setup, _ = write_setups(tmp_path)
    Path("a&b.report.html").write_text("mine")
    code, out, _ = cli("report", setup, "--set", "options.cleaning=ilc")
    assert code == 0 and out.startswith("With 6 channels") and "an ILC works in needlet bands" in out
    assert Path("a&b.report.html").read_text() == "mine" and "Forecast for a&amp;b" in Path(out.split()[-1]).read_text()


def test_a_table_as_latex():
    table = Table("100% of σ", ["With", "σ(r)"], [Line("[a]_b", ["−1"], "1")], ["x < ℓ & 中"])
    lines = table.latex().splitlines()
    assert r"\caption{100\% of \ensuremath{\sigma}}" in lines and r"With & $\sigma(r)$ \\" in lines
    assert r"{[a]\_b}$^{1}$ & \ensuremath{-}1 \\" in lines and r"$^{1}$x \textless{} \ensuremath{\ell} \& ?" in lines


@pytest.mark.slow
def test_the_page_in_chromium(made):
    """With the variable CHROMIUM set, as .ci/run sets it, this cannot be skipped."""
    program = os.environ.get("CHROMIUM") or shutil.which("chromium") or pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright
    from pypdf import PdfReader

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        page, requests, complaints = browser.new_context(offline=True).new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto((made / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url] and complaints == []
        assert page.locator("img").evaluate_all("all => all.map(x => x.naturalWidth > 0)") == [True] * 5
        quote, warnings = (page.locator(name).bounding_box() for name in ("#quote", "#warnings"))
        assert quote["y"] < warnings["y"] < page.viewport_size["height"] / 2
        assert f"{SKY} sky" in page.locator("#methods table").last.inner_text()

        latex = page.locator("#budget .latex").first
        assert not latex.is_visible()
        page.get_by_text("This table as LaTeX").first.click()
        assert latex.inner_text().startswith(r"\begin{table}")
        page.get_by_text("This table as LaTeX").first.click()

        for width, media in ((1280, "screen"), (375, "screen"), (658, "print")):  # the last is A4, less its margins
            page.set_viewport_size({"width": width, "height": 720})
            page.emulate_media(media=media)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        headings = page.locator("h2").all_inner_texts()
        page.pdf(path=made / "report.pdf", format="A4")
    printed = [" ".join(each.extract_text().split()) for each in PdfReader(made / "report.pdf").pages]
    assert len(headings) == 6 and all(heading in " ".join(printed) for heading in headings)
    assert len(printed) <= 8 and "With 6 channels" in printed[0] and "LaTeX" not in " ".join(printed)
    assert not any(text.endswith(heading) for text in printed for heading in headings)
