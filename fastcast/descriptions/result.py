"""What a forecast returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..sphere.maps import UNSEEN
from ..support.display import counted, html_table, to_digits, with_error
from ..support.errors import InputError, choice
from ..version import __version__
from .options import Choice

FORMAT_VERSION = 1
NOTICED = 2.0  # a misfit, in sigmas, at which half of all experiments would reject the model at 98% confidence


def to_json(value: Any) -> Any:
    """Strict JSON: arrays become lists, and an infinite number becomes null."""
    if isinstance(value, np.ndarray):
        finite = np.isfinite(value)
        return value.tolist() if finite.all() else np.ma.masked_array(value, ~finite).tolist()
    if isinstance(value, Mapping):
        return {key: to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(each) for each in value]
    if hasattr(value, "__dataclass_fields__"):
        found = {each.name: getattr(value, each.name) for each in fields(value) if not each.name.startswith("_")}
        return {name: to_json(each) for name, each in found.items() if each is not None}
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _array(values: Any) -> Any:
    """A JSON list as an array, with null as infinity."""
    if not isinstance(values, list):
        return values
    return np.array([np.inf if each is None else each for each in values])


@dataclass(frozen=True, eq=False)
class SpectralEstimate:
    """A fitted spectral parameter's `value` and error `sigma`: numbers if it is global, and arrays for patches.

    The arrays are in the order of `patch`, which holds labels, or RING indices at `nside`.
    """

    value: Any
    sigma: Any
    patch: np.ndarray | None = None
    nside: int | None = None

    def __repr__(self) -> str:
        return f"SpectralEstimate({spectral_words(self)})"


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted cosmological parameter, such as r.

    Attributes:
        true: Its value in the true sky.
        value: Its value at the peak of the likelihood.
        bias: `value` minus `true`.
        sigma: Its error from the curvature at the peak, marginalised over the other fitted parameters.
        interval_68: The range within which -2 ln L, minimised over the others, rises by less than 1.
        upper_95: The value below which 95% of `likelihood` lies.
        grid: The values at which `likelihood` is sampled.
        likelihood: Marginalised over the others. It peaks at 1.
        prior_pull: The part of `bias` that the priors of the spectral fit cause, if there are any.
        significance: For r, √[S(0) - S(best)] in sigmas, with S = -2 ln L minimised over the other parameters. It is 0
            unless `value` is above 0, and None if the bounds exclude 0.
    """

    true: float
    value: float
    bias: float
    sigma: float
    interval_68: tuple[float, float]
    upper_95: float
    grid: np.ndarray = field(repr=False)
    likelihood: np.ndarray = field(repr=False)
    prior_pull: float | None = None
    significance: float | None = None


class _WhenAsked:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, record: Any, owner: type | None = None) -> np.ndarray:
        if record is None:
            raise AttributeError(self._name)  # which tells `dataclass` that it has no default
        value = vars(record)[self._name]
        if callable(value):
            value = vars(record)[self._name] = value()
        return value

    def __set__(self, record: Any, value: Any) -> None:
        vars(record)[self._name] = value


@dataclass(frozen=True, eq=False)
class Spectra:
    """The B-mode spectra of the cleaned map, as C_ℓ in µK_CMB². Equations are those of arXiv:1609.03807.

    A fit of cross-spectra cleans no map, so its `stat`, `bias` and `variance` are None. Its `noise` is for comparison:
    that of a map cleaned multipole by multipole, with the fitted SEDs.

    Attributes:
        ell: The multipoles of the likelihood.
        noise: What the cleaning leaves of the instrument's noise (Eqs. 31 and 32).
        stat: The statistical residual, from the scatter of the fitted spectral parameters.
        bias: The systematic residual, from the mismatch of sky and model. With `stat` it makes Eq. 23.
        variance: Of the residual's spectrum between realisations of the noise (Eq. 28, corrected as in the manual).
        cmb: The true CMB.
        tensor: The true r's part of `cmb`.
        stat_error: The Monte Carlo error of `stat`, if that was estimated from draws.
        leakage: What systematics add to `cmb`.
        lensing_left: The fraction of the lensing power that delensing leaves in `cmb`.
        unit_tensor: The spectrum of tensors with r = 1.
    """

    ell: np.ndarray
    noise: np.ndarray
    stat: Any
    bias: Any
    variance: _WhenAsked = _WhenAsked()
    cmb: np.ndarray  # type: ignore[misc]
    tensor: np.ndarray | None = None
    stat_error: np.ndarray | None = None
    leakage: np.ndarray | None = None
    lensing_left: np.ndarray | None = None
    unit_tensor: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The noise N^φ_L of the reconstructed lensing potential, at each multipole L in `ell`."""

    ell: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class NeedletBands:
    """The multipoles at which the needlet bands peak, and the CMB's mean weights over the sky as [band, channel]."""

    peaks: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class CrossBandPowers:
    """What a fit of cross-spectra saw. A band power is the mean of ℓ(ℓ+1) C_ℓ/2π over a bin, in µK_CMB².

    The maps are each channel's B modes and then, if a rotation was fitted, each channel's E modes.

    Attributes:
        ranges: The first and last ℓ of each bin, as [bin, 2].
        modes: How many independent modes each bin has.
        expected: The band powers of the true sky through the true instrument, without noise, as [map, map, bin].
        best_fit: Those of the fitted model.
        noise: That of each map, with its beam divided out, as [map, bin].
    """

    ranges: np.ndarray
    modes: np.ndarray
    expected: np.ndarray = field(repr=False)
    best_fit: np.ndarray = field(repr=False)
    noise: np.ndarray = field(repr=False)

    def with_noise(self) -> np.ndarray:
        """Returns `expected` with `noise` on its diagonal."""
        return self.expected + np.eye(len(self.noise))[:, :, None] * self.noise

    def errors(self) -> np.ndarray:
        """Returns Knox's error on each band power, √[(C_kk C_jj + C_kj²)/modes] with noise in C, as [map, map, bin]."""
        total = self.with_noise()
        root = np.sqrt(np.einsum("kkb->kb", total))
        return np.hypot(root[:, None] * root, total) / np.sqrt(self.modes)


