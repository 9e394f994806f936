"""The panels of one forecast: its B-mode spectra, its likelihood, and the weights of its needlet bands."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.colors import to_rgba

from ..descriptions.result import (
    Estimate,
    Result,
    f_sky_words,
    has_upper_limit,
    headline,
    is_limit,
    present_frequencies,
)
from ..support.display import counted, to_digits, with_error
from .sheets import GREY, Sheet, colour, ink, legend_below, literal, plain_log_ticks, symbol

_BIN_WIDTH = 0.2  # in ln ℓ
UNIT = r" [µK$_\mathrm{CMB}^2$]"
_POINTS = 150_000  # at which the likelihood is evaluated, at most
_SIDE = 56


def binned(ell: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Means along the last axis, in bins that widen with ℓ, weighted by their modes."""
    starts = np.unique(np.floor(np.log(ell / ell[0]) / _BIN_WIDTH), return_index=True)[1]
    return np.add.reduceat(values * (2 * ell + 1), starts, axis=-1) / np.add.reduceat(2 * ell + 1, starts)


def _reference_tensors(result: Result) -> list[tuple[float, np.ndarray]]:
    """Each r that is drawn, with its spectrum: the true one, or else the two decades about what can be detected."""
    spectra, true = result.spectra, result.setup["cosmology"]["r"]
    if spectra.tensor is not None and spectra.tensor.any():
        return [(true, spectra.tensor)]
    if spectra.unit_tensor is None:
        return []
    lower = math.floor(math.log10(3 * result.cosmology["r"].sigma)) if "r" in result.cosmology else -3
    return [(10.0**power, 10.0**power * spectra.unit_tensor) for power in (lower + 1, lower)]


def draw_cmb(axes: Any, result: Result, shown: list[np.ndarray], as_dl: bool) -> np.ndarray:
    """Also set limits that suit the `shown` residuals. Returns what multiplies C_ℓ on these axes."""
    spectra = result.spectra
    ell, lensed = spectra.ell, spectra.cmb
    factor = ell * (ell + 1) / (2 * np.pi) if as_dl else np.ones(ell.size)
    axes.plot(ell, factor * spectra.cmb, color=ink(), label="CMB" if spectra.lensing_left is None else "CMB, delensed")
    if spectra.lensing_left is not None and spectra.tensor is not None:
        lensed = spectra.tensor + (spectra.cmb - spectra.tensor) / spectra.lensing_left
        axes.plot(ell, factor * lensed, color=GREY, label="CMB, before delensing")
    tensors = _reference_tensors(result)
    for (r, tensor), shade in zip(tensors, (ink(), GREY), strict=False):
        axes.plot(ell, factor * tensor, ":", color=shade, label=f"tensors, $r$ = {r:g}")
    white = np.minimum(spectra.noise, 3 * spectra.noise[0])
    curves = [binned(ell, factor * each) for each in (white, *shown)]
    top = 3 * max(np.max(each) for each in (factor * lensed, *curves, *(factor * x for _, x in tensors)))
    bottom = min(np.percentile(each, 5) for each in curves if each.max() > 1e-7 * top or each is curves[0])
    bottom = min([bottom, *(np.max(factor * x) for _, x in tensors)])
    axes.set(xscale="log", yscale="log", ylim=(max(bottom / 5, 1e-8 * top), top), xlabel=r"multipole $\ell$")
    axes.set_ylabel((r"$\ell(\ell+1)\,C_\ell^{BB}/2\pi$" if as_dl else r"$C_\ell^{BB}$") + UNIT)
    axes.margins(x=0)
    plain_log_ticks(axes.xaxis)
    return factor


def _faintest_foregrounds(result: Result) -> tuple[float, np.ndarray]:
    """The frequency of the channel that has the least foregrounds, and their spectrum there, or 0 if none is known."""
    if result.foregrounds is None:
        return 0.0, np.zeros(result.spectra.ell.size)
    channel = np.argmin(result.foregrounds @ (2 * result.spectra.ell + 1))
    return present_frequencies(result.setup)[channel], result.foregrounds[channel]


