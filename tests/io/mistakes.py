"""Files and forecasts for the tests of maps that users get wrong."""

import healpy as hp
import numpy as np

from tests.helpers import run

DUST = "sky.components.dust."


def directions(nside):
    return np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))


def saved(path, values, unit=None, cards=(), **options):
    options.setdefault("dtype", np.asarray(values).dtype)
    hp.write_map(path, values, column_units=unit, extra_header=list(cards), coord="G", overwrite=True, **options)
    return str(path)


def channel_files(folder, maps, names=None, cards=None):
    return [
        saved(folder / f"{names[k] if names else 'abcdefgh'[k]}.fits", each, "uK_CMB", cards[k] if cards else ())
        for k, each in enumerate(maps)
    ]


def said(result, *words):
    """How many of a forecast's warnings hold all the words."""
    return sum(all(word in note for word in words) for note in result.warnings)


def warns(changes, *words):
    return said(run(changes), *words) == 1
