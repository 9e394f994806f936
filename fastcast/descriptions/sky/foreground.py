"""One component of the true sky: a template, or its spectra, times a sum of SEDs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...sphere.arrays import as_map
from ...sphere.inspection import SedParameter
from ...sphere.maps import SkyMap, is_missing
from ...support.errors import InputError, number
from ...support.units import parse_unit
from ..instrument.bandpasses import Bandpass
from ..keys import REQUIRED, ReadOnlyDict, checked_keys, settle, setup_key, setup_table
from ..model.model import checked_nu0
from ..model.seds import SED, find_sed, law_of


@setup_table()
@dataclass(frozen=True)
class PowerLaw:
    """A foreground's angular spectra, in the square of its unit, for `Sky.from_spectra`, which has an example."""

    bb: float = setup_key(REQUIRED, "D_ℓ^BB at `ell0`.", check=partial(number, least=0))
    ee: float = setup_key(REQUIRED, "D_ℓ^EE at `ell0`.", check=partial(number, least=0))
    slope: float = setup_key(REQUIRED, "C_ℓ ∝ ℓ^slope.", check=number)
    slope_ee: float | None = setup_key(None, "The slope of EE, if it differs.", check=number)
    ell0: float = setup_key(
        80.0, "The multipole at which `bb` and `ee` hold.", check=partial(number, above=0), always_saved=True
    )

    def __post_init__(self) -> None:
        for name, value in checked_keys(self, "spectrum").items():
            if hasattr(getattr(self, name), "unit"):  # a bare number stays as given: a scan's hash tells 1 from 1.0
                settle(self, **{name: value})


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


def _fractional_width(key: str, given: Any) -> float:
    width = number(key, given)
    if not 0 <= width < 2:
        raise InputError(f"{key} must be a fraction of nu0, from 0 to below 2, not {given}")
    return width


@setup_table()
@dataclass(frozen=True, eq=False)
class Foreground:
    """One component of the true sky, for `Sky.from_components` or `Sky.from_spectra`.

    `parameters` gives each of the SED's parameters a number or a map.

    Examples:
        >>> import numpy as np
        >>> q_and_u = np.random.default_rng(0).normal(size=(2, 12 * 16**2))
        >>> dust = fastcast.Foreground("modified_blackbody", 353, q_and_u, {"beta": 1.54, "temp": 20}, unit="uK_RJ")
        >>> fastcast.Sky.from_components({"dust": dust}).nside
        16
    """

    sed: str | SED = setup_key(REQUIRED, '"modified_blackbody", "power_law", or one from `register_sed`.', type=Any)
    nu0: float = setup_key(  # a file may leave it out for a synthetic template
        REQUIRED, "The frequency of the template or spectrum.", type=float | None, unit="GHz", check=checked_nu0
    )
    template: Any = setup_key(None, "A RING map of Q and U, or of I, Q and U.")
    parameters: Mapping[str, Any] = field(default_factory=dict)
    terms: Sequence[Mapping[str, Any]] = setup_key(
        (), "For a sum of SEDs, each one's `weight` and any parameters of its own.", type=list[dict[str, Any]]
    )
    unit: str | None = setup_key(
        None,
        'Of the template, such as "uK_RJ", unless it is a Quantity. A spectrum is in its square, and by default in '
        "µK_CMB².",
    )
    spectrum: PowerLaw | Tabulated | None = setup_key(
        None, "A `PowerLaw` or `Tabulated`, in place of a template.", type=Any
    )
    bandwidth: float = setup_key(
        0.0, "The fractional width of the top-hat in which the template was made.", check=_fractional_width
    )
    bandpass: Bandpass | None = setup_key(
        None, "The measured bandpass in which it was made.", type=Any, file="bandpass"
    )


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
        return as_map(value, "parameter", f"{where}.{name}", parameter=SedParameter(sed.name, name))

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
    keys = checked_keys(given, where)
    keys.update(sed=sed, template=_checked_template(given, where), terms=_checked_terms(given, sed, where))
    return Foreground(**keys, parameters=ReadOnlyDict())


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
