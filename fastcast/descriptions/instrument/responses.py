"""A channel's measured response at each multipole: its beam b_ℓ, and the transfer function T_ℓ of its filters."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...support.display import counted
from ...support.errors import InputError
from ...support.units import in_unit
from .by_multipole import ByMultipole

SIGMA2_PER_FWHM2 = (np.pi / 10800) ** 2 / (8 * np.log(2))  # of a Gaussian beam, in steradians per arcmin²

# Chosen values.
_NORMALISED = 0.03  # how far b_0 may be from 1. Published beams are often normalised at ℓ = 1, or where calibrated.
_MOST_OVERSHOOT = 1.2  # of b_ℓ or T_ℓ above 1, which the noise of a measurement can explain
_BLIND = 1e-3  # a beam below this has died away, since it raises the noise 10⁶ times
_OTHER_WIDTH = 1.25  # a factor between a measured width and the nominal one that deserves a warning
_LEAST_LOG_BEAM = -350.0  # stands for ln 0. Its square is still a float.


class Response(ByMultipole):
    """One channel's value at each multipole."""

    @cached_property
    def _given(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.values))

    @property
    def covered(self) -> tuple[float, float]:
        """The first and last multipole at which it is known."""
        return self._given[0], self._given[-1]


class Beam(Response):
    """The amplitude b_ℓ, which is 1 at ℓ = 0."""

    @property
    def covered(self) -> tuple[float, float]:
        """From ℓ = 0, and without end if the beam has died away by its last row."""
        last = self._given[-1]
        return 0, np.inf if abs(self.values[last]) < _BLIND else last

    def log(self, squares: np.ndarray) -> np.ndarray:
        """ln |b_ℓ| where ℓ(ℓ + 1) has the values `squares`.

        Between rows it is linear in those, as a Gaussian's is. Beyond them it is the Gaussian through the last row.
        """
        rows = self._given
        logarithms = np.log(np.maximum(abs(self.values[rows]), np.exp(_LEAST_LOG_BEAM)))
        if rows[0] > 0:
            rows, logarithms = np.append(0, rows), np.append(0.0, logarithms)
        at_rows = rows * (rows + 1.0)
        return np.interp(squares, at_rows, logarithms) * np.maximum(squares / at_rows[-1], 1)

    @cached_property
    def fwhm(self) -> float:
        """That of the Gaussian which falls to 1/√e where this does, in arcmin. It is NaN if the table ends before."""
        below = self._given[self.values[self._given] < np.exp(-0.5)]
        if not below.size:
            return np.nan
        square = below[:1] * (below[:1] + 1.0)
        return float(np.sqrt(-2 * self.log(square) / square / SIGMA2_PER_FWHM2)[0])


class Transfer(Response):
    """T_ℓ, the share of the power that filtering keeps."""

    def at(self, ell: np.ndarray) -> np.ndarray:
        """T_ℓ, held between 0 and 1. It is linear between rows, and stays level beyond them."""
        return np.clip(np.interp(ell, self._given, self.values[self._given]), 0, 1)


def at_monopole(ell: np.ndarray, beam: np.ndarray) -> float:
    """b_0, from the Gaussian through the first two rows of a beam that may start later."""
    if ell[0] == 0 or not (beam[:2] > 0).all():
        return float(beam[0])
    x = ell[:2] * (ell[:2] + 1.0)
    with np.errstate(over="ignore"):
        return float(beam[0] * (beam[0] / beam[1]) ** (x[0] / (x[1] - x[0])))


def _given_rows(values: np.ndarray, where: str) -> np.ndarray:
    """The multipoles that have a value."""
    rows = np.flatnonzero(~np.isnan(values))
    if values.ndim != 1 or rows.size < 2 or np.isinf(values).any():
        raise InputError(f"{where} needs a finite value at each multipole from 0, or at two multipoles at least")
    return rows


def checked_beam(values: np.ndarray, where: str, source: Any = None) -> Beam:
    """A beam from b_ℓ at each ℓ from 0. Windows for polarisation may be 0 below ℓ = 2, where it has no modes."""
    is_padding = (np.arange(values.shape[-1]) < 2) & (values == 0) & (values[..., 2:] > 0).any()
    values = np.where(is_padding, np.nan, values)
    rows = _given_rows(values, where)
    beam = values[rows]
    if -beam.min() > abs(beam.max()) / 2:
        raise InputError(f"{where} goes far below 0, like a beam in dB. Give the amplitude b_ℓ, which is 1 at ℓ = 0.")
    monopole = at_monopole(rows, beam)
    if not abs(monopole - 1) <= _NORMALISED:
        remedy = "Give { file = ..., normalise = true }." if source else "Divide it by that."
        raise InputError(f"{where} is not normalised: it is {monopole:.4g} at ℓ = 0, where b_ℓ must be 1. {remedy}")
    if abs(beam).max() > _MOST_OVERSHOOT:
        peak = rows[abs(beam).argmax()]
        raise InputError(f"{where} is {values[peak]:.4g} at ℓ = {peak}, but a beam falls from 1. Is it 1/b_ℓ?")
    return Beam(values, source)


