"""Divide the sky into tiers: the fewest sets of weights that leave nearly all the information.

The candidates are the best weights of each *class*, which is the pixels whose hits are alike. They are taken one at a
time, each being that which adds most, and a class goes to the tier whose weights serve it best.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...cut_sky.modes import NO_INFORMATION
from ...fit.multipole_cells import multipole_noise
from ...observation.channels import SEEN_HITS, Channels
from ...observation.hit_classes import HitClasses, floored_hits, hit_classes
from ...observation.noise import finite_noise
from ...observation.records import Observation
from ...observation.region import Region
from ...observation.signal import Signal
from ...observation.survey import Survey
from ...observation.window import Window
from ..cleanings.multipoles import multipole_weights

# Chosen values. A further tier must gain as much as one of the first three, or the like between them.
_MORE_INFORMATION = 0.01  # on the leading parameter, as a share of what the best weights in every class would give
_MORE_EFFICIENCY = 0.05  # in the sum of its two means over the sky
_MORE_OF_A_MAP = 0.5  # of its hits that are put to use, since delensing may need what these multipoles do not
_IN_USE = 0.1  # weights for this fraction of a class's hits still make use of them
_MOST_TIERS = 12
_JUDGED_MULTIPOLES = 10


def noise_by_hit_map(observation: Observation, hits: np.ndarray, ell: np.ndarray) -> np.ndarray:
    """Σ W² N_ℓ over the channels that share each hit map, at unit hits, as [case, hit map, ℓ].

    W is the CMB's row of Eq. 10 at the model's start, for each case of `hits[hit map, case]`.
    """
    channels, mixing, hit_row = observation.channels, observation.mixing, observation.region.survey.hit_row
    log_noise = channels.log_noise(ell)[:, None]  # [channel, case, ℓ]
    in_each_case = (log_noise - np.log(hits)[hit_row, :, None]).reshape(channels.size, -1)
    noise = multipole_noise(in_each_case, channels.bandpasses.distinct, mixing.components)
    weights = multipole_weights(mixing, mixing.at_start, noise)[:, 0].T.reshape(channels.size, -1, ell.size)
    if not np.isfinite(weights).all():
        raise mixing.singular_error(mixing.at_start, np.ones(mixing.channels))
    return by_hit_map(weights**2 * finite_noise(log_noise), hit_row).swapaxes(0, 1)


def by_hit_map(values: np.ndarray, hit_row: np.ndarray) -> np.ndarray:
    """The sums over the channels that share each hit map, along the first axis."""
    return np.array([values[hit_row == row].sum(axis=0) for row in range(hit_row.max() + 1)])


def _channels_with_hits(channels: Channels, hits: np.ndarray) -> Channels:
    """The channels, without the filters of those that have no `hits[channel]`, since they take no mode away."""
    transfers = (each if own > SEEN_HITS else None for each, own in zip(channels.transfers, hits, strict=False))
    return replace(channels, transfers=tuple(transfers))


@dataclass(frozen=True, eq=False)
class TierRegion(Region):
    """A survey whose masks are 0 outside one tier. It keeps every pixel, so that all the tiers share one layout."""

    is_inside: np.ndarray  # for each pixel of the sphere
    whole: Region

    @cached_property
    def survey(self) -> Survey:
        """A tier that lies wholly outside `sky.mask` has the fit's mask for both."""
        survey = self.whole.survey
        mask, fit_mask = (
            each.whole_map(survey)[None] * self.is_inside for each in (self.whole.mask, self.whole.fit_mask)
        )
        return replace(survey, mask=mask if mask.any() else fit_mask, fit_mask=fit_mask, hits=floored_hits(survey))

    @cached_property
    def weighted_survey(self) -> Survey:
        pixels = self.survey.pixels
        return replace(self.survey, pixels=pixels[self.is_inside[pixels]])


