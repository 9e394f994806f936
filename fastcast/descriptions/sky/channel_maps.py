"""Hold a list of maps, one for each channel, against what their headers and names say of them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...sphere.maps import SkyMap
from ...support.errors import listing

# Chosen: a band's nominal and effective frequencies differ by up to 6%, as those of Planck's 30 GHz channel do.
SAME_BAND = 0.08
_SAME_NAME = 0.01  # a number in a file's name may be anything, so it must match more closely


def one_each(maps: Sequence[SkyMap]) -> list[SkyMap]:
    """A map for each channel, from maps that may hold several."""
    return [
        each if each.values is None or each.rows == 2 else replace(each, values=each.values[row : row + 2])
        for each in maps
        for row in range(0, each.rows, 2)
    ]


def _in_names(maps: Sequence[SkyMap], frequency: np.ndarray) -> np.ndarray | None:
    """The numbers that stand at one place in the names of all the files, if they are the channels' frequencies."""
    if not all(each.source and "file" in each.source for each in maps):
        return None
    numbers = [re.findall(r"\d+(?:[.p]\d+)?", each.name) for each in maps]
    for place in (*zip(*numbers, strict=False), *zip(*map(reversed, numbers), strict=False)):
        named = np.array([float(each.replace("p", ".")) for each in place])
        if np.allclose(np.sort(named), np.sort(frequency), rtol=_SAME_NAME, atol=0.5):
            return named
    return None


def stated_frequencies(maps: Sequence[SkyMap], frequency: np.ndarray) -> np.ndarray:
    """Each map's frequency by its header, or else by its file's name; or NaN.

    A card that is the same in every file was copied from one template, and says nothing.
    """
    cards = np.array([each.header.frequency or np.nan for each in maps])
    cards = np.full(cards.size, np.nan) if (cards == cards[0]).all() else cards
    named = _in_names(maps, frequency) if np.isnan(cards).any() else None
    return cards if named is None else np.where(np.isnan(cards), named, cards)


def _fits(stated: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Whether each stated frequency can be its channel's. NaN can."""
    return ~(abs(stated / frequency - 1) > SAME_BAND)


def in_channel_order(maps: tuple[SkyMap, ...], frequency: np.ndarray) -> tuple[SkyMap, ...]:
    """The maps in the order of the channels, if their stated frequencies show that just one other order is right."""
    stated = stated_frequencies(maps, frequency)
    if np.isnan(stated).any() or np.unique(stated).size < stated.size or np.unique(frequency).size < frequency.size:
        return maps
    order = np.argsort(stated)[np.argsort(np.argsort(frequency))]
    if (order == np.arange(order.size)).all() or not _fits(stated[order], frequency).all():
        return maps
    note = (
        f"sky.maps were listed in the order {listing(f'{nu:g}' for nu in stated)} GHz, by their headers or names. They "
        "were put in the order of instrument.frequency. Check the order of your other lists."
    )
    first, *others = (maps[k] for k in order)
    return replace(first, notes=(*first.notes, note)), *others


def order_notes(key: str, maps: Sequence[SkyMap], frequency: np.ndarray) -> list[str]:
    """A warning if maps, one for each channel, say that they are of other frequencies. Channels may share a map."""
    if len(maps) != frequency.size:
        return []
    stated = stated_frequencies(maps, frequency)
    fits = _fits(stated, frequency)
    shared = {each for each, is_fit in zip(maps, fits, strict=True) if is_fit and each.kind == "hits"}
    odd = [k for k in np.flatnonzero(~fits).tolist() if maps[k] not in shared]
    if not odd:
        return []
    found = listing((f"{maps[k].name} is of {stated[k]:g} GHz but stands for {frequency[k]:g}" for k in odd), 3)
    return [f"{key} may be in the wrong order: {found}. List them in the order of instrument.frequency."]
