"""The `fastcast` command: its arguments, its terminal and its exit codes. `--help` imports nothing heavy."""

import argparse
import contextlib
import gc
import logging
import os
import sys
import time
from collections.abc import Sequence
from typing import Any

from ..descriptions import examples
from ..io import claims
from ..support import progress
from ..support.errors import FastcastError, InputError
from ..version import __version__

_OUTPUTS = {
    "json": "write every number as JSON",
    "plot": "draw a figure (.png, .pdf or .svg)",
    "fits": "write the result with its parameter and residual maps as FITS",
    "plot-maps": "draw the parameter and residual maps",
    "sacc": "write the expected cross-spectra for another pipeline, and their noise beside them (NAME.noise.EXT)",
    "csv": "write rows as they finish; a rerun resumes",
    "output": "write the new set-up (default: NAME.optimized.toml or NAME.tuned.toml, in this folder)",
}


def _add_new(commands: Any) -> None:
    text = "write a first set-up for your own experiment"
    new = commands.add_parser("new", help=text, description=text.capitalize() + ".", allow_abbrev=False)
    new.add_argument("channels", metavar="CHANNELS", help="a channel table's file, or the name of a preset")
    site = new.add_mutually_exclusive_group()
    site.add_argument("--ground", action="store_true", help="multipoles 30 to 300, by default on 10%% of the sky")
    site.add_argument("--space", action="store_true", help="multipoles 2 to 190, by default on 60%% of the sky")
    sky = new.add_mutually_exclusive_group()
    sky.add_argument("--field", type=float, nargs=3, metavar=("RA", "DEC", "RADIUS"), help="a round field, in degrees")
    sky.add_argument("--f-sky", type=float, metavar="F", help="the fraction furthest from the Galactic plane")
    new.add_argument("--output", metavar="FILE", help="write it to a new file (default: standard output)")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastcast",
        description="Forecast the bias and error on the tensor-to-scalar ratio r after foreground cleaning.",
        epilog="A FILE of - is standard output. Bad input exits with 2, and a numerical failure with 1.",
    )
    parser.add_argument("--version", action="version", version=f"fastcast {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, outputs: Sequence[str], optional: bool, parallel: bool) -> Any:
        sub = commands.add_parser(name, help=text, description=text.capitalize() + ".", allow_abbrev=False)
        default = "default: the paper's demonstration, on the synthetic sky" if optional else "required"
        sub.add_argument("setup", nargs="?", metavar="SETUP.toml", help=default)
        sub.set_defaults(optional=optional)
        sub.add_argument(
            "--set",
            action="extend",
            nargs="+",
            default=[],
            metavar="KEY=VALUE",
            help="change set-up keys, as in sky.nside=64",
        )
        for output in outputs:
            sub.add_argument(f"--{output}", metavar="FILE", help=_OUTPUTS[output])
        if parallel:
            sub.add_argument("--workers", type=int, default=1, metavar="N", help="use N local processes")
            sub.add_argument("--scheduler", metavar="ADDRESS", help="use a Dask cluster")
        return sub

    _add_new(commands)
    command("run", "make one forecast", ("json", "plot", "fits", "plot-maps", "sacc"), True, False)
    report = command("report", "write the forecast section of a proposal, as one page", ("json",), False, True)
    report.add_argument("--output", metavar="FILE", help="write the page (default: NAME.report.html, in this folder)")
    report.add_argument(
        "--sky", action="extend", nargs="+", default=[], metavar="FILE", help="set-ups whose foregrounds are tried too"
    )
    validate = command("validate", "check a forecast against simulations", ("json", "plot"), True, True)
    validate.add_argument("--sims", type=int, default=500, metavar="N", help="number of simulations (default 500)")
    validate.add_argument("--seed", type=int, default=0, metavar="N", help="their seed (default 0)")
    command("scan", "forecast a grid of set-ups or a family of skies", ("csv", "plot"), False, True)
    command("optimize", "share a detector budget among channels", ("json", "output"), False, True)
    tune = command("tune", "choose the patches with the least total error", ("json", "output", "plot"), False, True)
    tune.add_argument("--fixed", action="append", default=[], metavar="NAME", help="keep its patches, as in dust.beta")
    tune.add_argument(
        "--sky", action="append", default=[], metavar="FILE", help="a set-up whose foregrounds are one sky of several"
    )
    tune.add_argument("--trials", type=int, default=70, metavar="N", help="the most choices to forecast (default 70)")
    tune.add_argument("--seed", type=int, default=0, metavar="N", help="of its draws and clusters (default 0)")
    tolerances = command("tolerances", "find the calibration that a budget on r needs", ("json", "plot"), True, True)
    tolerances.add_argument("--csv", metavar="FILE", help="write the table as CSV")
    tolerances.add_argument("--budget", type=float, default=1e-5, metavar="R", help="the shift in r (default 1e-5)")
    tolerances.add_argument("--draws", type=int, default=100, metavar="N", help="for all channels (default 100)")
    tolerances.add_argument("--seed", type=int, default=0, metavar="N", help="of those draws (default 0)")
    command("bench", "time a set-up on this machine, and show its memory", (), True, False)
    commands.add_parser("presets", help="list the built-in instruments and their sources")
    commands.add_parser("example", help="print a commented set-up to start from").add_argument(
        "name", nargs="?", default="one-term", metavar="NAME", help=", ".join(examples.example_names())
    )
    return parser


class _Lines:
    """Progress for a log: a plain line each time that the seconds spent have doubled."""

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._start, self._due = time.monotonic(), 5.0

    def update(self, done: int) -> None:
        self._done += done
        seconds = time.monotonic() - self._start
        if seconds > self._due:
            self._due = 2 * seconds
            total = f" of {self._total}" * bool(self._total)
            print(f"{self._label}: {self._done}{total} in {seconds:.0f} s", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


def _bar(label: str, total: int | None) -> Any:
    if not sys.stderr.isatty():
        return _Lines(label, total)
    from tqdm import tqdm

    return tqdm(desc=label, total=total, delay=1.5, mininterval=0.2, leave=False, file=sys.stderr, unit="")


class _CompilerNotice(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(
            "Compiling kernels that this set-up is the first to need. Each is compiled once.",
            file=sys.stderr,
            flush=True,
        )
        self.setLevel(logging.CRITICAL)


def _dispatch(arguments: argparse.Namespace) -> None:
    if arguments.command == "presets":
        print(examples.presets_text())
    elif arguments.command == "example":
        print(examples.example(arguments.name), end="")
    elif arguments.command == "new":
        from .new import new

        new(arguments)
    else:
        from . import commands

        logger = logging.getLogger("fastcast.kernels")
        notice = _CompilerNotice()
        token = progress.display.set(_bar)
        logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains where there is no writable home
        logger.setLevel(logging.INFO)
        logger.addHandler(notice)
        try:
            getattr(commands, arguments.command)(arguments)
        finally:
            logger.removeHandler(notice)
            progress.display.reset(token)
    sys.stdout.flush()


def _drop_output() -> None:
    """So that Python does not try to flush it again as it exits."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the arguments of this process. Returns its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    arguments = _parser().parse_args(argv)
    try:
        if sys.stdout is None:
            raise InputError("standard output is closed. To discard it, send it to /dev/null.")
        with claims.guarding():
            _dispatch(arguments)
    except FastcastError as error:
        print(f"fastcast: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("fastcast: error: memory ran out. Lower sky.nside or cosmology.lmax.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        kept = arguments.command == "scan" and arguments.csv not in (None, "-")
        print("\nfastcast: interrupted." + " Finished rows are saved; run again to resume." * kept, file=sys.stderr)
        return 130
    except BrokenPipeError:
        _drop_output()
        return 141
    except OSError as error:
        _drop_output()
        print(f"fastcast: error: cannot write {error.filename or 'the output'}: {error.strerror}", file=sys.stderr)
        return 2
    return 0


def as_program() -> int:
    """`main`, for a process that does nothing else. The libraries' many objects are spared the garbage collector."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()
