"""The skies on which patches are tuned, and those on which they are then tested."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...descriptions.setup import Setup
from ...descriptions.sky.sky import Sky, SpectraSky
from ...io.setups.loading import Overrider, Source, load
from ...support.errors import InputError
from ..family import Family


class Skies(NamedTuple):
    """The set-up on each sky that the search sees, and on each that is held out to test its winner."""

    seen: Iterable[Setup]
    held_out: Iterable[Setup] | None
    seen_count: int
    notes: list[str]  # warnings for the user

    @property
    def first(self) -> Setup:
        """The one that is simulated, and whose forecast is returned."""
        return next(iter(self.seen))


@dataclass(frozen=True)
class _Draws:
    """Some draws of a family. Each set-up is made whenever it is needed, so any number of them takes no memory."""

    overrider: Overrider
    family: Family
    indices: range

    def __iter__(self) -> Iterator[Setup]:
        return (self.overrider(self.family.draw(i)) for i in self.indices)


def drawn_skies(setup: Setup, table: Mapping[str, Any]) -> Skies:
    """The draws of a [family] table, and as many again to hold out."""
    family = Family(table, setup.instrument)
    tuned_keys = [key for key in family.laws if key.startswith(("model", "options"))]
    if tuned_keys:
        raise InputError(f"tune sets the model and its options, so the family cannot draw {', '.join(tuned_keys)}")
    overrider, count = Overrider(setup), family.draws
    return Skies(_Draws(overrider, family, range(count)), _Draws(overrider, family, range(count, 2 * count)), count, [])


def _on_sky(setup: Setup, sky: Sky, name: str) -> Setup:
    """The set-up with the foregrounds of another sky. Its own mask, Nside and range of the fit stay."""
    if isinstance(sky, SpectraSky):
        raise InputError(f"{name} is given by spectra, and patches need a sky of maps or templates")
    kept = {key: getattr(setup.sky, key) for key in ("nside", "masks", "lmin", "lmax", "fit_modes")}
    try:
        return replace(setup, sky=replace(sky, **kept))
    except InputError as error:
        raise InputError(f"{name} does not suit the set-up, whose mask and Nside it must take: {error}") from None


def listed_skies(setup: Setup, skies: Sequence[Sky | Source]) -> Skies:
    """The given skies, of which the last third are held out; or the set-up's own, if none is given."""
    setups, notes = [], []
    for number, given in enumerate(skies, 1):
        sky, name = given if isinstance(given, Sky) else load(given).sky, f"Sky {number} of {len(skies)}"
        setups.append(_on_sky(setup, sky, name))
        if sky.nside != setup.sky.nside:
            notes.append(f"{name} was brought from Nside {sky.nside} to the set-up's {setup.sky.nside}.")
    setups = setups or [setup]
    seen = len(setups) - round(len(setups) / 3)
    return Skies(setups[:seen], setups[seen:] or None, seen, notes)
