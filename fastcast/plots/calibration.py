"""Tolerances against frequency."""

from typing import Any

import numpy as np

from ..descriptions.instrument.systematics import OFFSET_UNITS
from .axes import plain_log_ticks


def draw_tolerances(figure: Any, found: Any) -> None:
    """A panel for each kind of offset."""
    figure.set_size_inches(4.4 * len(found.alone), 4.2)
    figure.suptitle(f"Offsets that move r by {found.budget:g}" + " on the synthetic sky" * found.synthetic)
    for axes, (kind, sizes) in zip(figure.subplots(1, len(found.alone)), found.alone.items(), strict=True):
        label, factor = OFFSET_UNITS[kind]
        axes.plot(found.frequency, factor * sizes, "o", label="one channel alone")
        axes.axhline(factor * found.together[kind], color="C1", ls="--", label="rms of all channels together")
        axes.set(xscale="log", xlabel="frequency [GHz]", ylabel=label)
        axes.set_yscale("log" if np.isfinite(sizes).any() else "linear")
        plain_log_ticks(axes.xaxis)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
