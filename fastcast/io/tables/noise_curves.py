"""N_ℓ curves from text tables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support.errors import InputError, listing
from .spectrum_table import SpectrumTable


def _interpolated(table: SpectrumTable, column: int) -> np.ndarray:
    """N_ℓ from ℓ = 0. Between rows, ln N_ℓ is linear in ln ℓ."""
    values = table.at_rows(column, table.kind(column, default="Cl")) * table.unit(column)
    given = np.log(np.maximum(table.ell, 1e-3))
    wanted = np.log(np.maximum(np.arange(int(table.ell[-1]) + 1), 1e-3))
    return np.exp(np.interp(wanted, given, np.log(np.where(values > 0, values, np.nan)), left=np.nan))


def _check_order(name: object, headings: list[str], frequency: np.ndarray) -> None:
    """Refuse headings that name the instrument's frequencies in another order."""
    numbers = [re.findall(r"\d+\.?\d*", each.partition("[")[0]) for each in headings]
    if len(numbers) == frequency.size and all(len(each) == 1 for each in numbers):
        named = np.array(numbers, float)[:, 0]
        if (
            np.allclose(np.sort(named), np.sort(frequency), rtol=0.1)
            and (np.argsort(named, kind="stable") != np.argsort(frequency, kind="stable")).any()
        ):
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
