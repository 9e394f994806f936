"""Spectra and likelihoods of a forecast, alone or beside simulations."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from ..descriptions.options import DOMAINS
from ..descriptions.result import NeedletBands, Result, has_likelihood, headline
from .axes import legend_below, literal, plain_log_ticks
from .contours import draw_contours

_FORECAST, _SIMULATED = "tab:orange", "0.45"


def _title(result: Result) -> str:
    channels = len(result.setup["instrument"]["frequency"])
    return f"{channels} channels, {'synthetic sky, ' * result.synthetic}$f_\\mathrm{{sky}}$ = {result.f_sky:.2f}"


def _spectra_axes(axes: Any, result: Result, shown: list[np.ndarray]) -> np.ndarray:
    """Draw the CMB, set limits that suit the `shown` residuals, and return the factor from C_ℓ to D_ℓ."""
    spectra = result.spectra
    factor = spectra.ell * (spectra.ell + 1) / (2 * np.pi)
    lensed = spectra.cmb
    axes.plot(spectra.ell, factor * spectra.cmb, "k", label="CMB" if spectra.lensing_left is None else "CMB, delensed")
    if spectra.lensing_left is not None and spectra.tensor is not None:
        lensed = spectra.tensor + (spectra.cmb - spectra.tensor) / spectra.lensing_left
        axes.plot(spectra.ell, factor * lensed, "k--", linewidth=1, label="CMB, before delensing")
    if spectra.tensor is not None and spectra.tensor.any():
        axes.plot(
            spectra.ell, factor * spectra.tensor, "k:", label=f"tensors, $r$ = {result.setup['cosmology']['r']:g}"
        )
    white = np.minimum(spectra.noise, 3 * spectra.noise[0])
    top = 4 * max(float(np.max(factor * each)) for each in (lensed, white, *shown))
    bottom = min(
        float(np.percentile(factor * each, 5)) for each in (white, *shown) if np.max(factor * each) > 1e-9 * top
    )
    axes.set(xscale="log", yscale="log", ylim=(max(bottom / 5, 1e-9 * top), top), xlabel="multipole $\\ell$")
    axes.set_ylabel("$\\ell(\\ell+1)\\,C_\\ell^{BB}/2\\pi$  [µK$_\\mathrm{CMB}^2$]")
    axes.margins(x=0)
    plain_log_ticks(axes.xaxis)
    return factor


def _likelihood_axes(axes: Any, result: Result, normalised: bool) -> str:
    name = "r" if "r" in result.cosmology else next(iter(result.cosmology))
    fit = result.cosmology[name]
    curve = fit.likelihood / (np.trapezoid(fit.likelihood, fit.grid) if normalised else 1)
    axes.plot(fit.grid, curve, color=_FORECAST, lw=2, label="forecast likelihood")
    axes.axvline(fit.true, color="k", ls=":", label="true value")
    visible = fit.grid[fit.likelihood > 1e-3]
    low = min(visible[0], fit.true)
    high = max(visible[-1], fit.true)
    axes.set(
        xlabel=literal(name), xlim=(low - 0.03 * (high - low), high + 0.03 * (high - low)), ylim=(0, 1.08 * curve.max())
    )
    axes.locator_params(axis="x", nbins=4)
    return name


def _draw_residuals(axes: Any, result: Result) -> None:
    spectra = result.spectra
    factor = _spectra_axes(axes, result, [spectra.stat, abs(spectra.bias)])
    noise = factor * np.minimum(spectra.noise, 1e100)
    axes.plot(spectra.ell, noise, "--", color="tab:green", label="noise after cleaning")
    curves = [("statistical residual", spectra.stat, "tab:blue"), ("systematic residual", spectra.bias, "tab:red")]
    if spectra.leakage is not None and spectra.leakage.any():
        curves.append(("CMB leaked by systematics", spectra.leakage, "tab:purple"))
    for name, values, colour in curves:
        size = factor * abs(values)
        is_hidden = size.max() < axes.get_ylim()[0]
        axes.plot(spectra.ell, size, color=colour, label=name + " (below the axis)" * int(is_hidden))
        if (negative := values < 0).any() and not is_hidden:
            style = {"color": colour, "markerfacecolor": "w", "markersize": 3.5}
            axes.plot(spectra.ell[negative], size[negative], "o", label="where it is negative", **style)
    legend_below(axes)


def _draw_weights(axes: Any, frequency: list[float], bands: NeedletBands) -> None:
    order = np.argsort(frequency)
    colours = colormaps["viridis"](np.linspace(0, 0.9, bands.peaks.size))
    for peak, weights, colour in zip(bands.peaks, bands.weights, colours, strict=True):
        axes.plot(np.array(frequency)[order], weights[order], "o-", color=colour, ms=3, label=f"$\\ell$ = {peak}")
    axes.set(xscale="log", xlabel="frequency [GHz]", ylabel="mean weight in the cleaned map")
    plain_log_ticks(axes.xaxis)
    legend_below(axes, 4)


def draw_result(figure: Any, result: Result) -> None:
    """The spectra, the likelihood of r, and its contours against any other fitted parameter."""
    others = len(result.cosmology) - 1 if has_likelihood(result) else 0
    extra = others + (result.bands is not None)
    figure.set_size_inches(11 + 4 * extra, 5.2)
    figure.suptitle(_title(result))
    left, right, *rest = figure.subplots(1, 2 + extra, width_ratios=[1.3, 1] + [1] * extra)
    if result.bands is not None:
        _draw_weights(rest.pop(), result.setup["instrument"]["frequency"], result.bands)
    _draw_residuals(left, result)
    fit = result.cosmology[name := _likelihood_axes(right, result, False)]
    right.axvspan(*fit.interval_68, color=_FORECAST, alpha=0.15, label="68% interval")
    right.axvline(fit.upper_95, color=_FORECAST, ls="--", label="95% upper limit")
    right.set(ylabel="relative likelihood", title=literal(headline(name, fit)))
    legend_below(right)
    for axes, other in zip(rest, (each for each in result.cosmology if each != name), strict=False):
        draw_contours(axes, result, name, other)


def _draw_parameters(axes: Any, validation: Any) -> None:
    """Contours for the first and last kinds of parameter, each in its first patch."""
    result = validation.forecast
    names = [name for name, each in result.spectral.items() if np.ravel(each.sigma)[0] > 0]
    if not names:
        axes.set_axis_off()
        return
    chosen = [result.spectral[name] for name in (names[0], names[-1])]
    labels = [
        literal(name) + ("" if x.patch is None else f", patch {x.patch[0]}")
        for name, x in zip((names[0], names[-1]), chosen, strict=True)
    ]
    centre, sigma = (np.array([np.ravel(getattr(x, key))[0] for x in chosen]) for key in ("value", "sigma"))
    x, y = (
        validation.spectral[name].values.reshape(len(validation.residual.values), -1)[:, 0]
        for name in (names[0], names[-1])
    )
    axes.set_xlabel(labels[0])
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(useOffset=False)
    if len(names) == 1 or result.spectral_covariance is None:
        axes.hist(x, "auto", density=True, color=_SIMULATED, alpha=0.5, label="simulations")
        pull = np.linspace(-4, 4, 200)
        axes.plot(
            centre[0] + sigma[0] * pull,
            np.exp(-(pull**2) / 2) / (sigma[0] * np.sqrt(2 * np.pi)),
            color=_FORECAST,
            label="forecast",
        )
    else:
        sizes = [np.size(each.value) for each in result.spectral.values()]
        places = [sum(sizes[: list(result.spectral).index(name)]) for name in (names[0], names[-1])]
        angle = np.linspace(0, 2 * np.pi, 200)
        circle = np.linalg.cholesky(result.spectral_covariance[np.ix_(places, places)]) @ [np.cos(angle), np.sin(angle)]
        axes.plot(x, y, ".", color=_SIMULATED, ms=3, label="simulations")
        for k in (1, 2, 3):
            axes.plot(*(centre[:, None] + k * circle), color=_FORECAST, label="forecast, 1 to 3σ" if k == 1 else None)
        axes.set_ylabel(labels[1])
    legend_below(axes)


def draw_validation(figure: Any, validation: Any) -> None:
    """Spectral parameters, residual spectra and r, each beside its simulations."""
    result, spectra, sample = validation.forecast, validation.forecast.spectra, validation.residual
    figure.set_size_inches(14, 5.2)
    is_white = not DOMAINS[result.setup["options"].get("domain", "pixel")].has_multipoles
    figure.suptitle(f"{validation.sims:,} simulations; {_title(result)}" + "; white noise and no beams" * is_white)
    left, middle, right = figure.subplots(1, 3)
    _draw_parameters(left, validation)
    mean = validation.expected_residual
    band = 2 * np.sqrt(spectra.variance)
    factor = _spectra_axes(middle, result, [abs(mean), sample.mean])
    middle.plot(spectra.ell, (factor * sample.values[:60]).T, color=_SIMULATED, lw=0.4, alpha=0.4)
    middle.fill_between(spectra.ell, factor * (mean - band), factor * (mean + band), color=_FORECAST, alpha=0.25, lw=0)
    middle.plot(spectra.ell, factor * mean, color=_FORECAST, lw=2, label="forecast residual ± 2σ")
    middle.plot(spectra.ell, factor * sample.mean, "--", color="tab:blue", label="simulated mean")
    legend_below(middle)
    values = validation.cosmology[_likelihood_axes(right, result, True)].values
    heights = right.hist(values, "auto", density=True, color=_SIMULATED, alpha=0.5, label="simulations")[0]
    right.set_xlim(min(right.get_xlim()[0], values.min()), max(right.get_xlim()[1], values.max()))
    right.set(ylabel="probability density", ylim=(0, max(right.get_ylim()[1], 1.1 * heights.max())))
    legend_below(right)
