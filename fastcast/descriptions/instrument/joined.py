"""The channels that an analysis takes: those of an instrument and of any that it adds, less any that are absent.

A channel's *place* counts through all that the set-up lists, the host's first. Lists in [systematics] and
[calibration], `sky.maps`, and names such as `gain.3` follow those places.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...sphere.maps import EVEN_HITS
from ...support import limits
from ...support.errors import InputError
from ..keys import per_channel_keys
from .instrument import Instrument, experiments_of


def frequencies_of(instrument: Instrument) -> np.ndarray:
    """The frequency at every place, whether its channel is present or not."""
    if not instrument.add:
        return instrument.frequency
    return np.concatenate([each.frequency for each in experiments_of(instrument)])


def named_experiments(instrument: Instrument) -> dict[str, Instrument]:
    """The host and each added experiment, by the dotted key of its table."""
    return {"instrument": instrument} | {f"instrument.add.{k}": each for k, each in enumerate(instrument.add or ())}


@dataclass(frozen=True, eq=False)
class Joined:
    """The channels that are present.

    Attributes:
        instrument: A plain instrument that has them all. Its `depth_f_sky` and `noise` give way to the fields here.
        places: The place of each.
        depth_f_sky: For each, that of its own experiment.
        curves: N_ℓ as [channel, ℓ from 0], with NaN for a channel that has no curve; or None if none has one.
    """

    instrument: Instrument
    places: np.ndarray
    depth_f_sky: tuple[float | None, ...]
    curves: np.ndarray | None

    def of_present(self, table: Any) -> Any:
        """[systematics] or [calibration], without the entries of any absent channels."""
        lists = {name: getattr(table, name) for name in per_channel_keys(table.__class__)}
        longer = {name: each[self.places] for name, each in lists.items() if each.size > self.places.size}
        return replace(table, **longer) if longer else table


def _scaled_curves(instrument: Instrument) -> np.ndarray | None:
    return instrument.noise and instrument.noise.values * instrument.depth_scale**2


def joined(instrument: Instrument) -> Joined:
    """The channels that are present in an instrument and in those that it adds."""
    if instrument.add or np.isinf(instrument.depth_p).any():
        return _joined(instrument)
    count = instrument.frequency.size
    return Joined(instrument, np.arange(count), (instrument.depth_f_sky,) * count, _scaled_curves(instrument))


def _entries(instrument: Instrument) -> dict[str, Any]:
    """Each key that can differ between channels, with an entry for each channel."""
    count, curves = instrument.frequency.size, _scaled_curves(instrument)
    entries = {name: getattr(instrument, name) for name in per_channel_keys(Instrument)}
    entries |= {name: getattr(instrument, name) or [None] * count for name in ("bandpass", "beam", "transfer")}
    hits = instrument.hits or (EVEN_HITS,)
    return entries | {
        "depth_p": instrument.depth_p * instrument.depth_scale,
        "hits": hits * (count // len(hits)),
        "depth_f_sky": [instrument.depth_f_sky] * count,
        "curves": [None] * count if curves is None else list(curves),
    }


def _stacked(curves: list[np.ndarray | None]) -> np.ndarray | None:
    """As far in ℓ as all of them reach."""
    size = min((each.size for each in curves if each is not None), default=0)
    return np.array([np.full(size, np.nan) if each is None else each[:size] for each in curves]) if size else None


@lru_cache(maxsize=4)
def _joined(instrument: Instrument) -> Joined:
    parts = [_entries(each) for each in experiments_of(instrument)]
    listed = {name: [entry for part in parts for entry in part[name]] for name in parts[0]}
    places = np.flatnonzero(np.isfinite(listed["depth_p"]))
    if not places.size:
        raise InputError("instrument.depth_p is inf in every channel, so no channel is left")
    if places.size > limits.CHANNELS:
        raise InputError(f"With instrument.add there are {places.size} channels, and the limit is {limits.CHANNELS}")
    keys: dict[str, Any] = {name: [entries[k] for k in places] for name, entries in listed.items()}
    depth_f_sky, curves = tuple(keys.pop("depth_f_sky")), _stacked(keys.pop("curves"))
    for name, nothing in (("bandpass", None), ("beam", None), ("transfer", None), ("hits", EVEN_HITS)):
        if all(each is nothing for each in keys[name]):
            keys[name] = None
    return Joined(Instrument(**keys), places, depth_f_sky, curves)