def checked_transfer(values: np.ndarray, where: str, source: Any = None) -> Transfer:
    """A transfer function from T_ℓ at each ℓ from 0."""
    rows = _given_rows(values, where)
    worst = rows[abs(values[rows] - 0.5).argmax()]
    if not 1 - _MOST_OVERSHOOT <= values[worst] <= _MOST_OVERSHOOT:
        raise InputError(
            f"{where} is {values[worst]:.4g} at ℓ = {worst}. Give the share of the power that is kept, from 0 to 1: "
            "not its inverse, and not in per cent or dB."
        )
    return Transfer(values, source)


def for_each_channel(
    given: Any, checked: Callable[[np.ndarray, str], Response], channels: int, key: str
) -> tuple[Any, ...] | None:
    """A `Response` or None for each channel, from one array for all or from an entry for each. None if all are."""
    if given is None or (isinstance(given, str) and not given):
        return None
    if isinstance(given, str) or not (isinstance(given, Response) or np.iterable(given)):
        hint = " A Gaussian's width goes in instrument.fwhm." if checked is checked_beam else ""
        raise InputError(f"{key} takes values at each multipole, or in a set-up file a table's name.{hint}")
    is_one = isinstance(given, Response) or all(np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in given)
    entries: Any = [given] * channels if is_one else given
    if len(entries) != channels:
        raise InputError(
            f"{key} has {counted(len(entries), 'curve')}, but needs one, or {channels}: one for each channel"
        )
    found = []
    for k, entry in enumerate(entries):
        where = key if is_one else f"{key}.{k}"
        if entry is not None and not isinstance(entry, Response):
            plain = in_unit(entry, "", where)
            try:
                values: np.ndarray = np.ma.filled(np.ma.array(plain, float, ndmin=1, copy=True), np.nan)
            except (ValueError, TypeError):
                raise InputError(f"{where} must be a list of numbers, from ℓ = 0") from None
            if is_one and checked is checked_beam and values.size == channels and abs(values[0] - 1) > _NORMALISED:
                raise InputError(f"{key} takes b_ℓ at each multipole. A Gaussian's width goes in instrument.fwhm.")
            entry = checked(values, where)
        found.append(entry)
    return tuple(found) if any(found) else None


def least_transfer(transfers: Sequence[Transfer | None], ell: np.ndarray, lmin: np.ndarray | None = None) -> np.ndarray:
    """The share of the modes that every channel keeps, at each multipole. Below its `lmin` a channel does not count."""
    kept = np.ones(ell.size)
    for transfer, first in dict.fromkeys(zip(transfers, itertools.repeat(0) if lmin is None else lmin, strict=False)):
        if transfer is not None:
            np.minimum(kept, transfer.at(ell), out=kept, where=ell >= first)
    return kept


def check_cover(responses: tuple[Any, ...] | None, key: str, lmin: int, lmax: int, needed_by: str) -> None:
    """Refuse a table that lacks multipoles which the keys `needed_by` ask for."""
    for k, response in enumerate(responses or ()):
        first, last = (lmin, lmax) if response is None else response.covered
        if first > lmin or last < lmax:
            file = f" ({response.source['file']})" if response.source else ""
            raise InputError(
                f"{key}{file} runs from ℓ = {first} to {last} in channel {k}, but is needed from {lmin} to {lmax}. "
                f"Extend the table, or change {needed_by}."
            )


def width_notes(beams: Sequence[Beam | None], fwhm: np.ndarray, frequency: np.ndarray) -> list[str]:
    """A warning if a measured beam is unlike the nominal `fwhm` that it replaces, as one in power would be."""
    for beam, nominal, nu in zip(beams, fwhm, frequency, strict=True):
        if beam is not None and nominal > 0 and abs(np.log(beam.fwhm / nominal)) > np.log(_OTHER_WIDTH):
            return [
                f"instrument.beam is {beam.fwhm:.3g} arcmin wide at {nu:g} GHz, and replaces a width of {nominal:.3g}. "
                'Check the order of the channels. A table of b_ℓ² looks 1.4 times too wide, and needs kind = "power".'
            ]
    return []
