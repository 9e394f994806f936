"""HEALPix maps from FITS and .npy files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...sphere.arrays import thresholded
from ...sphere.frames import frame_named, stated_frame
from ...sphere.maps import SkyMap, checked, is_missing, nside_of
from ...sphere.resampling import in_ring_order
from ...support.errors import InputError
from ...support.units import parse_unit
from ..fits import is_fits
from ..text import read_bytes
from .healpix_fits import named_columns, read_fits_map, require_map_memory


def read_map(spec: Mapping[str, Any], kind: str) -> SkyMap:
    """`spec` has `file`, and any other key of `schema.MapFile`, which beats the header."""
    path = spec["file"]
    if read_bytes(path, 6) == b"\x93NUMPY":
        values = _read_npy(spec, kind)
        header = {"ordering": "RING"}
    elif is_fits(path):
        values, header = read_fits_map(spec, kind)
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
    values = thresholded(values, spec.get("threshold"), kind, str(path))
    frame = stated_frame(spec["frame"], str(path)) if "frame" in spec else _frame_in(header)
    return checked(SkyMap(kind, Path(path).name, values, unit, frame, dict(spec)))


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
        array = array[named_columns(spec, kind, [str(i) for i in range(len(array))])]
    elif len(array) not in wanted:
        needs = "rows Q, U or I, Q, U" if kind == "polarisation" else "one row"
        raise InputError(
            f"{path} has shape {array.shape}, but needs {needs}. Choose with {{ file = ..., columns = [...] }}."
        )
    require_map_memory(wanted[0], array.shape[1], path)
    return np.array(array[-wanted[0] :], float, order="C")
