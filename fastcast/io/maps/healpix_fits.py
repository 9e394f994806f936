"""The FITS tables in which HEALPix maps come: whole, partial, or one for each Stokes parameter."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...support import limits
from ...support.display import counted
from ...support.errors import InputError, integer, suggestion
from ..fits import choose_table, opened

_STOKES = "(STOKES)?{0}(STOKES|POL|POLARI[SZ]ATION|MAP|ML|MLFULL)?"
_INDEX = re.compile("(I|HP|HPX|HEAL|HEALPIX)?PIX(EL)?S?(ID|INDEX|INDICES|NUM|NUMBER)?|HEALPIX(ID|INDEX)?")
_CUT_SKY = ["N_OBS", "SERROR"]  # the columns that follow a signal
_NAMELESS = re.compile(r"(COLUMN|COL|UNKNOWN|FIELD|SIGNAL|MAP|F)?\d*")


def _choose_columns(spec: Mapping[str, Any], kind: str, names: list[str], data: Any) -> list[str]:
    """The names of the columns to read: those of `spec`, or else the only ones that can be meant."""
    if "columns" in spec:
        return [names[i] for i in named_columns(spec, kind, names)]
    plain = {name: re.sub(r"[\s_-]", "", name) for name in names}
    q, u = ([name for name in names if re.fullmatch(_STOKES.format(x), plain[name])] for x in "QU")
    if kind == "polarisation":
        if len(q) == len(u) == 1:
            return q + u
        if len(names) in (2, 3) and all(_NAMELESS.fullmatch(each) for each in plain.values()):
            return names[-2:]
        raise InputError(
            f"{spec['file']} has no columns known to be Q and U among {', '.join(names)}. "
            'Name them: { file = ..., columns = ["Q...", "U..."] }.'
        )
    if kind != "hits" and names[1:] == _CUT_SKY:
        return names[:1]
    counts = [name for name in names if plain[name] in ("HITS", "NOBS", "NHITS")]
    alike = counts if kind == "hits" and counts else q + u if kind == "mask" and q and u else names
    if alike and all(np.array_equal(data[alike[0]], data[name], equal_nan=True) for name in alike[1:]):
        return alike[:1]
    raise InputError(
        f"{spec['file']} has the columns {', '.join(names)}. Choose one: {{ file = ..., columns = [...] }}."
    )


def _column(table: Any, name: str, blank: Any) -> np.ndarray:
    """One column as floats, with NaN for its null and blank values."""
    raw = np.asarray(table.data[name]).ravel()
    if raw.dtype.kind not in "biuf":
        raise ValueError(f"column {name} does not hold real numbers")
    values = raw.astype(float)
    column = table.columns[name]
    if column.null is not None and raw.dtype.kind != "b":
        values[values == float(column.null) * (column.bscale or 1) + (column.bzero or 0)] = np.nan
    if blank is not None:
        values[values == (float(np.array(blank, raw.dtype)) if raw.dtype.kind == "f" else float(blank))] = np.nan
    return values


def _refuse_images(hdus: Any, path: Path) -> None:
    for each in hdus:
        if each.header.get("NAXIS", 0) > 1:
            projection = str(each.header.get("CTYPE1", "")).strip()[5:].strip("-")
            what = f"an image in the {projection} projection" if projection else "an image"
            raise InputError(
                f"{path} is {what}, not a HEALPix table. Reproject it first, with pixell.reproject.map2healpix or "
                "reproject.reproject_to_healpix, and save that with healpy.write_map."
            )


def _card(table: Any, primary: Any, *keys: str) -> Any:
    return next((each.header[key] for each in (table, primary) for key in keys if key in each.header), None)


def _index_column(table: Any, primary: Any, path: Path) -> str | None:
    """The name of the column that lists the pixels, if the table has one."""
    names = [name.upper() for name in table.columns.names]
    named = [name for name in names if _INDEX.fullmatch(name.replace("_", ""))]
    if len(named) == 1 and len(names) > 1:
        return named[0]
    is_explicit = str(_card(table, primary, "INDXSCHM")).strip().upper() == "EXPLICIT"
    nside = _card(table, primary, "NSIDE")
    is_short = nside is not None and np.size(table.data[names[0]]) < 12 * float(nside) ** 2
    whole = [name for name in names if np.asarray(table.data[name]).dtype.kind in "iu"]
    if is_explicit or (is_short and len(names) > 1 and whole):
        if whole and whole[0] != names[0] and len(whole) > 1:
            raise InputError(f"{path} covers part of the sky, but any of {', '.join(whole)} could list its pixels")
        return (whole or names)[0]
    return None


def _read_table(table: Any, primary: Any, spec: Mapping[str, Any], kind: str) -> tuple[np.ndarray, set[str], list[Any]]:
    """[row, pixel], the rows' units, and what the header says of ordering, frame and convention."""
    path = spec["file"]
    stated = _card(table, primary, "NSIDE")
    nside = None if stated is None else integer(f"{path}: NSIDE", float(stated), 1, limits.NSIDE)
    limits.require_memory(2 * table.size, f"Reading {path}", "Degrade the map first.")
    index = _index_column(table, primary, path)
    names = [name.upper() for name in table.columns.names if name.upper() != index]
    chosen = _choose_columns(spec, kind, names, table.data)
    require_map_memory(len(chosen), 12 * (nside or 0) ** 2, path)
    values = np.array([_column(table, name, _card(table, primary, "BAD_DATA")) for name in chosen])
    if index is not None:
        values = _spread(values, np.asarray(table.data[index]).ravel(), nside, path)
    elif nside is not None and values.shape[1] != 12 * nside**2:
        raise InputError(f"{path} says NSIDE = {nside}, but holds {counted(values.shape[1], 'pixel')}")
    units = {str(table.columns[name].unit or _card(table, primary, "BUNIT") or "").strip() for name in chosen}
    cards = [_card(table, primary, *keys) for keys in (["ORDERING"], ["COORDSYS"], ["POLCCONV", "POLCONV"])]
    return values, units, cards


