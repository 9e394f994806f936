"""What a fit to the spectra between channels allows for: the foregrounds' spectra, and errors of calibration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..support import limits
from ..support.errors import InputError, UnknownKeyError, integer, number, suggestion
from ..support.units import in_unit
from .keys import PER_CHANNEL, ReadOnlyDict, checked_keys, keys_of, one_or_per_channel, settle, setup_key, setup_table
from .model.model import Parameter


class Quantity(NamedTuple):
    """The defaults of one parameter of the foregrounds' spectra."""

    default: float | None  # at which it is fixed, or None if it is free
    bounds: tuple[float, float]  # if it is free
    possible: tuple[float, float]  # the values that mean anything


_AMPLITUDE = Quantity(None, (0, math.inf), (0, math.inf))
_ALPHA = Quantity(None, (-2, 1), (-8, 8))
CORRELATION = Quantity(None, (-1, 1), (-1, 1))
OF_A_COMPONENT = {
    "amplitude": _AMPLITUDE,
    "alpha": _ALPHA,
    "decorrelation": Quantity(1.0, (0.5, 1), (1e-3, 2)),
    "beta_amplitude": _AMPLITUDE,
    "beta_slope": Quantity(None, (-6, -2), (-8, 8)),
    "amplitude_ee": _AMPLITUDE,
    "alpha_ee": _ALPHA,
}


def _two_numbers(key: str, given: Any) -> tuple[float, float]:
    pair = np.array(in_unit(given, "", key), float)
    if pair.shape != (2,):
        raise InputError(f"{key} must be two numbers")
    return float(pair[0]), float(pair[1])


def _within(key: str, given: Any, low: float, high: float) -> float:
    value = number(key, given)
    if not low <= value <= high:
        raise InputError(f"{key} must be from {low:g} to {high:g}, not {value:g}")
    return value


def _checked(quantity: Quantity, key: str, given: Any) -> float | Parameter:
    """A number that fixes a parameter, or the `Parameter` that frees it."""
    if not isinstance(given, Parameter):
        return _within(key, given, *quantity.possible)
    for name, declared in keys_of(Parameter).items():
        if name not in ("start", "prior", "bounds") and not declared.is_default(getattr(given, name)):
            raise InputError(f"{key} has one value for the whole sky, so it takes no {name}: only start, prior, bounds")
    start, prior, bounds = given.start, given.prior, given.bounds
    if bounds is not None:
        bounds = _two_numbers(f"{key}.bounds", bounds)
        lowest, highest = quantity.possible
        if not lowest <= bounds[0] < bounds[1] <= highest:
            raise InputError(f"{key}.bounds must be [low, high] within {lowest:g} to {highest:g}, not {list(bounds)}")
    if prior is not None:
        mean, sigma = _two_numbers(f"{key}.prior", prior)
        prior = number(f"{key}.prior's mean", mean), number(f"{key}.prior's sigma", sigma, above=1e-100)
    if start is not None:
        start = _within(f"{key}.start", start, *(bounds or quantity.bounds))
    return Parameter(start=start, prior=prior, bounds=bounds)


def _checked_component(where: str, table: Any) -> Mapping[str, float | Parameter]:
    if not isinstance(table, Mapping):
        raise UnknownKeyError(
            f"{where} is not a known key. The keys are bin_width, correlation, and a table for each component, such as "
            "[cross_spectra.dust]."
        )
    for name in table:
        if name not in OF_A_COMPONENT:
            raise UnknownKeyError(f"{where}.{name} is not a known key. {suggestion(name, OF_A_COMPONENT)}")
    return ReadOnlyDict({name: _checked(OF_A_COMPONENT[name], f"{where}.{name}", x) for name, x in table.items()})


@setup_table()
@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """The bins and the foregrounds' spectra of `options.cleaning = "cross_spectra"`, for `Setup(cross_spectra=...)`.

    `parameters` holds a table for any component of the model. In it a number fixes, and a `Parameter` frees, any of
    `amplitude`, `alpha`, `decorrelation`, `beta_amplitude`, `beta_slope`, `amplitude_ee` and `alpha_ee`.

    Examples:
        >>> import dataclasses
        >>> table = fastcast.CrossSpectra(bin_width=10, parameters={"dust": {"decorrelation": fastcast.Parameter()}})
        >>> setup = fastcast.load(None, {"options.cleaning": "cross_spectra"})
        >>> setup = dataclasses.replace(setup, cross_spectra=table)
        >>> print(f"{fastcast.forecast(setup).spectral['dust.decorrelation'].value:.3f}")
        1.000
    """

    bin_width: int = setup_key(
        1, "How many multipoles make a band power.", check=partial(integer, least=1, most=limits.LMAX)
    )
    correlation: float | Parameter | None = setup_key(
        None,
        "The correlation coefficient of each pair of components. It is free from -1 to 1 unless it is given.",
        type=Any,
        check=partial(_checked, CORRELATION),
    )
    parameters: Mapping[str, Mapping[str, float | Parameter]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        tables = {name: _checked_component(f"cross_spectra.{name}", each) for name, each in self.parameters.items()}
        settle(self, **checked_keys(self, "cross_spectra"), parameters=ReadOnlyDict(tables))


def _prior_widths(key: str, given: Any) -> np.ndarray:
    widths = one_or_per_channel(key, given)
    if not ((widths == 0) | (widths > 1e-100)).all():
        raise InputError(f"{key} must be the σ of a prior, 0 to fix it or inf to free it: one, or one for each channel")
    return widths


@setup_table()
@dataclass(frozen=True, eq=False)
class Calibration:
    """Errors of calibration that a fit of cross-spectra allows for, for `Setup(calibration=...)`.

    Each key is the σ of a prior about 0: one number, or one for each channel. 0 fixes a channel's, and inf frees it.
    The true errors are the `Systematics`.

    Examples:
        >>> import dataclasses
        >>> setup = fastcast.load(None, {"options.cleaning": "cross_spectra"})
        >>> setup = dataclasses.replace(setup, calibration=fastcast.Calibration(gain=0.01))
        >>> "gain.0" in fastcast.forecast(setup).spectral
        True
    """

    gain: Any = setup_key(0.0, "On each channel's gain, as a fraction.", type=PER_CHANNEL, check=_prior_widths)
    band_shift: Any = setup_key(0.0, "On the shift of its bandpass, likewise.", type=PER_CHANNEL, check=_prior_widths)
    angle: Any = setup_key(0.0, "On its polarisation angle.", type=PER_CHANNEL, unit="deg", check=_prior_widths)

    def __post_init__(self) -> None:
        settle(self, **checked_keys(self, "calibration"))
