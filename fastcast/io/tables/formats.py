"""Open a table in any format, by what the file holds. Libraries read the formats that have a standard."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from ...support import limits
from ...support.errors import InputError, choice, listing
from ..disk import choose_table, is_fits, opened, read_bytes, read_text
from .lines import Line, Table, check_rows, delimited_table, normalised

_TEX_WORDS = {
    r"\mu": "u",
    r"\%": "%",
    r"\prime": "'",
    r"\circ": "deg",
    r"\cdot": " ",
    r"\times": " ",
    r"\,": " ",
    "~": " ",
}
_IPAC = re.compile(r"(\\.*\n|[ \t]*\n)*(\|.*\n){1,4}[^|\n+#=]*\d[^|\n]*$", re.MULTILINE)  # bars in the header alone
_TEX_STYLE = re.compile(r"\\(?:(?:text|math)(?:rm|bf|it|sf|tt)?|rm|bf|it|emph|mbox|colhead|left|right|nodata)\b|[${}]")
_TEX_RAISED = re.compile(r"\^(?![+-]?\d)")  # before a digit it stays, so that a footnote's mark joins no number
_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
_TEX_TABULAR = re.compile(rf"\\begin\{{tabular[x*]?\}}(?:\s*\[.\])?(?:\s*{_GROUP})*(.*)\\end\{{tabular", re.DOTALL)
_TEX_DELUXE = re.compile(r"\\tablehead\s*\{(.*)\}\s*\\startdata(.*)\\enddata", re.DOTALL)
_TEX_RULES = re.compile(rf"\\(?:hline|tableline|(?:top|mid|bottom)rule|(?:cline|cmidrule(?:\(\w*\))?|noalign){_GROUP})")
_TEX_SPAN = re.compile(rf"\\(?:multicolumn\s*\{{(\d\d?)\}}|multirow\s*{_GROUP})\s*{_GROUP}\s*({_GROUP})")
_TEX_CAPTION = re.compile(rf"\\(?:caption|tablecaption|tablecomments)\s*({_GROUP})")


def _cell(value: Any) -> str:
    if value is None or value is np.ma.masked:
        return ""
    if isinstance(value, float | np.floating):
        return repr(float(value))
    return normalised(value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _of_rows(rows: Iterable[Iterable[Any]], name: object, delimiter: str = "") -> Table:
    lines = [Line(i, [_cell(value) for value in row], False) for i, row in enumerate(rows, 1)]
    return Table([line for line in lines if any(line.cells)], name, delimiter)


def _of_columns(columns: Mapping[str, tuple[Any, Any]], remarks: Iterable[str], name: object) -> Table:
    """From each heading's unit and values."""
    headings = [f"{heading} [{unit}]" if unit and str(unit) else heading for heading, (unit, _) in columns.items()]
    values = [np.ma.ravel(each) for _, each in columns.values()]
    if len({each.size for each in values}) > 1:
        raise InputError(f"{name} has columns of unequal length")
    rows = zip(*(each.tolist() for each in values), strict=True)
    lines = [Line(0, [normalised(remark)], True) for remark in remarks] + [Line(0, headings, True)]
    lines += [Line(i, [_cell(value) for value in row], False) for i, row in enumerate(rows, 1)]
    return Table(lines, name)


def _standard(text: str, form: str, name: object) -> Table:
    from astropy.table import Table as AstropyTable

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = AstropyTable.read(text.split("\n"), format=f"ascii.{form}", guess=False)
    except Exception as error:  # its parsers raise many kinds
        raise InputError(f"{name} looks like a table in {form.upper()} format, but is damaged: {error}") from None
    remarks = [*table.meta.get("comments", []), *(f"{k} {x}" for k, x in table.meta.items() if isinstance(x, str))]
    columns = {
        key: (getattr(table[key], "unit", None), getattr(table[key], "value", table[key])) for key in table.colnames
    }
    return _of_columns(columns, map(str, remarks), name)


def _without_tex(cell: str) -> str:
    text = _cell(cell)
    for command, plain in _TEX_WORDS.items():
        text = text.replace(command, plain)
    return _TEX_RAISED.sub("", _TEX_STYLE.sub("", text)).replace("\\", "").strip()


def _latex(text: str, name: object) -> Table:
    """astropy's readers take neither a row of units nor a cell that spans others."""
    text = re.sub(r"(?<!\\)%.*", "", text)
    if len(re.findall(r"\\begin\{(?:tabular|deluxetable)", text)) > 1:
        raise InputError(f"{name} holds several tables. Put the one that is meant in a file of its own.")
    found = _TEX_DELUXE.search(text) or _TEX_TABULAR.search(text)
    if found is None:
        raise InputError(f"{name} looks like a table in LATEX format, but is damaged: it has no end")
    body = _TEX_RULES.sub("", "\\\\".join(found.groups()))
    body = _TEX_SPAN.sub(lambda span: span[2] + "&" * (int(span[1] or 1) - 1), body)
    rows = (re.split(r"(?<!\\)&", row) for row in re.split(r"\\\\(?:\[[^\]]*\])?|\\tabularnewline", body))
    table = _of_rows(([_without_tex(" ".join(cell.split())) for cell in row] for row in rows), name, "&")
    captions = [Line(0, [_without_tex(each)], True) for each in _TEX_CAPTION.findall(text)]
    return Table(captions + table.lines, name, "&")


