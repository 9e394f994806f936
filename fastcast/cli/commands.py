"""What each subcommand does with its arguments."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
import tomllib
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

from .. import plots
from ..descriptions.options import fits_cross_spectra
from ..descriptions.setup import Setup
from ..descriptions.sky.sky import SpectraSky
from ..io.disk import write_text
from ..io.results import sacc_files
from ..io.results.forecasts import write_fits, write_json
from ..io.setups.loading import load, parse_toml
from ..io.setups.saving import save_setup, setup_text
from ..support.errors import InputError, NumericalError
from . import outputs, reports

# A quoted string, or a number as people type it, which TOML may not allow: .001, 1., 007, 1.e-3.
_NUMBER = re.compile(r"""("[^"]*"|'[^']*')|(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?![\w.])""")


def _as_toml(match: re.Match[str]) -> str:
    return match[1] or repr(int(match[2]) if match[2].isdecimal() else float(match[2]))


def _value(text: str) -> Any:
    """What follows the = of --set: nothing, TOML, or else plain text."""
    for attempt in (text, _NUMBER.sub(_as_toml, text)) if text else ():
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return parse_toml(f"value = {attempt}", "A value of --set")["value"]
    return text or None


def _changes(arguments: Namespace) -> dict[str, Any]:
    """The keys of --set. A file that only the current folder has is looked for there."""
    folder = Path(arguments.setup or "x").parent
    changes = {}
    for item in arguments.set:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, not '{item}'. Put the set-up file before --set.")
        value = _value(text)
        if isinstance(value, str) and "." in value and os.path.isfile(value) and not os.path.exists(folder / value):
            value = os.path.abspath(value)
        changes[key] = value
    return changes


def _setup(arguments: Namespace, more: Mapping[str, Any] | None = None) -> Setup:
    """Load the set-up, with any `more` changes than those of --set, after claiming the outputs."""
    if arguments.setup is None and arguments.set and "=" not in arguments.set[-1] and "." in arguments.set[-1]:
        arguments.setup = arguments.set.pop()  # --set takes every word after it
    if arguments.setup is None and not arguments.optional:
        raise InputError(f"{arguments.command} needs a set-up file. Try `fastcast example {arguments.command}`.")
    outputs.claim_all(arguments)
    setup = load(arguments.setup, {**_changes(arguments), **(more or {})})
    outputs.note_later_inputs(setup)
    return setup


