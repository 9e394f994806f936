"""The true sky in each bandpass, a block of pixels at a time, so that no forecast holds every channel."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from fastcast_kernels import seds
from fastcast_kernels.pixels import HUGE

from ..descriptions.instrument.bandpasses import AnyBandpass
from ..descriptions.model.seds import law_of
from ..descriptions.sky.foreground import Foreground
from ..sphere.maps import SkyMap
from ..support.errors import InputError
from ..support.units import parse_unit
from .bandpasses import Bandpasses, bandpasses_of

BLOCK = 8192  # pixels whose channels stay in the processor's cache together
_UNIT_TEMPLATE, _FIRST = np.ones((2, 1)), np.zeros(1, np.int64)


class Emission(Protocol):
    """Q and U in some channels, or of some templates."""

    channels: int

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array of rows `2 * channel + stokes` in µK_CMB, and its column for each pixel."""
        ...


class Stack:
    """The `Emission` of maps that are already in one array, which is read in place."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.channels = len(rows) // 2

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, pixels


class Scaled:
    """The `Emission` of separate arrays of Q and U rows, with a factor for each channel."""

    def __init__(self, arrays: Sequence[np.ndarray], factors: np.ndarray) -> None:
        self.rows = [row for array in arrays for row in array]
        self.channels = factors.size
        self.factors = np.repeat(factors, 2)[:, None]

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out = np.empty((len(self.rows), pixels.size))
        for row, target in zip(self.rows, out, strict=True):
            row.take(pixels, out=target, mode="wrap")
        out[out < -HUGE] = np.nan  # scaling must not disguise UNSEEN
        out *= self.factors
        return out, np.arange(pixels.size)


class Upsampled:
    """A sky in larger pixels. Each is evaluated once for every stretch of a ring that lies within it."""

    def __init__(self, coarse: Emission, parents: Callable[[np.ndarray], np.ndarray]) -> None:
        self.coarse, self.parents, self.channels = coarse, parents, coarse.channels

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parents = self.parents(pixels)
        is_new = np.diff(parents, prepend=-1) != 0
        rows, columns = self.coarse.block(parents[is_new])
        return rows, columns.take(np.cumsum(is_new) - 1)


def own_bandpass(component: Foreground) -> AnyBandpass:
    """The bandpass in which a component's template was made."""
    return component.bandpass or (component.nu0, float(component.bandwidth))


def _add_term(
    component: Foreground,
    term: Mapping[str, Any],
    bandpasses: Bandpasses,
    template: np.ndarray,
    pixels: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add one term of a component to `out[2 * channel + stokes, pixel]`.

    `term` holds numbers or one-row maps, and `bandpasses` starts with the template's own.
    """
    sed = law_of(component)
    values = dict(term)
    unit = component.template.unit if component.template else parse_unit(component.unit or "uK_CMB", "unit")
    weight = values.pop("weight") * bandpasses.to_cmb(unit)[0]
    if sed.law is not None:
        rows = [x if isinstance(x, np.ndarray) else np.full((1, 1), x) for x in (*values.values(), 1.0)][:3]  # padded
        seds.add_emission(
            sed.law, component.nu0, bandpasses.nodes, bandpasses.edges, *rows, weight, template, pixels, out
        )
        return
    values = {name: x[0, pixels] if isinstance(x, np.ndarray) else x for name, x in values.items()}
    seen = bandpasses.integrate(sed(bandpasses.nodes[0], component.nu0, values))
    with np.errstate(all="ignore"):
        out += ((weight * seen[1:] / seen[0])[:, None] * template[:, pixels]).reshape(out.shape)


def uniform_sed(name: str, component: Foreground, bandpasses: Bandpasses) -> np.ndarray:
    """µK_CMB in each bandpass for one unit of template, from the terms that have no parameter map."""
    out = np.zeros((2 * len(bandpasses.each), 1))
    with_own = bandpasses_of((own_bandpass(component), *bandpasses.each))
    for term in component.terms:
        if not any(isinstance(value, SkyMap) for value in term.values()):
            _add_term(component, term, with_own, _UNIT_TEMPLATE, _FIRST, out)
    if not np.isfinite(out).all():
        raise InputError(f"sky.components.{name}: the SED is not finite in every band. Check its parameters.")
    return out[::2, 0].copy()


class Components:
    """The `Emission` of templates times SEDs. Terms whose parameters are maps are evaluated pixel by pixel."""

    def __init__(
        self, components: Mapping[str, Foreground], bandpasses: Bandpasses, values: Mapping[SkyMap, np.ndarray]
    ) -> None:
        self.channels = len(bandpasses.each)
        self.uniform, self.varying = [], []
        for name, component in components.items():
            template = values[component.template]
            with_own = bandpasses_of((own_bandpass(component), *bandpasses.each))
            sed = uniform_sed(name, component, bandpasses)
            if sed.any():
                self.uniform.append((sed, template))
            for term in component.terms:
                maps = {key: values[x] for key, x in term.items() if isinstance(x, SkyMap)}
                if maps:
                    self.varying.append((component, {**term, **maps}, with_own, template))

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out = np.zeros((2 * self.channels, pixels.size))
        for sed, template in self.uniform:
            seds.add_template(sed, template, pixels, out)
        for term in self.varying:
            _add_term(*term, pixels, out)
        return out, np.arange(pixels.size)
