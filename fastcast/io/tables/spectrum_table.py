"""A table of angular spectra, and what its headings and remarks say of each column."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...descriptions.shapes import is_better_read_as
from ...support import limits
from ...support.errors import InputError, choice, suggestion
from ...support.units import T_CMB
from .formats import read_table
from .lines import Table

_UNITS = {"uK2": 1.0, "mK2": 1e6, "K2": 1e12, "dimensionless": (T_CMB * 1e6) ** 2}
_FACTOR = r"(?:ell|l)\s*\*?\s*\(\s*\\?(?:ell|l)\s*\+\s*1\s*\)"
_D = rf"(?<![a-z])d_?[{{\\]*(?:ell|l)s?(?![a-z])|(?<![a-z])dl(?=bb|ee|tt|te)|{_FACTOR}"
_C = r"(?<![a-z])c_?[{\\]*(?:ell|l)s?(?![a-z])|(?<![a-z])cl(?=bb|ee|tt|te)"
_TIMES_C = rf"(?:{_FACTOR})[^,;\n]{{0,12}}?(?:{_C})|(?:{_C})[^,;=\n]{{0,8}}?(?:{_FACTOR})"  # ℓ(ℓ+1) C_ℓ, either way
_NOT = r"\b(?:no|not|without|never|nor|instead of|rather than)\b|n't"
_DENIED = re.compile(rf"(?:{_NOT})[^.,;:\n]{{0,30}}?(?:{_TIMES_C}|{_D}|{_C})")
_SPECTRA = re.compile(
    r"(?:(?<![a-z])|(?<=[cd]l))(tt|ee|bb|te|et|eb|be|tb|bt|pp|tp|ep|pt|pe|dd|phiphi|tphi|ephi)(?![a-z])"
)
_HEALPIX = {"temperature": "tt", "gradient": "ee", "curl": "bb", "g-t": "te", "c-t": "tb", "c-g": "eb"}
_USUALLY_D = (["tt", "ee", "bb", "te"], ["tt", "te", "ee", "bb"])  # the columns of CAMB, and of Planck's theory files


def stated_kinds(words: str) -> set[str]:
    """Which of "Cl" and "Dl" some words in lower case affirm."""
    affirmed = re.sub(_TIMES_C, " d_l ", _DENIED.sub(" ", words))
    kinds = {kind for kind, pattern in (("Cl", _C), ("Dl", _D)) if re.search(pattern, affirmed)}
    return kinds or ({"Cl"} if any(re.search(_D, each) for each in _DENIED.findall(words)) else set())


def _stated_unit(words: str) -> str | None:
    if "dimensionless" in words:
        return "dimensionless"
    found = re.search(r"(?<![a-zμ\\])(|m|u|μ|\\?mu ?|micro ?)k(_?cmb)?(\^|\*\*)?2", words)
    return found and {"": "K2", "m": "mK2"}.get(found[1], "uK2")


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
        self._rows = table.matrix().T
        headings = [re.sub(r"^\d+:", "", each.lower()) for each in table.headings()]
        has_ell = bool(headings and re.match(r"(l|ell|multipole)s?\b", headings[0]))
        self._is_healpix = (
            not has_ell and not table.delimiter and not (self._rows[0] == np.arange(self._rows.shape[1])).all()
        )
        if self._is_healpix and not any(spectra_named(each) for each in headings):
            raise InputError(f"{self.name}: the first column must be headed ell")
        if self._is_healpix:  # a row for each multipole from 0
            self._rows = np.vstack([np.arange(self._rows.shape[1]), self._rows])
            headings = ["ell", *headings]
        self.headings = headings if has_ell or self._is_healpix else []
        lines = table.preamble.lower().split("\n")
        self.remarks = "\n".join(x for x in lines if not self.headings or not all(h in x for h in self.headings[1:]))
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

    def _usual_kind(self) -> str | None:
        """What files that look like this one hold, though they do not say."""
        if [min(spectra_named(each), default="") for each in self.headings[1:5]] in _USUALLY_D and not self._is_healpix:
            return "Dl"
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
        kind = ("Dl" if like else None) if kinds else self._usual_kind() or default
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
        unit = self.spec.get("unit") or _stated_unit(self.heading(column)) or _stated_unit(self.remarks)
        return _UNITS[choice(f"{self.name}: unit", unit or _stated_unit(" ".join(self.headings)) or "uK2", _UNITS)]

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
