"""HEALPix maps from .npy files, and from FITS tables: whole, partial, or one for each Stokes parameter."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..sphere.frames import frame_named, stated_frame
from ..sphere.inspection import SedParameter, inspected
from ..sphere.maps import Header, SkyMap, is_missing, nside_of
from ..sphere.resampling import in_ring_order
from ..support import limits
from ..support.display import counted
from ..support.errors import InputError, integer, suggestion
from ..support.units import parse_unit
from .disk import choose_table, is_fits, opened, read_bytes
from .headers import frequency_in, fwhm_in

_STOKES = "(STOKES)?{0}(STOKES|POL|POLARI[SZ]ATION|MAP|ML|MLFULL)?"
_INDEX = re.compile("(I|HP|HPX|HEAL|HEALPIX)?PIX(EL)?S?(ID|INDEX|INDICES|NUM|NUMBER)?|HEALPIX(ID|INDEX)?")
_CUT_SKY = ["N_OBS", "SERROR"]  # the columns that follow a signal
_NAMELESS = re.compile(r"(COLUMN|COL|UNKNOWN|FIELD|SIGNAL|MAP|F)?\d*")


def read_map(spec: Mapping[str, Any], kind: str, parameter: SedParameter | None = None) -> SkyMap:
    """`spec` has `file`, and any other key of `schema.MapFile`, which beats the header."""
    path = spec["file"]
    if read_bytes(path, 6) == b"\x93NUMPY":
        values = _read_npy(spec, kind)
        header: dict[str, Any] = {"ordering": "RING"}
    elif is_fits(path):
        values, header = _read_fits_map(spec, kind)
    else:
        raise InputError(f"{path} is not a FITS or .npy map, or is truncated")
    header |= {key: spec[key] for key in ("unit", "ordering", "polcconv") if key in spec}
    nside = nside_of(values.shape[1], str(path))
    ordering = str(header.get("ordering") or "").strip().upper()
    if ordering in ("NEST", "NESTED") and not nside & (nside - 1):
        values = in_ring_order(values)
    elif ordering != "RING":
        raise InputError(
            f'{path} has no usable ORDERING (\'{ordering}\'). Give {{ file = ..., ordering = "ring" or "nested" }}.'
        )
    values[is_missing(values)] = np.nan
    unit = None
    if kind == "polarisation":
        unit = parse_unit(header.get("unit"), str(path))
        convention = str(header.get("polcconv") or "COSMO").strip().upper()
        if convention not in ("COSMO", "IAU", "HEALPIX"):
            raise InputError(
                f'{path} has POLCCONV \'{convention}\'. Give {{ file = ..., polcconv = "COSMO" or "IAU" }}.'
            )
        if convention == "IAU":
            values[1] *= -1
    frame = stated_frame(spec["frame"], str(path)) if "frame" in spec else _frame_in(header)
    stated = Header(
        column=header.get("column", ""),
        unit=header.get("unit", ""),
        ordering="RING" if ordering == "RING" else "NESTED",
        frequency=header.get("frequency"),
        fwhm=header.get("fwhm"),
    )
    found = SkyMap(kind, Path(path).name, values, unit, frame, dict(spec), header=stated)
    return inspected(found, spec, str(path), parameter)


def _frame_in(header: Mapping[str, Any]) -> str | None:
    """A frame that is not known keeps its name, and can only be used with its like."""
    name = str(header.get("frame") or "").strip().upper()
    return frame_named(name) or (name if name not in ("", "UNKNOWN") else None)


def _read_npy(spec: Mapping[str, Any], kind: str) -> np.ndarray:
    """[row, pixel]."""
    path = spec["file"]
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises several kinds
        raise InputError(f"{path} is truncated, or holds pickled objects, which are never loaded ({error})") from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{path} must hold real numbers as (rows, pixels), not {array.dtype} {array.shape}")
    array = np.atleast_2d(array)
    array = array.T if array.shape[1] < 12 else array
    wanted = (2, 3) if kind == "polarisation" else (1,)
    if "columns" in spec:
        array = array[_named_columns(spec, kind, [str(i) for i in range(len(array))])]
    elif len(array) not in wanted:
        needs = "rows Q, U or I, Q, U" if kind == "polarisation" else "one row"
        raise InputError(
            f"{path} has shape {array.shape}, but needs {needs}. Choose with {{ file = ..., columns = [...] }}."
        )
    _require_map_memory(wanted[0], array.shape[1], path)
    return np.array(array[-wanted[0] :], float, order="C")


def _choose_columns(spec: Mapping[str, Any], kind: str, names: list[str], data: Any) -> list[str]:
    """The names of the columns to read: those of `spec`, or else the only ones that can be meant."""
    if "columns" in spec:
        return [names[i] for i in _named_columns(spec, kind, names)]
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


def _read_table(
    table: Any, primary: Any, spec: Mapping[str, Any], kind: str
) -> tuple[np.ndarray, set[str], list[Any], str]:
    """[row, pixel], the rows' units, the cards for ordering, frame and convention, and the first row's name."""
    path = spec["file"]
    stated = _card(table, primary, "NSIDE")
    nside = None if stated is None else integer(f"{path}: NSIDE", float(stated), 1, limits.NSIDE)
    limits.require_memory(2 * table.size, f"Reading {path}", "Degrade the map first.")
    index = _index_column(table, primary, path)
    names = [name.upper() for name in table.columns.names if name.upper() != index]
    chosen = _choose_columns(spec, kind, names, table.data)
    _require_map_memory(len(chosen), 12 * (nside or 0) ** 2, path)
    values = np.array([_column(table, name, _card(table, primary, "BAD_DATA")) for name in chosen])
    if index is not None:
        values = _spread(values, np.asarray(table.data[index]).ravel(), nside, path)
    elif nside is not None and values.shape[1] != 12 * nside**2:
        raise InputError(f"{path} says NSIDE = {nside}, but holds {counted(values.shape[1], 'pixel')}")
    units = {str(table.columns[name].unit or _card(table, primary, "BUNIT") or "").strip() for name in chosen}
    cards = [_card(table, primary, *keys) for keys in (["ORDERING"], ["COORDSYS"], ["POLCCONV", "POLCONV"])]
    return values, units, cards, chosen[0]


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


def _read_fits_map(spec: Mapping[str, Any], kind: str) -> tuple[np.ndarray, dict[str, Any]]:
    """[row, pixel], and what the header says of them."""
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
            table = pair[0]
            values, units, cards, column = np.concatenate([q[0], u[0]]), q[1] | u[1], q[2], q[3]
        else:
            table = choose_table(hdus, maps[:1], spec.get("hdu"), path, "HEALPix")
            values, units, cards, column = _read_table(table, hdus[0], spec, kind)
        headers = table.header, hdus[0].header
        header = {"column": column, "frequency": frequency_in(headers), "fwhm": fwhm_in(headers)}
    if len(units) > 1 and "unit" not in spec:
        raise InputError(f"{path} gives Q and U different units, {sorted(units)}. Say which holds with unit = ...")
    return values, header | {"unit": units.pop(), **dict(zip(("ordering", "frame", "polcconv"), cards, strict=True))}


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


def _named_columns(spec: Mapping[str, Any], kind: str, names: list[str]) -> list[int]:
    """The places of the columns that `spec` names."""
    size = 2 if kind == "polarisation" else 1
    if len(spec["columns"]) != size:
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


def _require_map_memory(rows: int, pixels: int, path: Path) -> None:
    """Refuse a map that is too large to read."""
    limits.require_memory(24 * rows * pixels, f"Reading {path}", "Degrade the map first.")
