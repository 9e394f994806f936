"""Open a table in any format, by what the file holds. Libraries read the formats that have a standard."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ...support.errors import InputError, choice, listing
from ..fits import choose_table, is_fits, opened
from ..text import read_bytes, read_text
from .lines import Line, Table, delimited_table, normalised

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
_TEX_STYLE = re.compile(r"\\(?:(?:text|math)(?:rm|bf|it|sf|tt)?|rm|bf|it|emph|mbox|colhead|left|right|nodata)\b|[${}^]")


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


def _astropy(text: str, form: str, name: object, **options: Any) -> Any:
    from astropy.table import Table as AstropyTable

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return AstropyTable.read(text.split("\n"), format=f"ascii.{form}", guess=False, **options)
    except Exception as error:  # its parsers raise many kinds
        raise InputError(f"{name} looks like a table in {form.upper()} format, but is damaged: {error}") from None


def _standard(text: str, form: str, name: object) -> Table:
    table = _astropy(text, form, name)
    remarks = [*table.meta.get("comments", []), *(f"{k} {x}" for k, x in table.meta.items() if isinstance(x, str))]
    columns = {
        key: (getattr(table[key], "unit", None), getattr(table[key], "value", table[key])) for key in table.colnames
    }
    return _of_columns(columns, map(str, remarks), name)


def _without_tex(cell: Any) -> str:
    text = _cell(cell)
    for command, plain in _TEX_WORDS.items():
        text = text.replace(command, plain)
    return _TEX_STYLE.sub("", text).replace("\\", "").strip()


def _latex(text: str, name: object) -> Table:
    if len(re.findall(r"\\begin\{(?:tabular|deluxetable)", text)) > 1:
        raise InputError(f"{name} holds several tables. Put the one that is meant in a file of its own.")
    if deluxe := re.search(r"\\tablehead\s*\{(.*)\}\s*\\startdata(.*)\\enddata", text, re.DOTALL):
        head = " ".join(deluxe[1].split())  # astropy's reader of AASTeX takes no row of units
        text = f"\\begin{{tabular}}{{c}}\n{head}\\\\{deluxe[2]}\n\\end{{tabular}}"
    text = re.sub(r"\\\\(\[[^\]]*\])?", r"\\\\\n", text)  # astropy wants each row and rule on a line of its own
    table = _astropy(text, "latex", name, converters={"*": str}, fill_values=[])
    return _of_rows(([_without_tex(cell) for cell in row] for row in (table.colnames, *table)), name, "&")


def _workbook(data: bytes, spec: Mapping[str, Any]) -> Table:
    import openpyxl

    name = spec["file"]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book, formulas = (openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False))
    except Exception as error:  # the zip and XML parsers raise many kinds
        raise InputError(
            f"{name} is an archive but no xlsx workbook, or is damaged ({error}). Save it as CSV."
        ) from None
    filled = [sheet.title for sheet in book.worksheets if any(any(x is not None for x in row) for row in sheet.values)]
    if "sheet" not in spec and len(filled) != 1:
        raise InputError(
            f"{name} has {len(filled)} sheets: {listing(filled)}. Choose one: {{ file = ..., sheet = ... }}."
        )
    title = choice(f"{name}: sheet", spec["sheet"], filled) if "sheet" in spec else filled[0]
    for row in formulas[title].iter_rows():
        for cell in row:
            if cell.data_type == "f" and book[title][cell.coordinate].value is None:
                raise InputError(
                    f"{name}: the formula in {cell.coordinate} has no saved value. Open and save the workbook."
                )
    return _of_rows(book[title].values, name, "\t")


def _fits(spec: Mapping[str, Any], what: str, suits: Callable[[list[str]], bool]) -> Table:
    with opened(spec["file"]) as hdus:
        tables = [each for each in hdus if hasattr(each, "columns")]
        named = [each for each in tables if suits(each.columns.names)]
        table = choose_table(hdus, named or tables, spec.get("hdu"), spec["file"], what)
        columns = {each.name: (each.unit, np.asarray(table.data[each.name])) for each in table.columns}
        remarks = [str(line) for key in ("COMMENT", "HISTORY") for line in table.header.get(key, [])]
        return _of_columns(columns, remarks, spec["file"])


def read_table(spec: Mapping[str, Any], what: str, suits: Callable[[list[str]], bool] = bool) -> Table:
    """`what` it holds is for messages. Of several FITS tables, one is taken if only its headings `suits`."""
    name = spec["file"]
    form = "fits" if is_fits(name) else "xlsx" if read_bytes(name, 4) == b"PK\x03\x04" else "text"
    for key, own in (("hdu", "fits"), ("sheet", "xlsx")):
        if key in spec and form != own:
            raise InputError(f"{name} is no {own} file, so {key} does not apply")
    if form != "text":
        return _fits(spec, what, suits) if form == "fits" else _workbook(read_bytes(name), spec)
    text = read_text(name)
    if text.startswith("# %ECSV"):
        return _standard(text, "ecsv", name)
    if re.search(r"^[^%#\n]*\\begin\{(tabular|deluxetable)", text, re.MULTILINE):
        return _latex(text, name)
    return _standard(text, "ipac", name) if _IPAC.match(text) else delimited_table(text, name)
