"""The model of the band powers between maps, without their noise.

For channels k and j, and components c and d whose SEDs are f:

    C^kj = C^cmb + Σ_c f_c^k f_c^j Δ_c^kj C^c + Σ_c<d ε_cd (f_c^k f_d^j + f_d^k f_c^j) √(C^c C^d)
    D_ℓ^c = amplitude × (ℓ/80)^alpha
    Δ_c^kj = decorrelation ^ [ln(ν_k/ν_j)/ln(ν_a/ν_b)]²

The E modes have power laws of their own, and the sky has no EB. Each channel then multiplies E + iB by
(1 + gain) exp(2i angle), and the CMB's by exp(2i birefringence) as well.

Where joined experiments divide the sky into *tiers*, each tier has its own amplitudes, alphas and ε, and its bins
follow those of the tier before.

A *map* is one channel's B modes or its E modes. A `Varying` x carries its derivatives, and `x.exp(k)` is exp(k x).
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..descriptions.model.model import Component, Model
from ..descriptions.model.seds import law_of
from ..observation.channels import Channels
from ..observation.signal import Signal, projected
from .band_powers import PIVOT, Bins, seen_by_maps
from .moments import moment_powers
from .parameters import Parameters, in_tier
from .seds import ComponentSed
from .varying import Points, Varying, side_by_side

_PHASE_PER_DEGREE = 2j * np.pi / 180  # of E + iB
_B, _E = 1, -1j  # E + iB for a unit mode of each kind, divided by i


class Term(NamedTuple):
    """power × Δ ∘ (u vᵗ + v uᵗ), where ∘ multiplies entry by entry."""

    power: Varying  # [point, bin]
    u: Varying  # [point, map]
    v: Varying
    delta: Varying  # [point, map × maps + map]


def _decorrelation_exponents(component: Component, frequency: np.ndarray) -> np.ndarray:
    """[ln(ν_k/ν_j)/ln(ν_a/ν_b)]², flattened. (ν_a, ν_b) are the bands in which Planck and WMAP quote Δ."""
    reference = 353 / 217 if law_of(component).name == "modified_blackbody" else 33 / 23
    return (np.log(frequency[:, None] / frequency) / np.log(reference)).ravel() ** 2


class BandPowerModel:
    """It gives the model at many points at once, as a list of `Term`s.

    Args:
        parameters: The vector that the points are values of.
        model: The foregrounds' SEDs, and which of them have moments.
        channels: The instrument as the analysis assumes it.
        signal: The CMB's B modes, at each multipole of the bins.
        cmb_ee: The band powers of its E modes, which count only if there are E maps.
        bins: Of ℓ.
    """

    def __init__(
        self, parameters: Parameters, model: Model, channels: Channels, signal: Signal, cmb_ee: np.ndarray, bins: Bins
    ) -> None:
        self.parameters, self.bins = parameters, bins
        self._channels, self._tiers = channels.size, range(parameters.tiers)
        self._signal, self._cmb_ee = projected(signal, bins.band_powers), cmb_ee
        self._log_ell = np.log(bins.ell / PIVOT)
        self.modes_of_sky = {"": _B, "_ee": _E} if parameters.with_e else {"": _B}  # by the suffix of their keys
        self._frequency = np.tile(channels.frequency, len(self.modes_of_sky))  # of each map
        components = model.components.items()
        self._seds = {name: ComponentSed(name, each, channels.bandpasses, parameters) for name, each in components}
        self._exponents = {name: _decorrelation_exponents(each, self._frequency) for name, each in components}

    def _in_maps(self, response: Varying, mode: complex) -> Varying:
        """What each map sees of a B or an E `mode` of the sky, as [point, map], from `response[point, channel]`."""
        if not self.parameters.with_e:
            return response
        return response.linear(lambda each: seen_by_maps(mode * each, with_e=True))

    def power_law(self, alpha: Varying) -> Varying:
        """The band powers of (ℓ/80)^alpha."""
        return alpha.exp(self._log_ell).linear(self.bins.mean)

    def _cmb_bb(self, points: Points) -> Varying:
        count = len(self._signal.truth)
        values, templates = points.values[:, :count], self._signal.templates
        if self._signal.model is None:
            return Varying(values @ templates, dict(enumerate(templates)))
        spectrum, *slopes = np.swapaxes([self._signal.rows(each) for each in values], 0, 1)
        return Varying(spectrum, dict(enumerate(slopes)))

    def _cmb(self, points: Points, response: Varying, no_delta: Varying) -> Iterator[Term]:
        if self.parameters.cosmological > len(self._signal.truth):  # the one more is birefringence
            response = response.times(points["birefringence"].exp(_PHASE_PER_DEGREE))
        spectra = self._cmb_bb(points), Varying(self._cmb_ee, {})
        for mode, spectrum in zip(self.modes_of_sky.values(), spectra, strict=False):
            u = self._in_maps(response, mode)
            yield Term(side_by_side([spectrum.scaled(0.5)] * len(self._tiers), len(points.values)), u, u, no_delta)

    def _foregrounds(self, points: Points, responses: dict[str, Varying], no_delta: Varying) -> Iterator[Term]:
        deltas = dict.fromkeys(responses, no_delta)
        for name in responses:
            if self.parameters.fixed.get(f"{name}.decorrelation") != 1:
                deltas[name] = points[f"{name}.decorrelation"].power(self._exponents[name])
        for suffix, mode in self.modes_of_sky.items():
            u = {name: self._in_maps(response, mode) for name, response in responses.items()}
            by_tier = [self._powers(points, list(u), suffix, tier) for tier in self._tiers]
            for c, d in by_tier[0]:
                power = side_by_side([each[c, d] for each in by_tier], len(points.values))
                yield Term(power, u[c], u[d], deltas[c] if c == d else no_delta)

    def _powers(self, points: Points, names: list[str], suffix: str, tier: int) -> dict[tuple[str, str], Varying]:
        """The `Term.power` of each component with itself and of each pair, for one kind of mode in one tier."""
        labels = {name: in_tier(name, tier) for name in names}
        amplitudes = {name: points[f"{label}.amplitude{suffix}"] for name, label in labels.items()}
        root_shapes = {name: points[f"{label}.alpha{suffix}"].exp(self._log_ell / 2) for name, label in labels.items()}
        powers = {}
        for c in names:
            shape = root_shapes[c].times(root_shapes[c]).linear(self.bins.mean)
            powers[c, c] = amplitudes[c].scaled(0.5).times(shape)
        for c, d in combinations(names, 2):
            shape = root_shapes[c].times(root_shapes[d]).linear(self.bins.mean)
            root_amplitudes = amplitudes[c].power(0.5).times(amplitudes[d].power(0.5))
            powers[c, d] = points[f"correlation.{labels[c]}.{labels[d]}"].times(root_amplitudes).times(shape)
        return powers

    def _moments(self, points: Points, name: str, seds: list[Varying], no_delta: Varying) -> Iterator[Term]:
        """What a varying index β adds to the B maps: f′ f′ᵗ (C convolved with C^β) + ½ (f″ fᵗ + f f″ᵗ) C Var β.

        `seds` are f and its derivatives f′ and f″ in β, multiplied by the gains but not rotated by the angles.
        """
        f, first, second = (self._in_maps(each, _B) for each in seds)
        of_beta = points[f"{name}.beta_amplitude"], points[f"{name}.beta_slope"]
        first_order, second_order = [], []
        for label in (in_tier(name, tier) for tier in self._tiers):
            amplitude, alpha = points[f"{label}.amplitude"], points[f"{label}.alpha"]
            convolved, beta_variance = moment_powers(amplitude, alpha, *of_beta, self.bins)
            first_order.append(convolved.scaled(0.5))
            second_order.append(amplitude.times(self.power_law(alpha)).times(beta_variance).scaled(0.5))
        yield Term(side_by_side(first_order, len(points.values)), first, first, no_delta)
        yield Term(side_by_side(second_order, len(points.values)), second, f, no_delta)

    def seds(self, points: Points) -> dict[str, list[Varying]]:
        """Each component's f, and with moments its f′ and f″, in the shifted bandpasses."""
        shifts = points.by_channel("band_shift", self._channels)
        return {name: sed(points, shifts) for name, sed in self._seds.items()}

    def terms(self, values: np.ndarray) -> list[Term]:
        """At `values[point, parameter]`."""
        points = Points(self.parameters, values)
        no_delta = Varying(np.ones(self._frequency.size**2), {})
        gain_errors = points.by_channel("gain", self._channels)
        response = gains = Varying(1 + gain_errors.value, gain_errors.slopes)
        if self.parameters.with_e:
            response = gains.times(points.by_channel("angle", self._channels).exp(_PHASE_PER_DEGREE))
        seds = self.seds(points)
        terms = list(self._cmb(points, response, no_delta))
        terms += self._foregrounds(points, {name: own[0].times(response) for name, own in seds.items()}, no_delta)
        for name, own in seds.items():
            if len(own) > 1:
                terms += self._moments(points, name, [each.times(gains) for each in own], no_delta)
        return terms

    def band_powers(self, point: np.ndarray) -> np.ndarray:
        """The whole model at one point, as [map, map, bin]."""
        maps = self._frequency.size
        half = np.zeros((maps, maps, len(self._tiers) * self.bins.starts.size))
        for power, u, v, delta in self.terms(point[None]):
            matrix = np.outer(u.value, v.value) * delta.value.reshape(maps, maps)
            half += matrix[:, :, None] * power.value.ravel()
        return half + half.swapaxes(0, 1)