def _draw_residuals(result: Result, as_dl: bool, axes: Any) -> None:
    """The residuals are those of one sky, so they are noisy in ℓ, and are binned."""
    spectra = result.spectra
    ell = spectra.ell
    channel, foregrounds = _faintest_foregrounds(result)
    factor = draw_cmb(axes, result, [spectra.stat, abs(spectra.bias), foregrounds], as_dl)
    if foregrounds.any():
        x, y = binned(ell, np.array([ell, factor * foregrounds]))
        axes.plot(x, y, color=colour(4), lw=2.5, alpha=0.7, label=f"foregrounds, {channel:g} GHz")
    axes.plot(ell, factor * np.minimum(spectra.noise, 1e100), "--", color=colour(2), label="cleaned noise")
    curves: list[tuple] = [
        ("statistical residual", spectra.stat, 0, "-."),
        ("systematic residual", spectra.bias, 1, "-"),
    ]
    if spectra.leakage is not None and spectra.leakage.any():
        curves.append(("CMB leakage", spectra.leakage, 3, (0, (1, 1, 4, 1, 1, 1))))
    for name, values, index, dashes in curves:
        x, y = binned(ell, np.array([ell, factor * values]))
        is_hidden = abs(y).max() < axes.get_ylim()[0]
        axes.plot(x, abs(y), color=colour(index), ls=dashes, label=name + "\n(below the axis)" * int(is_hidden))
        if (y < 0).any() and not is_hidden:
            axes.plot(x[y < 0], -y[y < 0], "o", color=colour(index), mfc="none", ms=4, label="where it is negative")
    legend_below(axes)


def _span(estimate: Estimate, count: int) -> np.ndarray:
    seen = estimate.grid[estimate.likelihood > 2e-3]
    return np.linspace(seen[0], seen[-1], count) if count > 1 else np.array([estimate.value])


