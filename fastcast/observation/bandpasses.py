"""The channels' bandpasses, as the nodes and weights of sums that turn a Rayleigh-Jeans SED into µK_CMB."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..descriptions.instrument.bandpasses import AnyBandpass, Bandpass, Rule, top_hat_rule
from ..support.cache import Digested
from ..support.units import Unit, rj_per_cmb, rj_per_megajansky


@dataclass(frozen=True)
class Shifted:
    """A bandpass with every frequency multiplied by a factor."""

    bandpass: AnyBandpass
    factor: float


@functools.lru_cache(maxsize=4096)
def _rule(bandpass: AnyBandpass) -> Rule:
    return (bandpass.nu, bandpass.weight) if isinstance(bandpass, Bandpass) else top_hat_rule(*bandpass)


@functools.lru_cache(maxsize=4096)
def _nodes(bandpass: AnyBandpass | Shifted) -> np.ndarray:
    """Rows ν, ln ν and weight. The bandpass sees ∫τ I dν / ∫τ (∂B/∂T) dν, so the CMB is exactly 1."""
    nu, weight = _rule(bandpass.bandpass if isinstance(bandpass, Shifted) else bandpass)
    nu = nu * bandpass.factor if isinstance(bandpass, Shifted) else nu
    intensity = weight * nu**2
    return np.array([nu, np.log(nu), intensity / (intensity @ rj_per_cmb(nu))])


@dataclass(frozen=True, eq=False)
class Bandpasses(Digested):
    """The quadrature rules of several bandpasses end to end, in the form that the kernels take."""

    each: tuple[AnyBandpass | Shifted, ...]
    nodes: np.ndarray  # rows ν, ln ν and weight
    edges: np.ndarray  # bandpass k has the nodes from `edges[k]` to before `edges[k + 1]`
    distinct: np.ndarray  # for each bandpass, a number that it shares only with equal bandpasses

    def integrate(self, rj: np.ndarray) -> np.ndarray:
        """µK_CMB in each bandpass, from µK_RJ at each node along the first axis."""
        return np.add.reduceat((rj.T * self.nodes[2]).T, self.edges[:-1])

    def to_cmb(self, unit: Unit) -> np.ndarray:
        """µK_CMB in one `unit` of a map made in each bandpass; MJy/sr is the mean intensity in the bandpass."""
        if unit.scale == "CMB":
            return np.full(len(self.each), unit.factor)
        nu = self.nodes[0]
        return unit.factor * self.integrate(np.ones_like(nu) if unit.scale == "RJ" else rj_per_megajansky(nu))


@functools.lru_cache(maxsize=256)
def bandpasses_of(each: tuple[AnyBandpass | Shifted, ...]) -> Bandpasses:
    """The quadrature rules of these bandpasses, which forecasts share."""
    parts = [_nodes(bandpass) for bandpass in each]
    numbers = {bandpass: i for i, bandpass in enumerate(dict.fromkeys(each))}
    edges = np.cumsum([0] + [part.shape[1] for part in parts])
    return Bandpasses(each, np.concatenate(parts, axis=1), edges, np.array([numbers[bandpass] for bandpass in each]))


def shifted(bandpasses: Bandpasses, factors: np.ndarray) -> Bandpasses:
    """With each one's frequencies multiplied by its factor, and still calibrated on the CMB.

    It is for the many trial shifts of a fit. Its `each` is that before the shifts, so it is no cache's key.
    """
    sizes = np.diff(bandpasses.edges)
    nu = bandpasses.nodes[0] * np.repeat(factors, sizes)
    weights = bandpasses.nodes[2] / np.repeat(bandpasses.integrate(rj_per_cmb(nu)), sizes)
    return replace(bandpasses, nodes=np.array([nu, np.log(nu), weights]))
