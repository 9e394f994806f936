"""Results on disk. JSON holds every number; FITS holds the same JSON, and the maps."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...descriptions.result import Maps, Result
from ...support.errors import InputError
from ..disk import is_fits, opened, read_text, replacing, write_text
from . import sacc_files


def json_text(data: Any) -> str:
    """Strict JSON, on one line."""
    return json.dumps(data, allow_nan=False) + "\n"


def write_json(data: Any, path: str | os.PathLike[str]) -> None:
    """Write strict JSON, whole or not at all."""
    write_text(json_text(data), path)


def _map_table(name: str, columns: dict[str, np.ndarray], unit: str | None, frame: str | None) -> Any:
    """Whole-sky RING maps as one HEALPix table."""
    from astropy.io import fits

    table = fits.BinTableHDU.from_columns(
        [fits.Column(key, "D" if x.dtype.kind == "f" else "J", unit, array=x) for key, x in columns.items()]
    )
    nside = round((len(table.data) / 12) ** 0.5)
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    table.header.update({"EXTNAME": re.sub("[^ -~]", "?", name)[:60]} | ({"COORDSYS": frame} if frame else {}))
    return table


def _write_fits(result: Result, file: BinaryIO) -> None:
    from astropy.io import fits

    frame = result.map_frame()
    q, u = result.residual_map()
    tables = [_map_table("RESIDUAL", {"Q_STOKES": q, "U_STOKES": u}, "uK_CMB", frame)]
    tables[0].header["POLCCONV"] = "COSMO"
    for name in result.spectral:
        value, sigma = result.parameter_maps(name)
        tables.append(_map_table(name, {"VALUE": value, "SIGMA": sigma, "PLACE": result.patch_map(name)}, None, frame))
    text = fits.ImageHDU(np.frombuffer(json_text(result.to_dict()).encode(), np.uint8), name="RESULT")
    fits.HDUList([fits.PrimaryHDU(), *tables, text]).writeto(file)


def write_fits(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the maps and the JSON, gzipped if the name ends in .gz."""
    import gzip

    with replacing(path) as file:
        if str(path).endswith(".gz"):
            with gzip.GzipFile("", "wb", 1, file) as zipped:
                _write_fits(result, zipped)  # type: ignore[arg-type]
        else:
            _write_fits(result, file)


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write `result` to `path`: as JSON, or as FITS with the maps too if the name ends in .fits or .fits.gz.

    Returns nothing. `load_result` reads either back.

    If the name ends in .sacc or .sacc.fits, it writes a fit's expected cross-spectra for another pipeline, as
    `fastcast run --sacc` does. That needs the `sacc` extra.

    Examples:
        >>> fastcast.save_result(fastcast.forecast(fastcast.load()), "result.json")
        >>> print(f"{fastcast.load_result('result.json').cosmology['r'].value:.4f}")
        0.0010
    """
    name = str(path).lower()
    if name.endswith((".sacc", ".sacc.fits")) and result.band_powers is not None:
        sacc_files.write_sacc(result, sacc_files.instrument_of(result), path)
    elif name.endswith(".sacc"):
        raise InputError(sacc_files.NEEDS_CROSS_SPECTRA)
    elif name.endswith((".fits", ".fits.gz")):
        write_fits(result, path)
    else:
        write_json(result.to_dict(), path)


def _parse(text: str | bytes, path: Path) -> Result:
    try:
        return Result.from_dict(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a whole fastcast result: {error}") from None


def load_result(path: str | os.PathLike[str]) -> Result:
    """Returns the `Result` that `save_result` or `fastcast run` wrote to `path`.

    It has maps if the file is FITS. It has the likelihood's curves, but not its function.

    Examples:
        >>> fastcast.save_result(fastcast.forecast(fastcast.load()), "result.fits")
        >>> fastcast.load_result("result.fits").residual_map().shape
        (2, 12288)
    """
    path = Path(path)
    if not is_fits(path):
        return _parse(read_text(path), path)
    with opened(path) as hdus:
        if hdus[-1].name != "RESULT":
            raise InputError(f"{path} is not a fastcast result, or is truncated")
        result = _parse(hdus[-1].data.tobytes(), path)
        residual = np.array([hdus[1].data[key] for key in ("Q_STOKES", "U_STOKES")], float)
        places = {name: np.array(hdus[2 + i].data["PLACE"], np.int32) for i, name in enumerate(result.spectral)}
        return replace(result, _maps=Maps(places, residual, hdus[1].header.get("COORDSYS")))
