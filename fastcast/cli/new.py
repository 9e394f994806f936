"""`fastcast new`, which writes a first set-up for an experiment."""

import os
import sys
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..descriptions.examples import presets
from ..io.disk import check_writable, write_text
from ..io.setups import starter
from ..io.setups.build import build
from ..io.setups.files import Files
from ..io.setups.loading import load, parse_toml
from ..observation.plausibility import instrument_notes
from ..support.errors import InputError, suggestion


def _channels(given: str) -> dict[str, Any]:
    """The key of [instrument] for a file, a preset, or a file's TOML table."""
    if given.startswith("{"):
        try:
            return parse_toml(f"table = {given}", "CHANNELS")
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{given} is not a valid TOML table: {error}") from None
    if os.path.isfile(given):
        return {"table": given}
    if given in presets():
        return {"preset": given}
    raise InputError(f"{given} is neither a file nor a preset. {suggestion(given, presets())}")


def _seen_from(folder: Path, table: Any) -> Any:
    """A table's file, named from the `folder` of the set-up."""
    if isinstance(table, dict):
        return {key: _seen_from(folder, each) if key == "file" else each for key, each in table.items()}
    return table if table.startswith(("/", "~")) else os.path.relpath(os.path.realpath(table), folder.resolve())


def _site(arguments: Namespace, channels: dict[str, Any]) -> starter.Site:
    if arguments.ground or arguments.space:
        return starter.GROUND if arguments.ground else starter.SPACE
    if "preset" not in channels:
        raise InputError("Say where the experiment is, with --ground or --space: that sets the multipoles it can see")
    return starter.site_of_preset(channels["preset"])


def new(arguments: Namespace) -> None:
    """The set-up is loaded before it is written, so that a bad one never is."""
    output = None if arguments.output in (None, "-") else Path(arguments.output)
    if output is not None:
        if os.path.lexists(output):
            raise InputError(f"{output} exists, and may hold your edits. Name a new file, or delete that one.")
        check_writable(output)
    channels = _channels(arguments.channels)
    instrument = build("instrument", channels, Files(Path.cwd()))
    survey = instrument, _site(arguments, channels), arguments.f_sky, arguments.field
    text = starter.starter_text(channels, *survey)
    if not np.any(load(parse_toml(text, "The new set-up")).sky.mask):
        raise InputError("No pixel is observed. Give a larger radius, in degrees, or a larger fraction of the sky.")
    if output is None:
        sys.stdout.buffer.write(text.encode())
    else:
        if "table" in channels:
            text = starter.starter_text({"table": _seen_from(output.parent, channels["table"])}, *survey)
        write_text(text, output)
        print(f"The new set-up is in {output}")
    for note in (*instrument.origin.notes, *instrument_notes({"instrument": instrument}, None)):
        print(f"warning: {note}", file=sys.stderr)
