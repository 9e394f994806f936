"""The fit and the cleaned map as linear functions of the spectral parameters, in each small *cell* of the sky.

Each cell is first fitted alone, to the noiseless sky. Expanded about that fit, its χ² (Eq. 7) is quadratic and its
residual (Eq. 16) is linear, with an error that vanishes where the patches resolve the sky. So one expansion serves
every choice of patches. The variable x is a parameter's distance from its global fit. For a temperature that distance
is taken in 1/T, in which an SED is much more nearly linear.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fastcast_kernels import threads

from ...fit.cells import Engine
from ...fit.expansion import Expansion
from ...fit.objective import Objective, Point
from ...observation.channels import root_weights
from ...observation.emission import BLOCK, Emission, Stack
from ...observation.layout import Layout, compact
from ...observation.mixing import Mixing
from ...observation.survey import ONES, Survey
from ...residuals.fields import Cleaner, channel_alm
from ...sphere import transforms
from ...sphere.edges import nearest_observed
from ...sphere.resampling import parents
from ...summary.steps import Steps

# Chosen values.
MOST_CELLS = 2**16
_STEPS = 8  # of each cell's own fit, which need not converge
_SAMPLED_PIXELS, _STEPS_TO_CONVERGE = 2048, 40  # of the fits that show which parameters vary
_LONGEST_STEP = 0.3  # in e-folds
_LEAST_MISFIT = 1e-12  # of the trace of a cell's curvature in e-folds, which keeps that invertible
_LEAST_OF_POSITIVE = 0.25  # the fraction of its global fit to which a positive parameter may fall
_DIFFERENCE = 3e-5  # the step of a third derivative of χ², in e-folds
_SPAN = (0.05, 0.95)  # quantiles of those fits, beyond which lie the few that strayed
_UNIFORM = 1e-3  # the e-folds between those quantiles, below which a parameter does not vary
_WIDEST_SPILL = 10  # a multipole, whose scale is the furthest that a band is followed beyond the mask
_FOREGROUND_SLOPE = -2.5  # of C_ℓ, about that of Galactic dust. It weighs the multipoles of a fit in needlet bands.


@dataclass(frozen=True, eq=False)
class LinearSky:
    """In each cell, the *score* ½ ∂χ² is G x - `pull` and the residual is y + Y x, to first order.

    At second order both are linear in two symmetric matrices: δx δxᵗ, where δx is the distance from the cell's own
    fit; and the covariance Σ that noise gives x, as in `fit.expansion`. A *product* is an entry of their lower
    triangles, those of δx δxᵗ first.

    Attributes:
        nside: Of the cells, which are HEALPix pixels.
        cells: Their RING indices, ascending.
        sample: For each cell, the RING index of an observed pixel in it or, if it has none, near it.
        centre: The global fit of each free parameter.
        own_fits: x at each cell's own fit, as [free parameter, cell].
        curvature: G, as [free parameter, free parameter, cell].
        score_variance: J, the covariance that noise gives the score, with the same axes.
        pull: As [free parameter, cell].
        fields: y and then each Y, times w/√⟨w²⟩, as [field, U or -Q, cell].
        second_score: What a unit of each product adds to the mean score, as [free parameter, product, cell].
        second_residual: What it adds to the mean residual, as [product, U or -Q, cell].
    """

    nside: int
    cells: np.ndarray
    sample: np.ndarray
    centre: np.ndarray
    own_fits: np.ndarray
    curvature: np.ndarray
    score_variance: np.ndarray
    pull: np.ndarray
    fields: np.ndarray
    second_score: np.ndarray
    second_residual: np.ndarray


@dataclass(frozen=True, eq=False)
class _Maps:
    """Channels with white noise, for a fit in pixels.

    Attributes:
        emission: Their sky.
        survey: The pixels that are cleaned.
        depth: Of each channel, in µK_CMB·arcmin.
        weights: w/√⟨w²⟩ at each of those pixels.
        nearest: For each of them, the RING index of the nearest pixel that is fitted too.
        independent: The share of the values of Q and U whose noise is independent.
    """

    emission: Emission
    survey: Survey
    depth: np.ndarray
    weights: np.ndarray
    nearest: np.ndarray
    independent: float = 1.0


def _as_observed(steps: Steps) -> _Maps:
    observation, window = steps.observation, steps.modes.window
    survey = observation.region.survey
    weights = window.whole_map(survey)[survey.pixels] / np.sqrt(window.w2)
    return _Maps(observation.maps.emission, survey, observation.channels.depth, weights, survey.pixels)


def _with_spill(survey: Survey, lmin: int) -> tuple[np.ndarray, np.ndarray]:
    """The survey's pixels with those into which a filter in ℓ spills, and the nearest observed pixel to each."""
    is_observed = np.zeros(12 * survey.nside**2, bool)
    is_observed[survey.pixels] = True
    nearest, grid = nearest_observed(is_observed, survey.nside), transforms.grid(survey.nside)
    cosines = np.einsum("px,px->p", grid.pix2vec(nearest), grid.pix2vec(np.arange(nearest.size)))
    pixels = np.flatnonzero(cosines > np.cos(np.pi / lmin))
    return pixels, nearest[pixels]


