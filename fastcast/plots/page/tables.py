"""A report's tables: as cells for the page, as LaTeX, and as the arguments that run each row again."""

import json
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...descriptions import describe
from ...studies.report.reporting import Report
from ...studies.report.rows import Changes, Row
from ...support.display import to_digits
from ..tex import escaped
from .words import is_about_precision

_NOT_MADE = "not made"
_TIGHT = 1.5  # chosen: a limit this many σ above the best fit calls for a note


def _toml(value: Any) -> str:
    """A plain value on one line."""
    if isinstance(value, Mapping):
        keys = (key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key) for key in value)
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in zip(keys, value.values(), strict=True)) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return value if value in ("inf", "-inf") else json.dumps(value, ensure_ascii=False)


def set_arguments(changes: Changes) -> str:
    """What a shell passes to `fastcast run` for these changes."""
    items = describe.plain(changes).items()
    return shlex.join(["--set", *(f"{key}={'' if value is None else _toml(value)}" for key, value in items)])


class Line(NamedTuple):
    """One row of a table."""

    name: str
    cells: Sequence[str] = ()
    marks: str = ""  # the numbers of its notes
    arguments: str = ""  # that run it again


@dataclass(frozen=True)
class Table:
    """Its first column holds the names of its `lines`."""

    caption: str
    headings: Sequence[str]
    lines: Sequence[Line]
    notes: Sequence[str] = ()

    def latex(self) -> str:
        """A table that needs no package."""
        columns, body = len(self.headings), []
        for line in self.lines:
            name = "{" + escaped(line.name) + "}" + f"$^{{{line.marks}}}$" * bool(line.marks)
            body.append(" & ".join([name, *map(_latex_cell, line.cells)]) + r" \\")
        notes = [f"$^{{{k}}}${escaped(note)}" for k, note in enumerate(self.notes, 1)]
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
                rf"\caption{{{escaped(self.caption)}}}",
                rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}",
                r"\hline",
                " & ".join(map(_latex_cell, self.headings)) + r" \\",
                r"\hline",
                *body,
                r"\hline",
                r"\end{tabular}",
                *([r"\par\smallskip\raggedright", *notes] if notes else []),
                r"\end{table}",
            ]
        )


def _latex_cell(text: str) -> str:
    return escaped(text).replace(r"\ensuremath{\sigma}(r)", r"$\sigma(r)$")


def _limit_note(row: Any) -> str:
    """A Gaussian's limit is 1.64σ above its peak, or more if r is bounded at 0."""
    if row.error or row.upper_95 > row.r + _TIGHT * row.sigma:
        return ""
    return "The limit is tighter than σ(r) suggests, since it keeps the other parameters within their bounds."


class _Builder:
    """Makes the tables of one report. Numbers have the digits that give its σ(r) to three."""

    def __init__(self, report: Report) -> None:
        self._unit = report.forecast.cosmology["r"].sigma / 10
        self._said = set(map(_gist, report.forecast.warnings))

    def number(self, value: float | None) -> str:
        return _NOT_MADE if value is None else to_digits(value, self._unit).replace("-", "−")

    def table(
        self, caption: str, headings: Sequence[str], rows: Sequence[Row], cells: Callable[[Any], list[str]]
    ) -> Table:
        """Each row's note, its error, and any warning that the headline lacks, go beneath."""
        notes: dict[str, dict[str, str]] = {}  # for each gist, its first row's name for each wording
        lines = []
        for row in rows:
            warnings = [x for x in row.warnings if _gist(x) not in self._said and not is_about_precision(x)]
            limit = _limit_note(row) * ("95% limit" in headings)
            own = [row.error] if row.error else [each for each in (row.note, *warnings, limit) if each]
            for each in own:
                notes.setdefault(_gist(each), {}).setdefault(each, row.name)
            marks = ",".join(str(k) for k, gist in enumerate(notes, 1) if gist in map(_gist, own))
            numbers = [_NOT_MADE, *[""] * (len(headings) - 2)] if row.error else cells(row)
            lines.append(Line(row.name, numbers, marks, set_arguments(row.changes)))
        return Table(caption, headings, lines, list(map(_merged, notes.values())))


