"""The points of a scan: their set-ups, the cells that label their rows, and what identifies them."""

import contextlib
import json
import math
import os
from collections.abc import Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..descriptions import describe
from ..descriptions.cosmology import truth_of
from ..descriptions.setup import Setup, without_studies
from ..io.results.scan_file import Identity, cell
from ..io.setups.dotted import flattened, table_name
from ..io.setups.loading import Overrider, load
from ..io.setups.schema import STUDIES
from ..io.setups.snapshot import snapshot
from ..support import limits
from ..support.errors import FastcastError, InputError, UnknownKeyError
from ..support.units import in_unit
from .family import Family
from .fingerprints import behaviour, contents, fingerprint, row_ids

_CHANNEL_LISTS = ("instrument.preset", "instrument.table")
Point = tuple[int, list[str], Setup | str]  # index, labelling cells, and the set-up or why there is none


def _label(value: Any, place: int) -> str:
    """A value's cell in the scan file. One that is no number or short text is named by its place."""
    if isinstance(value, str | os.PathLike | float | int | np.number):
        return cell(os.fspath(value) if isinstance(value, os.PathLike) else value)
    with contextlib.suppress(TypeError):
        if len(text := json.dumps(describe.plain(value))) < 4000 and describe.IN_MEMORY not in text:
            return cell(text)
    return f"{type(value).__name__} {place}"


