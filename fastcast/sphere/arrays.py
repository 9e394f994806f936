"""Take the arrays that users give as maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..support.errors import InputError, UnknownKeyError, choice, suggestion
from ..support.units import in_unit, parameter_unit, parse_unit
from .footprints import footprint_map, is_footprint
from .frames import stated_frame
from .inspection import KEYS, SedParameter, inspected
from .maps import Header, SkyMap, nside_of
from .resampling import in_ring_order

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


def as_map(
    data: Any,
    kind: str,
    name: str,
    unit: str | None = None,
    default_unit: str | None = None,
    parameter: SedParameter | None = None,
) -> SkyMap:
    """Wrap an array, list, masked array or Quantity, a dict with one as `values`, or a dict of a field.

    Polarisation is (..., 2 or 3, pixel).
    """
    if isinstance(data, SkyMap):
        return data
    if is_footprint(data):
        return footprint_map(data, kind, name)
    keys = _keys_beside(data, name)
    data, unit = keys.pop("values", None), unit or keys.get("unit")
    if kind in ("parameter", "mask", "labels") and hasattr(data, "unit"):
        data = in_unit(data, parameter_unit(name) if kind == "parameter" else "", name)
        keys.pop("unit", None)
    units: set[str] = set()
    try:
        values = _bare(data, units, name)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{name} must be an array of numbers, with rows of equal length") from None
    if len(units) > 1:
        raise InputError(f"{name} mixes the units {sorted(units)}. Convert them to one.")
    parsed, stated = None, units.pop() if units else ""
    if kind == "polarisation":
        if values.ndim not in (2, 3) or values.shape[-2] not in (2, 3) or not values.size:
            raise InputError(f"{name} has shape {values.shape}; it needs rows Q, U or I, Q, U, and pixels last")
        values = values[..., -2:, :]
        parsed = parse_unit(unit or stated or default_unit, name)
    elif values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}; it needs one value per pixel")
    nside = nside_of(values.shape[-1], name)
    ordering = str(keys.get("ordering", "ring")).lower()
    if choice(f"{name}.ordering", ordering, ("ring",) if nside & (nside - 1) else ("ring", "nested", "nest")) != "ring":
        values = in_ring_order(values)
    rows = np.array(values, order="C", copy=True if values.nbytes < IN_PLACE_BYTES else None)
    rows = rows.reshape(-1, values.shape[-1])
    rows.flags.writeable = False
    frame = stated_frame(keys["frame"], name) if keys.get("frame") else None
    found = SkyMap(kind, name, rows, parsed, frame, header=Header(unit=unit or stated))
    return inspected(found, keys, name, parameter)


def _keys_beside(data: Any, name: str) -> dict[str, Any]:
    """The table that holds an array as `values`, beside what the user says of it."""
    if not isinstance(data, Mapping):
        return {"values": data}
    known = ("values", "frame", *KEYS)
    for key in data.keys() - known:
        raise UnknownKeyError(f"{name}.{key} is not a key of an array. {suggestion(key, known)}")
    return {key: value for key, value in data.items() if value is not None}
