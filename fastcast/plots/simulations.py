"""A forecast beside its simulations."""

from functools import partial
from typing import Any

import numpy as np

from ..descriptions.options import DOMAINS
from .axes import GREY, colour, legend_below, symbol
from .forecasts import draw_curve, title_of
from .sheets import Sheet
from .spectra import draw_cmb


def _draw_parameters(validation: Any, axes: Any) -> None:
    """Contours for the first and last kinds of parameter, each in its first patch."""
    result = validation.forecast
    names = [name for name, each in result.spectral.items() if np.ravel(each.sigma)[0] > 0]
    if not names:
        axes.set_axis_off()
        return
    chosen = [result.spectral[name] for name in (names[0], names[-1])]
    labels = [
        symbol(name) + ("" if x.patch is None else f", patch {x.patch[0]}")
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
        axes.hist(x, "auto", density=True, color=GREY, alpha=0.5, label="simulations")
        pull = np.linspace(-4, 4, 200)
        axes.plot(
            centre[0] + sigma[0] * pull,
            np.exp(-(pull**2) / 2) / (sigma[0] * np.sqrt(2 * np.pi)),
            color=colour(1),
            label="forecast",
        )
    else:
        sizes = [np.size(each.value) for each in result.spectral.values()]
        places = [sum(sizes[: list(result.spectral).index(name)]) for name in (names[0], names[-1])]
        angle = np.linspace(0, 2 * np.pi, 200)
        circle = np.linalg.cholesky(result.spectral_covariance[np.ix_(places, places)]) @ [np.cos(angle), np.sin(angle)]
        axes.plot(x, y, ".", color=GREY, ms=3, label="simulations")
        for k in (1, 2, 3):
            axes.plot(*(centre[:, None] + k * circle), color=colour(1), label="forecast, 1 to 3σ" if k == 1 else None)
        axes.set_ylabel(labels[1])
    legend_below(axes)


def _draw_spectra(validation: Any, as_dl: bool, axes: Any) -> None:
    result, sample, mean = validation.forecast, validation.residual, validation.expected_residual
    ell, band = result.spectra.ell, 2 * np.sqrt(result.spectra.variance)
    factor = draw_cmb(axes, result, [abs(mean), sample.mean], as_dl)
    axes.plot(ell, (factor * sample.values[:60]).T, color=GREY, lw=0.4, alpha=0.4)
    axes.fill_between(ell, factor * (mean - band), factor * (mean + band), color=colour(1), alpha=0.25, lw=0)
    axes.plot(ell, factor * mean, color=colour(1), label="forecast residual ± 2σ")
    axes.plot(ell, factor * sample.mean, "--", color=colour(0), label="simulated mean")
    legend_below(axes)


def _draw_fits(validation: Any, axes: Any) -> None:
    values = validation.cosmology[draw_curve(axes, validation.forecast, normalised=True)].values
    heights = axes.hist(values, "auto", density=True, color=GREY, alpha=0.5, label="simulations")[0]
    axes.set_xlim(min(axes.get_xlim()[0], values.min()), max(axes.get_xlim()[1], values.max()))
    axes.set(ylabel="probability density", ylim=(0, max(axes.get_ylim()[1], 1.1 * heights.max())))
    legend_below(axes)


def sheet(validation: Any, as_dl: bool) -> Sheet:
    """Spectral parameters, residual spectra and r."""
    result = validation.forecast
    is_white = not DOMAINS[result.setup["options"].get("domain", "pixel")].has_multipoles
    title = f"{validation.sims:,} simulations; {title_of(result)}" + "; white noise and no beams" * is_white
    spectra = partial(_draw_spectra, validation, as_dl)
    return Sheet(title, [partial(_draw_parameters, validation), spectra, partial(_draw_fits, validation)], 3.2)
