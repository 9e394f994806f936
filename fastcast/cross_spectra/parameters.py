"""The parameters of the model, in the one vector that the fit moves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ..descriptions.cosmology import Cosmology, fits_birefringence
from ..descriptions.cross_spectra import CORRELATION, OF_A_COMPONENT, Calibration, CrossSpectra, Quantity
from ..descriptions.model.model import Model, Parameter
from ..observation.mixing import Mixing
from ..observation.signal import Signal
from ..support.errors import InputError

# Where a free parameter starts, unless the set-up says. NaN is left for `first_guess` to find in the data.
_STARTS = {
    "amplitude": math.nan,
    "alpha": -0.5,
    "decorrelation": 1.0,
    "beta_amplitude": 0.0,
    "beta_slope": -3.0,
    "amplitude_ee": math.nan,
    "alpha_ee": -0.5,
    "correlation": 0.0,
}
# The longest step that the fit may take, so that the model stays nearly linear. These are chosen values.
_REACH = {"alpha": 1.0, "alpha_ee": 1.0, "beta_slope": 1.0, "gain": 0.2, "band_shift": 0.05, "angle": 5.0}


class Free(NamedTuple):
    """One entry of the vector. A cosmological parameter that is not fitted has both its bounds at its true value."""

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    centre: float = 0.0  # of its Gaussian prior
    precision: float = 0.0  # 1/σ² of that prior
    reach: float = math.inf  # its longest step
    is_positive: bool = False  # whether the model is singular at 0, so that the fit may only approach it
    period: float = math.inf  # after which the model repeats


@dataclass(frozen=True, eq=False)
class Parameters:
    """The cosmological parameters, and then the *spectral* ones: those of the foregrounds and the calibration."""

    free: tuple[Free, ...]
    cosmological: int  # how many of them are
    fixed: Mapping[str, float]  # the spectral parameters that the vector lacks
    with_e: bool  # whether each channel gives an E map too
    channel_places: tuple[int, ...]  # of each channel in the set-up, which names its errors of calibration
    tiers: int  # of the sky, each of which has foregrounds of its own brightness

    @cached_property
    def place(self) -> dict[str, int]:
        """Each one's index in the vector, by name."""
        return {each.name: i for i, each in enumerate(self.free)}

    @cached_property
    def arrays(self) -> Any:
        """A `Free` with an array over the parameters in each field."""
        return Free._make(map(np.array, zip(*self.free, strict=True)))

    @cached_property
    def is_held(self) -> np.ndarray:
        """Whether each is a cosmological parameter that is not fitted."""
        return np.equal(self.arrays.lower, self.arrays.upper)

    @cached_property
    def of_channels(self) -> dict[str, list[tuple[int, int]]]:
        """For each kind of error of calibration that is fitted: the channels, each with its parameter's place."""
        found: dict[str, list[tuple[int, int]]] = {}
        for name, i in self.place.items():
            key, _, channel = name.partition(".")
            if channel.isdecimal():
                found.setdefault(key, []).append((self.channel_places.index(int(channel)), i))
        return found

    @cached_property
    def moments(self) -> list[tuple[int, int]]:
        """The places of `beta_amplitude` and `beta_slope`, for each component in which both are free."""
        components = [name.removesuffix(".beta_slope") for name in self.place if name.endswith(".beta_slope")]
        pairs = [(f"{name}.beta_amplitude", f"{name}.beta_slope") for name in components]
        return [(self.place[amplitude], self.place[slope]) for amplitude, slope in pairs if amplitude in self.place]

    @cached_property
    def precision_of_bounds(self) -> np.ndarray:
        """12/(high - low)², that of an even distribution between the bounds, for each spectral parameter."""
        spectral = [12 / (each.upper - each.lower) ** 2 for each in self.free[self.cosmological :]]
        return np.array([0.0] * self.cosmological + spectral)


def _with_prior(free: Free, prior: tuple[float, float] | None) -> Free:
    return free if prior is None else free._replace(centre=prior[0], precision=prior[1] ** -2)


def _of_cosmology(cosmology: Cosmology, signal: Signal) -> Iterator[Free]:
    for (name, true), bounds in zip(signal.truth.items(), signal.bounds.T.tolist(), strict=True):
        yield Free(name, true, *(bounds if name in signal.fit else (true, true)))
    if fits_birefringence(cosmology):
        lower, upper = (cosmology.bounds or {}).get("birefringence", (-math.inf, math.inf))
        yield Free("birefringence", cosmology.birefringence, lower, upper, reach=_REACH["angle"], period=90.0)