@dataclass(frozen=True, eq=False)
class Tiers:
    """The tiers of an observation, with the one that tells most of the leading parameter first."""

    observation: Observation
    classes: HitClasses
    of_class: np.ndarray  # the tier of each class
    hits: np.ndarray  # those for which each tier's first weights are the best, as [hit map, tier]

    @property
    def count(self) -> int:
        """How many there are."""
        return self.hits.shape[1]

    @cached_property
    def of_pixel(self) -> np.ndarray:
        """The tier of each of the survey's pixels."""
        return self.of_class.astype(np.int8)[self.classes.of_pixel]

    @cached_property
    def on_sphere(self) -> np.ndarray:
        """The tier of every pixel, with -1 outside the survey."""
        survey = self.observation.region.survey
        tier = np.full(12 * survey.nside**2, -1, np.int8)
        tier[survey.pixels] = self.of_pixel
        return tier

    @cached_property
    def channels(self) -> list[Channels]:
        """The channels as each tier has them."""
        hits = self.hits[self.observation.region.survey.hit_row]
        return [_channels_with_hits(self.observation.channels, each) for each in hits.T]

    @cached_property
    def observations(self) -> list[Observation]:
        """Each tier as an observation of its own."""
        whole, found = self.observation, []
        for tier, channels in enumerate(self.channels):
            region = TierRegion(whole.region.given, self.on_sphere == tier, whole.region)
            found.append(replace(whole, channels=channels, sky=replace(whole.maps, region=region), region=region))
        return found

    @cached_property
    def _parts(self) -> dict[Window, dict[int, Window]]:
        """The parts of the windows that have been split. Those of the mask are the tiers' own masks."""
        mask = self.observation.region.mask
        return {mask: {tier: self.observations[tier].region.mask for tier in mask.split(self.on_sphere)}}

    def parts(self, window: Window) -> dict[int, Window]:
        """A window within each tier where it is not 0 throughout."""
        if window.emphasis is not None:
            return window.parts
        if window not in self._parts:
            self._parts[window] = window.split(self.on_sphere)
        return self._parts[window]


def _judged_multipoles(signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """The middle places of some ranges of `signal.ell`, and Σ (2ℓ + 1) (∂C)² of the leading parameter over each."""
    starts = np.unique(np.geomspace(1, signal.ell.size + 1, _JUDGED_MULTIPOLES + 1).astype(int)[:-1] - 1)
    middles = (starts + np.append(starts[1:], signal.ell.size)) // 2
    slope = signal.true_rows[1 + signal.leading] if signal.fit else signal.true_rows[0]
    return middles, np.add.reduceat((2 * signal.ell + 1) * slope**2, starts)


def _information_and_efficiency(observation: Observation, classes: HitClasses) -> tuple[np.ndarray, np.ndarray]:
    """Those of each class under each candidate's weights, as [class, candidate].

    The efficiency is the least possible noise over the actual. Its mean by area keeps all the sky in use. To that is
    added its mean by inverse noise, for what the CMB does not limit: the spectral fit, and the modes along an edge.
    """
    signal, region = observation.signal, observation.region
    places, importance = _judged_multipoles(signal)
    ell, cmb = signal.ell[places], np.maximum(signal.true_rows[0][places], 0)
    kept = [_channels_with_hits(observation.channels, each).kept(ell) for each in classes.hits[region.survey.hit_row].T]
    noise = np.tensordot(1 / classes.hits, noise_by_hit_map(observation, classes.hits, ell), (0, 1))
    noise = np.minimum(noise, NO_INFORMATION)  # [class, candidate, ℓ]

    area = classes.sums(region.mask.whole_map(region.survey)[region.survey.pixels] ** 2)
    information = area[:, None] * np.sum(importance * kept / (cmb + noise) ** 2, axis=2)
    least = np.einsum("ccl->cl", noise)[:, None]
    by_area = classes.sums(None)[:, None, None] / classes.of_pixel.size
    by_depth = by_area / least / np.sum(by_area / least, axis=0)
    efficiency = np.mean((by_area + by_depth) * least / noise, axis=2)
    return information / max(np.trace(information), 1e-300), efficiency


def _hits_in_use(classes: HitClasses) -> np.ndarray:
    """The share of each hit map's total that each candidate uses in each class, summed, as [class, candidate]."""
    totals = classes.hits * classes.sums(None)
    shares = totals / totals.sum(axis=1, keepdims=True)
    return np.einsum("hc,hcd->cd", shares, classes.hits[:, None] > _IN_USE * classes.hits[:, :, None])


def tiers_of(observation: Observation) -> Tiers:
    """The tiers for channels whose hit maps differ."""
    classes = hit_classes(observation.region)
    information, efficiency = _information_and_efficiency(observation, classes)
    merit = information / _MORE_INFORMATION + efficiency / _MORE_EFFICIENCY + _hits_in_use(classes) / _MORE_OF_A_MAP
    chosen: list[int] = []
    so_far = np.zeros((len(merit), 1))
    while len(chosen) < _MOST_TIERS:
        gains = np.maximum(merit - so_far, 0).sum(axis=0)
        if gains.max() < 1:
            break
        chosen.append(int(gains.argmax()))
        so_far = np.maximum(so_far, merit[:, chosen[-1:]])

    candidate = np.array(chosen)[merit[:, chosen].argmax(axis=1)]  # of each class
    used, place = np.unique(candidate, return_inverse=True)
    order = np.argsort(-np.bincount(place, information[np.arange(place.size), candidate]), kind="stable")
    return Tiers(observation, classes, np.argsort(order)[place], classes.hits[:, used[order]])
