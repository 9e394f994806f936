"""The points of a scan: their set-ups, the cells that label their rows, and what identifies them."""

import contextlib
import json
import math
import os
from collections.abc import Container, Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..descriptions import describe
from ..descriptions.cosmology import truth_of
from ..descriptions.setup import Setup, without_studies
from ..descriptions.sky.sky import is_synthetic
from ..io.results.scan_file import Identity, cell
from ..io.setups.dotted import flattened, snapshot, table_name
from ..io.setups.loading import Overrider, load
from ..io.setups.schema import STUDIES
from ..parallel.runner import Failure
from ..support import limits
from ..support.errors import FastcastError, InputError, UnknownKeyError
from ..support.units import in_unit
from .family import Family
from .fingerprints import contents, fingerprint, functions_fingerprint, row_ids

_KEYS_THAT_SET_CHANNELS = {"instrument", "instrument.preset", "instrument.table"}
_LONGEST_LABEL = 4000  # characters


class Point(NamedTuple):
    """One forecast of a scan: its place, the cells that start its row, and its set-up or why it has none."""

    place: int
    labels: list[str]
    setup: Setup | Failure


class Points(Protocol):
    """All the points of a scan.

    Attributes:
        size: How many there are, if that is known beforehand.
        columns: The headings of the cells that start each row.
        scanned: Those of the columns that are the scan's axes.
        draws: How many skies a family gives at each point of the axes, or 0 if there is no family.
        synthetic: Whether the sky is known to be the built-in synthetic one.
    """

    size: int | None
    columns: list[str]
    scanned: tuple[str, ...]
    draws: int
    synthetic: bool

    def identity(self) -> Identity:
        """The hashes that a saved file must have, if this scan is to resume it."""

    def index_of(self, cells: list[str]) -> int:
        """The place of the point whose saved row has these cells."""

    def remaining(self, done: Container[int]) -> Iterator[Point]:
        """The points whose places are not among those `done`, in order."""

    def true_r(self) -> np.ndarray:
        """The true r of each point, or one value for all. It is NaN where it is not known."""


def _label(value: Any, place: int) -> str:
    """A scanned value's cell in the scan file. One that is no number or short text is named by its place."""
    if isinstance(value, str | os.PathLike | float | int | np.number):
        return cell(os.fspath(value) if isinstance(value, os.PathLike) else value)
    with contextlib.suppress(TypeError):
        text = json.dumps(describe.plain(value))
        if len(text) < _LONGEST_LABEL and describe.IN_MEMORY not in text:
            return cell(text)
    return f"{type(value).__name__} {place}"


class _Axis:
    """The values of one scanned key, and their labels."""

    def __init__(self, key: str, values: Any) -> None:
        if table_name(key) in STUDIES or isinstance(values, str | Mapping) or not np.iterable(values):
            raise InputError(f"scan: {key} must be a set-up key with a list of values")
        self.values = list(in_unit(values, "", f"scan: {key}") if hasattr(values, "unit") else values)
        snapshot([each for each in self.values if isinstance(each, list | dict)])  # which refuses deep nesting
        self.labels = [_label(value, place) for place, value in enumerate(self.values)]
        self.place_of = {label: place for place, label in enumerate(self.labels)}
        if not self.values or len(self.place_of) < len(self.values):
            raise InputError(f"scan: {key} needs at least one value, and each only once")


