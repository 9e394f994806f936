"""The warnings that a set-up's maps bring with them from loading, which need no pixel to be read again."""

from ..descriptions.instrument.instrument import Instrument
from ..descriptions.instrument.joined import frequencies_of, named_experiments
from ..descriptions.model.model import Model
from ..descriptions.setup import maps_of
from ..descriptions.sky.channel_maps import SAME_BAND, order_notes
from ..descriptions.sky.sky import MapSky, Sky
from ..support.errors import listing

_MOST_ALIKE = 2  # maps that are named in a warning which they share


def _template_notes(sky: Sky) -> list[str]:
    """A warning for each template whose header states another frequency than its `nu0`."""
    return [
        f"{each.template.name} is of {stated:g} GHz by its header, but sky.components.{name}.nu0 is {each.nu0:g}. "
        "Check that it is the right template."
        for name, each in sky.components.items()
        if each.template and (stated := each.template.header.frequency) and abs(stated / each.nu0 - 1) > SAME_BAND
    ]


def loading_notes(instrument: Instrument, sky: Sky, model: Model) -> list[str]:
    """What the look at each map found, and where the headers disagree with the set-up. A list of maps warns once."""
    names_by_note: dict[str, list[str]] = {}
    for each in maps_of(instrument, sky, model):
        for note in each.notes:
            is_own = note.startswith(f"{each.name} ")
            names_by_note.setdefault(note.removeprefix(each.name * is_own), []).extend([each.name] * is_own)
    notes = []
    for note, names in names_by_note.items():
        notes.append("Each of " * (len(set(names)) > 1) + listing(dict.fromkeys(names), _MOST_ALIKE) + note)
    notes += order_notes("sky.maps", sky.maps, frequencies_of(instrument)) if isinstance(sky, MapSky) else []
    for key, experiment in named_experiments(instrument).items():
        notes += order_notes(f"{key}.hits", experiment.hits or (), experiment.frequency)
    return notes + _template_notes(sky)