@dataclass(frozen=True, eq=False)
class Maps:
    """A result's RING maps, at the sky's Nside.

    Attributes:
        places: For each spectral parameter, every pixel's place among its patches, or -1 if it is not observed.
        residual: Q and U of the mean residual, in µK_CMB.
        frame: As HEALPix names it, if any input stated one.
    """

    places: Mapping[str, np.ndarray]
    residual: np.ndarray
    frame: str | None


@dataclass(frozen=True, eq=False)
class Result:
    """What `forecast` returns.

    Attributes:
        f_sky: The fraction of the sky that is observed.
        chi2: What the mismatch between sky and model adds to the χ² of real data, priors included.
        dof: The degrees of freedom of that χ².
        misfit_sigma: How many sigmas `chi2` is in a goodness-of-fit test. Both are 0 for an ILC, which fits nothing.
        spectral: For each name such as "dust.beta", its `value` and `sigma`, and for patches their `patch`.
        spectral_covariance: Their covariance Σ (Eq. 9 of arXiv:1609.03807), if there are 256 at most.
        cosmology: For each fitted name such as "r", its `true` value, fitted `value`, `bias`, `sigma`,
            `interval_68` and `upper_95`, its `likelihood` on a `grid`, and the `prior_pull` within its bias.
        spectra: `ell`, with C_ℓ^BB in µK_CMB² of the `cmb`, the `noise`, and the `stat` and `bias` residuals.
        synthetic: Whether the sky is the built-in synthetic one.
        setup: Every key of the set-up, resolved.
        warnings: What may make the numbers misleading.
        timings: Seconds in each step.
        version: Of the fastcast that made it.
        reconstruction: With delensing, the `noise` N^φ_L of the lensing potential at each `ell`.
        bands: In the needlet domain, the bands' `peaks`, and the mean `weights` of the channels in each.
        effective_f_sky: ⟨w²⟩²/⟨w⁴⟩ of the weights w over the sky: the share of the modes that counts.
        band_powers: For cross-spectra, those `expected` between the maps, their `errors()` and the `best_fit`.
        choices: With `options.auto`, the `value` and the `reason` of each option that it chose. `setup` holds only
            the options that were stated.

    Examples:
        >>> result = fastcast.forecast(fastcast.load())
        >>> print(f"{result.cosmology['r'].value:.4f} {result.spectral['dust.beta'].value:.2f}")
        0.0010 1.59
        >>> result.residual_map().shape
        (2, 12288)
    """

    f_sky: float
    chi2: float
    dof: float
    misfit_sigma: float
    spectral: Mapping[str, SpectralEstimate]
    spectral_covariance: np.ndarray | None = field(repr=False)
    cosmology: Mapping[str, Estimate]
    spectra: Spectra = field(repr=False)
    synthetic: bool
    setup: Mapping[str, Any] = field(repr=False)
    warnings: tuple[str, ...]
    timings: Mapping[str, float] = field(repr=False)
    version: str = __version__
    reconstruction: Reconstruction | None = field(default=None, repr=False, kw_only=True)
    bands: NeedletBands | None = field(default=None, repr=False, kw_only=True)
    effective_f_sky: float | None = field(default=None, kw_only=True)
    band_powers: CrossBandPowers | None = field(default=None, repr=False, kw_only=True)
    choices: Mapping[str, Choice] | None = field(default=None, repr=False, kw_only=True)
    _likelihood: Any = field(default=None, repr=False)
    _maps: Callable[[], Maps] | Maps | None = field(default=None, repr=False)
    _foregrounds: Callable[[], np.ndarray] | None = field(default=None, repr=False, kw_only=True)

    def __repr__(self) -> str:
        found = "; ".join(headline(name, each) for name, each in self.cosmology.items())
        return f"<Result: {found}; {counted(len(self.warnings), 'warning')}>"

    def _repr_html_(self) -> str:
        rows = [["", "result", "true value", "bias", "68% interval", "95% upper limit"]]
        for name, each in self.cosmology.items():
            bias, low, high, limit = (to_digits(x, each.sigma) for x in (each.bias, *each.interval_68, each.upper_95))
            limit = limit if has_upper_limit(name, each) else ""
            rows.append([name, headline(name, each), f"{each.true:g}", bias, f"{low} to {high}", limit])
            if each.prior_pull is not None:
                rows.append(["", "", "from the priors", to_digits(each.prior_pull, each.sigma)])
        rows += [[name, spectral_words(each)] for name, each in self.spectral.items()]
        if fits_a_model(self):
            rows.append(["misfit", f"{self.misfit_sigma:.1f}σ"])
        if self.spectra.lensing_left is not None:
            rows.append(["lensing left", f"{self.spectra.lensing_left.mean():.1%}"])
        return html_table(heading(self), rows, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Returns the result as strict JSON."""
        return {"format": "fastcast-result", "format_version": FORMAT_VERSION, **to_json(self)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Result":
        """Returns the result whose `to_dict` gave `data`. It has no maps, and no callable likelihood."""
        if not isinstance(data, Mapping) or data.get("format") != "fastcast-result":
            raise InputError("This is not a fastcast result")
        if data.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"The result has format version {data.get('format_version')}. Upgrade fastcast to read it."
            )

        def arrays(entry: Mapping[str, Any]) -> dict[str, Any]:
            return {key: tuple(each) if key == "interval_68" else _array(each) for key, each in entry.items()}

        try:
            band_powers = CrossBandPowers(**arrays(data["band_powers"])) if "band_powers" in data else None
            no_residuals: dict[str, Any] = dict.fromkeys(("stat", "bias", "variance") if band_powers else ())
            same = ("f_sky", "chi2", "dof", "misfit_sigma", "synthetic", "setup", "timings", "version")
            return cls(
                **{key: data[key] for key in same},
                spectral={name: SpectralEstimate(**arrays(each)) for name, each in data["spectral"].items()},
                spectral_covariance=_array(data.get("spectral_covariance")),
                cosmology={name: Estimate(**arrays(each)) for name, each in data["cosmology"].items()},
                spectra=Spectra(**no_residuals | arrays(data["spectra"])),
                warnings=tuple(data["warnings"]),
                reconstruction=Reconstruction(**arrays(data["reconstruction"])) if "reconstruction" in data else None,
                bands=NeedletBands(**arrays(data["bands"])) if "bands" in data else None,
                effective_f_sky=data.get("effective_f_sky"),
                band_powers=band_powers,
                choices={name: Choice(**x) for name, x in data["choices"].items()} if "choices" in data else None,
            )
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"The result is incomplete or damaged: {error!r}") from None

    @property
    def has_likelihood(self) -> bool:
        """Whether `likelihood` can be called. A result that was saved has only its curves."""
        return self._likelihood is not None

    @property
    def likelihood(self) -> Any:
        """S = -2 ln L as a callable, with `grid` and `value_and_gradient`."""
        if self._likelihood is None:
            raise InputError(
                "A saved result holds the likelihood's curve, in cosmology[name].grid and .likelihood. For the "
                "function, run fastcast.forecast(fastcast.load(result.setup))."
            )
        return self._likelihood

    @cached_property
    def _held_maps(self) -> Maps:
        if self._maps is None:
            why = "its sky was spectra alone, or it was saved as JSON and not FITS"
            raise InputError(f"This result has no maps: {'cross-spectra clean none' if self.band_powers else why}")
        return self._maps if isinstance(self._maps, Maps) else self._maps()

    @cached_property
    def foregrounds(self) -> np.ndarray | None:
        """C_ℓ^BB of the foregrounds before cleaning, under the mask, in µK_CMB² as [channel, `spectra.ell`].

        It is made when it is first read. It is None for cross-spectra, and in a result that was saved.
        """
        return None if self._foregrounds is None else self._foregrounds()

    def parameter_maps(self, name: str) -> np.ndarray:
        """Returns a spectral parameter and its error, as two RING maps that are UNSEEN outside the mask.

        Its `name` is as in `spectral`, such as "dust.beta".
        """
        estimate = self.spectral[choice("parameter", name, self.spectral)]
        return paint(estimate, self._held_maps.places[name])

    def patch_map(self, name: str) -> np.ndarray:
        """Returns each pixel's patch of the spectral parameter `name`, as a RING map with -1 outside the mask.

        The patches are numbered in the order of the parameter's values. The map can serve as a `patches` map.
        """
        return self._held_maps.places[choice("parameter", name, self.spectral)].copy()

    def residual_map(self) -> np.ndarray:
        """Returns the mean residual in the cleaned map, as RING maps of Q and U in µK_CMB.

        It is not apodised, and is UNSEEN outside the mask.
        In the harmonic and needlet domains it holds only the cosmology's multipoles.
        """
        return self._held_maps.residual

    def map_frame(self) -> str | None:
        """Returns the frame of the maps as HEALPix names it ("G", "C" or "E"), or None if no input stated one."""
        return self._held_maps.frame


def paint(estimate: SpectralEstimate, places: np.ndarray) -> np.ndarray:
    """Maps of a parameter and its error, from each pixel's place among the patches; -1 gives UNSEEN."""
    return np.array([np.append(values, UNSEEN)[places] for values in (estimate.value, estimate.sigma)])


def is_limit(estimate: Estimate) -> bool:
    """Whether an amplitude's interval reaches its bound at 0, where the curvature's σ misleads."""
    return estimate.interval_68[0] == 0


def has_upper_limit(name: str, estimate: Estimate) -> bool:
    """Whether to show a parameter's upper limit. A measured `a_lens` needs none, nor does an angle of either sign."""
    return name not in ("a_lens", "birefringence") or is_limit(estimate)


def options_used(result: Result) -> dict[str, Any]:
    """The recorded options with what `auto` chose. Any that is absent was at its default."""
    return {**result.setup["options"], **{name: choice.value for name, choice in (result.choices or {}).items()}}


def fits_a_model(result: Result) -> bool:
    """Whether the foregrounds were fitted, so that there is a misfit to show. An ILC fits nothing."""
    return result.setup["options"].get("cleaning") != "ilc"


def headline(name: str, estimate: Estimate) -> str:
    """The one statement to quote of a cosmological parameter."""
    if is_limit(estimate):
        return f"{name} < {to_digits(estimate.upper_95, estimate.upper_95)} at 95% confidence"
    return f"{name} = {with_error(estimate.value, estimate.sigma)}" + " deg" * (name == "birefringence")


def spectral_words(estimate: SpectralEstimate, unit: str = "") -> str:
    """A spectral parameter's value and error, or its range over the patches."""
    if estimate.patch is None:
        return with_error(estimate.value, estimate.sigma) + unit
    error = float(np.median(estimate.sigma))
    low, high, typical = (to_digits(x, error) for x in (estimate.value.min(), estimate.value.max(), error))
    patches = counted(estimate.patch.size, "patch", "patches")
    return f"{low} to {high}{unit} in {patches}, median error {typical}{unit}"


def present_frequencies(setup: Mapping[str, Any]) -> np.ndarray:
    """The frequencies of the channels that were analysed, from a result's `setup`."""
    found = []
    for table in (setup["instrument"], *setup["instrument"].get("add", ())):
        frequency = np.array(table["frequency"], float)
        found += list(frequency[np.isfinite(np.array(table.get("depth_p", frequency), float))])
    return np.array(found)


def heading(result: Result) -> str:
    """What was forecast, in one line."""
    setup, ell = result.setup, result.spectra.ell
    sky = "sky"
    if result.synthetic:
        sky = "synthetic sky"
    elif setup["sky"].get("scale") == 0:
        sky = "sky without foregrounds"
    elif "pysm" in setup["sky"]:
        sky = f"PySM {'+'.join(setup['sky']['pysm'])}"
    place = f"{sky} at Nside {setup['sky']['nside']}" if "nside" in setup["sky"] else "sky given by spectra"
    channels = counted(present_frequencies(setup).size, "channel")
    return f"{channels}, {place}, f_sky {f_sky_words(result)}, ℓ {ell[0]} to {ell[-1]}"


def f_sky_words(result: Result) -> str:
    """The observed fraction, and the effective one if weights make it smaller."""
    effective = result.effective_f_sky or result.f_sky
    return f"{result.f_sky:.3g}" + f" (effective {effective:.2g})" * (effective < 0.97 * result.f_sky)
