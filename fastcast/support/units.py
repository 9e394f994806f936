"""Units of maps. Inside fastcast everything is µK_CMB."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcast_kernels.seds import KELVIN_PER_GHZ

from .errors import InputError

T_CMB = 2.7255
LIGHT, BOLTZMANN = 299792458.0, 1.380649e-23  # in SI, where both are exact
IN_GHZ = {"ghz": 1.0, "mhz": 1e-3, "thz": 1e3, "hz": 1e-9}
IN_ARCMIN = {"arcmin": 1.0, "amin": 1.0, "'": 1.0, "arcsec": 1 / 60, "deg": 60.0, "degrees": 60.0}
_KELVIN = {"uk": 1.0, "muk": 1.0, "microk": 1.0, "mk": 1e3, "k": 1e6, "nk": 1e-3}
DEPTH_UNITS = {  # in µK·arcmin, by their squeezed names
    name: size * angle_size
    for kelvin, size in _KELVIN.items()
    for angle, angle_size in IN_ARCMIN.items()
    for cmb in ("", "cmb")
    for name in (kelvin + cmb + angle, angle + kelvin + cmb, kelvin + angle + cmb)
}
_SYMBOLS = str.maketrans(dict(zip("µμ′νθδ∆ασℓ°", "u u ' nu theta delta delta alpha sigma l deg".split(), strict=True)))
_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
_SCALES = {"cmb": "CMB", "thermodynamic": "CMB", "thermo": "CMB", "rj": "RJ", "antenna": "RJ", "ant": "RJ"}
_TEMPERATURE = re.compile(rf"({'|'.join(_PREFIXES)})k(?:elvin)?({'|'.join(_SCALES)})?")
_EXAMPLES = 'such as unit = "uK_CMB", "K_CMB", "mK_RJ" or "MJy/sr"'


@dataclass(frozen=True)
class Unit:
    """`factor` times µK_CMB, µK_RJ or MJy/sr, according to `scale`."""

    scale: str
    factor: float
    name: str


MICROKELVIN_CMB = Unit("CMB", 1.0, "uK_CMB")


def squeeze(text: str) -> str:
    """A unit or a heading in lower case, with its symbols spelt out and no punctuation."""
    return re.sub(r"[\s_\-.·⋅×*,/:${}\\]", "", text.lower().translate(_SYMBOLS))


def rj_per_cmb(nu: Any) -> Any:
    """µK_RJ in one µK_CMB at `nu` GHz."""
    x = KELVIN_PER_GHZ * nu / T_CMB
    return x * x * np.exp(-x) / np.expm1(-x) ** 2


def rj_per_megajansky(nu: Any) -> Any:
    """µK_RJ in one MJy/sr at `nu` GHz."""
    return 1e-14 * LIGHT**2 / (2 * BOLTZMANN * (1e9 * nu) ** 2)


def parse_unit(text: object, where: str) -> Unit:
    """Read a brightness unit in any usual spelling; one that could be CMB or RJ is an error."""
    name = "" if text is None else str(text).strip()
    plain = re.sub(r"[\s_\-,(){}\[\]\\$]", "", name.replace("µ", "u").replace("μ", "u").lower())
    if plain in ("", "unknown", "n/a", "none"):
        raise InputError(f"{where} has no unit. Give one, {_EXAMPLES}.")
    if match := _TEMPERATURE.fullmatch(plain):
        if match[2] is None:
            raise InputError(
                f"{where} is in '{name}', which could be a CMB or a Rayleigh-Jeans temperature. "
                f'Say which, with unit = "{name}_CMB" or "{name}_RJ".'
            )
        return Unit(_SCALES[match[2]], _PREFIXES[match[1]], name)
    from astropy import units

    # Case tells mJy from MJy, so only the spellings of old headers, all in one case, are mended.
    spelled = "MJy/sr" if name in ("MJY/SR", "mjy/sr", "MJy/Sr", "MJy/ster") else name.replace("^", "**")
    try:
        return Unit("flux", float(units.Unit(spelled).to("MJy/sr")), name)
    except (ValueError, TypeError):
        raise InputError(f"{where} has the unknown unit '{name}'. Give another, {_EXAMPLES}.") from None


def parameter_unit(key: str) -> str:
    """The unit of an SED's parameter, from its name or dotted key."""
    return {"temp": "K", "pivot": "GHz"}.get(key.rpartition(".")[2], "")


def factor_to(unit: str, stated: str) -> float | None:
    """How many of `unit`, which is K or GHz, make one of a unit that a file has `stated`; or None if it is no such."""
    if unit == "GHz":
        return IN_GHZ.get(squeeze(stated))
    match = _TEMPERATURE.fullmatch(squeeze(stated).removesuffix("s"))
    return _PREFIXES[match[1]] / _PREFIXES[""] if match else None


def in_unit(values: Any, unit: Any, key: str) -> Any:
    """Convert astropy Quantities, alone or in a list, to bare numbers in `unit`. Masked entries become NaN."""
    if isinstance(values, list | tuple):
        return [value if type(value) is float else in_unit(value, unit, key) for value in values]
    if getattr(values, "unit", None) is None:
        return values
    try:
        bare = values.unit.to(unit, np.asarray(getattr(values, "unmasked", values)))
    except (ValueError, TypeError):
        wanted = f"a kind of '{unit}'" if unit else "a pure number"
        raise InputError(f"{key} is in '{values.unit}', which is not {wanted}") from None
    return np.where(values.mask, np.nan, bare) if np.any(getattr(values, "mask", False)) else bare


def in_depth_unit(given: Any, key: str) -> Any:
    """Convert depths that are astropy Quantities to bare numbers in µK_CMB·arcmin."""
    unit = getattr(given[0] if isinstance(given, list | tuple) and given else given, "unit", None)
    if unit is None:
        return given
    if squeeze(str(unit)) not in DEPTH_UNITS:
        raise InputError(f"{key} is in '{unit}', which is not a known unit of depth, such as uK arcmin")
    return np.array(in_unit(given, unit, key)) * DEPTH_UNITS[squeeze(str(unit))]


def in_square_unit(values: Any, unit: Unit, key: str) -> Any:
    """Convert a power spectrum that is a Quantity to bare numbers in the square of `unit`.

    A bare kelvin is taken on the scale of `unit`.
    """
    if isinstance(values, list | tuple):
        return [in_square_unit(value, unit, key) for value in values]
    if getattr(values, "unit", None) is None:
        return values
    root = values.unit**0.5
    if root.is_equivalent("K") and unit.scale != "flux" and "RJ" not in str(root):
        factor = root.to("uK")
    else:
        try:
            given = parse_unit(root, key)
        except InputError:
            given = None
        if given is None or given.scale != unit.scale:
            raise InputError(f"{key} is in '{values.unit}', which is not the square of a kind of {unit.name}")
        factor = given.factor
    return np.asarray(values, float) * (factor / unit.factor) ** 2
