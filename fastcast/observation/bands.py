"""Bands as the nodes and weights that turn a Rayleigh-Jeans SED into µK_CMB."""

import functools
from dataclasses import dataclass

import numpy as np

from ..descriptions.instrument.bands import Band, Bandpass
from ..descriptions.instrument.quadrature import Rule, top_hat_rule
from ..support.cache import Digested
from ..support.units import Unit, rj_per_cmb, rj_per_megajansky


@dataclass(frozen=True)
class Shifted:
    """A band with every frequency multiplied by a factor."""

    band: Band
    factor: float


@functools.lru_cache(maxsize=4096)
def _rule(band: Band) -> Rule:
    return (band.nu, band.weight) if isinstance(band, Bandpass) else top_hat_rule(*band)


@functools.lru_cache(maxsize=4096)
def _nodes(band: Band | Shifted) -> np.ndarray:
    """Rows ν, ln ν and weight. The band sees ∫τ I dν / ∫τ (∂B/∂T) dν, so the CMB is exactly 1."""
    nu, weight = _rule(band.band if isinstance(band, Shifted) else band)
    nu = nu * band.factor if isinstance(band, Shifted) else nu
    intensity = weight * nu**2
    return np.array([nu, np.log(nu), intensity / (intensity @ rj_per_cmb(nu))])


@dataclass(frozen=True, eq=False)
class Bands(Digested):
    """The rules of several bands end to end, in the form that the kernels take."""

    each: tuple[Band | Shifted, ...]
    nodes: np.ndarray  # rows ν, ln ν and weight
    edges: np.ndarray
    distinct: np.ndarray  # for each band, a number that it shares only with equal bands

    def integrate(self, rj: np.ndarray) -> np.ndarray:
        """µK_CMB in each band, from µK_RJ at each node along the first axis."""
        return np.add.reduceat((rj.T * self.nodes[2]).T, self.edges[:-1])

    def to_cmb(self, unit: Unit) -> np.ndarray:
        """µK_CMB in one `unit` of a map made in each band; MJy/sr is the mean intensity in the band."""
        if unit.scale == "CMB":
            return np.full(len(self.each), unit.factor)
        nu = self.nodes[0]
        return unit.factor * self.integrate(np.ones_like(nu) if unit.scale == "RJ" else rj_per_megajansky(nu))


@functools.lru_cache(maxsize=256)
def bands_of(each: tuple[Band | Shifted, ...]) -> Bands:
    """The rules of these bands."""
    parts = [_nodes(band) for band in each]
    numbers = {band: i for i, band in enumerate(dict.fromkeys(each))}
    edges = np.cumsum([0] + [part.shape[1] for part in parts])
    return Bands(each, np.concatenate(parts, axis=1), edges, np.array([numbers[band] for band in each]))
