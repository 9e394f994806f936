"""A table of angular spectra, and what its headings and remarks say of each column."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...descriptions.shapes import is_better_read_as
from ...support import limits
from ...support.errors import InputError, choice, suggestion
from ...support.units import IN_ARCMIN, T_CMB
from .formats import read_table
from .lines import Table, is_not_finite

_PREFIXES = {"": 1e12, "m": 1e6, "milli": 1e6, "n": 1e-6, "nano": 1e-6}  # in µK²; any other is micro
_SQUARE_ARCMIN = (np.pi / 10800) ** 2
# A prefix may stand apart from its K, as in "µ K", "micro-K" or TeX's "$\mu$\,K". A lone m or n could be another word,
# so it must then open a bracket.
_GAP = r"(?:[ _$~{}-]|\\[,;! ]|\\(?:mathrm|rm|text))*"
_PREFIX_BEFORE_A_GAP = rf"(?:milli|nano|micro|\\?mu|u|μ|(?<=[\[(])[mn]){_GAP}"
_POWER_UNIT = re.compile(
    rf"(?<![a-zμ\\])(?P<prefix>|m|n|{_PREFIX_BEFORE_A_GAP})k(?P<scale>[_ ]?\{{?(?:cmb|rj)\}}?)?"
    r"(?P<square>[)}$]* ?(?:\^|\*\*)?\{?2\}?)?(?:[_ ]?(?P<late>cmb|rj))?"
    r"(?:[ .·⋅×*_-]*(?P<angle>arcmin|amin|arcsec|deg)\)?(?P<angle_square> ?(?:\^|\*\*)?\{?2)?)?(?![a-z])"
)
ELL = re.compile(r"(l|ell|multipole)s?\b")
_FACTOR = r"(?:ell|l)\s*\*?\s*\(\s*\\?(?:ell|l)\s*\+\s*1\s*\)"
_D = rf"(?<![a-z])d_?[{{\\]*(?:ell|l)s?(?![a-z])|(?<![a-z])dl(?=bb|ee|tt|te)|{_FACTOR}"
_C = r"(?<![a-z])c_?[{\\]*(?:ell|l)s?(?![a-z])|(?<![a-z])cl(?=bb|ee|tt|te)"
_TIMES_C = rf"(?:{_FACTOR})[^,;\n]{{0,12}}?(?:{_C})|(?:{_C})[^,;=\n]{{0,8}}?(?:{_FACTOR})"  # ℓ(ℓ+1) C_ℓ, either way
_NOT = r"\b(?:no|not|without|never|nor|instead of|rather than)\b|n't"
_DENIED = re.compile(rf"(?:{_NOT})[^.,;:\n]{{0,30}}?(?:{_TIMES_C}|{_D}|{_C})")
_SPECTRA = re.compile(
    r"(?:(?<![a-z])|(?<=[cd]l))(tt|ee|bb|te|et|eb|be|tb|bt|pp|tp|ep|pt|pe|dd|kk|phiphi|tphi|ephi)(?![a-z])"
)
_HEALPIX = {"temperature": "tt", "gradient": "ee", "curl": "bb", "g-t": "te", "c-t": "tb", "c-g": "eb"}
_USUALLY_D = (["tt", "ee", "bb", "te"], ["tt", "te", "ee", "bb"])  # the columns of CAMB, and of Planck's theory files


def stated_kinds(words: str) -> set[str]:
    """Which of "Cl" and "Dl" some words in lower case affirm."""
    affirmed = re.sub(_TIMES_C, " d_l ", _DENIED.sub(" ", words))
    kinds = {kind for kind, pattern in (("Cl", _C), ("Dl", _D)) if re.search(pattern, affirmed)}
    return kinds or ({"Cl"} if any(re.search(_D, each) for each in _DENIED.findall(words)) else set())


def _stated_unit(words: str, name: object) -> float | None:
    """In µK², the first unit of power that some words in lower case give."""
    if "dimensionless" in words:
        return (T_CMB * 1e6) ** 2
    for found in _POWER_UNIT.finditer(words):
        if found["square"] or found["angle_square"]:
            if "rj" in found[0] or (found["angle"] and not found["angle_square"]):
                raise InputError(f"{name} is in '{found[0]}'. Give it in the square of a CMB temperature, such as uK2.")
            area = _SQUARE_ARCMIN * IN_ARCMIN[found["angle"]] ** 2 if found["angle"] else 1.0
            return _PREFIXES.get(re.sub(_GAP, "", found["prefix"]), 1.0) * area
    return None


def _without_monopole(table: Table, ell: int | None) -> Table:
    """With 0 for whatever is not finite below ℓ = 2. With no column for ℓ, the rows count it from 0."""
    lines = list(table.lines)
    for i in range(table.start, min(table.start + 2, len(lines))):
        cells = lines[i].cells
        if ell is None or re.fullmatch(r"[01]([.,]0*)?([eE][+-]?0+)?", "".join(cells[ell : ell + 1])):
            lines[i] = replace(lines[i], cells=["0" if is_not_finite(cell) else cell for cell in cells])
    return Table(lines, table.name, table.delimiter)


def spectra_named(words: str) -> set[str]:
    """Such as "bb" and "ee"."""
    own = _HEALPIX.get(words.partition(" [")[0])
    return {own} if own else set(_SPECTRA.findall(words))


class SpectrumTable:
    """Column 0 is ℓ. `spec` has `file`, and keys that beat whatever the file says."""

    def __init__(self, spec: Mapping[str, Any], whole_multipoles: bool = True, table: Table | None = None) -> None:
        table = table or read_table(spec, "spectrum")
        self.spec = spec
        self.name = spec["file"]
        headings = [re.sub(r"^\d+:", "", each.lower()) for each in table.headings()]
        ell = next((i for i, each in enumerate(headings) if ELL.match(each)), None)
        has_ell = ell is not None
        self._rows = _without_monopole(table, ell or 0 if has_ell or table.delimiter else None).matrix().T
        if ell:  # it goes first, and an index with no heading is dropped
            order = [ell, *(i for i, each in enumerate(headings) if i != ell and (each or i > ell))]
            self._rows, headings = self._rows[order], [headings[i] for i in order]
        self._is_healpix = (
            not has_ell and not table.delimiter and not (self._rows[0] == np.arange(self._rows.shape[1])).all()
        )
        if self._is_healpix and not any(spectra_named(each) for each in headings):
            raise InputError(f"{self.name}: the first column must be headed ell")
        if self._is_healpix:  # a row for each multipole from 0
            self._rows = np.vstack([np.arange(self._rows.shape[1]), self._rows])
            headings = ["ell", *headings]
        self.headings = headings if has_ell or self._is_healpix else []
        self.remarks = (table.remarks() if self.headings else table.preamble).lower()
        self.ell, self.width = self._rows[0], len(self._rows)
        is_valid = (self.ell >= 0) & (self.ell <= 10 * limits.LMAX) & ((self.ell % 1 == 0) | (not whole_multipoles))
        if not is_valid.all() or (np.diff(self.ell) <= 0).any():
            raise InputError(
                f"{self.name}: the first column must be ℓ, in {'whole ' * whole_multipoles}numbers that rise"
            )

    def heading(self, column: int) -> str:
        """In lower case, or empty."""
        return self.headings[column] if self.headings else ""

    def place(self, wanted: int | str) -> int:
        """Of a column that a user names, by its number or its heading."""
        if isinstance(wanted, int) and 0 < wanted < self.width:
            return wanted
        key = str(wanted).lower()
        named = [i for i, heading in enumerate(self.headings) if i and key in (heading, heading.partition(" [")[0])]
        named = named or [i for i, heading in enumerate(self.headings) if spectra_named(heading) == {key}]
        if len(named) != 1:
            raise InputError(
                f"{self.name} has no one column {wanted!r}. Give its number, with ℓ as 0, as column = ... "
                + (suggestion(wanted, self.headings) if self.headings else "")
            )
        return named[0]

    def _kinds(self, column: int) -> set[str]:
        return stated_kinds(self.heading(column)) or stated_kinds(self.remarks)

    def _usual_kind(self, default: str | None) -> str | None:
        """What files that look like this one hold, though they do not say."""
        if [min(spectra_named(each), default="") for each in self.headings[1:5]] in _USUALLY_D and not self._is_healpix:
            return default or "Dl"
        others = stated_kinds(" ".join(self.headings))
        return others.pop() if len(others) == 1 else "Cl" if self._is_healpix else None

    def kind(self, column: int, like: str | None = None, default: str | None = None) -> str:
        """ "Cl" or "Dl". What is only usual, or is said both ways, must suit the built-in spectrum `like`."""
        if "kind" in self.spec:
            return choice(f"{self.name}: kind", self.spec["kind"], ("Cl", "Dl"))
        kinds = self._kinds(column)
        if len(kinds) == 1:
            return kinds.pop()
        remedy = 'Give { file = ..., kind = "Cl" or "Dl" }.'
        kind = ("Dl" if like else None) if kinds else self._usual_kind(default) or default
        if kind is None:
            raise InputError(f"{self.name} does not say whether it holds C_ℓ or D_ℓ. {remedy}")
        other = "Cl" if kind == "Dl" else "Dl"
        if like and is_better_read_as(self.cmb(column, other, like), self.cmb(column, kind, like), like):
            raise InputError(f"{self.name} has a header that suggests {kind}, but the shape of {other}. {remedy}")
        return kind

    def cmb(self, column: int, kind: str, like: str) -> np.ndarray:
        """`spectrum` in the unit, and for the r, of the built-in spectrum `like`."""
        return self.spectrum(column, kind) * self.unit(column) / (self.spec.get("r", 1.0) if like == "tensor" else 1.0)

    def unit(self, column: int) -> float:
        """In µK²."""
        given = self.spec.get("unit") or "".join(
            re.findall(r"[\[(](.*)[\])]$", re.sub(_FACTOR, "", self.heading(column)))
        )
        if _stated_unit(given.lower(), self.name) is None and ("unit" in self.spec or re.search("k|jy", given)):
            raise InputError(f'{self.name}: the unit \'{given}\' is not known. Give unit = "uK2", "K2" or the like.')
        places = f"[{given.lower()}]", self.heading(column), self.remarks, " ".join(self.headings)
        return next((unit for words in places if (unit := _stated_unit(words, self.name))), 1.0)

    def at_rows(self, column: int, kind: str) -> np.ndarray:
        """C_ℓ at `ell`, in the file's unit."""
        return (
            self._rows[column] * 2 * np.pi / np.maximum(self.ell * (self.ell + 1), 1)
            if kind == "Dl"
            else self._rows[column]
        )

    def spectrum(self, column: int, kind: str) -> np.ndarray:
        """C_ℓ from ℓ = 0 in the file's unit, and NaN where it has no row."""
        values = np.full(int(self.ell[-1]) + 1, np.nan)
        values[self.ell.astype(int)] = self.at_rows(column, kind)
        return values