def _of_seds(mixing: Mixing, component: str) -> Iterator[Free]:
    for free, start, e_fold in zip(mixing.free_parameters, mixing.start, mixing.e_fold, strict=True):
        if free.label.partition(".")[0] == component:
            entry = Free(free.label, start, *free.bounds, reach=e_fold, is_positive=free.positive)
            yield _with_prior(entry, free.parameter.prior)


def _of_spectrum(name: str, key: str, quantity: Quantity, given: float | Parameter | None) -> Free | float:
    """The entry for one `key` of [cross_spectra], or the value at which it is fixed."""
    if given is None:
        given = Parameter() if quantity.default is None else quantity.default
    if not isinstance(given, Parameter):
        return given
    lower, upper = given.bounds or quantity.bounds
    start = given.start
    if start is None:
        start = float(np.clip(given.prior[0] if given.prior else _STARTS[key], lower, upper))
    is_amplitude = key in ("amplitude", "amplitude_ee")  # whose root is in the model
    if is_amplitude and start == 0:
        start = math.nan
    free = Free(name, start, lower, upper, reach=_REACH.get(key, math.inf), is_positive=is_amplitude)
    return _with_prior(free, given.prior)


def _of_calibration(calibration: Calibration, places: Sequence[int]) -> Iterator[Free]:
    for key in ("gain", "band_shift", "angle"):
        for place, width in zip(places, np.broadcast_to(getattr(calibration, key), len(places)).tolist(), strict=True):
            if width > 0:
                yield Free(f"{key}.{place}", 0.0, precision=width**-2, reach=_REACH[key])


def fits_a_rotation(cosmology: Cosmology, calibration: Calibration) -> bool:
    """Whether birefringence or any channel's angle is fitted. Each channel then gives an E map too."""
    return fits_birefringence(cosmology) or bool(calibration.angle.any())


def in_tier(component: str, tier: int) -> str:
    """The name that a component has in one tier of the sky. In the first it has its own."""
    return f"{component}_tier{tier + 1}" if tier else component


def keys_in_use(has_moments: bool, with_e: bool) -> list[str]:
    """The keys of a component's table in [cross_spectra] that are parameters of the model."""
    keys = ["amplitude", "alpha", "decorrelation"]
    keys += ["beta_amplitude", "beta_slope"] if has_moments else []
    return keys + (["amplitude_ee", "alpha_ee"] if with_e else [])


def parameters_of(
    cosmology: Cosmology,
    signal: Signal,
    model: Model,
    mixing: Mixing,
    spectra: CrossSpectra,
    calibration: Calibration,
    channel_places: Sequence[int],
    tiers: int,
) -> Parameters:
    """In the order of the results. `calibration` is that of the channels that are present, at `channel_places`."""
    with_e = fits_a_rotation(cosmology, calibration)
    free = list(_of_cosmology(cosmology, signal))
    cosmological = len(free)
    fixed: dict[str, float] = {}

    def add(name: str, key: str, quantity: Quantity, given: float | Parameter | None) -> None:
        entry = _of_spectrum(name, key, quantity, given)
        if isinstance(entry, Free):
            free.append(entry)
        else:
            fixed[name] = entry

    for name, component in model.components.items():
        free += _of_seds(mixing, name)
        for key in keys_in_use(bool(component.moments), with_e):
            if isinstance(component.parameters.get(key), Parameter):
                raise InputError(f"{name}.{key} names a parameter of the cross-spectra. Rename that of the SED.")
            add(f"{name}.{key}", key, OF_A_COMPONENT[key], spectra.parameters.get(name, {}).get(key))
    for tier in range(tiers):
        for name, key in product(model.components if tier else (), keys_in_use(False, with_e)):
            if key != "decorrelation":
                add(f"{in_tier(name, tier)}.{key}", key, OF_A_COMPONENT[key], spectra.parameters.get(name, {}).get(key))
        for first, second in combinations((in_tier(name, tier) for name in model.components), 2):
            add(f"correlation.{first}.{second}", "correlation", CORRELATION, spectra.correlation)
    free += _of_calibration(calibration, channel_places)
    return Parameters(tuple(free), cosmological, fixed, with_e, tuple(channel_places), tiers)