def _in_one_band(steps: Steps) -> _Maps:
    """What stands for all the needlet bands: the windowed maps within the fit's multipoles, with their mean noise."""
    observation, window, ell = steps.observation, steps.modes.window, steps.observation.fit_ell
    region, channels, lmax = observation.region, observation.channels, int(ell[-1])
    alm = channel_alm(observation.maps, window, lmax, iterations=0, with_e=True)[: observation.parities]
    alm *= transforms.multipoles(lmax) >= ell[0]
    maps = np.concatenate([transforms.stokes_maps(each, region.nside) for each in alm.swapaxes(0, 1)])
    power = (2 * ell + 1) * (1.0 * ell) ** _FOREGROUND_SLOPE
    inverse_noise = np.average(channels.kept(ell) * np.exp(-channels.log_noise(ell)), axis=1, weights=power)
    noise = region.channel_variance(window) / window.modes_fraction / np.maximum(inverse_noise, 1e-100)
    pixels, nearest = _with_spill(region.survey, max(int(ell[0]), _WIDEST_SPILL))
    survey = replace(region.survey, pixels=pixels, hits=ONES, hit_row=np.zeros(noise.size, np.int64))
    independent = observation.parities * channels.modes(ell).sum() / maps[:2].size
    return _Maps(Stack(maps), survey, np.sqrt(noise) * 10800 / np.pi, np.ones(pixels.size), nearest, independent)