def _as_shown(cell: Any) -> Any:
    """A spreadsheet's value with its per cent sign, and with any raised text set apart."""
    if isinstance(cell.value, list):
        return "".join(
            "^" * bool(getattr(getattr(run, "font", None), "vertAlign", None) == "superscript") + str(run)
            for run in cell.value
        )
    if isinstance(cell.value, int | float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{100 * cell.value:.15g}%"
    return cell.value


def _filled_rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    """A stray format can stretch a sheet to a million empty rows."""
    sheet.reset_dimensions()
    return ((i, row) for i, row in enumerate(sheet.iter_rows(), 1) if any(x.value is not None for x in row))


def _workbook(data: bytes, spec: Mapping[str, Any], most: int) -> Table:
    import openpyxl

    name = spec["file"]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.TABLE_BYTES:
                raise InputError(f"{name} unpacks to over {limits.TABLE_BYTES // 2**20} MiB, the limit for a table")
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            filled = [sheet.title for sheet in formulas.worksheets if any(_filled_rows(sheet))]
            if "sheet" not in spec and len(filled) != 1:
                raise InputError(
                    f"{name} has {len(filled)} sheets: {listing(filled)}. Choose one: {{ file = ..., sheet = ... }}."
                )
            title = choice(f"{name}: sheet", spec["sheet"], filled) if "sheet" in spec else filled[0]
            rows = dict(islice(_filled_rows(formulas[title]), most + 1))
            check_rows(len(rows), most, name)
            sheet = openpyxl.load_workbook(io.BytesIO(data), data_only=True, rich_text=True)[title]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the zip and XML parsers raise many kinds
        raise InputError(
            f"{name} is an archive but no xlsx workbook, or is damaged ({error}). Save it as CSV."
        ) from None
    filled_cells = [cell for row in rows.values() for cell in row if cell.value is not None]
    for cell in filled_cells:
        if cell.data_type == "f" and sheet[cell.coordinate].value is None:
            raise InputError(
                f"{name}: the formula in {cell.coordinate} has no saved value. Open and save the workbook."
            )
    columns = sorted({cell.column for cell in filled_cells})
    lines = [Line(i, [_cell(_as_shown(sheet.cell(i, j))) for j in columns], False) for i in rows]
    return Table([line for line in lines if any(line.cells)], name, "\t")


def _fits(spec: Mapping[str, Any], what: str, suits: Callable[[list[str]], bool], most: int) -> Table:
    with opened(spec["file"]) as hdus:
        tables = [each for each in hdus if hasattr(each, "columns")]
        named = [each for each in tables if suits(each.columns.names)]
        table = choose_table(hdus, named or tables, spec.get("hdu"), spec["file"], what)
        check_rows(table.header["NAXIS2"], most, spec["file"])
        columns = {each.name: (each.unit, np.asarray(table.data[each.name])) for each in table.columns}
        check_rows(max(values.size for _, values in columns.values()), most, spec["file"])
        remarks = [str(line) for key in ("COMMENT", "HISTORY") for line in table.header.get(key, [])]
        return _of_columns(columns, remarks, spec["file"])


def read_table(
    spec: Mapping[str, Any], what: str, suits: Callable[[list[str]], bool] = bool, most: int = limits.TABLE_ROWS
) -> Table:
    """Of `most` rows at most. `what` it holds is for messages. Among FITS tables, one is taken if only it `suits`."""
    name = spec["file"]
    form = "fits" if is_fits(name) else "xlsx" if read_bytes(name, 4) == b"PK\x03\x04" else "text"
    for key, own in (("hdu", "fits"), ("sheet", "xlsx")):
        if key in spec and form != own:
            raise InputError(f"{name} is no {own} file, so {key} does not apply")
    if form != "text":
        return _fits(spec, what, suits, most) if form == "fits" else _workbook(read_bytes(name), spec, most)
    text = read_text(name, limits.TABLE_BYTES)
    check_rows(text.count("\n"), most, name)
    if text.startswith("# %ECSV"):
        return _standard(text, "ecsv", name)
    if re.search(r"^[^%#\n]*\\begin\{(tabular|deluxetable)", text, re.MULTILINE):
        return _latex(text, name)
    return _standard(text, "ipac", name) if _IPAC.match(text) else delimited_table(text, name)
