"""Scans: many forecasts into one tidy table."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from ..descriptions.cosmology import fitted_names
from ..descriptions.setup import Setup
from ..io.results.scan_file import Identity, Rows, ScanFile
from ..io.setups.loading import Source, load
from ..parallel.runner import Failure, Runner
from ..parallel.shipping import Shared
from ..pipeline import analyse
from ..summary.findings import Findings
from ..support import progress
from ..support.cache import SkyCache, sharing
from ..support.cores import one_blas_thread, require_compiler
from ..support.errors import FastcastError, InputError
from .points import Grid, Listed, Points, ResumableList
from .scan_table import ScanTable


def _row(setup: Setup, findings: Findings) -> dict[str, Any]:
    """The numbers of one forecast, by column."""
    row: dict[str, Any] = findings.spectral_means()
    for name in fitted_names(setup.cosmology):
        limit = findings.upper_95(name)  # for every parameter, so that a row fails wherever a forecast would
        row[name], row[f"sigma_{name}"] = findings.estimate(name)
        if name == "r":
            row["upper_95"] = limit
    lensing_left = findings.lensing_left()
    if lensing_left is not None:
        row["lensing_left"] = lensing_left.mean()
    return row


def _forecast_row(cache: Shared, setup: Setup | Failure) -> tuple[dict[str, Any], tuple[str, ...]] | Failure:
    """A worker's task: the numbers and the warnings of one point. Whatever goes wrong, the other points go on."""
    if isinstance(setup, Failure):
        return setup
    try:
        with sharing(cache.value):
            findings = analyse(setup)
            return _row(setup, findings), findings.warnings()
    except FastcastError as error:
        return Failure(str(error))
    except MemoryError as error:  # a resumed scan looks for this name, which NumPy's own subclass lacks
        return Failure(f"MemoryError: {error}")
    except Exception as error:
        return Failure(repr(error))


def _grid_of(source: Any, grid: Mapping[str, Any] | None, family: Mapping[str, Any] | None) -> Grid:
    """The points of one set-up, whose own [scan] and [family] tables are the defaults."""
    setup = load(source)
    grid = setup.studies.table("scan") if grid is None else grid
    family = setup.studies.table("family") if family is None else family
    return Grid(setup, grid, family)


def _run(points: Points, path: Path, identity: Identity, runner: Runner) -> ScanTable:
    """Forecast the points that the file at `path` lacks, and put its rows in order."""
    with contextlib.closing(ScanFile(path, points.columns, identity, points.index_of)) as file:
        resumed = file.rows
        with progress.track("Scanning", points.size) as advance, one_blas_thread():
            advance(resumed)
            jobs = (((place, labels), setup) for place, labels, setup in points.remaining(done=file))
            for (place, labels), outcome in runner.map(partial(_forecast_row, Shared(SkyCache())), jobs):
                row, warnings = ({"error": outcome.message}, ()) if isinstance(outcome, Failure) else outcome
                file.warn(warnings, place, labels)
                file.append(place, labels, row)
                advance(1)
        file.finish()
        result_columns = [heading.removeprefix("'") for heading in file.columns[len(points.columns) :]]  # see `cell`
        return ScanTable(
            columns=(*points.columns, *result_columns),
            scanned=points.scanned,
            warnings=file.warnings.with_rows(file.rows),
            resumed=resumed,
            draws=points.draws,
            true_r=points.true_r(),
            synthetic=points.synthetic,
            _rows=Rows(path),
            _size=file.rows,
        )


def scan(
    setups: Source | Iterable[Source],
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    family: Mapping[str, Any] | None = None,
    csv: str | os.PathLike[str] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
) -> ScanTable:
    """Forecast one set-up over a grid of keys and a family of skies, or each of many set-ups.

    A point that fails has its message in the `error` column, and the rest go on.

    Args:
        setups: A `Setup`, a file name or a dict; or any iterable of them.
        grid: For each dotted key, its values. The default is the set-up's [scan] table.
        family: `draws`, `seed`, and for each dotted key a law such as {"normal": [1.54, 0.04]}. The default is
            the set-up's [family] table.
        csv: A file to which rows go as they finish. A second call resumes it.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.

    Returns:
        A `ScanTable`, with a row for each point. Index it by a column, such as "sigma_r", for an array.

    Examples:
        >>> table = fastcast.scan(fastcast.load(), {"cosmology.r": [0.01, 0.02]})
        >>> table["r"].round(3)
        array([0.01, 0.02])
    """
    require_compiler()
    points: Points
    if isinstance(setups, Mapping | str) or not isinstance(setups, Iterable):
        points = _grid_of(setups, grid, family)
    elif grid or family:
        raise InputError("A grid or a family goes with one set-up, not with an iterable of them")
    else:
        points = Listed(setups) if csv is None else ResumableList(setups)

    with Runner(workers, scheduler, executor) as runner:
        if csv is not None:
            return _run(points, Path(csv).absolute(), points.identity(), runner)
        with tempfile.TemporaryDirectory() as folder:  # rows that nobody can resume need no hashes
            return _run(points, Path(folder, "scan.csv"), Identity("", ""), runner)