def _cut_sky_tables(maps: list[Any]) -> list[Any]:
    """Those of Q and U, if this is HEALPix's cut-sky format: a table each for I, Q and U, or for Q and U."""
    if len(maps) not in (2, 3) or any([name.upper() for name in x.columns.names[2:]] != _CUT_SKY for x in maps):
        return []
    labels = [[re.sub(r"[\s_-]", "", name.upper()) for name in (x.name, x.columns.names[1])] for x in maps]
    named = [
        x
        for stokes in "QU"
        for x, own in zip(maps, labels, strict=True)
        if any(re.fullmatch(_STOKES.format(stokes), name) for name in own)
    ]
    return named if len(named) == 2 else maps[1:] if len(maps) == 3 else []


def read_fits_map(spec: Mapping[str, Any], kind: str) -> tuple[np.ndarray, dict[str, Any]]:
    """[row, pixel], and what the header says of unit, ordering, frame and convention."""
    path = spec["file"]
    with opened(path) as hdus:
        tables = [each for each in hdus if hasattr(each, "columns")]
        if not tables:
            _refuse_images(hdus, path)
        maps = [each for each in tables if "NSIDE" in each.header or "ORDERING" in each.header] or tables
        if kind == "polarisation" and not {"hdu", "columns"} & set(spec) and (pair := _cut_sky_tables(maps)):
            q, u = (_read_table(table, maps[0], {"file": path, "columns": [0]}, "parameter") for table in pair)
            if q[0].shape != u[0].shape or q[2] != u[2]:
                raise InputError(f"{path}: the tables of Q and U differ in Nside, ordering, frame or convention")
            values, units, cards = np.concatenate([q[0], u[0]]), q[1] | u[1], q[2]
        else:
            table = choose_table(hdus, maps[:1], spec.get("hdu"), path, "HEALPix")
            values, units, cards = _read_table(table, hdus[0], spec, kind)
    if len(units) > 1 and "unit" not in spec:
        raise InputError(f"{path} gives Q and U different units, {sorted(units)}. Say which holds with unit = ...")
    return values, {"unit": units.pop(), **dict(zip(("ordering", "frame", "polcconv"), cards, strict=True))}


def _spread(values: np.ndarray, pixels: np.ndarray, nside: int | None, path: Path) -> np.ndarray:
    """A partial-sky table as a whole map."""
    if nside is None:
        raise InputError(f"{path} covers part of the sky but has no NSIDE card. Add one.")
    inside = pixels.size == values.shape[1] and ((pixels >= 0) & (pixels < 12 * nside**2) & (pixels % 1 == 0)).all()
    if not inside or np.unique(pixels).size < pixels.size:
        raise InputError(f"{path} lists pixels that repeat, or that do not exist at NSIDE = {nside}")
    whole = np.full((len(values), 12 * nside**2), np.nan)
    whole[:, pixels.astype(np.int64)] = values
    return whole


def named_columns(spec: Mapping[str, Any], kind: str, names: list[str]) -> list[int]:
    """The places of the columns that `spec` names."""
    if len(spec["columns"]) != (size := 2 if kind == "polarisation" else 1):
        raise InputError(f"{spec['file']}: columns must name {'Q and U' if size == 2 else 'one column'}")
    found = []
    for column in spec["columns"]:
        if isinstance(column, int) and 0 <= column < len(names):
            found.append(column)
        elif str(column).upper() in names:
            found.append(names.index(str(column).upper()))
        else:
            raise InputError(
                f"{spec['file']} has no column {column!r}. {suggestion(column, [x.lower() for x in names])}"
            )
    return found


def require_map_memory(rows: int, pixels: int, path: Path) -> None:
    """Refuse a map that is too large to read."""
    limits.require_memory(24 * rows * pixels, f"Reading {path}", "Degrade the map first.")