def _cells(survey: Survey) -> tuple[int, np.ndarray, np.ndarray]:
    """The finest pixels that are few enough: their Nside, their indices, and the place of each pixel of the survey."""
    nside, cells, place = survey.nside, survey.pixels, np.arange(survey.pixels.size)
    while cells.size > MOST_CELLS:
        cells, parent = compact(parents(nside, nside // 2, cells))
        nside, place = nside // 2, parent[place]
    return nside, cells, place


def _by_free_parameter(mixing: Mixing) -> np.ndarray:
    """The matrix that sums the derivatives in each free parameter, of which moments make several."""
    return 1.0 * (np.arange(len(mixing.free_parameters))[:, None] == mixing.free_index)


def _square(triangles: np.ndarray, objective: Objective) -> np.ndarray:
    """From lower triangles as [pair of derivatives, cell] to [free parameter, free parameter, cell]."""
    summing = _by_free_parameter(objective.mixing)
    row, column = objective.layout.pairs
    square = np.empty((summing.shape[1], summing.shape[1], triangles.shape[1]))
    square[row, column] = square[column, row] = triangles
    return np.einsum("ia,jb,abc->ijc", summing, summing, square, optimize=True)


def _own_fits(objective: Objective, centre: np.ndarray, steps: int) -> Point:
    """Each cell near its own best fit, by Gauss-Newton steps from the global one.

    A cell's misfit acts as its noise, against a prior an e-fold wide. So a sky that the model cannot describe does not
    drive a parameter far, and one that it can describe is fitted exactly.
    """
    count, e_fold = centre.size, objective.mixing.e_fold[:, None]
    start = np.repeat(centre, objective.layout.groups)
    lower = np.maximum(objective.lower, np.where(objective.positive, _LEAST_OF_POSITIVE * start, -np.inf))
    point = objective.at(start)
    for _ in range(steps):
        curvature = _square(point.terms.gauss_newton, objective) * e_fold * e_fold[:, None]
        misfit = abs(point.terms.chi2) + _LEAST_MISFIT * np.trace(curvature) + np.finfo(float).tiny
        offset = (point.values - start).reshape(count, -1) / e_fold
        gradient = _by_free_parameter(objective.mixing) @ point.terms.gradient * e_fold
        matrices = (curvature / misfit).T + np.eye(count)
        step = -np.linalg.solve(matrices, (gradient / misfit + offset).T[:, :, None])[:, :, 0].T
        step *= _LONGEST_STEP / np.maximum(abs(step).max(axis=0), _LONGEST_STEP)
        values = np.clip(point.values + (step * e_fold).ravel(), lower, objective.upper)
        moved = objective.at(values)
        is_defined = (moved.terms.singular_cells == 0) & np.isfinite(moved.terms.chi2)
        point = moved if is_defined.all() else objective.at(np.where(np.tile(is_defined, count), values, point.values))
    return point


def _second_score(objective: Objective, point: Point) -> np.ndarray:
    """`LinearSky.second_score`, from ½ ∂_i tr[δβ δβᵗ H + Σ (H - J)]. That takes Σ = H⁻¹, and the linear part of J."""
    row, column = np.tril_indices(objective.mixing.e_fold.size)
    copies = np.where(row == column, 1.0, 2.0)[:, None]  # of each product in the whole matrix
    slopes = []
    for i, step in enumerate(_DIFFERENCE * objective.mixing.e_fold):
        move = step * (objective.layout.free_index == i)
        above, below = (objective.at(point.values + each).terms for each in (move, -move))
        in_h, in_j = above.hessian - below.hessian, above.linear_variance - below.linear_variance
        changes = [copies * _square(each, objective)[row, column] for each in (in_h, in_h - in_j)]
        slopes.append(np.concatenate(changes) / (2 * step))
    return np.array(slopes) / 2


def _fields(engine: Engine, mixing: Mixing, point: Point, maps: _Maps, moments: np.ndarray) -> np.ndarray:
    """Sums of y and each Y over each cell, if all have the `moments` E[δβ δβᵗ] and H⁻¹, as [those two, free, free]."""
    layout, summing = engine.layout, _by_free_parameter(mixing)
    triangles = [(summing.T @ each @ summing)[layout.pairs] for each in moments]
    covariance, inverse = (np.repeat(each[:, None], layout.groups, axis=1) for each in triangles)
    expansion = Expansion(covariance, inverse, np.zeros(layout.index.shape))
    fields = Cleaner(engine, mixing, point.table, expansion.rows()).fields(maps.emission)
    sums = np.zeros((2 * (1 + mixing.derivatives), layout.groups))
    for span in threads.spans(maps.weights.size, BLOCK):
        rows, columns = fields(span)
        for total, row in zip(sums, rows[:, columns] * maps.weights[span], strict=True):
            np.add.at(total, layout.groups_in(span), row)
    rotated = np.stack([sums[1::2], -sums[::2]], axis=1)
    return np.concatenate([rotated[:1], np.tensordot(summing, rotated[1:], 1)])


def _unit_products(count: int) -> Iterator[np.ndarray]:
    """The `moments` of `_fields` for a unit of each product. Only Σ is correlated with the cell's own noise."""
    for of_noise in (0, 1):
        for row, column in zip(*np.tril_indices(count), strict=True):
            unit = np.zeros((count, count))
            unit[row, column] = unit[column, row] = 1
            yield np.array([unit, of_noise * unit])


def _in_x(sky: LinearSky, is_temperature: np.ndarray) -> LinearSky:
    """From an expansion in δβ, whose `own_fits` are values of β, to the same in x about the global fit.

    A temperature has x = T₀² (1/T₀ - 1/T), so that δT = slope × (δx + bend × δx²), with slope = T²/T₀² and
    bend = T/T₀². Its score is that in T times dT/dx, whose own change has no mean effect on the noise.
    """
    centre, count = sky.centre[:, None], sky.centre.size
    ratio = np.divide(sky.own_fits, centre, out=np.ones(sky.pull.shape), where=is_temperature)
    slope, bend = ratio**2, np.divide(ratio, centre, out=np.zeros(ratio.shape), where=is_temperature)
    x = (sky.own_fits - centre) / ratio
    curvature = sky.curvature * slope * slope[:, None]
    derivatives = sky.fields[1:] * slope[:, None]
    y = sky.fields[0] - np.einsum("isc,ic->sc", derivatives, x)

    row, column = np.tile(np.tril_indices(count), 2)
    second_score = sky.second_score * slope[:, None] * slope[row] * slope[column]
    second_residual = sky.second_residual * (slope[row] * slope[column])[:, None]
    for product in np.flatnonzero(row == column):
        second_score[:, product] += bend[row[product]] * curvature[row[product]]
        second_residual[product] += bend[row[product]] * derivatives[row[product]]
    for i, j in np.ndindex(count, count):
        product = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
        second_score[i, product] += 2 * bend[i] * curvature[i, j]
    return replace(
        sky,
        own_fits=x,
        curvature=curvature,
        score_variance=sky.score_variance * slope * slope[:, None],
        pull=sky.pull * slope + np.einsum("ijc,jc->ic", curvature, x),
        fields=np.concatenate([y[None], derivatives]),
        second_score=second_score,
        second_residual=second_residual,
    )


def _by_cell(maps: _Maps, mixing: Mixing) -> tuple[int, Engine, Objective]:
    """The Nside of the cells, and the fit in which each has its own value of every free parameter."""
    survey = maps.survey
    nside, cells, place = _cells(survey)
    index = mixing.free_index[:, None] * cells.size + np.arange(cells.size)
    layout = Layout(mixing.free_parameters, [cells] * len(mixing.free_parameters), index, place)
    engine = Engine(survey, layout, root_weights(maps.depth, survey.coverage.pixel_area))
    return nside, engine, Objective(engine.cells(maps.emission), layout, mixing)


def varying_parameters(steps: Steps) -> set[str]:
    """The labels of the free parameters whose own fits differ between pixels, weighted by what each pixel tells."""
    mixing, centre = steps.observation.mixing, steps.fit.layout.mean_over_patches(steps.fit.values)
    maps = _as_observed(steps)
    pixels = maps.survey.pixels[:: math.ceil(maps.survey.pixels.size / _SAMPLED_PIXELS)].copy()
    _, _, objective = _by_cell(replace(maps, survey=replace(maps.survey, pixels=pixels)), mixing)
    point = _own_fits(objective, centre, _STEPS_TO_CONVERGE)
    weights = np.einsum("iic->ic", _square(point.terms.gauss_newton, objective)) + np.finfo(float).tiny
    e_folds = point.values.reshape(centre.size, -1) / mixing.e_fold[:, None]
    low, high = np.quantile(e_folds, _SPAN, axis=1, weights=weights, method="inverted_cdf")
    return {free.label for free, span in zip(mixing.free_parameters, high - low, strict=True) if span > _UNIFORM}


def linear_sky(steps: Steps, in_bands: bool) -> LinearSky:
    """The expansion of the sky of a forecast, which was made in pixels or `in_bands`."""
    mixing, centre = steps.observation.mixing, steps.fit.layout.mean_over_patches(steps.fit.values)
    maps = _in_one_band(steps) if in_bands else _as_observed(steps)
    survey, count = maps.survey, centre.size
    nside, engine, objective = _by_cell(maps, mixing)
    cells, place = engine.layout.patches[0], engine.layout.groups_in(slice(0, survey.pixels.size))
    sample = np.empty(cells.size, np.int64)
    sample[place] = maps.nearest
    fitted = np.bincount(place, maps.nearest == survey.pixels) / np.bincount(place)  # a share of each cell
    point = _own_fits(objective, centre, _STEPS)
    terms = point.terms

    def mean_fields(moments: np.ndarray) -> np.ndarray:
        return _fields(engine, mixing, point, maps, moments) * (nside / survey.nside) ** 2

    fields = mean_fields(np.zeros((2, count, count)))
    in_beta = LinearSky(
        nside=nside,
        cells=cells,
        sample=sample,
        centre=centre,
        own_fits=point.values.reshape(count, -1),
        curvature=fitted * _square(terms.gauss_newton, objective),
        score_variance=fitted * _square(terms.linear_variance + maps.independent * terms.quadratic_variance, objective),
        pull=-fitted * (_by_free_parameter(mixing) @ terms.gradient),
        fields=fields,
        second_score=fitted * _second_score(objective, point),
        second_residual=np.array([mean_fields(each)[0] - fields[0] for each in _unit_products(count)]),
    )
    return _in_x(in_beta, objective.is_temperature.reshape(count, -1))
