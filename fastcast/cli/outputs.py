"""Check a command's outputs before the work: each can be written, has a place of its own, and is no input."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .. import plots
from ..descriptions.setup import Setup
from ..descriptions.sky.pysm import local_templates
from ..descriptions.sky.sky import PysmSky
from ..io.claims import STANDARD_OUTPUT, claim_output, note_input
from ..io.disk import check_writable
from ..io.results import sacc_files
from ..io.results.scan_file import path_beside
from ..io.setups.dotted import flattened
from ..io.setups.loading import Overrider
from ..support.errors import FastcastError

FLAGS = ("json", "plot", "fits", "plot_maps", "sacc", "csv", "output")


def claim(path: str | Path, name: str) -> None:
    """Reserve a file for the output that messages call `name`, and refuse one that cannot be written."""
    claim_output(path, name)
    if path != STANDARD_OUTPUT:
        check_writable(path)


def claim_all(arguments: Namespace) -> None:
    """Claim the file of each output flag, and any that is written beside it."""
    if getattr(arguments, "sacc", None) is not None:
        sacc_files.sacc_library()
    for key in FLAGS:
        path = getattr(arguments, key, None)
        if path is None:
            continue
        name = f"--{key.replace('_', '-')} {path}"
        claim(path, name)
        if path == STANDARD_OUTPUT:
            continue
        if key.startswith("plot"):
            plots.format_of(path)
        elif key == "sacc" and (noise := sacc_files.noise_path(path)):
            claim(noise, f"the noise of {name}")
        elif key == "csv" and arguments.command == "scan":
            claim_output(path_beside(Path(path)), f"the record beside {name}")


def _files_within(value: Any, folder: Path) -> Iterator[Path]:
    """The files that any text among some nested values names."""
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _files_within(each, folder)
    elif isinstance(value, str) and "\0" not in value and os.path.isfile(path := folder / os.path.expanduser(value)):
        yield path


def note_later_inputs(setup: Setup) -> None:
    """Note the files that a set-up names, but that are not read as it loads: those of its scan, and PySM's."""
    for path in _files_within(setup.studies.table("scan"), setup.studies.folder or Path.cwd()):
        note_input(path)
    if isinstance(setup.sky, PysmSky):
        for path in local_templates(setup.sky.models):
            note_input(path)


def read_scanned_instruments(setup: Setup) -> None:
    """Read the files of each instrument of a scan, since a channel table may name bandpass files of its own."""
    overrider, folder = Overrider(setup), setup.studies.folder or Path.cwd()
    for key, values in flattened(setup.studies.table("scan")).items():
        for value in values if key.startswith("instrument") and isinstance(values, list) else ():
            if any(_files_within(value, folder)):
                with contextlib.suppress(FastcastError):  # which the scan will put in that point's row
                    overrider({key: value})
