"""A table of beams or of transfer functions: which of its columns are multipoles, and which are curves."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support import limits
from ...support.display import counted
from ...support.errors import InputError, suggestion
from .formats import read_table
from .spectra import check_order

_ELL = r"(?:l|ell|multipole)s?"
_PLACE = r"(?:min|max|lo|low|hi|high|start|end|eff|effective|mean|mid|cent(?:er|re|ral)?|bin)"
_MULTIPOLE = re.compile(rf"(?:{_PLACE}[_ ]?)?{_ELL}(?:[_ ]?(?:{_PLACE}|b))?(?: moment)?(?: {_ELL})?(?: ?[\[(].*)?")
_ANGLE = re.compile(r"theta|θ|angle|radius|arcmin|arcsec|(?<![a-z])(deg|rad)")
_ERROR = re.compile(r"err|unc|sigma|std|delta|eigen|(?<![a-z])(mode|var|sig)(?![a-z])")
# Headings of the column for B modes, or else for polarisation, best first: Planck's, HEALPix's and others'.
_POLARISED = ("bb_(2|to)_bb", "curl", "(.+_)?bb?", "(.+_)?pol(ari[sz]ation)?(_.+)?", "gradient", "(.+_)?ee?")
_SMALL = 0.25  # chosen: a column with no heading holds errors if it is below this share of the first curve


def _has_a_window(names: list[str]) -> bool:
    """Whether a FITS table is the one to take, among several: Planck's matrix for B modes, or a map's beam."""
    return any(re.search("bb_2_bb|beam", name.lower()) for name in names)


class ResponseTable:
    """The rows of a file. A FITS table with no column of ℓ has a row for each from 0, and gains that as column 0.

    Attributes:
        columns: As [column, row].
        headings: In lower case. They are empty if the file has none.
        remarks: All its other words, in lower case.
        ell: The multipole of each row, or the middle of its bin.
        edges: The first and last multipole of the bins, if it gives them; or else of the rows.
    """

    def __init__(self, spec: Mapping[str, Any], what: str) -> None:
        table = read_table(spec, what, _has_a_window)
        self.name = spec["file"]
        self.columns = table.matrix().T
        headings = [each.lower() for each in table.headings()]
        if headings and _ANGLE.search(headings[0]):
            raise InputError(f"{self.name} is a profile in '{headings[0]}'. Give it against ℓ, as healpy.beam2bl does.")
        multipoles = [i for i, each in enumerate(headings) if _MULTIPOLE.fullmatch(each)]
        if not multipoles and not table.delimiter and self.columns[0, 0] >= self.columns[0, -1]:
            self.columns = np.vstack([np.arange(self.columns.shape[1]), self.columns])
            headings, multipoles = ["ell", *headings], [0]
        self.headings = headings if multipoles else [""] * len(self.columns)
        self.remarks = (table.remarks() if multipoles else table.preamble).lower()

        multipoles = multipoles or self._leading_multipoles()
        first, last = self.columns[multipoles].min(axis=0), self.columns[multipoles].max(axis=0)
        self.ell, self.edges = (first + last) / 2, (first[0], last[-1])
        self._is_binned = len(multipoles) > 1
        # A spreadsheet or pandas may put an index, with no heading, before the multipoles.
        self._curves = [i for i, x in enumerate(self.headings) if i not in multipoles and (x or i > multipoles[0])]
        if first[0] < 0 or last[-1] > 10 * limits.LMAX or self.ell.size < 2 or (np.diff(self.ell) < 1).any():
            raise InputError(f"{self.name}: the first column must be ℓ, which rises by 1 or more over two rows or more")
        if not self._curves:
            raise InputError(f"{self.name} has only multipoles, and no column for the {what}")

    def _leading_multipoles(self) -> list[int]:
        """The first column, and any next ones that stay within a row of it, as the edges of its bins do."""
        places, first = [0], self.columns[0]
        widest = np.diff(first).max(initial=0)
        for i, column in enumerate(self.columns[1:3], 1):
            if column.max() < 2 or (np.diff(column) <= 0).any() or (abs(column - first) > 2 * widest).any():
                break
            places.append(i)
        return places

    @property
    def reach(self) -> tuple[int, int]:
        """The multipoles that the bins hold. If only their middles are given, each end is as wide as the next."""
        first, last = self.edges
        if not self._is_binned:
            first, last = first - (self.ell[1] - self.ell[0]) / 2, last + (self.ell[-1] - self.ell[-2]) / 2
        return max(int(np.ceil(first)), 0), int(last)

    def _place(self, wanted: int | str) -> int:
        """Of a column that a user names, by its number or its heading."""
        named = [i for i in self._curves if wanted in (i, self.headings[i]) or str(wanted).lower() == self._word(i)]
        if len(named) != 1:
            headings = suggestion(wanted, self.headings) if any(self.headings) else ""
            raise InputError(f"{self.name} has no one column {wanted!r}. Give its number, with ℓ as 0. {headings}")
        return named[0]

    def _word(self, column: int) -> str:
        """A heading without its unit."""
        return self.headings[column].partition(" [")[0]

    def _for_b_modes(self, places: list[int]) -> list[int]:
        """Of columns for temperature and for polarisation, the one that applies. Otherwise all."""
        for pattern in _POLARISED:
            if named := [i for i in places if re.fullmatch(pattern, self._word(i))]:
                others = (self._word(i) for i in places if i not in named)
                is_by_field = any(re.fullmatch(r"(.+_)?(tt?|ee?|int|temp\w*|gradient)(_.+)?", x) for x in others)
                return named if is_by_field else places
        return places

    def chosen(self, spec: Mapping[str, Any], frequency: np.ndarray | None) -> list[int]:
        """The columns that are meant: one, or one for each channel of these frequencies. Errors are left out."""
        channels = 1 if frequency is None else frequency.size
        if "column" in spec and "columns" in spec:
            raise InputError(f"{self.name}: give column or columns, and not both")
        if "column" in spec or "columns" in spec:
            places = [self._place(each) for each in spec.get("columns", [spec.get("column")])]
        else:
            places = self._for_b_modes([i for i in self._curves if not _ERROR.search(self.headings[i])])
            places = self._without_errors(places, channels)
            if frequency is not None and len(places) > 1:
                check_order(self.name, [self.headings[i] for i in places], frequency)
        is_of_one_band = len(places) == 1 and "column" not in spec and re.search(r"\d\d", self.headings[places[0]])
        if len(places) != channels and (len(places) != 1 or is_of_one_band):
            wanted = "one is needed" if channels == 1 else f"the instrument has {channels} channels"
            raise InputError(
                f"{self.name} gives {counted(len(places), 'curve')}, but {wanted}. Choose by heading, or by number "
                f"with ℓ as 0: {{ file = ..., {'column = ...' if channels == 1 else 'columns = [...]'} }}."
            )
        return places

    def _without_errors(self, places: list[int], channels: int) -> list[int]:
        """Less the columns that are far smaller than the first, in the rows where that is largest."""
        if not places:
            return places
        sizes = abs(self.columns[places])
        typical = np.median(sizes[:, sizes[0] >= sizes[0].max() / 2], axis=1)
        large = [i for i, size in zip(places, typical, strict=True) if size >= _SMALL * typical[0]]
        if len(large) < len(places) == channels:
            raise InputError(
                f"{self.name} has a column for each channel, but column {min(set(places) - set(large))} is as small as "
                "a column of errors. Say which are meant: { file = ..., column = ... } or columns = [...]."
            )
        return large
