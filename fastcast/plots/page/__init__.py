"""A report as one HTML page, which needs no other file and no network."""

import base64
import io
import re
import warnings
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import jinja2
import tomli_w
from markupsafe import Markup, escape

from ...descriptions import describe
from ...io.setups.saving import setup_text
from ...studies.report.reporting import Report
from ...support.errors import InputError
from ...version import __version__
from . import method, tables, words

_WIDTH = 7.0  # inches, of every figure
_RELATION = re.compile(r"(?<!\S)(σ\(r\)|r) (=|≥|&lt;) [-\d.]+\d( ± [\d.]+\d)?")


def _pictures(report: Report) -> dict[str, str]:
    """Each figure as the address of an SVG image that holds itself. They take no style of the user's."""
    from matplotlib import style

    from .. import answers, forecasts
    from ..sheets import drawn

    result = report.forecast
    panels = forecasts.sheet(result, as_dl=True)
    headline = replace(panels, title="", panels=panels.panels[int(result.band_powers is not None) : 2], height=3.1)
    pictures = {}
    with style.context(["default", {"svg.hashsalt": "fastcast", "font.size": 9.5}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table beside the figure has such a name in full
        for name, sheet in {"headline": headline, **answers.sheets(report)}.items():
            image = io.BytesIO()
            drawn(sheet, None, "svg", None, None, _WIDTH).savefig(image, format="svg", metadata={"Date": None})
            pictures[name] = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return pictures


def _setup_text(report: Report) -> str:
    """The given set-up as TOML. An array or a function that no file holds is marked as being in memory."""
    try:
        return setup_text(report.setup, report.setup.studies.folder or Path.cwd())
    except InputError:
        return tomli_w.dumps(describe.resolved(report.setup))


def _unbroken(text: str) -> Markup:
    """Escaped text, in which no line breaks within the likes of σ(r) = 0.003."""
    return Markup(_RELATION.sub(r'<span class="relation">\g<0></span>', str(escape(text))))


def page(report: Report, title: str) -> str:
    """The whole page. The template escapes every word that is put into it."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["unbroken"] = _unbroken
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        title=title,
        version=__version__,
        quote=words.sentence_to_quote(report),
        warnings=words.warnings_that_matter(report),
        answers=words.answers(report),
        tables=tables.tables_of(report),
        pictures=_pictures(report),
        has_spectra=report.forecast.band_powers is None,
        method=method.method_of(report),
        setup=_setup_text(report),
    )