def _gist(note: str) -> str:
    """The same for notes that differ only in their numbers."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]\d+)?", "#", note)


def _merged(wordings: Mapping[str, str]) -> str:
    """One note for several that have one gist."""
    note, name = next(iter(wordings.items()))
    return note if len(wordings) == 1 else f"{note} (These numbers are for: {name}.)"


def _test(row: Row) -> str:
    if row.misfit_sigma is None:
        return "no test"
    return f"{'yes' if row.noticed else 'no'}, {row.misfit_sigma:,.{int(row.misfit_sigma < 100)}f}σ"


def _budget(report: Report, builder: _Builder) -> Table:
    before = dict(zip(report.budget[1:], (row.sigma for row in report.budget), strict=False))

    def cells(row: Any) -> list[str]:
        above = before.get(row)
        return [builder.number(row.sigma), builder.number(row.sigma - above) if above else ""]

    caption = "The error on r, as each effect joins those above it. The bias is left out."
    return builder.table(caption, ["With", "σ(r)", "Step"], report.budget, cells)


def _bias(report: Report, builder: _Builder) -> Table:
    bias, sigma = report.bias, report.forecast.cosmology["r"].sigma
    parts = {"foregrounds": bias.foregrounds, "priors": bias.priors, "systematics": bias.systematics, "all": bias.total}
    lines = [
        Line(
            name,
            [builder.number(part), "" if part is None else f"{round(part / sigma, 2) + 0.0:.2f}".replace("-", "−")],
        )
        for name, part in parts.items()
    ]
    errors = [f"The forecast {row.name} failed. {row.error}" for row in bias.rows if row.error]
    return Table("Where the bias on r comes from.", ["From", "Bias", "In σ(r)"], lines, errors)


def _detection(report: Report, builder: _Builder) -> Table:
    detection, true = report.detection, report.forecast.cosmology["r"].true
    cases: dict[str, float | None] = {"no tensors": 0.0, **({"the headline": true} if true else {})}
    cases |= {"the least r for 3σ": detection.r_for_3_sigma, "the least r for 5σ": detection.r_for_5_sigma}
    by_r = {row.changes.get("cosmology.r", true): row for row in detection.rows}
    lines = []
    for name, r in cases.items():
        row = by_r.get(r)
        if row is None or row.significance is None:
            lines.append(Line(name, [_NOT_MADE, ""]))
        else:
            lines.append(Line(name, [builder.number(r), f"{row.significance:.1f}σ"], "", set_arguments(row.changes)))
    caption = "How firmly r = 0 would be excluded, with the bias included and every other parameter profiled."
    return Table(caption, ["Case", "True r", "Significance"], lines)


def tables_of(report: Report) -> dict[str, list[Table]]:
    """Those of each question, by its key in the report."""
    builder, headline = _Builder(report), report.forecast.cosmology["r"]
    number = builder.number
    delensing = builder.table(
        "The forecast if all lensing were removed, with its bias.",
        ["With", "σ(r)", "Bias", "95% limit"],
        [report.delensed],
        lambda row: [number(row.sigma), number(row.bias), number(row.upper_95)],
    )
    methods = [
        builder.table(
            f"Each way to clean the {sky} sky, for a true r of {headline.true:g}. The last column says whether a χ² "
            "test of the data would notice that the model misfits them.",
            ["Method", "r", "σ(r)", "95% limit", "Noticed"],
            [row for row in report.methods if row.sky == sky],
            lambda row: [number(row.r), number(row.sigma), number(row.upper_95), _test(row)],
        )
        for sky in dict.fromkeys(row.sky for row in report.methods)
    ]
    channels = builder.table(
        f"The forecast without each channel. With all of them, σ(r) = {number(headline.sigma)} and the bias is "
        f"{number(headline.bias)}.",
        ["Without", "σ(r)", "Ratio", "Bias"],
        report.without_channel,
        lambda row: [number(row.sigma), f"{row.sigma / headline.sigma:.2f}", number(row.bias)],
    )
    return {
        "budget": [_budget(report, builder), delensing, _bias(report, builder)],
        "methods": methods,
        "without_channel": [channels],
        "detection": [_detection(report, builder)],
    }
