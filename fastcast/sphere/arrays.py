"""Take the arrays that users give as maps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..support.errors import InputError, UnknownKeyError, number, suggestion
from ..support.units import in_unit, parameter_unit, parse_unit
from .footprints import footprint_map, is_footprint
from .frames import stated_frame
from .maps import SkyMap, checked, is_missing, nside_of

IN_PLACE_BYTES = 2**24  # a caller's array of this size is read where it lies; a smaller one is copied


def _bare(data: Any, units: set[str], where: str) -> np.ndarray:
    """Floats with NaN for masked entries. A copy is made only if needed, and the input is never written."""
    if isinstance(data, list | tuple) and data and not np.isscalar(data[0]):
        return np.array([_bare(part, units, where) for part in data])
    if np.iscomplexobj(data):
        raise InputError(f"{where} holds complex numbers")
    unit = getattr(getattr(data, "data", None), "unit", None) or getattr(data, "unit", None)
    units.add("" if unit is None else str(unit))
    mask = getattr(data, "mask", False)
    values = np.asarray(getattr(data, "unmasked", data), np.float64)
    return np.where(mask, np.nan, values) if not callable(mask) and np.any(mask) else values


def as_map(data: Any, kind: str, name: str, unit: str | None = None, default_unit: str | None = None) -> SkyMap:
    """Wrap an array, list, masked array or Quantity, a dict with one as `values`, or a dict of a field.

    Polarisation is (..., 2 or 3, pixel).
    """
    if isinstance(data, SkyMap):
        return data
    if is_footprint(data):
        return footprint_map(data, kind, name)
    if isinstance(data, Mapping):
        return _from_table(data, kind, name, unit, default_unit)
    if kind in ("parameter", "mask", "labels") and hasattr(data, "unit"):
        data = in_unit(data, parameter_unit(name) if kind == "parameter" else "", name)
    units: set[str] = set()
    try:
        values = _bare(data, units, name)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{name} must be an array of numbers, with rows of equal length") from None
    if len(units) > 1:
        raise InputError(f"{name} mixes the units {sorted(units)}. Convert them to one.")
    parsed = None
    if kind == "polarisation":
        if values.ndim not in (2, 3) or values.shape[-2] not in (2, 3) or not values.size:
            raise InputError(f"{name} has shape {values.shape}; it needs rows Q, U or I, Q, U, and pixels last")
        values = values[..., -2:, :]
        parsed = parse_unit(unit or units.pop() or default_unit, name)
    elif values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}; it needs one value per pixel")
    nside_of(values.shape[-1], name)
    rows = np.array(values, order="C", copy=True if values.nbytes < IN_PLACE_BYTES else None)
    rows = rows.reshape(-1, values.shape[-1])
    rows.flags.writeable = False
    return checked(SkyMap(kind, name, rows, parsed))


def thresholded(values: np.ndarray, threshold: Any, kind: str, where: str) -> np.ndarray:
    """A 0/1 mask of the pixels at or above a threshold, if there is one."""
    if threshold is None:
        return values
    if kind != "mask":
        raise InputError(f"{where}: only a mask takes a threshold")
    return ((values >= number(f"{where}.threshold", threshold)) & ~is_missing(values)).astype(float)


def _from_table(table: Mapping[str, Any], kind: str, name: str, unit: str | None, default_unit: str | None) -> SkyMap:
    """The map of a table that holds an array as `values`, beside any frame, threshold or unit."""
    known = ("values", "frame", "threshold", "unit")
    for key in table.keys() - known:
        raise UnknownKeyError(f"{name}.{key} is not a key of an array. {suggestion(key, known)}")
    values = table.get("values")
    if table.get("threshold") is not None:
        values = thresholded(as_map(values, "parameter", name).rows_at(0)[0], table["threshold"], kind, name)
    found = as_map(values, kind, name, unit or table.get("unit"), default_unit)
    return replace(found, frame=stated_frame(table["frame"], name)) if table.get("frame") else found
