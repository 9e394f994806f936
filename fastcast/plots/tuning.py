"""A search for patches: its trials, and the patches that it chose."""

from functools import partial
from typing import Any

import numpy as np

from ..studies.tuning.search import Tuning
from ..support.display import counted
from .axes import GREY, colour, ink, legend_below, literal, spans_decades, symbol
from .sheets import Sheet
from .skies import draw_map


def _draw_trials(found: Tuning, axes: Any) -> None:
    """The front joins the trusted trials that no other beats in both."""
    sigma, bias = np.array([(each.sigma_r, abs(each.bias)) for each in (*found.trials, found.before, found.after)]).T
    trusted = np.array([not each.error for each in found.trials])
    good, doubtful = np.flatnonzero(trusted), np.flatnonzero(~trusted)
    axes.plot(sigma[good], bias[good], ".", color=colour(5), label="trials")
    if np.isfinite(bias[doubtful]).any():
        axes.plot(sigma[doubtful], bias[doubtful], "x", color=GREY, ms=4, label="set aside")
    order = good[np.argsort(sigma[good])]
    front = order[bias[order] <= np.minimum.accumulate(bias[order])]
    axes.step(sigma[front], bias[front], where="post", color=colour(0), label="front")
    axes.plot(sigma[-2], bias[-2], "s", color=ink(), mfc="none", ms=7, label="start")
    axes.plot(sigma[-1], bias[-1], "*", color=colour(1), ms=11, label="chosen")
    axes.set(xlabel=r"$\sigma(r)$", ylabel="size of the bias on $r$")
    axes.locator_params(axis="x", nbins=4)
    axes.set(xscale="log" if spans_decades(sigma) else "linear", yscale="log" if spans_decades(bias) else "linear")
    legend_below(axes, 3)


def sheet(found: Tuning) -> Sheet:
    """Patches have shades at random, which only tell them apart."""
    result = found.forecast
    frame = result.map_frame() or ("G" if found.synthetic else None)
    panels = [partial(_draw_trials, found)]
    for name, words in found.after.patches.items():
        places = result.patch_map(name)
        shades = np.append(np.random.default_rng(0).random(places.max() + 1), np.nan)[places]
        panels.append(partial(draw_map, shades, f"{symbol(name)}:\n{literal(words)}", frame, {"vmin": 0, "vmax": 1}))
    return Sheet(counted(len(found.trials), "trial") + " on the synthetic sky" * found.synthetic, panels, 2.9, 2)
