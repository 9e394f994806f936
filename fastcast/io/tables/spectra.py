"""Power spectra from tables: those of the CMB and of foregrounds, and curves of N_ℓ."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...descriptions.cosmology import CMBSpectra
from ...descriptions.keys import with_source
from ...descriptions.shapes import is_better_read_as
from ...descriptions.sky.foreground import Tabulated
from ...support.errors import InputError, listing
from .formats import read_table
from .noise_layout import without_remarks
from .spectrum_table import SpectrumTable, spectra_named, stated_kinds

_NAMES = {"lensing": {"bb"}, "tensor": {"bb"}, "bb": {"bb"}, "ee": {"ee"}, "potential": {"pp", "dd", "kk", "phiphi"}}
_WORDS = {"lensing": "(?<!un)lens", "tensor": "tens", "potential": "potential"}
_CONVERGENCE = re.compile(r"(?<![a-z])([cd]l_?)?kk(?![a-z])|kappa|κ|convergence")
_ERROR = re.compile(r"err|unc|sigma|std|noise|(?<![a-z])(n_?l|var)(?![a-z])")
_SAME_CHANNEL = 0.25  # by which a heading's frequency may differ from its channel's
_BANDS = ["ulf", "lf", "mf", "hf", "uhf"]


def _possible(table: SpectrumTable, role: str) -> list[int]:
    """The columns that may hold a spectrum, less those that say they hold another."""
    rival = {"lensing": "tensor", "tensor": "lensing"}.get(role)
    places = []
    for i in range(1, table.width):
        heading = table.heading(i)
        named = spectra_named(heading) or (spectra_named(table.remarks) if table.width == 2 else set())
        is_rival = rival and re.search(_WORDS[rival], heading) and not re.search(_WORDS[role], heading)
        if not _ERROR.search(heading) and not is_rival and (not named or named & _NAMES[role]):
            places.append(i)
    return places


def _twice_given(table: SpectrumTable, first: int, second: int) -> int | None:
    """If two columns are one spectrum as C_ℓ and as D_ℓ, one whose heading says which it is."""
    for c, d in ((first, second), (second, first)):
        if np.allclose(table.at_rows(c, "Cl")[table.ell > 1], table.at_rows(d, "Dl")[table.ell > 1], rtol=0.01, atol=0):
            return c if stated_kinds(table.heading(c)) else d
    return None


def _column(table: SpectrumTable, role: str) -> int:
    """The one that the set-up names, or else the only one that can be meant."""
    if "column" in table.spec:
        return table.place(table.spec["column"])
    places = _possible(table, role)
    named = [i for i in places if spectra_named(table.heading(i))]
    worded = [i for i in named or places if role in _WORDS and re.search(_WORDS[role], table.heading(i))]
    places = worded or named or (places if table.width == 2 else [])
    if len(places) == 2 and (either := _twice_given(table, *places)):
        return either
    if len(places) != 1:
        wanted = "BB" if "bb" in _NAMES[role] else role.upper() if role == "ee" else "the potential"
        found = f" It has {listing(table.headings[1:])}." if table.headings else ""
        raise InputError(
            f"{table.name} has no one column known to be {wanted}.{found} Give its heading, or its number with ℓ as 0: "
            "{ file = ..., column = ... }."
        )
    return places[0]


def _cmb_spectrum(table: SpectrumTable, column: int, role: str) -> np.ndarray:
    return table.cmb(column, table.kind(column, like=role), role)


def _one_spectrum(spec: Mapping[str, Any], role: str) -> np.ndarray:
    table = SpectrumTable(spec)
    column = _column(table, role)
    if role == "tensor" and "r" not in spec and "tensor_r1" not in table.heading(column):
        raise InputError(f"{table.name} does not say for which r it was made. Give {{ file = ..., r = ... }}.")
    values = _cmb_spectrum(table, column, role)
    if role == "lensing" and not np.nan_to_num(values).any():
        raise InputError(f"{table.name} has no B modes: give lensed spectra, or a_lens = 0 for no lensing")
    return values


def _from_convergence(table: SpectrumTable, column: int) -> np.ndarray:
    """C^κκ is [L(L+1)]² C_L/4. Files give it as C_L even beside D_ℓ, so its size tells which unless the set-up does."""
    ell = np.arange(table.ell[-1] + 1)
    factor = 4 / np.maximum(ell * (ell + 1), 1) ** 2
    as_c, as_d = (factor * table.spectrum(column, kind) for kind in ("Cl", "Dl"))
    is_d = table.kind(column) == "Dl" if "kind" in table.spec else is_better_read_as(as_d, as_c, "potential")
    return as_d if is_d else as_c


def _potential(spec: Mapping[str, Any]) -> np.ndarray:
    """As D_ℓ, CAMB's "PP" and CLASS's "dd" are [L(L+1)]² C_L/2π, as is any column but CLASS's "phiphi"."""
    if "unit" in spec:
        raise InputError(f"{spec['file']}: the potential has no unit")
    table = SpectrumTable(spec)
    column = _column(table, "potential")
    if _CONVERGENCE.search(table.heading(column) + (table.remarks if table.width == 2 else "")):
        return _from_convergence(table, column)
    kind = table.kind(column)
    values = table.spectrum(column, kind)
    if kind == "Cl" or table.heading(column) == "phiphi":
        return values
    return values / np.maximum(np.arange(values.size) * np.arange(1.0, values.size + 1), 1)


