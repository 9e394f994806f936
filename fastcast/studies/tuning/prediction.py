"""Predict the total error on r for any patches, from a `LinearSky`, with no fit and one transform.

Summed over each patch, the cells' terms give H, J and the pull. One factorisation of H then gives:

- The statistical residual. In a *probe*, which is a sum of B modes with random signs, it is aᵗ H⁻¹ J H⁻¹ a, where a is
  Yᵗ times the probe.
- The covariance Σ of each cell's parameters, from a few *draws* of the noise in ½ ∂χ².
- The mean fit x = H⁻¹ (pull - mean score), and from it the mean residual and its spectrum.

Every choice has the same probes and draws, so much of their error cancels between choices. A prediction only ranks
choices: it treats bounds as a Gaussian, and takes the diagonal likelihood.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...descriptions.model.patches import Division
from ...fit.covariance import UNCONSTRAINED
from ...fit.objective import ABOVE_ROUNDING
from ...fit.scatter import clipped
from ...likelihood.binned import BinnedLikelihood
from ...likelihood.peak import find_peak
from ...observation.layout import compact
from ...observation.mapped_sky import MappedSky
from ...observation.patch_labels import patch_labels
from ...residuals.spectra import Mean
from ...sphere import transforms
from ...summary.steps import Steps
from ...support.errors import NumericalError
from ...support.inverse_root import symmetric_factors
from .layouts import has_label_map
from .linear_sky import LinearSky

# Chosen values.
_LMAX = 300  # beyond which the residuals are left out, as r is not measured there
_BIN_RATIO = 1.5  # of a bin's last multipole to its first
_LOW_ELL = 10  # below this a bin has few modes, each of which can matter
_PROBES_AT_LOW_ELL, _PROBES = 8, 3  # in a bin
_DRAWS = 12
_NEAR = 4.0  # the σ within which a bound moves a parameter's mean


class Prediction(NamedTuple):
    """What a choice of patches leaves in the cleaned map."""

    bias: np.ndarray  # the power of the mean residual, in each bin of the likelihood
    stat: np.ndarray  # that of the statistical residual
    scatter: float  # the parameters' variance in squared e-folds: its mean over the sky, summed over free parameters


def _bin_edges(lmin: int, lmax: int) -> np.ndarray:
    """The first multipole of each logarithmic bin, and then the one after the last."""
    bins = max(1, round(np.log((lmax + 1) / lmin) / np.log(_BIN_RATIO)))
    return np.unique(np.geomspace(lmin, lmax + 1, bins + 1).round().astype(int))


def _probes(edges: np.ndarray, random: np.random.Generator) -> list[tuple[int, np.ndarray]]:
    """Each probe's bin and coefficients. Those of a bin share out its modes, and their squares sum to its mean."""
    probes = []
    for place, (first, after) in enumerate(pairwise(edges)):
        modes = transforms.mode_count(first, after - 1)
        count = min(modes, _PROBES_AT_LOW_ELL if first < _LOW_ELL else _PROBES)
        signs = random.choice([-1.0, 1.0], modes) / np.sqrt(modes)
        owner = random.permutation(modes) % count
        probes += [(place, transforms.alm_of_modes(signs * (owner == k), first, after - 1)) for k in range(count)]
    return probes


