"""A channel's band: a top-hat, or a measured transmission."""

import hashlib
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...support.errors import InputError
from ...support.frozen import settle
from ...support.units import in_unit
from .quadrature import Rule, lobatto, measured_rule

_HAT_SAMPLES, _MOST_SAMPLES = 48, 400  # frequencies at which another code is asked for a top-hat, and for any band


@dataclass(frozen=True, eq=False, init=False)
class Bandpass:
    """A measured band, for `Instrument(bandpass=[...])` or a template.

    Args:
        frequency: GHz, in any order.
        transmission: Of intensity, at each frequency, on a linear scale in any normalisation.
        source: The set-up table that named its file, if any.

    `samples` has a row of the measured frequencies, and a row of their weights in the trapezium rule, which PySM uses
    too. A few dozen nodes `nu`, with a `weight` each, give the same integrals. `centre` is the mean frequency.

    Example:
        >>> band = fastcast.Bandpass([130, 140, 160, 170], transmission=[0, 1, 1, 0])
        >>> band.centre
        150.0
        >>> instrument = fastcast.Instrument([90, 150], depth_p=5, bandpass=[None, band])
    """

    nu: np.ndarray = field(repr=False)
    weight: np.ndarray = field(repr=False)
    centre: float
    source: Any
    digest: str = field(repr=False)
    samples: np.ndarray = field(repr=False)

    def __init__(self, frequency: Any, transmission: Any, *, source: Any = None) -> None:
        where = f"bandpass {source['file']}" if source else "a bandpass"
        nu, weight = _trapezium(in_unit(frequency, "GHz", where), _linear(transmission, where), where)
        centre = float(nu @ weight)
        nodes, weights = measured_rule(nu, weight, centre)
        samples = np.array([nu, weight])
        nodes.flags.writeable = weights.flags.writeable = samples.flags.writeable = False
        digest = hashlib.sha256(nu.tobytes() + weight.tobytes()).hexdigest()
        settle(self, nu=nodes, weight=weights, centre=centre, source=source, digest=digest, samples=samples)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bandpass) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _linear(transmission: Any, where: str) -> Any:
    """Any normalisation will do, so a unit matters only if it is logarithmic."""
    if re.search(r"\b(dB|dex|mag)\b", str(getattr(transmission, "unit", ""))):
        raise InputError(f"{where}: the transmission is in {transmission.unit}. Give it on a linear scale.")
    return np.asarray(transmission) if hasattr(transmission, "to_value") else transmission


def _trapezium(frequency: Any, transmission: Any, where: str) -> Rule:
    """Rising frequencies above 0, and trapezium weights that sum to 1."""
    try:
        nu, tau = np.array([np.ma.filled(np.ma.asarray(x, float), np.nan) for x in (frequency, transmission)])
    except (ValueError, TypeError):
        raise InputError(f"{where} needs two lists of numbers of equal length") from None
    if nu.ndim != 1 or nu.size < 2 or not np.isfinite([nu, tau]).all() or nu.min() < 0:
        raise InputError(f"{where} needs two or more finite samples, none at a negative frequency")
    if (np.diff(nu) <= 0).all():
        nu, tau = nu[::-1], tau[::-1]
    order = np.argsort(nu, kind="stable")
    nu, tau = nu[order], tau[order]
    steps = np.diff(nu, prepend=nu[0], append=nu[-1])
    weight = (tau * (steps[:-1] + steps[1:]))[nu > 0]
    if not weight.sum() > 0.5 * abs(weight).sum():
        raise InputError(f"{where}: the transmission is not mostly positive. Give it on a linear scale, not dB.")
    return nu[nu > 0], weight / weight.sum()


AnyBandpass = tuple[float, float] | Bandpass  # a top-hat is its centre and full fractional width


def sampled(bandpass: AnyBandpass) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies from edge to edge, and the transmission at each, for a code that sums trapezia.

    The transmission is close to the true one at every frequency, so a narrow line also gets its due.
    """
    if isinstance(bandpass, Bandpass):
        nu, weight = _thinned(*bandpass.samples)
    elif bandpass[1] == 0:
        return np.array([bandpass[0]]), np.ones(1)
    else:
        x, weight = lobatto(_HAT_SAMPLES)
        nu = bandpass[0] * (1 + bandpass[1] / 2 * x)
    steps = np.diff(nu, prepend=nu[0], append=nu[-1])
    return nu, weight / (steps[:-1] + steps[1:])


def _thinned(nu: np.ndarray, weight: np.ndarray) -> Rule:
    """At most `_MOST_SAMPLES` distinct frequencies, among which each weight is shared by linear interpolation."""
    knots = np.unique(nu)
    if knots.size > _MOST_SAMPLES:  # closest together where the band transmits most, but the tails need some too
        density = np.cumsum(np.cbrt(abs(weight) * (np.gradient(nu) / nu) ** 2))
        knots = np.unique(np.interp(np.linspace(0, density[-1], _MOST_SAMPLES), density, nu))
        knots[[0, -1]] = nu[[0, -1]]
    place = np.interp(nu, knots, np.arange(knots.size))
    below = np.minimum(place.astype(int), knots.size - 2)
    upper_part = weight * (place - below)
    return knots, np.bincount(below, weight - upper_part, knots.size) + np.bincount(below + 1, upper_part, knots.size)