def joint_likelihood(result: Result, first: str, second: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both grids, and the likelihood as [first, second], summed over grids of the other fitted parameters."""
    rest = [name for name in result.cosmology if name not in (first, second)]
    count = min(_SIDE // 2, max(3, int((_POINTS / _SIDE**2) ** (1 / max(len(rest), 1)))))
    grids = {name: _span(result.cosmology[name], _SIDE) for name in (first, second)}
    grids |= {name: _span(result.cosmology[name], count) for name in rest}
    target = result.likelihood.over_fitted
    if target is None:
        s = result.likelihood.grid(**grids)
    else:
        mesh = dict(zip(grids, np.meshgrid(*grids.values(), indexing="ij"), strict=True))
        s = target.evaluate(np.transpose([mesh[name].ravel() for name in target.names]))[:, 0]
    s = s.reshape(_SIDE, _SIDE, -1)
    return grids[first], grids[second], np.exp((s.min() - s) / 2).sum(axis=2)


def _draw_contours(result: Result, first: str, second: str, axes: Any) -> None:
    """The regions that hold 68 and 95% of the likelihood."""
    axes.set(xlabel=symbol(first), ylabel=symbol(second))
    axes.set_title("68% and 95% regions", fontsize="medium")
    x, y, likelihood = joint_likelihood(result, first, second)
    falling = np.sort(likelihood, axis=None)[::-1]
    levels = np.interp([0.95, 0.68, 0], np.cumsum(falling) / falling.sum(), falling)
    axes.contourf(x, y, likelihood.T, levels * [1, 1.0001, 1.1], colors=[to_rgba(colour(1), x) for x in (0.25, 0.6)])
    estimates = result.cosmology[first], result.cosmology[second]
    axes.plot(*(each.value for each in estimates), "o", color=ink(), ms=4, clip_on=False, label="best fit")
    axes.plot(*(each.true for each in estimates), "+", color=ink(), ms=11, clip_on=False, label="true value")
    axes.locator_params(axis="x", nbins=4)
    legend_below(axes)


def title_of(result: Result) -> str:
    """What was forecast."""
    channels = counted(present_frequencies(result.setup).size, "channel")
    return f"{channels}, {'synthetic sky, ' * result.synthetic}$f_\\mathrm{{sky}}$ = {f_sky_words(result)}"


def leading(result: Result) -> str:
    """The fitted parameter that matters most: r, or else the first."""
    return "r" if "r" in result.cosmology else next(iter(result.cosmology))


def _is_marginalised(result: Result) -> bool:
    """Whether each curve is summed over other parameters. A fit of cross-spectra profiles them instead."""
    return len(result.cosmology) > 1 and result.band_powers is None


def draw_curve(axes: Any, result: Result, normalised: bool, name: str | None = None) -> str:
    """The likelihood of a parameter, by default the leading one. Its name is returned."""
    name = name or leading(result)
    fit = result.cosmology[name]
    curve = fit.likelihood / (np.trapezoid(fit.likelihood, fit.grid) if normalised else 1)
    axes.plot(fit.grid, curve, color=colour(1), label="marginalised" if _is_marginalised(result) else "likelihood")
    axes.axvline(fit.true, color=ink(), ls=":", label="true value")
    visible = fit.grid[fit.likelihood > 1e-3]
    low, high = min(visible[0], fit.true), max(visible[-1], fit.true)
    margin = 0.03 * (high - low)
    axes.set(xlabel=symbol(name), xlim=(low - margin, high + margin), ylim=(0, 1.08 * curve.max()))
    axes.locator_params(axis="x", nbins=4)
    return name


def _summit(fit: Estimate) -> float:
    """Where the curve peaks, from a parabola through its three highest points."""
    top = int(np.argmax(fit.likelihood))
    if top in (0, fit.grid.size - 1):
        return float(fit.grid[top])
    near = slice(top - 1, top + 2)
    square, slope, _ = np.polyfit((fit.grid[near] - fit.grid[top]) / fit.sigma, fit.likelihood[near], 2)
    return float(fit.grid[top] - fit.sigma * slope / (2 * square))


def draw_likelihood(result: Result, name: str, axes: Any) -> None:
    """The curve of one parameter, with its interval and limit."""
    draw_curve(axes, result, normalised=False, name=name)
    fit = result.cosmology[name]
    axes.axvspan(*fit.interval_68, color=colour(1), alpha=0.15, lw=0, label="68% interval")
    if has_upper_limit(name, fit):
        axes.axvline(fit.upper_95, color=colour(1), ls="--", label="95% upper limit")
    title = headline(name, fit)
    if _is_marginalised(result):  # the joint best fit is not the marginalised peak
        axes.axvline(fit.value, color=colour(0), ls="-.", label=f"joint best fit,\n{with_error(fit.value, fit.sigma)}")
        title = title if is_limit(fit) else f"marginalised peak at {name} = {to_digits(_summit(fit), fit.sigma)}"
    axes.set_ylabel("relative likelihood")
    axes.set_title(literal(title), fontsize="medium")
    legend_below(axes)


def _draw_weights(result: Result, axes: Any) -> None:
    bands = result.bands
    assert bands is not None
    frequency = present_frequencies(result.setup)
    order = np.argsort(frequency)
    shades = colormaps[rcParams["image.cmap"]](np.linspace(0, 0.9, bands.peaks.size))
    for peak, weights, shade in zip(bands.peaks, bands.weights, shades, strict=True):
        axes.plot(frequency[order], weights[order], "o-", color=shade, ms=3, label=f"$\\ell$ = {peak}")
    axes.set(xscale="log", xlabel="frequency [GHz]", ylabel="mean weight in the cleaned map")
    plain_log_ticks(axes.xaxis)
    legend_below(axes, 3)


def sheet(result: Result, as_dl: bool) -> Sheet:
    """The spectra, the likelihood of r, its contours against any other fitted parameter, and any bands' weights."""
    name = leading(result)
    others = [each for each in result.cosmology if each != name and result.has_likelihood]
    panels = [partial(_draw_residuals, result, as_dl), partial(draw_likelihood, result, name)]
    panels += [partial(_draw_contours, result, name, other) for other in others]
    return Sheet(title_of(result), panels + [partial(_draw_weights, result)] * (result.bands is not None))
