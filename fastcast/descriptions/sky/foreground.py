"""One component of the true sky: a template, or its spectra, times a sum of SEDs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...sphere.arrays import as_map
from ...sphere.maps import SkyMap, is_missing
from ...support.errors import InputError, number
from ...support.frozen import ReadOnlyDict, settle
from ...support.units import in_unit, parse_unit
from ..instrument.bands import Bandpass
from ..model.seds import SED, find_sed, law_of


@dataclass(frozen=True)
class PowerLaw:
    """A foreground's angular spectra, in the square of its unit.

    Args:
        bb: D_ℓ^BB at `ell0`.
        ee: D_ℓ^EE at `ell0`.
        slope: C_ℓ ∝ ℓ^slope.
        slope_ee: The slope of EE, if it differs.
        ell0: The multipole at which `bb` and `ee` hold.
    """

    bb: float
    ee: float
    slope: float
    slope_ee: float | None = None
    ell0: float = 80.0

    def __post_init__(self) -> None:
        for key in ("bb", "ee", "slope", "slope_ee", "ell0"):
            if hasattr(value := getattr(self, key), "unit"):
                settle(self, **{key: number(f"spectrum.{key}", value)})
        number("spectrum.bb", self.bb, least=0)
        number("spectrum.ee", self.ee, least=0)
        number("spectrum.ell0", self.ell0, above=0)
        number("spectrum.slope", self.slope)
        number("spectrum.slope_ee", self.slope_ee or 0)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A foreground's angular spectra, or two foregrounds' cross-spectra.

    Args:
        ee: C_ℓ^EE at every multipole from 0, as bare numbers in the square of the foreground's unit.
        bb: C_ℓ^BB likewise.

    Attributes:
        source: The set-up table that named its file, or None. A changed copy has none.
    """

    ee: Any
    bb: Any
    source: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for values in (self.ee, self.bb):
            if hasattr(values[0] if isinstance(values, list | tuple) and values else values, "unit"):
                raise InputError("A tabulated spectrum takes bare numbers, in the square of its Foreground's unit")
        try:
            both = np.array([self.ee, self.bb], float)
        except (ValueError, TypeError):
            raise InputError("A tabulated spectrum needs ee and bb as lists of equal length") from None
        both.flags.writeable = False
        settle(self, ee=np.atleast_1d(both[0]), bb=np.atleast_1d(both[1]))


@dataclass(frozen=True, eq=False)
class Foreground:
    """One component of the true sky.

    Args:
        sed: "modified_blackbody", "power_law", or one from `register_sed`.
        nu0: The frequency of the template or spectrum, in GHz.
        template: A RING map of Q and U, or of I, Q and U.
        parameters: A number or a map for each of the SED's parameters.
        terms: For a sum of SEDs, each one's `weight` and any parameters of its own.
        unit: Of the template, such as "uK_RJ", unless it is a Quantity. A spectrum is in its square, and by
            default in µK_CMB².
        spectrum: A `PowerLaw` or `Tabulated`, in place of a template.
        bandwidth: The fractional width of the top-hat in which the template was made.
        bandpass: The measured band in which it was made.
    """

    sed: str | SED
    nu0: float
    template: Any = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    terms: Sequence[Mapping[str, Any]] = ()
    unit: str | None = None
    spectrum: PowerLaw | Tabulated | None = None
    bandwidth: float = 0.0
    bandpass: Bandpass | None = None


def _checked_template(given: Foreground, where: str) -> SkyMap | None:
    if (given.template is None) == (given.spectrum is None):
        raise InputError(f"{where} needs a template or a spectrum, and not both")
    unit = parse_unit(given.unit, where) if given.unit else None
    if given.template is None:
        return None
    template = as_map(given.template, "polarisation", f"{where}.template", given.unit)
    if template.rows != 2:
        raise InputError(f"{where}.template must be one Q/U map")
    return template if unit in (None, template.unit) else replace(template, unit=unit)


def _checked_terms(given: Foreground, sed: SED, where: str) -> tuple[dict[str, Any], ...]:
    """Every term with its weight, then all the SED's parameters in order."""

    def checked_value(name: str, value: Any) -> float | SkyMap:
        if not isinstance(value, SkyMap | Mapping) and np.ndim(value) == 0:
            return sed.checked(name, value, where)
        if given.template is None:
            raise InputError(f"{where}.{name} is a map, but a component given by spectra has no pixels")
        return as_map(value, "parameter", f"{where}.{name}")

    shared = {name: checked_value(name, value) for name, value in given.parameters.items()}
    for name in shared:
        if given.terms and all(name in term for term in given.terms):
            raise InputError(f"{where}.{name} has no effect, as every term has its own. Set terms.0.{name}.")
    terms = []
    for term in given.terms or ({},):
        own = {name: checked_value(name, value) for name, value in term.items() if name != "weight"}
        weight = number(f"{where}.terms.weight", term.get("weight", 1.0))
        terms.append(ReadOnlyDict(weight=weight, **sed.complete(shared | own, where)))
    return tuple(terms)


def checked_foreground(given: Foreground, where: str) -> Foreground:
    """A copy with its maps wrapped, its SED found, and every parameter spelled out in every term."""
    sed = find_sed(given.sed, f"{where}.sed")
    nu0 = number(f"{where}.nu0", in_unit(given.nu0, "GHz", f"{where}.nu0"), least=0.1)
    bandwidth = number(f"{where}.bandwidth", given.bandwidth)
    if nu0 > 10_000 or not 0 <= bandwidth < 2:
        raise InputError(f"{where}: nu0 must be in GHz, and bandwidth a fraction of it below 2")
    template = _checked_template(given, where)
    terms = _checked_terms(given, sed, where)
    return replace(
        given, sed=sed, nu0=nu0, template=template, parameters=ReadOnlyDict(), terms=terms, bandwidth=bandwidth
    )


def parameter_maps_of(foreground: Foreground) -> list[SkyMap]:
    """The maps among a checked foreground's parameters."""
    return [value for term in foreground.terms for value in term.values() if isinstance(value, SkyMap)]


def term_signatures(foreground: Foreground) -> tuple[str, ...]:
    """`SED.signature` of each term of a checked foreground. One value of a parameter map stands for it."""
    sed = law_of(foreground)
    if sed.function is None:
        return (sed.name,)
    return tuple(
        sed.signature(foreground.nu0, {name: _one_value(term[name]) for name in sed.defaults})
        for term in foreground.terms
    )


def _one_value(parameter: float | SkyMap) -> float:
    if not isinstance(parameter, SkyMap):
        return parameter
    values = parameter.rows_at(1)[0]
    return float(values[np.argmin(is_missing(values))])
