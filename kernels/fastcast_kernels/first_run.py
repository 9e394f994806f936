"""Compile a forecast's kernels on two cores.

Numba compiles one function at a time, so a second process takes the largest kernels and leaves them in the
cache. Nothing depends on it: a kernel that is not there when it is called is compiled as any other.
"""

import atexit
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

import numba

from . import cache, cells, harmonics, likelihood, noise, patches, pixels, seds, threads

# What this process compiles, and what the second does. They take about as long as each other, but for the second's
# last kernel, which only patches need.
_OURS = (
    pixels.flag_missing,
    pixels.moments,
    pixels.factor_moments,
    pixels.place_rotated,
    seds.add_emission,
    seds.add_template,
    seds.mixing_column,
    noise.cleaned_noise,
    likelihood.woodbury,
)
_THEIRS = (cells.spectral_terms, cells.clean, harmonics.cross_spectra, patches.transform_zone)


def _start_second_process(folder: Path) -> None:
    """Start a process that runs `compile_theirs` from this very package, and ends with this one at the latest."""
    code = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import compile_theirs; compile_theirs()"
    search = [str(Path(__file__).parents[1]), *map(str, sys.path)]
    settings = {"NUMBA_CACHE_DIR": str(folder.parents[1])} if numba.config.CACHE_DIR else {}
    silent = subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, "-c", code, *search],
        stdin=subprocess.PIPE,
        stdout=silent,
        stderr=silent,
        env=os.environ | settings,
    )
    atexit.register(process.communicate)
    atexit.register(process.kill)


def compile_theirs() -> None:
    """Compile the second process's kernels into the cache, and exit at once if its parent does."""

    def end_with_parent() -> None:
        os.read(0, 1)  # which returns once the parent is gone, however it ended
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    for kernel in _THEIRS:
        kernel.load()


@functools.cache
def share_compiling() -> None:
    """Compile in two processes, if this is the first forecast to meet an empty cache and it may use a second core."""
    if threads.count() < 2 or not sys.executable:
        return
    folder = cache.folder()
    if folder is None:
        return
    try:
        (folder / "begun").touch(exist_ok=False)  # which fails for every process but the first
        _start_second_process(folder)
    except OSError:
        return
    for kernel in _OURS:
        kernel.load()
