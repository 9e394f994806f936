"""The short, commented set-up that `fastcast new` writes for a channel table or a preset."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...descriptions.examples import foregrounds_text, presets
from ...descriptions.instrument.instrument import Instrument


@dataclass(frozen=True)
class Site:
    """What suits most experiments of one kind. These are the values of the missions' examples."""

    words: str
    f_sky: float
    nside: int
    lmin: int
    lmax: int
    why_lmin: str


GROUND = Site("on the ground", 0.1, 128, 30, 300, "the ground and the atmosphere hide larger scales")
SPACE = Site("in space", 0.6, 64, 2, 190, "the reionisation bump lies below 10")

# Chosen frequencies, in GHz.
_SYNCHROTRON_BELOW, _DUST_ABOVE = 120.0, 60.0  # a component is modelled if any channel is on this side
_EQUAL_FOREGROUNDS = 75.0  # synchrotron rules below, and dust above. An index needs two channels on its side.
_PAST_RAYLEIGH_JEANS = 330.0  # the dust's temperature needs a channel above this, and four on the dust's side

_COMMENT_COLUMN = 32


def _line(setting: str, comment: str) -> str:
    return f"{setting:<{_COMMENT_COLUMN - 2}}  # {comment}"


def _inline(value: Any) -> str:
    """TOML on one line. Its text and whole numbers are those of JSON."""
    if isinstance(value, Mapping):
        pairs = (f"{_key(key)} = {_inline(each)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return f"{value:.15g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _inline(name)


def _instrument_lines(channels: Mapping[str, Any], instrument: Instrument, site: Site) -> list[str]:
    lines = ["[instrument]", *(f"{key} = {_inline(value)}" for key, value in channels.items())]
    if not instrument.fwhm.any() and not instrument.beam:
        lines.append(_line("# fwhm = 30", "arcmin. The channels have no beams, which flatters them."))
    if site is GROUND and not instrument.ell_knee.any():
        lines.append(_line("# ell_knee = 50", "The channels have no 1/f noise, which flatters them."))
        lines.append("# alpha_knee = -2.5")
    return lines


def _sky_lines(site: Site, f_sky: float, field: Sequence[float] | None) -> list[str]:
    if field is None:
        where = _line(f"f_sky = {_inline(f_sky)}", "furthest from the Galactic plane; the depths hold over all of it")
    else:
        where = f"mask = {_inline({'centre': list(field[:2]), 'radius': field[2], 'frame': 'equatorial'})}"
    return ["[sky]", f"nside = {site.nside}", where]


def _model_lines(frequency: np.ndarray) -> list[str]:
    """As much of the usual model as the channels can measure. An index that they cannot measure has a prior."""
    nu = np.unique(frequency)
    dust_side = int(np.count_nonzero(nu > _EQUAL_FOREGROUNDS))
    synchrotron_side = nu.size - dust_side
    is_seen = {"dust": nu[-1] > _DUST_ABOVE, "synchrotron": nu[0] < _SYNCHROTRON_BELOW}
    brightest_first = list(is_seen) if dust_side >= synchrotron_side else list(is_seen)[::-1]
    modelled = [name for name in brightest_first if is_seen[name]][: nu.size - 1]
    spare = nu.size - 1 - len(modelled)  # channels beyond one for each amplitude, each of which can measure a parameter

    def index(start: float, sigma: float, channels: int) -> str:
        nonlocal spare
        if channels < 2 or spare < 1:
            return _line(f"beta = {{ prior = [{start}, {sigma}] }}", "mean and σ; too few channels to measure it alone")
        spare -= 1
        return _line(f"beta = {{ start = {start} }}", "fitted, as one value for the whole sky")

    tables = {}
    if "dust" in modelled:
        tables["dust"] = ['sed = "modified_blackbody"', index(1.54, 0.1, dust_side)]
    if "synchrotron" in modelled:
        tables["synchrotron"] = ['sed = "power_law"', index(-3.0, 0.3, synchrotron_side)]
    if "dust" in modelled:
        is_measured = nu[-1] > _PAST_RAYLEIGH_JEANS and dust_side >= 4 and spare > 0
        fixed = _line("temp = 20.9", "K. These channels cannot measure it, and a wrong value biases r.")
        tables["dust"].append(_line("temp = { start = 20 }", "K, fitted") if is_measured else fixed)
    lines = [line for name, table in tables.items() for line in ("", f"[model.{name}]", *table)] or ["", "[model]"]
    omitted = [name for name in is_seen if name not in modelled]
    return lines + [f"# These channels cannot remove {name}, so it biases r." for name in omitted]


def site_of_preset(name: str) -> Site:
    """A preset that measures no large scales is on the ground."""
    return GROUND if presets()[name].get("lmin", SPACE.lmin) > SPACE.lmin else SPACE


def starter_text(
    channels: Mapping[str, Any], instrument: Instrument, site: Site, f_sky: float | None, field: Sequence[float] | None
) -> str:
    """A whole set-up as TOML.

    Args:
        channels: The key of [instrument] that gives the channels, with its value.
        instrument: Those channels.
        site: `GROUND` or `SPACE`.
        f_sky: The fraction of the sky that is observed. The default is the preset's, or else the site's.
        field: In its place, the right ascension, declination and radius of a round field, in degrees.
    """
    if f_sky is None:
        f_sky = presets().get(channels.get("preset", ""), {}).get("f_sky", site.f_sky)
    lines = [
        f"# An experiment {site.words}. Try `fastcast run` on this file, and then change what you know better.",
        "",
        *_instrument_lines(channels, instrument, site),
        "",
        *_sky_lines(site, f_sky, field),
        *_model_lines(instrument.frequency),
        "",
        "[cosmology]",
        _line("r = 0", "the true value"),
        _line(f"lmin = {site.lmin}", site.why_lmin),
        f"lmax = {site.lmax}",
        "",
        "[options]",
        _line("auto = true", "chooses the methods that suit this set-up, and says why"),
        "",
        foregrounds_text(),
    ]
    return "\n".join(lines)
