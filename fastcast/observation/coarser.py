"""A survey and its patches in larger pixels."""

from dataclasses import replace

import numpy as np

from ..sphere.resampling import parents
from .layout import Layout, compact
from .survey import ONES, Survey


def coarser_grids(survey: Survey, layout: Layout, least_nside: float) -> list[tuple[Survey, Layout, np.ndarray]]:
    """From the survey's own Nside downwards, for as long as every pixel lies within one group.

    Each has no mask or hits, and comes with the place among its pixels of each of the survey's own.
    """
    own = replace(survey, mask=ONES, fit_mask=ONES, hits=ONES, arrays=())
    grids = [(own, layout, np.arange(survey.pixels.size))]
    while own.nside // 2 >= least_nside and not own.nside & (own.nside - 1):
        pixels, place = compact(parents(own.nside, own.nside // 2, own.pixels))
        if layout.group is not None:
            group = np.empty(pixels.size, np.int64)
            group[place] = layout.group
            if (group[place] != layout.group).any():
                break
            layout = replace(layout, group=group)
        own = replace(own, nside=own.nside // 2, pixels=pixels)
        grids.append((own, layout, place[grids[-1][2]]))
    return grids