def _both_b_spectra(spec: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """From columns that are named for them, or else from the only two, in this order."""
    table = SpectrumTable(spec)
    found = {}
    for place, role in enumerate(("lensing", "tensor"), 1):
        possible = _possible(table, role)
        named = [i for i in possible if re.search(_WORDS[role], table.heading(i))]
        if len(named) != 1 and (table.width != 3 or place not in possible):
            raise InputError(
                f"{table.name} does not have the columns ell, lensing and tensor. Name the files of CAMB or "
                "CLASS in cosmology.lensing and cosmology.tensor."
            )
        found[role] = _cmb_spectrum(table, named[0] if len(named) == 1 else place, role)
    return found


def read_cmb(keys: Mapping[str, Mapping[str, Any]]) -> CMBSpectra:
    """From the set-up's keys. `spectra` gives both B spectra, and each other key replaces one spectrum."""
    built_in = CMBSpectra.built_in()
    found = (
        _both_b_spectra(keys["spectra"])
        if "spectra" in keys
        else {"lensing": built_in.lensing, "tensor": built_in.tensor}
    )
    found |= {role: _one_spectrum(keys[role], role) for role in ("lensing", "tensor", "ee") if role in keys}
    if "potential" in keys:
        found["potential"] = _potential(keys["potential"])
    return with_source(CMBSpectra(**found), dict(keys))


def read_foreground(spec: Mapping[str, Any]) -> Tabulated:
    """Columns ℓ, EE and BB, in the square of the component's unit."""
    if extra := {"unit", "r", "column"} & set(spec):
        raise InputError(f"{spec['file']}: {sorted(extra)} do not apply here. Put unit beside the spectrum.")
    table = SpectrumTable(spec)
    is_unnamed = table.width == 3 and not any(map(spectra_named, table.headings))
    if table.width < 3:
        raise InputError(f"{table.name} needs columns of both EE and BB")
    ee, bb = (
        table.spectrum(i, table.kind(i))
        for i in ((1, 2) if is_unnamed else (_column(table, "ee"), _column(table, "bb")))
    )
    return with_source(Tabulated(ee, bb), dict(spec))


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


def check_order(name: object, headings: list[str], frequency: np.ndarray) -> None:
    """Refuse headings that name other bands than the instrument's, or name them in another order."""
    ranks = [_rank(each) for each in headings]
    if len(ranks) != frequency.size or None in ranks:
        return
    named = np.array(ranks, float)
    is_misordered = (np.subtract.outer(named, named) * np.subtract.outer(frequency, frequency) < 0).any()
    if is_misordered or (named.min() > 1 and not np.allclose(named, frequency, rtol=_SAME_CHANNEL)):
        raise InputError(
            f"{name} has its curves in the order {listing(headings)}, which is not that of instrument.frequency. "
            "Order them with { file = ..., columns = [...] }."
        )


def _in_channel_order(columns: list[int], headings: list[str], frequency: np.ndarray) -> list[int]:
    """The columns in the order of the channels, if their headings name the channels' frequencies, each one once."""
    named = np.array([_rank(each) or 0.0 for each in headings])
    if not named.size == np.unique(named).size == np.unique(frequency).size == frequency.size == len(columns):
        return columns
    order = np.argsort(named)[np.argsort(np.argsort(frequency))]
    return [columns[i] for i in order] if np.allclose(named[order], frequency, rtol=_SAME_CHANNEL) else columns


def read_noise_curves(spec: Mapping[str, Any], frequency: np.ndarray | None = None) -> np.ndarray:
    """[curve, ℓ from 0]. A table for all the channels is ordered by, or checked against, their `frequency`."""
    is_by_number = any(isinstance(each, int) for each in spec.get("columns", [spec.get("column")]))
    table = SpectrumTable(spec, False, without_remarks(read_table(spec, "spectrum"), keeps_numbering=is_by_number))
    named = spec.get("columns", [spec["column"]] if "column" in spec else range(1, table.width))
    chosen = [table.place(column) for column in named]
    if frequency is None and len(chosen) != 1:
        raise InputError(f"{spec['file']} has {len(chosen)} curves. Choose one: {{ file = ..., column = ... }}.")
    if frequency is not None and "columns" not in spec:
        chosen = _in_channel_order(chosen, table.headings[1:], frequency)
        check_order(spec["file"], [table.heading(column) for column in chosen], frequency)
    return np.array([_interpolated(table, column) for column in chosen], ndmin=2)
