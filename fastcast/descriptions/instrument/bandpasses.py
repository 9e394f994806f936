"""A channel's bandpass, a top-hat or a measured transmission, and short rules that integrate any smooth SED over it."""

import functools
import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastcast_kernels.seds import KELVIN_PER_GHZ

from ...support.errors import InputError
from ...support.units import in_unit, rj_per_cmb
from ..keys import settle

Rule = tuple[np.ndarray, np.ndarray]  # frequencies in GHz, and weights for intensity

_TOLERANCE = 1e-10  # on the probes, which are harsher than real SEDs; bandpasses are promised to 1e-9
_MOST_NODES = 160
_HAT_SAMPLES, _MOST_SAMPLES = 48, 400  # frequencies at which another code is asked for a top-hat, and for any bandpass


def _probes(nu: np.ndarray, centre: float) -> np.ndarray:
    """Intensities that a rule must integrate: the CMB, power laws, grey bodies and a narrow peak."""
    x = nu / centre
    spectra = [x**2 * rj_per_cmb(nu), x**-2.0, x**0, x**2, x ** (-1 - 3 * np.log(x))]
    for beta, temp in ((1.2, 40.0), (1.6, 20.0), (2.5, 7.0)):
        y = KELVIN_PER_GHZ * nu / temp
        spectra.append(x ** (beta + 3) * np.exp(-y) / -np.expm1(-y))
    return np.array(spectra)


def _shortest(rule: Callable[[int], Rule], exact: Rule, centre: float, scale: np.ndarray) -> Rule:
    """The rule of fewest nodes that matches `exact` on every probe, or else `exact` itself."""
    wanted = _probes(exact[0], centre) @ exact[1]
    for size in range(1, min(_MOST_NODES, exact[0].size // 2)):
        nu, weight = rule(size)
        if np.all(abs(_probes(nu, centre) @ weight - wanted) <= _TOLERANCE * scale):
            return nu, weight
    return exact


def _gauss_rules(nu: np.ndarray, weight: np.ndarray) -> Callable[[int], Rule]:
    """Gaussian rules in ln ν for positive weights, by Lanczos' method (Golub & Welsch 1969)."""
    x = np.log(nu)
    basis = [np.sqrt(weight / weight.sum())]
    diagonal: list[float] = []
    beside: list[float] = []

    def rule(size: int) -> Rule:
        while len(diagonal) < size:
            following = x * basis[-1]
            known = np.array(basis)
            diagonal.append(following @ basis[-1])
            for _ in range(2):
                following -= (known @ following) @ known
            beside.append(float(np.linalg.norm(following)))
            basis.append(following / beside[-1])
        nodes, vectors = np.linalg.eigh(np.diag(diagonal[:size]) + np.diag(beside[: size - 1], -1))
        return np.exp(nodes), weight.sum() * vectors[0] ** 2

    return rule


@functools.cache
def _legendre(size: int) -> Rule:
    return np.polynomial.legendre.leggauss(size)


def _lobatto(size: int) -> Rule:
    """The Gauss-Lobatto rule on [-1, 1], which has nodes at both ends."""
    last = np.polynomial.Legendre.basis(size - 1)
    x = np.concatenate([[-1], last.deriv().roots().real, [1]])  # NumPy 2.5 gives them as complex
    return x, 2 / (size * (size - 1) * last(x) ** 2)


def top_hat_rule(centre: float, width: float) -> Rule:
    """For a top-hat of this full fractional width."""

    def rule(size: int) -> Rule:
        x, weight = _legendre(size)
        return centre * (1 + width / 2 * x), weight

    exact = rule(2 * _MOST_NODES if width > 1 else 64) if width else rule(1)
    return _shortest(rule, exact, centre, _probes(exact[0], centre) @ exact[1])


def _measured_rule(nu: np.ndarray, weight: np.ndarray, centre: float) -> Rule:
    """For weighted samples. Noisy tails go below zero, so each sign gets a rule of its own."""
    scale = _probes(nu, centre) @ abs(weight)
    rules = []
    for sign in (1, -1):
        part = sign * weight > 0
        if part.any():
            exact = nu[part], sign * weight[part]
            nodes, weights = _shortest(_gauss_rules(*exact), exact, centre, scale)
            rules.append((nodes, sign * weights))
    nodes, weights = np.concatenate(rules, axis=1)
    return nodes, weights


@dataclass(frozen=True, eq=False, init=False)
class Bandpass:
    """A measured bandpass, for `Instrument(bandpass=[...])` or a template.

    Args:
        frequency: GHz, in any order.
        transmission: Of intensity, at each frequency, on a linear scale in any normalisation.
        source: The set-up table that named its file, if any.

    `samples` has a row of the measured frequencies, and a row of their weights in the trapezium rule, which PySM uses
    too. A few dozen nodes `nu`, with a `weight` each, give the same integrals. `centre` is the mean frequency.

    Examples:
        >>> bandpass = fastcast.Bandpass([130, 140, 160, 170], transmission=[0, 1, 1, 0])
        >>> bandpass.centre
        150.0
        >>> instrument = fastcast.Instrument([90, 150], depth_p=5, bandpass=[None, bandpass])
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
        nodes, weights = _measured_rule(nu, weight, centre)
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
        raise InputError(
            f"{where}: the transmission is not mostly positive. Give it on a linear scale, not dB, and cut any noise "
            "far from the band: { file = ..., range = [low, high] }, in GHz."
        )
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
        x, weight = _lobatto(_HAT_SAMPLES)
        nu = bandpass[0] * (1 + bandpass[1] / 2 * x)
    steps = np.diff(nu, prepend=nu[0], append=nu[-1])
    return nu, weight / (steps[:-1] + steps[1:])


def _thinned(nu: np.ndarray, weight: np.ndarray) -> Rule:
    """At most `_MOST_SAMPLES` distinct frequencies, among which each weight is shared by linear interpolation."""
    knots = np.unique(nu)
    if knots.size > _MOST_SAMPLES:  # closest together where the bandpass transmits most, but the tails need some too
        density = np.cumsum(np.cbrt(abs(weight) * (np.gradient(nu) / nu) ** 2))
        knots = np.unique(np.interp(np.linspace(0, density[-1], _MOST_SAMPLES), density, nu))
        knots[[0, -1]] = nu[[0, -1]]
    place = np.interp(nu, knots, np.arange(knots.size))
    below = np.minimum(place.astype(int), knots.size - 2)
    upper_part = weight * (place - below)
    return knots, np.bincount(below, weight - upper_part, knots.size) + np.bincount(below + 1, upper_part, knots.size)
