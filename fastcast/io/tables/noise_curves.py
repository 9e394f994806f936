"""N_ℓ curves from text tables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support.errors import InputError, listing
from .spectrum_table import SpectrumTable

_BANDS = ["ulf", "lf", "mf", "hf", "uhf"]


def _interpolated(table: SpectrumTable, column: int) -> np.ndarray:
    """N_ℓ from ℓ = 0. Between rows, ln N_ℓ is linear in ln ℓ."""
    values = table.at_rows(column, table.kind(column, default="Cl")) * table.unit(column)
    rows = table.ell >= 2 if table.ell[-1] >= 2 else slice(None)
    wanted = np.log(np.maximum(np.arange(int(table.ell[-1]) + 1), 1e-3))
    given = np.log(np.maximum(table.ell, 1e-3))
    logarithms = np.log(np.where(values > 0, values, np.nan))
    whole, from_two = (np.exp(np.interp(wanted, given[x], logarithms[x], left=np.nan)) for x in (slice(None), rows))
    return np.where(np.isnan(whole), from_two, whole)


def _rank(heading: str) -> float | None:
    """The frequency that a heading names, as "93x93" does. A band such as "MF2" has only its rank, below 1."""
    name = heading.partition("[")[0]
    numbers = {float(each) for each in re.findall(r"\d+\.?\d*", name)}
    if len(numbers) == 1 and max(numbers) >= 10:
        return numbers.pop()
    band = re.search(rf"(?<![a-z])({'|'.join(_BANDS)})[_ -]?(\d?)(?![a-z])", name)
    return None if band is None else (10 * _BANDS.index(band[1]) + int(band[2] or 0)) / 100


def _check_order(name: object, headings: list[str], frequency: np.ndarray) -> None:
    """Refuse headings that name other bands than the instrument's, or name them in another order."""
    ranks = [_rank(each) for each in headings]
    if len(ranks) != frequency.size or None in ranks:
        return
    named = np.array(ranks, float)
    is_misordered = (np.subtract.outer(named, named) * np.subtract.outer(frequency, frequency) < 0).any()
    if is_misordered or (named.min() > 1 and not np.allclose(named, frequency, rtol=0.25)):
        raise InputError(
            f"{name} has its curves in the order {listing(headings)}, which is not that of instrument.frequency. "
            "Order them with { file = ..., columns = [...] }."
        )


def read_noise_curves(spec: Mapping[str, Any], frequency: np.ndarray | None = None) -> np.ndarray:
    """[curve, ℓ from 0]. A table for all the channels is checked against their `frequency`."""
    table = SpectrumTable(spec, whole_multipoles=False)
    named = spec.get("columns", [spec["column"]] if "column" in spec else range(1, table.width))
    chosen = [table.place(column) for column in named]
    if frequency is None and len(chosen) != 1:
        raise InputError(f"{spec['file']} has {len(chosen)} curves. Choose one: {{ file = ..., column = ... }}.")
    if frequency is not None and "columns" not in spec:
        _check_order(spec["file"], table.headings[1:], frequency)
    return np.array([_interpolated(table, column) for column in chosen], ndmin=2)