class Grid:
    """Every combination of some keys' values, the last key fastest, and every draw of a family at each."""

    def __init__(self, setup: Setup, axes: Mapping[str, Any], family: Mapping[str, Any] | None) -> None:
        self.setup = without_studies(setup)
        self.overrider = Overrider(self.setup)
        self.family = Family(family, setup.instrument.frequency.size) if family else None
        self.axes = dict[str, list[Any]]()
        self.labels = list[list[str]]()
        for key, values in flattened(axes).items():
            if table_name(key) in STUDIES or isinstance(values, str | Mapping) or not np.iterable(values):
                raise InputError(f"scan: {key} must be a set-up key with a list of values")
            if hasattr(values, "unit"):
                values = in_unit(values, "", f"scan: {key}")
            self.axes[key] = list(values)
            snapshot([each for each in self.axes[key] if isinstance(each, list | dict)])  # refuses deep nesting
            self.labels.append([_label(value, i) for i, value in enumerate(self.axes[key])])
            if not self.axes[key] or len(set(self.labels[-1])) < len(self.axes[key]):
                raise InputError(f"scan: {key} needs at least one value, and each only once")
        drawn = list(self.family.laws) if self.family else []
        if not self.axes and not drawn:
            raise InputError('There is nothing to scan. Add a [scan] table: "instrument.depth_scale" = [0.5, 1, 2].')
        if both := set(drawn) & set(self.axes):
            raise InputError(f"{', '.join(both)} is both scanned and drawn")
        if self.family and self.family.per_channel and {"instrument", *_CHANNEL_LISTS} & set(self.axes):
            raise InputError("A family that draws per_channel needs one set of channels, but the scan changes them")
        self.shape = [*map(len, self.axes.values()), self.family.draws if self.family else 1]
        self.size: int | None = math.prod(self.shape)
        if math.prod(self.shape) > limits.SCAN_POINTS:
            raise InputError(f"The scan has {self.size:,} points; the limit is {limits.SCAN_POINTS:,}")
        self.columns = [*self.axes, *(["draw", *drawn] if drawn else [])]
        self._places = [{label: i for i, label in enumerate(labels)} for labels in self.labels]
        self._check_keys()

    def _check_keys(self) -> None:
        """A key that does not exist would fail at every point."""
        assert self.size is not None
        errors = [self._build(self._changes(index)[1]) for index in (0, self.size // 2, self.size - 1)]
        if all(isinstance(each, UnknownKeyError) for each in errors):
            raise UnknownKeyError(f"scan: {errors[0]}")

    def identity(self) -> Identity:
        """What a saved file must match."""
        family = self.family and [self.family.draws, self.family.seed, self.family.laws]
        axes = list(contents(self.axes, self.setup.studies.folder or Path.cwd()).items())
        return Identity(fingerprint(self.setup, axes, family), behaviour(self.setup, self.axes))

    def true_r(self) -> np.ndarray:
        """The true r, in a shape that broadcasts over the axes and draws. It is NaN where a point is invalid."""
        keys = [*self.axes, "cosmology" if self.family and "cosmology.r" in self.family.laws else "sky"]
        shape = [size if table_name(key) == "cosmology" else 1 for key, size in zip(keys, self.shape, strict=True)]
        values = np.full(shape, np.nan)
        for place in np.ndindex(*shape):
            changes = self._changes(int(np.ravel_multi_index(place, self.shape)))[1]
            with contextlib.suppress(FastcastError):
                values[place] = truth_of(self.overrider.part("cosmology", changes)).get("r", np.nan)
        return np.broadcast_to(values, self.shape)

    def index_of(self, cells: list[str]) -> int:
        """The point whose row starts with these cells."""
        places = [places[each] for places, each in zip(self._places, cells, strict=False)]
        return int(np.ravel_multi_index([*places, int(cells[len(places)]) if self.family else 0], self.shape))

    def _changes(self, index: int) -> tuple[list[str], dict[str, Any]]:
        """A point's labelling cells, and its dotted keys."""
        *places, draw = map(int, np.unravel_index(index, self.shape))
        cells = [labels[i] for labels, i in zip(self.labels, places, strict=True)]
        changes = {key: values[i] for (key, values), i in zip(self.axes.items(), places, strict=True)}
        if self.family:
            drawn = self.family.draw(draw)
            return [*cells, str(draw), *map(cell, drawn.values())], changes | drawn
        return cells, changes

    def _build(self, changes: Mapping[str, Any]) -> Setup | FastcastError:
        try:
            return self.overrider(changes)
        except FastcastError as error:
            return error

    def remaining(self, done: Container[int]) -> Iterator[Point]:
        """The points that are not done, in order."""
        for index in range(math.prod(self.shape)):
            if index not in done:
                cells, changes = self._changes(index)
                yield index, cells, built if isinstance(built := self._build(changes), Setup) else str(built)


class Listed:
    """Any iterable of set-ups. If rows are kept in a file, each carries a hash of its own set-up."""

    def __init__(self, setups: Iterable[Any], hashed: bool) -> None:
        self.setups = setups
        self.hashed = hashed
        self._seen = np.zeros(0, np.uint64)
        self.size = len(setups) if hasattr(setups, "__len__") else None  # type: ignore[arg-type]
        self.columns = ["point", "setup_id"] if hashed else ["point"]

    def identity(self) -> Identity:
        """The same for any list, since each row has its own hash."""
        return Identity("listed set-ups", "")

    def index_of(self, cells: list[str]) -> int:
        """The point whose row starts with these cells. It notes the row's hash."""
        if not 0 <= (index := int(cells[0])) < limits.SCAN_POINTS:
            raise ValueError(index)
        if self.hashed:
            if index >= self._seen.size:
                self._seen = np.pad(self._seen, (0, 2 * index + 1 - self._seen.size))
            self._seen[index] = int(cells[1][1:], 16)
        return index

    def remaining(self, done: Container[int]) -> Iterator[Point]:
        """The points that are not done. Those that are must have the hash of their row."""
        count = 0
        for count, source in enumerate(self.setups, 1):
            if count > limits.SCAN_POINTS:
                raise InputError(f"A scan may have up to {limits.SCAN_POINTS:,} points")
            try:
                built: Setup | str = load(source)
            except FastcastError as error:
                built = str(error)
            ids = row_ids(built) if self.hashed and isinstance(built, Setup) else ("0",)
            if count - 1 not in done:
                yield count - 1, [str(count - 1), f"s{ids[0]}"][: len(self.columns)], built
            elif self._seen[count - 1] not in [int(each, 16) for each in ids]:
                raise InputError(f"The scan file came from other set-ups: point {count - 1} differs. Name a new file.")
        if self._seen[count:].any():
            raise InputError(f"The scan file came from other set-ups: it has more than these {count}. Name a new file.")
