"""Noise spectra as noise models publish them."""

from typing import Any

import numpy as np

from ...support.display import counted
from ...support.errors import InputError
from ...support.units import MICROKELVIN_CMB, in_square_unit
from .by_multipole import ByMultipole


class NoiseCurves(ByMultipole):
    """N_ℓ of polarisation in µK_CMB², with the beam divided out, as [channel, ℓ from 0]."""


def as_noise_curves(given: Any, channels: int, key: str) -> NoiseCurves:
    """From an array, or from curves that were read."""
    if not isinstance(given, NoiseCurves):
        given = in_square_unit(given, MICROKELVIN_CMB, key)
        try:
            given = NoiseCurves(np.array(given, float, ndmin=2))
        except (ValueError, TypeError):
            raise InputError(f"{key} must be N_ℓ from ℓ = 0, with rows of equal length") from None
    if given.values.ndim != 2 or len(given.values) != channels:
        curves = counted(len(given.values), "curve")
        raise InputError(f"{key} has {curves}, but needs {channels}: one for each channel")
    return given


def check_curves_cover(curves: NoiseCurves, lmin: int, lmax: int, key: str) -> None:
    """Refuse curves that lack a multipole of a range."""
    for k, curve in enumerate(curves.values):
        given = np.pad(curve > 0, (0, max(lmax + 1 - curve.size, 0)))[lmin : lmax + 1]
        if not given.all():
            own = f" in channel {k}" if len(curves.values) > 1 else ""
            positive = np.flatnonzero(curve > 0)
            covered = f"It runs from ℓ = {positive[0]} to {positive[-1]}" if positive.size else "It has no such value"
            raise InputError(
                f"{key} must cover ℓ = {lmin} to {lmax}, but is not positive at ℓ = {lmin + np.argmin(given)}{own}. "
                f"{covered}: a table is interpolated between its rows, and never extended beyond them."
            )


def white_depths(curves: NoiseCurves) -> np.ndarray:
    """The depth of each curve's lowest point, in µK_CMB·arcmin."""
    return np.sqrt(np.min(np.where(curves.values > 0, curves.values, np.inf), axis=1)) * 10800 / np.pi
