"""Warnings where a transfer function, or an error of a beam's width, is treated only roughly."""

import numpy as np

from ..descriptions.instrument.delensing import is_internal
from ..descriptions.setup import Setup
from ..observation.mapped_sky import MappedSky
from ..observation.records import Observation

# Chosen values.
_MUCH_FILTERED = 0.8  # a share of the modes
_LENSING_LMAX = 1000  # most lensing B modes come from E modes below this


def filter_notes(setup: Setup, observation: Observation) -> list[str]:
    """Warnings if a transfer function looks like a beam, and if the delensing needs modes that it removes."""
    channels = observation.channels
    if not channels.transfers:
        return []
    notes = []
    first, last = channels.kept(observation.signal.ell[[0, -1]])
    if last < _MUCH_FILTERED * first:
        notes.append(
            f"instrument.transfer falls with ℓ, from {first:.2f} to {last:.2f}. If that is a beam's doing, it belongs "
            "in instrument.beam: a beam raises the noise, and a filter removes modes."
        )
    if channels.is_joined and len(set(channels.transfers)) > 1:
        notes.append(
            "Where joined experiments see the same sky and multipoles, the least of their transfer functions holds for "
            "all. So one that is filtered less loses modes here that it would keep by itself."
        )
    if setup.delensing is not None and is_internal(setup.delensing):
        ell = np.arange(setup.delensing.lmin, min(setup.delensing.lmax, max(_LENSING_LMAX, setup.delensing.lmin)) + 1)
        kept = np.average(channels.kept(ell), weights=2 * ell + 1)
        if kept < _MUCH_FILTERED:
            notes.append(
                f"The delensing supposes unfiltered maps, but instrument.transfer keeps {kept:.0%} of the modes from "
                f"ℓ = {ell[0]} to {ell[-1]}. More lensing would be left."
            )
    return notes


def edge_notes(setup: Setup, observation: Observation) -> list[str]:
    """A warning for errors of width, which act on the masked maps and so also on the power of a sharp edge.

    The factor is measured: see docs/instrument.md.
    """
    sky = observation.sky
    is_tapered_by_hits = observation.channels.hits and setup.options.partial_sky == "coupled"
    if not isinstance(sky, MappedSky) or is_tapered_by_hits or not sky.mask.w4 == sky.mask.w2 < 1:
        return []
    return [
        "The mask has a sharp edge, so the foregrounds' part of the bias from an error of a beam's width may be 2 or 3 "
        "times too large. Compare with a mask that sky.apodise tapers."
    ]
