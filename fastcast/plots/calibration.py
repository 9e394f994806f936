"""Tolerances against frequency."""

from functools import partial
from typing import Any

import numpy as np

from ..descriptions.instrument.systematics import OFFSETS
from .axes import colour, legend_below, plain_log_ticks
from .sheets import Sheet


def _draw_offsets(found: Any, kind: str, axes: Any) -> None:
    label, factor = OFFSETS[kind]
    sizes = found.alone[kind]
    axes.plot(found.frequency, factor * sizes, "o", color=colour(0), label="one channel alone")
    axes.axhline(factor * found.together[kind], color=colour(1), ls="--", label="rms of all together")
    axes.set(xscale="log", xlabel="frequency [GHz]", ylabel=label)
    axes.set_yscale("log" if np.isfinite(sizes).any() else "linear")
    plain_log_ticks(axes.xaxis)
    legend_below(axes)


def sheet(found: Any) -> Sheet:
    """A panel for each kind of offset."""
    title = f"Offsets that move $r$ by {found.budget:g}" + ", synthetic sky" * found.synthetic
    return Sheet(title, [partial(_draw_offsets, found, kind) for kind in found.alone], 2.9)
