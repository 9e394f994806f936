"""Measured beams and transfer functions from tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...descriptions.instrument.responses import Beam, Transfer, checked_beam, checked_transfer
from .spectrum_table import SpectrumTable


def read_beams(spec: Mapping[str, Any], frequency: np.ndarray | None) -> list[Beam]:
    """One beam, or one for each channel of these frequencies."""
    table = SpectrumTable(spec)
    columns = [table.place(spec["column"])] if "column" in spec else range(1, table.width)
    return [checked_beam(table.spectrum(i, "Cl"), str(table.name), {**spec, "column": i}) for i in columns]


def read_transfers(spec: Mapping[str, Any], frequency: np.ndarray | None) -> list[Transfer]:
    """One transfer function, or one for each channel of these frequencies."""
    table = SpectrumTable(spec)
    columns = [table.place(spec["column"])] if "column" in spec else range(1, table.width)
    return [checked_transfer(table.spectrum(i, "Cl"), str(table.name), {**spec, "column": i}) for i in columns]