class Grid:
    """`Points` at every combination of some keys' values, and at every draw of a family for each.

    They are in the order of an array whose axes are the keys, and then the draws.
    """

    def __init__(self, setup: Setup, axes: Mapping[str, Any], family: Mapping[str, Any]) -> None:
        self._setup = without_studies(setup)
        self._overrider = Overrider(self._setup)
        self._family = Family(family, setup.instrument) if family else None
        self._axes = {key: _Axis(key, values) for key, values in flattened(axes).items()}
        self._drawn_keys = list(self._family.laws) if self._family else []
        self.scanned = tuple(self._axes)
        self.draws = self._family.draws if self._family else 0
        self.columns = [*self.scanned, "draw", *self._drawn_keys] if self._family else [*self.scanned]
        self.synthetic = is_synthetic(setup.sky)
        self._shape = [*(len(axis.values) for axis in self._axes.values()), self.draws or 1]
        self.size: int | None = math.prod(self._shape)
        self._check()

    def _check(self) -> None:
        """Refuse a scan that is empty or too large, or that would fail at every point."""
        if not self.columns:
            raise InputError('There is nothing to scan. Add a [scan] table: "instrument.depth_scale" = [0.5, 1, 2].')
        both = set(self._drawn_keys) & set(self.scanned)
        if both:
            raise InputError(f"{', '.join(both)} is both scanned and drawn")
        if self._family and self._family.per_channel and _KEYS_THAT_SET_CHANNELS & set(self.scanned):
            raise InputError("A family that draws per_channel needs one set of channels, but the scan changes them")
        size = math.prod(self._shape)
        if size > limits.SCAN_POINTS:
            raise InputError(f"The scan has {size:,} points; the limit is {limits.SCAN_POINTS:,}")
        first_middle_last = [self._built(self._point(place)[1]) for place in (0, size // 2, size - 1)]
        if all(isinstance(each, UnknownKeyError) for each in first_middle_last):
            raise UnknownKeyError(f"scan: {first_middle_last[0]}")

    def _point(self, place: int) -> tuple[list[str], dict[str, Any]]:
        """The cells that start a point's row, and its changes to the set-up's dotted keys."""
        *places_on_axes, draw = map(int, np.unravel_index(place, self._shape))
        labels, changes = [], {}
        for (key, axis), i in zip(self._axes.items(), places_on_axes, strict=True):
            labels.append(axis.labels[i])
            changes[key] = axis.values[i]
        if self._family:
            drawn = self._family.draw(draw)
            labels += [str(draw), *map(cell, drawn.values())]
            changes |= drawn
        return labels, changes

    def _built(self, changes: Mapping[str, Any]) -> Setup | FastcastError:
        try:
            return self._overrider(changes)
        except FastcastError as error:
            return error

    def identity(self) -> Identity:
        axes = {key: axis.values for key, axis in self._axes.items()}
        axes_by_contents = list(contents(axes, self._setup.studies.folder or Path.cwd()).items())
        family = [self._family.draws, self._family.seed, self._family.laws] if self._family else None
        return Identity(fingerprint(self._setup, axes_by_contents, family), functions_fingerprint(self._setup, axes))

    def index_of(self, cells: list[str]) -> int:
        places_on_axes = [axis.place_of[label] for axis, label in zip(self._axes.values(), cells, strict=False)]
        draw = int(cells[len(self._axes)]) if self._family else 0
        return int(np.ravel_multi_index([*places_on_axes, draw], self._shape))

    def remaining(self, done: Container[int]) -> Iterator[Point]:
        for place in range(math.prod(self._shape)):
            if place not in done:
                labels, changes = self._point(place)
                built = self._built(changes)
                yield Point(place, labels, built if isinstance(built, Setup) else Failure(str(built)))

    def true_r(self) -> np.ndarray:
        """As [*scanned keys, draw]. The cosmology is built only along the axes that can change it."""
        changes_r = [table_name(key) == "cosmology" for key in self.scanned] + ["cosmology.r" in self._drawn_keys]
        values = np.full(np.where(changes_r, self._shape, 1), np.nan)
        for indices in np.ndindex(values.shape):
            _, changes = self._point(int(np.ravel_multi_index(indices, self._shape)))
            with contextlib.suppress(FastcastError):
                values[indices] = truth_of(self._overrider.part("cosmology", changes)).get("r", np.nan)
        return np.broadcast_to(values, self._shape)


class Listed:
    """`Points` from any iterable of set-ups, which is read once."""

    scanned: tuple[str, ...] = ("point",)
    draws = 0
    synthetic = False

    def __init__(self, setups: Iterable[Any]) -> None:
        self._setups = setups
        self.size = len(setups) if isinstance(setups, Sized) else None
        self.columns = ["point"]

    def identity(self) -> Identity:
        """The same for every list, whose set-ups are not known beforehand."""
        return Identity("listed set-ups", "")

    def index_of(self, cells: list[str]) -> int:
        place = int(cells[0])
        if not 0 <= place < limits.SCAN_POINTS:
            raise ValueError(place)
        return place

    def remaining(self, done: Container[int]) -> Iterator[Point]:
        return (point for point in self._every_point() if point.place not in done)

    def true_r(self) -> np.ndarray:
        return np.array(np.nan)

    def _every_point(self) -> Iterator[Point]:
        for place, source in enumerate(self._setups):
            if place >= limits.SCAN_POINTS:
                raise InputError(f"A scan may have up to {limits.SCAN_POINTS:,} points")
            try:
                setup: Setup | Failure = load(source)
            except FastcastError as error:
                setup = Failure(str(error))
            yield Point(place, [str(place)], setup)


class ResumableList(Listed):
    """Listed points whose rows are kept in a file. Each row carries a hash of its set-up, which must still match."""

    def __init__(self, setups: Iterable[Any]) -> None:
        super().__init__(setups)
        self.columns = ["point", "setup_id"]
        self._saved_ids = np.zeros(0, np.uint64)  # by place, and 0 where there is no row

    def index_of(self, cells: list[str]) -> int:
        """It also notes the row's hash, for `remaining` to check."""
        place = super().index_of(cells)
        if place >= self._saved_ids.size:  # double it, so that it grows seldom
            self._saved_ids = np.pad(self._saved_ids, (0, 2 * place + 1 - self._saved_ids.size))
        self._saved_ids[place] = int(cells[1][1:], 16)
        return place

    def remaining(self, done: Container[int]) -> Iterator[Point]:
        count = 0
        for place, labels, setup in self._every_point():
            count += 1
            ids = row_ids(setup) if isinstance(setup, Setup) else ("0",)
            if place not in done:
                yield Point(place, [*labels, f"s{ids[0]}"], setup)  # with a letter, it is never read as a number
            elif self._saved_ids[place] not in [int(each, 16) for each in ids]:
                raise InputError(f"The scan file came from other set-ups: point {place} differs. Name a new file.")
        if self._saved_ids[count:].any():
            raise InputError(f"The scan file came from other set-ups: it has more than these {count}. Name a new file.")
