"""Scans: many forecasts into one tidy table."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from ..descriptions.cache import SkyCache, sharing
from ..descriptions.setup import Setup
from ..descriptions.sky.sky import is_synthetic
from ..io.results.scan_file import Identity, Rows, ScanFile
from ..io.setups.loading import Source, load
from ..parallel.runner import Failure, Runner
from ..parallel.shipping import Shared
from ..pipeline import run_steps
from ..summary.cautions import warnings_of
from ..summary.steps import Steps
from ..support import progress
from ..support.cores import one_blas_thread, require_compiler
from ..support.errors import FastcastError, InputError
from .points import Grid, Listed
from .scan_table import ScanTable


def _row(steps: Steps) -> dict[str, Any]:
    """A parameter in patches is given by its mean over them."""
    layout = steps.fit.layout
    means = layout.kind_means(steps.fit.values)
    row: dict[str, Any] = {free.label: mean for free, mean in zip(layout.kinds, means, strict=True)}
    for i, name in enumerate(steps.signal.fit):
        limit = steps.peak.upper_95(i)  # which fails wherever a forecast would
        row[name], row[f"sigma_{name}"] = steps.peak.estimate(name)
        if name == "r":
            row["upper_95"] = limit
    if steps.delensed is not None:
        row["lensing_left"] = steps.delensed.left[steps.signal.ell].mean()
    return row


def forecast_row(cache: Shared, setup: Setup | str) -> tuple[dict[str, Any], tuple[str, ...]]:
    """One row's values and warnings."""
    if isinstance(setup, str):
        return {"error": setup}, ()
    try:
        with sharing(cache.value):
            steps = run_steps(setup)
            return _row(steps), warnings_of(setup, steps)
    except MemoryError as error:  # NumPy's own kind has another name
        return {"error": f"MemoryError: {error}"}, ()
    except Exception as error:  # whatever it is, the other points go on
        return {"error": str(error) if isinstance(error, FastcastError) else repr(error)}, ()


def _points(source: Any, grid: Mapping[str, Any] | None, family: Mapping[str, Any] | None, kept: bool) -> Grid | Listed:
    if isinstance(source, Iterable) and not isinstance(source, Mapping | str):
        if grid or family:
            raise InputError("A grid or a family goes with one set-up, not with an iterable of them")
        return Listed(source, kept)
    setup = load(source)
    grid = setup.studies.table("scan") if grid is None else grid
    return Grid(setup, grid, setup.studies.table("family") if family is None else family)


def _fill(file: ScanFile, points: Grid | Listed, runner: Runner) -> None:
    """Forecast the points that the file lacks, and put its rows in order."""
    with progress.track("Scanning", points.size) as advance, one_blas_thread():
        advance(file.rows)
        work = (((index, cells), setup) for index, cells, setup in points.remaining(file))
        for (index, cells), outcome in runner.map(partial(forecast_row, Shared(SkyCache())), work):
            row, warnings = ({"error": outcome.message}, ()) if isinstance(outcome, Failure) else outcome
            file.warn(warnings, index, cells)
            file.append(index, cells, row)
            advance(1)
    file.finish()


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
    """
    require_compiler()
    points = _points(setups, grid, family, csv is not None)
    with contextlib.ExitStack() as stack:
        if csv is None:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "scan.csv")
            identity = Identity("", "")
        else:
            path = Path(csv).absolute()
            identity = points.identity()
        runner = stack.enter_context(Runner(workers, scheduler, executor))
        file = stack.enter_context(contextlib.closing(ScanFile(path, points.columns, identity, points.index_of)))
        resumed = file.rows
        _fill(file, points, runner)
        rows = Rows(path)
    scanned: tuple[str, ...] = ("point",)
    draws, true_r, synthetic = 0, None, False
    if isinstance(points, Grid):
        draws = points.family.draws if points.family else 0
        scanned, true_r, synthetic = tuple(points.axes), points.true_r(), is_synthetic(points.setup.sky)
    columns = tuple(points.columns) + tuple(name.removeprefix("'") for name in file.columns[len(points.columns) :])
    warnings = file.warnings.with_rows(file.rows)
    return ScanTable(columns, scanned, warnings, resumed, draws, true_r, synthetic, rows, file.rows)