def _write(target: str | None, write: Callable[[Path], object]) -> None:
    """Write an output to its file, to standard output, or nowhere."""
    if target == "-":
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "output")
            write(path)
            with open(path, "rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
    elif target is not None:
        write(Path(target))


def _show(arguments: Namespace, text: str, warnings: Iterable[str]) -> None:
    """The text goes to standard output unless a file does."""
    taken = any(getattr(arguments, key, None) == "-" for key in outputs.FLAGS)
    print(text, file=sys.stderr if taken else sys.stdout, flush=True)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _where(arguments: Namespace) -> dict[str, Any]:
    return {"workers": arguments.workers, "scheduler": arguments.scheduler}


def run(arguments: Namespace) -> None:
    """`fastcast run`."""
    from ..pipeline import analyse

    setup = _setup(arguments)
    if isinstance(setup.sky, SpectraSky) and (arguments.fits or arguments.plot_maps):
        raise InputError("--fits and --plot-maps need a sky of maps or templates, not of spectra alone")
    if fits_cross_spectra(setup.options) and (arguments.fits or arguments.plot_maps):
        raise InputError("--fits and --plot-maps need a cleaned map, and a fit of cross-spectra makes none")
    if arguments.sacc is not None and not fits_cross_spectra(setup.options):
        raise InputError(sacc_files.NEEDS_CROSS_SPECTRA)
    result = analyse(setup).result(at_once=bool(arguments.json or arguments.fits))
    _write(arguments.json, lambda path: write_json(result.to_dict(), path))
    _show(arguments, reports.forecast_text(result) + reports.unstated_text(setup), result.warnings)
    _write(arguments.fits, lambda path: write_fits(result, path))
    _write(arguments.sacc, lambda path: sacc_files.write_sacc(result, setup.instrument, path))
    _write(arguments.plot, lambda path: plots.plot(result, path))
    _write(arguments.plot_maps, lambda path: plots.plot_maps(result, path))


def report(arguments: Namespace) -> None:
    """`fastcast report`."""
    from ..studies.report import reporting

    setup = _setup(arguments, reporting.AUTO)
    output = _output(arguments, "report", "html")
    found = reporting.report(setup, skies=arguments.sky, **_where(arguments))
    _write(arguments.json, lambda path: write_json(found.to_dict(), path))
    page = found.to_html(f"Forecast for {Path(arguments.setup).stem}")
    _write(output, lambda path: write_text(page, path))
    text = reports.report_text(found) + reports.unstated_text(setup)
    _show(arguments, text + f"\n\nThe report is in {output}" * (output != "-"), found.warnings)


def validate(arguments: Namespace) -> None:
    """`fastcast validate`."""
    from ..studies.simulations import validation

    setup = _setup(arguments)
    found = validation.validate(setup, arguments.sims, arguments.seed, **_where(arguments))
    _write(arguments.json, lambda path: write_json(found.to_dict(), path))
    text = f"{reports.validation_text(found)}\n\n{found.warnings[0]}"
    _show(arguments, text + reports.unstated_text(setup), found.warnings[1:])
    _write(arguments.plot, lambda path: plots.plot(found, path))


def scan(arguments: Namespace) -> None:
    """`fastcast scan`."""
    from ..io.setups.dotted import flattened
    from ..studies import scanning

    setup = _setup(arguments)
    if arguments.plot:
        plots.check_scanned(len(flattened(setup.studies.table("scan"))))
        if os.path.exists(arguments.plot):
            outputs.read_scanned_instruments(setup)
    table = scanning.scan(setup, csv=None if arguments.csv == "-" else arguments.csv, **_where(arguments))
    if arguments.csv == "-":
        _write("-", table.to_csv)
    _show(arguments, reports.scan_text(table) + reports.unstated_text(setup, is_scanned=True), table.warnings)
    if all(row["error"] for row in table):
        raise NumericalError("Every point of the scan failed")
    _write(arguments.plot, lambda path: plots.plot(table, path))


def _output(arguments: Namespace, word: str, suffix: str = "toml") -> str:
    """Where a new set-up or a report goes: by default, to a name that is not yet taken."""
    if arguments.output is not None:
        return arguments.output
    names = (f"{Path(arguments.setup).stem}.{word}{f'-{i}' if i > 1 else ''}.{suffix}" for i in count(1))
    output = next(name for name in names if not os.path.lexists(name))
    outputs.claim(output, f"the default --output {output}")
    return output


def _show_new_setup(arguments: Namespace, found: Any, output: str, text: str) -> None:
    """The report and the new set-up. That is printed if it cannot be saved, since it took long to find."""
    text += reports.unstated_text(found.setup)
    if output == "-":
        sys.stdout.buffer.write(setup_text(found.setup, Path.cwd()).encode())
    else:
        try:
            save_setup(found.setup, output)
        except (InputError, KeyboardInterrupt) as error:
            _show(arguments, f"{text}\n\n{setup_text(found.setup, Path.cwd())}", found.warnings)
            cause = str(error) or f"Interrupted before {output} was written"
            raise InputError(f"{cause}. The new set-up is printed above, with paths from this folder.") from None
        text += f"\n\nThe new set-up is in {output}"
    try:
        _write(arguments.json, lambda path: write_json(found.to_dict(), path))
    finally:
        _show(arguments, text, found.warnings)


def optimize(arguments: Namespace) -> None:
    """`fastcast optimize`."""
    from ..studies import design

    setup = _setup(arguments)
    output = _output(arguments, "optimized")
    optimum = design.optimize(setup, **_where(arguments))
    _show_new_setup(arguments, optimum, output, reports.optimum_text(optimum))


def tune(arguments: Namespace) -> None:
    """`fastcast tune`."""
    from ..studies.tuning import search

    setup = _setup(arguments)
    output = _output(arguments, "tuned")
    keys = {"fixed": arguments.fixed, "skies": arguments.sky, "trials": arguments.trials, "seed": arguments.seed}
    found = search.tune(setup, **keys, **_where(arguments))
    _show_new_setup(arguments, found, output, reports.tuning_text(found))
    _write(arguments.plot, lambda path: plots.plot(found, path))


def tolerances(arguments: Namespace) -> None:
    """`fastcast tolerances`."""
    from ..studies import calibration

    keys = {"draws": arguments.draws, "seed": arguments.seed, **_where(arguments)}
    setup = _setup(arguments)
    found = calibration.tolerances(setup, arguments.budget, **keys)
    _write(arguments.json, lambda path: write_json(found.to_dict(), path))
    _write(arguments.csv, lambda path: write_text(reports.tolerances_csv(found), path))
    _show(arguments, reports.tolerances_text(found) + reports.unstated_text(setup), found.warnings)
    _write(arguments.plot, lambda path: plots.plot(found, path))


def bench(arguments: Namespace) -> None:
    """`fastcast bench`."""
    from ..studies.timing import measure

    if arguments.setup is None and all("=" in item for item in arguments.set):  # large enough for threads to matter
        arguments.set[:0] = ["sky.nside=256", "cosmology.lmax=512", "sky.components.dust.beta={mean=1.59,rms=0.04}"]
    _show(arguments, reports.timing_text(measure(_setup(arguments))), ())
