"""Where simulations differ from a forecast by more than their Monte Carlo errors, and what that means for r."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from ...descriptions.cross_spectra import OF_A_COMPONENT
from ...descriptions.options import Options
from ...descriptions.result import Result
from ...summary.cautions import UNDERSTATED
from ...summary.response import change_in_sigma, scatter_over_sigma, shift_in_sigmas
from ...summary.steps import Steps
from .samples import BATCHES, BandPowers, Sample

_THREE_SIGMA = 0.00135  # the chance of so large a difference, on one side
_FEW_PLACES = 0.05  # a share of patches or multipoles. Among thousands, the faintest are never Gaussian.
_SHIFT_MATTERS, _STRETCH_MATTERS = 0.3, 0.1  # a shift in σ, and a fraction of σ


def _of_sample(
    name: str,
    sample: Sample,
    value: Any,
    sigma: Any,
    places: np.ndarray | None = None,
    unit: str = "",
    kurtosis: float = 3.0,
    scatter_in_sigmas: float = 1.0,
    among: int = 1,
    with_scatter: bool = True,
) -> list[str]:
    """Differences beyond three Monte Carlo errors, allowing for the number of places that are looked at.

    The forecast is `value` ± `sigma`, at each of `places` if they are arrays. `kurtosis` is that of its scatter.
    Where `sigma` is an expected scatter that the quoted σ exceeds, `scatter_in_sigmas` is their ratio.
    It is one `among` so many quantities that are compared at once.
    """
    count = len(sample.values)
    mean, std, value, sigma = np.atleast_1d(sample.mean, sample.std, value, sigma)
    limit = -ndtri(_THREE_SIGMA / (among * mean.size))
    is_compared = sigma > 0  # a parameter that a bound holds has no error
    sigma = np.where(is_compared, sigma, 1.0)
    # A small sample that happens to lack a tail understates its own errors, so the forecast's are a floor.
    floor = np.maximum(sigma / np.maximum(std, 1e-300), 1)
    mean_error = np.maximum(sample.mean_error * floor, sigma / np.sqrt(count))
    std_error = np.maximum(sample.std_error * floor, sigma * np.sqrt((kurtosis - 1) / (4 * count - 4)))
    allowed_share = _FEW_PLACES if mean.size > 1000 else 0
    found = []
    for statistic, pull, size, words in (
        ("mean", (mean - value) / mean_error, (mean - value) / sigma * scatter_in_sigmas, "{:+.2f}σ from"),
        ("scatter", (std - sigma) / std_error, std / sigma, "{:.2f} times"),
    ):
        differs = is_compared & (abs(pull) > limit)
        if differs.mean() <= allowed_share or (statistic == "scatter" and not with_scatter):
            continue
        worst = int(np.argmax(abs(pull) * is_compared))
        where = ""
        if places is not None:
            where = f" at {unit} {places[worst]}, the worst of {differs.sum()} in {differs.size} that differ"
        found.append(
            f"The simulated {statistic} of {name} is {words.format(size[worst])} the forecast's{where} "
            f"({abs(pull[worst]):.1f} Monte Carlo errors)."
        )
    return found


def _of_band_powers(name: str, found: BandPowers, allowed: np.ndarray, sims: int) -> list[str]:
    """A difference that is significant in some range of multipoles, and greater than is `allowed` there."""
    limit = -stdtrit(min(sims, BATCHES) - 1, _THREE_SIGMA / len(found.ranges))
    difference = abs(found.simulated - found.forecast)
    differs = (difference > limit * found.error) & (difference > allowed)
    if not differs.any():
        return []
    i = int(np.argmax(differs * difference / allowed))
    first, last = found.ranges[i]
    return [
        f"The simulated {name} is {found.simulated[i]:.3g} ± {found.error[i]:.1g} µK² over ℓ = {first} to {last}, and "
        f"the forecast's is {found.forecast[i]:.3g}. It differs in {differs.sum()} of the {differs.size} ranges of ℓ."
    ]


def _verdict(name: str, shift: float, stretch: float, remedy: str) -> str:
    """For a difference that moves a fitted parameter by `shift` σ, and its scatter by the fraction `stretch`."""
    effects = [f"moves by {shift:+.2f}σ"] if abs(shift) >= 0.01 else []
    if abs(stretch) >= 0.01:
        effects.append(f"scatters {abs(stretch):.0%} {'more' if stretch > 0 else 'less'}")
    effect = " and ".join(effects) or "hardly changes"
    if abs(shift) > _SHIFT_MATTERS or abs(stretch) > _STRETCH_MATTERS:
        return f"This matters for {name}, which {effect}. Quote its simulated mean and scatter, or {remedy}."
    return f"This does not matter for {name}, which {effect}. It needs no remedy."


def of_cross_spectra(result: Result, samples: Mapping[str, Sample], on_one_sky: Mapping[str, float]) -> list[str]:
    """Every parameter of a fit to cross-spectra.

    Its σ includes the foregrounds' sample variance, which the scatter `on_one_sky` lacks. Any scatter between the two
    agrees. That of the foregrounds' own spectra is mostly sample variance, and is not compared.
    """
    remedy = "fit fewer parameters, or raise cosmology.lmin"
    leading = "r" if "r" in result.cosmology else next(iter(result.cosmology))
    lines: list[str] = []
    estimates: Mapping[str, Any] = {**result.spectral, **result.cosmology}
    for name, estimate in estimates.items():
        sample = samples[name]
        scatter = np.median([sample.std, min(on_one_sky[name], estimate.sigma), estimate.sigma])
        if name in result.cosmology:
            verdict = _verdict(name, (sample.mean - estimate.value) / estimate.sigma, sample.std / scatter - 1, remedy)
            found = _of_sample(name, sample, estimate.value, scatter, scatter_in_sigmas=scatter / estimate.sigma)
        else:
            verdict = f"This does not matter for {leading}, which is compared by itself."
            with_scatter = not (name.startswith("correlation.") or name.partition(".")[2] in OF_A_COMPONENT)
            scatter = scatter if with_scatter else estimate.sigma
            among = len(result.spectral)
            found = _of_sample(name, sample, estimate.value, scatter, among=among, with_scatter=with_scatter)
        lines += [f"{line} {verdict}" for line in found]
    return lines


@dataclass(frozen=True, eq=False)
class Comparison:
    """A forecast's steps, and the errors that simulations found in its two spectra, at each multipole."""

    steps: Steps
    options: Options
    sims: int
    bias_error: np.ndarray  # simulated less forecast
    noise_error: np.ndarray  # the same for noise + stat
    most_shift: float = np.inf  # in σ: what the simulations' own fits of the leading parameter allow

    @property
    def _leading(self) -> str:
        return self.steps.leading

    @property
    def _remedy(self) -> str:
        if self.options.cleaning != "parametric":
            return "give the ILC more modes, by larger cells or wider options.bands"
        if self.options.beta_covariance != "scatter" and self.steps.fit.layout.size:
            return 'set options.beta_covariance = "scatter"'
        if self.steps.fit.layout.groups > 1:
            return "use larger patches"
        return 'set options.partial_sky = "coupled"' if self.options.partial_sky == "f_sky" else "fit fewer parameters"

    def _verdict(self, name: str, shift: float, stretch: float) -> str:
        return _verdict(name, shift, stretch, self._remedy)

    @property
    def _shift(self) -> float:
        """What the error in the bias spectrum does to the leading parameter, in σ."""
        return float(np.clip(shift_in_sigmas(self.steps, self.bias_error), -self.most_shift, self.most_shift))

    def _through_spectra(self) -> str:
        """The spectral parameters and the residual reach the cosmology only by the cleaned map's two spectra."""
        shift, stretch = self._shift, change_in_sigma(self.steps, self.noise_error)
        return self._verdict(self._leading, shift, stretch)

    def of_spectral(self, samples: Mapping[str, Sample]) -> list[str]:
        """Each spectral parameter, whose mean the forecast expects noise to move by its drift."""
        fit, lines = self.steps.fit, []
        layout = fit.layout
        expected = fit.values.copy()
        expected[layout.index] += fit.expansion.drift
        for free_index, free in enumerate(layout.free_parameters):
            own = slice(*layout.edges[free_index : free_index + 2])
            patches = None if free.is_global else layout.patches[free_index]
            lines += _of_sample(free.label, samples[free.label], expected[own], fit.sigma[own], patches, "patch")
        return [f"{line} {self._through_spectra()}" for line in lines]

    def of_residual(self, sample: Sample, expected: np.ndarray, variance: np.ndarray) -> list[str]:
        """The spectrum of the foregrounds that are left."""
        patterns = self.steps.fit.layout.groups  # each group's error makes at least one, whose power is a χ²
        ell, sigma = self.steps.signal.ell, np.sqrt(variance)
        lines = _of_sample("the residual spectrum", sample, expected, sigma, ell, "ℓ =", kurtosis=3 + 12 / patterns)
        return [f"{line} {self._through_spectra()}" for line in lines]

    def of_spectra(self, bias: BandPowers, noise_and_stat: BandPowers) -> list[str]:
        """The mean cleaned map's spectrum is allowed 10% and a little of the noise, and the scatter's is allowed 8%."""
        steps, name = self.steps, self._leading
        allowed = 0.1 * bias.forecast + 0.02 * noise_and_stat.forecast
        lines = [
            f"{line} {self._verdict(name, self._shift, 0)}"
            for line in _of_band_powers("bias spectrum", bias, allowed, self.sims)
        ]
        return lines + [
            f"{line} {self._verdict(name, 0, change_in_sigma(steps, self.noise_error))} A real analysis must take its "
            "noise + stat from simulations, as these did."
            for line in _of_band_powers("noise + stat", noise_and_stat, 0.08 * noise_and_stat.forecast, self.sims)
        ]

    def of_cosmology(self, name: str, sample: Sample) -> list[str]:
        """Its scatter is held against the one that the forecast expects, which σ need not be."""
        value, sigma = self.steps.peak.estimate(name)
        ratio = scatter_over_sigma(self.steps, name)
        # A scatter above σ stands only if the forecast warned of it. Below σ, the estimate is rough, and σ is safe.
        scatter = sigma * (ratio if ratio > UNDERSTATED else np.median([sample.std / sigma, ratio, 1]))
        error = max(sigma, scatter)  # a shift matters only beside the error that would be quoted
        verdict = self._verdict(name, (sample.mean - value) / error, sample.std / scatter - 1)
        lines = _of_sample(name, sample, value, scatter, scatter_in_sigmas=scatter / error)
        return [f"{line} {verdict}" for line in lines]