def _score_draws(curvature: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draws whose covariance in each cell is its `curvature`, as [free parameter, cell, draw]."""
    variances, axes = np.linalg.eigh(curvature.T)
    signs = random.choice([-1.0, 1.0], (*variances.shape, _DRAWS))
    return np.ascontiguousarray((axes @ (np.sqrt(abs(variances))[:, :, None] * signs)).swapaxes(0, 1))


class _Inverse:
    """H⁻¹, from the diagonal block of each free parameter and the sparse block of each pair (i, j) with i < j.

    One parameter's patches do not overlap, so its own block is diagonal. The largest of those is eliminated first.
    """

    def __init__(self, diagonals: Sequence[np.ndarray], blocks: Mapping[tuple[int, int], Any]) -> None:
        def block(i: int, j: int) -> Any:
            return sparse.diags_array(diagonals[i]) if i == j else blocks[i, j] if i < j else blocks[j, i].T

        self._finest, *self._rest = np.argsort([-each.size for each in diagonals], kind="stable").tolist()
        self._inverse = 1 / diagonals[self._finest][:, None]
        if self._rest:
            coupling = sparse.hstack([block(self._finest, j) for j in self._rest], format="csr")
            self._ratio = sparse.diags_array(self._inverse[:, 0]) @ coupling
            among_rest = sparse.block_array([[block(i, j) for j in self._rest] for i in self._rest])
            self._factors = symmetric_factors(among_rest - coupling.T @ self._ratio)

    def times(self, sides: Sequence[np.ndarray]) -> list[np.ndarray]:
        """H⁻¹ times some right sides. Both are, for each free parameter, an array [patch, side]."""
        of_finest = sides[self._finest] * self._inverse
        if not self._rest:
            return [of_finest]
        of_rest = np.concatenate([sides[j] for j in self._rest]) - self._ratio.T @ sides[self._finest]
        of_rest = np.ascontiguousarray(self._factors.solve(of_rest))
        of_finest -= self._ratio @ of_rest
        ends = np.cumsum([len(sides[j]) for j in self._rest])
        found = dict(zip(self._rest, np.split(of_rest, ends[:-1]), strict=True))
        return [found.get(i, of_finest) for i in range(len(sides))]


class _OwnSums(NamedTuple):
    """The sums over each patch of one free parameter."""

    curvature: np.ndarray  # the diagonal of H
    score_variance: np.ndarray  # that of J
    pull: np.ndarray
    probes: np.ndarray  # a, as [patch, probe]
    draws: np.ndarray  # as [patch, draw]


class Predictor:
    """Predictions on one sky.

    Args:
        steps: Any forecast on it, which gives the noise and the modes of the likelihood.
        sky: Its expansion.
        with_labels: The same sky, observed with the user's label maps.
        seed: Of the probes and the draws.
    """

    def __init__(self, steps: Steps, sky: LinearSky, with_labels: MappedSky, seed: int) -> None:
        self._sky, self._mixing = sky, steps.observation.mixing
        self._maps, self._with_labels = steps.observation.maps, with_labels
        self._modes, self._variances = steps.modes, steps.method.variances
        lmin, lmax = int(steps.modes.ell[0]), int(steps.modes.ell[-1])
        self._ell = np.arange(lmin, 1 + min(lmax, max(min(2 * sky.nside, _LMAX), 2 * lmin)))
        self._edges = _bin_edges(lmin, self._ell[-1])
        rings = transforms.rings(sky.nside)
        observed = rings.holding(sky.cells)
        self._rings = replace(rings.select(observed), start=rings.start[observed])  # within a whole map
        random = np.random.default_rng(seed)
        self._bin_of_probe, probes = zip(*_probes(self._edges, random), strict=True)
        self._probes = np.stack([self._transposed_y_times(each) for each in probes], axis=-1)
        self._draws = _score_draws(sky.curvature, random)
        self._unit_draws = random.choice([-1.0, 1.0], self._draws.shape)

        # The search changes one parameter's patches at a time, so the others' sums are kept.
        count = sky.centre.size
        self._patches = lru_cache(maxsize=64)(self._patches)  # type: ignore[method-assign]
        self._own_sums = lru_cache(maxsize=3 * count)(self._own_sums)  # type: ignore[method-assign]
        self._joint_sums = lru_cache(maxsize=3 * count**2)(self._joint_sums)  # type: ignore[method-assign]

    def _transposed_y_times(self, alm: np.ndarray) -> np.ndarray:
        """Yᵗ times some B modes, as [free parameter, cell]."""
        sky = self._sky
        maps = transforms.synthesise(alm[None], sky.nside, transforms.lmax_of(alm), spin=2)
        return self._rings.pixel_area * np.einsum("isc,sc->ic", sky.fields[1:], maps[:, sky.cells])

    def _patches(self, division: Division) -> np.ndarray:
        """Each cell's place among the patches."""
        maps = self._with_labels if has_label_map(division) else self._maps
        labels, pixels = patch_labels(maps, self._mixing, division), maps.region.survey.pixels
        return compact(labels.take(np.searchsorted(pixels, self._sky.sample), mode="clip"))[1]

    def _bounds(self, i: int) -> tuple[np.ndarray, float]:
        """A free parameter's bounds in x, and 1/σ² of the Gaussian that stands for them: σ is half their width."""
        mixing, centre = self._mixing, self._sky.centre[i]
        free = mixing.free_parameters[i]
        bounds = np.array(free.bounds) - centre
        if free.positive and free.name == "temp":
            bounds = centre - centre**2 / np.maximum(free.bounds, centre / UNCONSTRAINED)
        return bounds, float(min(np.ptp(bounds) / 2, UNCONSTRAINED * mixing.e_fold[i])) ** -2

    def _bounds_score(self, i: int, mean: np.ndarray, draws: np.ndarray) -> np.ndarray | float:
        """The mean score that moves each patch's fit as far as its bounds do, by clipping: see `fit.scatter`."""
        if not self._mixing.free_parameters[i].parameter.bounds:
            return 0.0
        (lower, upper), precision = self._bounds(i)
        variance = np.einsum("pd,pd->p", draws, draws) / _DRAWS
        sigma = np.maximum(1 / variance - precision, precision) ** -0.5  # without the Gaussian
        near = np.flatnonzero((mean - _NEAR * sigma < lower) | (mean + _NEAR * sigma > upper))
        score = np.zeros(mean.size)
        score[near] = (mean[near] - clipped(mean[near], sigma[near], lower, upper)[0]) / variance[near]
        return score

    def _own_sums(self, i: int, division: Division) -> _OwnSums:
        sky, patch = self._sky, self._patches(division)
        summing = sparse.csc_array((np.ones(patch.size), patch, np.arange(patch.size + 1)))
        mean, width = self._mixing.free_parameters[i].parameter.prior or (0.0, np.inf)
        _, of_bounds = self._bounds(i)
        unit_draws = summing @ self._unit_draws[i] / np.sqrt(np.bincount(patch))[:, None]
        return _OwnSums(
            curvature=(1 + ABOVE_ROUNDING) * (summing @ sky.curvature[i, i]) + of_bounds + width**-2,
            score_variance=summing @ sky.score_variance[i, i] + of_bounds,
            pull=summing @ sky.pull[i] + (mean - sky.centre[i]) / width**2,
            probes=summing @ self._probes[i],
            draws=summing @ self._draws[i] + np.sqrt(of_bounds) * unit_draws,
        )

    def _joint_sums(self, i: int, first: Division, j: int, second: Division) -> tuple[Any, Any]:
        """The blocks of H and J between two free parameters."""
        places = self._patches(first), self._patches(second)
        both = sparse.csr_array((self._sky.curvature[i, j] + 1j * self._sky.score_variance[i, j], places))
        return both.real, both.imag

    def _stat_spectrum(self, inverse: _Inverse, own: Sequence[_OwnSums], joint: Mapping[tuple[int, int], Any]) -> Any:
        """tr[Σ ⊗(Y, Y)], interpolated between the bins. `joint` holds the blocks of J between free parameters."""
        u = inverse.times([each.probes for each in own])
        variances = sum(each.score_variance @ u[i] ** 2 for i, each in enumerate(own))
        for (i, j), block in joint.items():
            small, large, matrix = (u[i], u[j], block) if len(u[i]) < len(u[j]) else (u[j], u[i], block.T)
            variances += 2 * np.einsum("ps,ps->s", small, matrix @ large)
        binned = np.maximum(np.bincount(self._bin_of_probe, variances), np.finfo(float).tiny)
        centres = np.sqrt(self._edges[:-1] * (self._edges[1:] - 1))
        return np.exp(np.interp(np.log(self._ell), np.log(centres), np.log(binned)))

    def _bias_spectrum(self, x: np.ndarray, products: np.ndarray) -> np.ndarray:
        """That of the mean residual, for x as [free parameter, cell] and the `LinearSky`'s products in each cell."""
        sky, ell = self._sky, self._ell
        second_order = np.einsum("psc,pc->sc", sky.second_residual, products)
        residual = np.zeros((2, 12 * sky.nside**2))
        residual[:, sky.cells] = sky.fields[0] + np.einsum("isc,ic->sc", sky.fields[1:], x) + second_order
        (alm,) = transforms.analyse(residual, self._rings, int(ell[-1]))
        return transforms.spectrum_of(transforms.real_modes(alm, int(ell[0]), int(ell[-1])), ell)

    def __call__(self, divisions: Sequence[Division]) -> Prediction:
        """For these patches of every free parameter."""
        patches = [self._patches(each) for each in divisions]
        own = [self._own_sums(i, each) for i, each in enumerate(divisions)]
        pairs = combinations(range(len(divisions)), 2)
        joint = {(i, j): self._joint_sums(i, divisions[i], j, divisions[j]) for i, j in pairs}
        inverse = _Inverse([each.curvature for each in own], {pair: h for pair, (h, _) in joint.items()})
        stat = self._stat_spectrum(inverse, own, {pair: j for pair, (_, j) in joint.items()})

        draws = inverse.times([each.draws for each in own])
        in_cells = [each.take(patch, axis=0) for each, patch in zip(draws, patches, strict=True)]
        row, column = np.tril_indices(len(divisions))
        sums = [np.einsum("cd,cd->c", in_cells[j], in_cells[k]) for j, k in zip(row, column, strict=True)]
        covariance = np.array(sums) / _DRAWS
        scatter = covariance[row == column].mean(axis=1) @ self._mixing.e_fold**-2

        def by_cell(solution: Sequence[np.ndarray]) -> np.ndarray:
            return np.array([each[patch, 0] for each, patch in zip(solution, patches, strict=True)])

        first = inverse.times([each.pull[:, None] for each in own])
        offset = by_cell(first) - self._sky.own_fits
        products = np.concatenate([offset[row] * offset[column], covariance])
        score = np.einsum("ipc,pc->ic", self._sky.second_score, products)
        sides = [
            each.pull - np.bincount(patches[i], score[i]) - self._bounds_score(i, first[i][:, 0], draws[i])
            for i, each in enumerate(own)
        ]
        x = by_cell(inverse.times([each[:, None] for each in sides]))
        spectra = [self._bias_spectrum(x, products), stat]
        bias, stat = self._modes.in_bins(np.pad(spectra, ((0, 0), (0, self._modes.ell.size - self._ell.size))))
        return Prediction(bias, stat, float(scatter))

    def total_error(self, prediction: Prediction, stat_weight: float) -> float:
        """√(bias² + σ²) of r by the diagonal likelihood, with the statistical residual counted so many times."""
        variances = replace(self._variances, noise=self._variances.noise + stat_weight * prediction.stat)
        signal = variances.signal
        try:
            peak = find_peak(BinnedLikelihood(variances, Mean(prediction.bias)).over_fitted())
            covariance = np.linalg.inv(peak.curvature)
        except (NumericalError, np.linalg.LinAlgError):
            return np.inf
        r = signal.fit.index("r")
        if not covariance[r, r] > 0:
            return np.inf
        return float(np.sqrt((peak.point[r] - signal.truth["r"]) ** 2 + covariance[r, r]))
