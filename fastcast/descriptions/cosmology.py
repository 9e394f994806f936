"""The true CMB, the multipoles used, and the cosmological parameters that are fitted."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from importlib.resources import files
from typing import Any

import numpy as np

from ..support.errors import InputError, choice, number
from ..support.units import MICROKELVIN_CMB, in_square_unit, in_unit
from .keys import Key, ReadOnlyDict, checked_keys, multipole, settle, setup_key, setup_table, with_source


@dataclass(frozen=True, eq=False)
class CMBSpectra:
    """The CMB's spectra, for `Cosmology(spectra=...)`. Each has a value at every multipole from 0.

    Args:
        lensing: C_ℓ^BB from lensing, in µK_CMB².
        tensor: The same from tensors with r = 1.
        ee: The lensed C_ℓ^EE, in µK_CMB². The default is the built-in one.
        potential: C_L of the lensing potential. The default is the built-in one.

    Attributes:
        source: The set-up keys that named its files, or None. A changed copy has none.

    Examples:
        >>> built_in = fastcast.CMBSpectra.built_in()
        >>> cosmology = fastcast.Cosmology(spectra=fastcast.CMBSpectra(0.5 * built_in.lensing, built_in.tensor))
        >>> cosmology.spectra.lensing.size
        8001
    """

    lensing: Any
    tensor: Any
    ee: Any = None
    potential: Any = None
    source: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for key in ("lensing", "tensor", "ee"):
            given = getattr(self, key)
            if given is not None or key != "ee":
                settle(self, **{key: _spectrum(in_square_unit(given, MICROKELVIN_CMB, f"The {key} spectrum"), key)})
        if self.potential is not None:
            settle(self, potential=_spectrum(in_unit(self.potential, "", "The potential spectrum"), "potential"))

    @cached_property
    def digest(self) -> str:
        """A hash of the spectra. Saved scans hold it, so `ee` and `potential` count only if they are not built in."""
        digest = hashlib.sha256(self.lensing.tobytes() + b"|" + self.tensor.tobytes())
        for key in ("ee", "potential"):
            values = getattr(self, key)
            if values is not None and not np.array_equal(values, getattr(self.built_in(), key)):
                digest.update(key.encode() + values.tobytes())
        return digest.hexdigest()

    @staticmethod
    @cache
    def built_in() -> "CMBSpectra":
        """Returns CAMB's spectra for the Planck 2018 best fit, to ℓ = 8000."""
        with files("fastcast").joinpath("data/cmb.txt").open() as table:
            _, *spectra = np.loadtxt(table, unpack=True)
        return with_source(CMBSpectra(*spectra), {})


def _spectrum(given: Any, name: str) -> np.ndarray:
    """A read-only copy."""
    values = np.array(given, float)
    if values.ndim != 1:
        raise InputError(f"The {name} spectrum must have one value per multipole, from 0")
    values.flags.writeable = False
    return values


@dataclass(frozen=True, eq=False)
class BModeModel:
    """Your own B-mode spectrum, for `Cosmology(model=...)`.

    Args:
        function: `function(ell, **values)` returns C_ℓ^BB in µK_CMB², and a dict of its derivative in each
            parameter.
        truth: The true value of each parameter.
        bounds: (low, high) for any of them.

    Examples:
        >>> table = fastcast.CMBSpectra.built_in()
        >>> def spectrum(ell, r):
        ...     return r * table.tensor[ell] + table.lensing[ell], {"r": table.tensor[ell]}
        >>> model = fastcast.BModeModel(spectrum, truth={"r": 0.02}, bounds={"r": (0, 1)})
        >>> result = fastcast.forecast(fastcast.load(None, {"cosmology.model": model}))
        >>> print(f"{result.cosmology['r'].value:.3f}")
        0.020
    """

    function: Callable[..., tuple[Any, Mapping[str, Any]]]
    truth: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        truth = {name: number(f"truth.{name}", value) for name, value in self.truth.items()}
        bounds = {name: tuple(in_unit(list(pair), "", f"bounds.{name}")) for name, pair in self.bounds.items()}
        for name, (low, high) in bounds.items():
            if not (low <= truth[choice("bounds", name, truth)] <= high and low < high):
                raise InputError(f"The true {name} must lie within its bounds, [{low}, {high}]")
        settle(self, truth=ReadOnlyDict(truth), bounds=ReadOnlyDict(bounds))


def model_rows(model: BModeModel, ell: np.ndarray, values: Sequence[float] | np.ndarray) -> np.ndarray:
    """C_ℓ, then its derivative in each parameter, as [row, ℓ]."""
    try:
        with np.errstate(all="ignore"):
            spectrum, slopes = model.function(ell, **dict(zip(model.truth, values, strict=True)))
        rows = in_square_unit([spectrum, *(slopes[name] for name in model.truth)], MICROKELVIN_CMB, "its spectrum")
        return np.array([np.broadcast_to(row, ell.shape) for row in rows], float)
    except Exception as error:
        raise InputError(
            f"The B-mode model must return C_ℓ and a dict of derivatives in {list(model.truth)}: {error!r}"
        ) from error


def _check_derivatives(model: BModeModel, ell: np.ndarray) -> None:
    """A wrong derivative would give a wrong error, so each is held against differences at the truth."""
    truth = np.array(list(model.truth.values()))
    spectrum, *slopes = model_rows(model, ell, truth)
    for i, (name, slope) in enumerate(zip(model.truth, slopes, strict=True)):
        inward = -1 if truth[i] >= model.bounds.get(name, (0, math.inf))[1] else 1
        for step in inward * (abs(truth[i]) or 1.0) * 10.0 ** -np.arange(2, 14):
            moved = truth + step * (np.arange(truth.size) == i)
            difference = (model_rows(model, ell, moved)[0] - spectrum) / step
            matches = abs(difference - slope).max() <= 1e-3 * abs(slope).max()
            if matches and (slope.any() or abs(step) > 1e-6):
                break
        else:
            raise InputError(f"The B-mode model's derivative in {name} does not match differences of its C_ℓ")


def _rotation(key: str, given: Any) -> float:
    degrees = number(key, given)
    if abs(degrees) >= 45:
        raise InputError(f"{key} must be in degrees, of size below 45, not {degrees:g}")
    return degrees


@setup_table(
    lensing=Key("A file that replaces the lensing spectrum alone.", type=Any),
    tensor=Key("A file that replaces the tensor spectrum alone.", type=Any),
    ee=Key("A file of the lensed EE spectrum.", type=Any),
    potential=Key("A file of the lensing potential's spectrum.", type=Any),
)
@dataclass(frozen=True, eq=False)
class Cosmology:
    """The true CMB, C_ℓ^BB = r × tensor + a_lens × lensing, and what is fitted to it.

    Examples:
        >>> import dataclasses
        >>> cosmology = fastcast.Cosmology(r=0.01, a_lens=0.5, fit=["r", "a_lens"])
        >>> result = fastcast.forecast(dataclasses.replace(fastcast.load(), cosmology=cosmology))
        >>> print(f"{result.cosmology['a_lens'].value:.2f}")
        0.50
    """

    r: float = setup_key(0.0, "The true tensor-to-scalar ratio.", check=partial(number, least=0), always_saved=True)
    lmin: int = setup_key(2, "The lowest multipole of the likelihood.", check=multipole, always_saved=True)
    lmax: int = setup_key(64, "The highest.", check=multipole, always_saved=True)
    a_lens: float = setup_key(1.0, "The true amplitude of lensing.", check=partial(number, least=0), always_saved=True)
    fit: Sequence[str] | None = setup_key(
        None,
        'The names of the fitted parameters. The default is r, or all those of `model`. "a_dust" adds the spectrum '
        'of the recovered dust as a template, and likewise for any component. Cross-spectra can fit "birefringence".',
        type=list[str] | str,
    )
    spectra: CMBSpectra | None = setup_key(None, "`CMBSpectra` in place of the built-in ones.", type=Any)
    model: BModeModel | None = setup_key(None, "A `BModeModel` in place of the formula above.", type=Any)
    bounds: Mapping[str, Sequence[float]] | None = setup_key(
        None,
        "(low, high) for any fitted parameter, in place of its bound at 0 or those of `model`.",
        type=dict[str, tuple[float, float]],
    )
    birefringence: float = setup_key(
        0.0,
        "The true rotation of the CMB's polarisation: E + iB is multiplied by exp(2i × birefringence).",
        unit="deg",
        check=_rotation,
    )

    def __post_init__(self) -> None:
        settle(self, **checked_keys(self, "cosmology"))
        for name, kind in (("spectra", CMBSpectra), ("model", BModeModel)):
            if not isinstance(getattr(self, name), (kind, type(None))):
                raise InputError(f"Cosmology's {name} must be a fastcast.{kind.__name__}, or None")
        if self.lmin > self.lmax:
            raise InputError(f"The ℓ range is empty: cosmology.lmin is {self.lmin} and lmax is {self.lmax}")
        self._check_fit()
        bounds = {name: self._range(name, pair) for name, pair in (self.bounds or {}).items()}
        settle(self, bounds=ReadOnlyDict(bounds) or None)
        if self.model is None:
            for key in ("lensing", "tensor"):
                check_table_covers(self, key, self.lmin, self.lmax, "cosmology.lmax")
        else:
            _check_derivatives(self.model, multipoles_of(self))

    def _check_fit(self) -> None:
        if self.fit is not None:
            names = (self.fit,) if isinstance(self.fit, str) else tuple(self.fit)
            for name in names:
                is_template = isinstance(name, str) and name.startswith("a_") and name != "a_lens"  # `Setup` checks it
                if not is_template:
                    choice("cosmology.fit", name, [*truth_of(self), "a_dust", "a_synchrotron", "birefringence"])
            settle(self, fit=names)
        fitted = fitted_names(self)
        if not fitted or len(set(fitted)) < len(fitted):
            raise InputError(f"cosmology.fit must name each fitted parameter once, not {list(fitted)}")

    def _range(self, name: str, pair: Any) -> tuple[float, float]:
        key = f"cosmology.bounds.{name}"
        if name not in fitted_names(self):
            raise InputError(f"{key}: {name} is not fitted. cosmology.fit has {', '.join(fitted_names(self))}.")
        ends = np.array(in_unit(pair, "", key), float)
        true = true_value(self, name)
        if ends.shape != (2,) or not (ends[0] <= true <= ends[1] and ends[0] < ends[1]):
            raise InputError(f"{key} must be [low, high] around the true value, {true:g}, not {ends.tolist()}")
        return float(ends[0]), float(ends[1])


def check_table_covers(cosmology: Cosmology, key: str, lmin: int, lmax: int, why: str) -> None:
    """Refuse a table whose spectrum `key` lacks a multipole of the range. `why` names what set its end."""
    source = cmb_table(cosmology).source or {}
    file = (source.get(key) or (key in ("lensing", "tensor") and source.get("spectra")) or {}).get("file")
    name = f"the CMB table's {key} spectrum" + (f" ({file})" if file else "")
    spectrum = _table_spectrum(cosmology, key)
    if lmax >= spectrum.size:
        raise InputError(f"{why} is {lmax}, beyond {name}, which ends at ℓ = {spectrum.size - 1}")
    used = spectrum[lmin : lmax + 1]
    good = np.isfinite(used) & (used >= 0)
    if not good.all():
        raise InputError(f"{name} is missing or negative at ℓ = {lmin + np.argmin(good)}")


def _table_spectrum(cosmology: Cosmology, key: str) -> np.ndarray:
    own = getattr(cmb_table(cosmology), key)
    return getattr(CMBSpectra.built_in(), key) if own is None else own


def cmb_table(cosmology: Cosmology) -> CMBSpectra:
    """Its own spectra, or the built-in ones."""
    return cosmology.spectra or CMBSpectra.built_in()


def multipoles_of(cosmology: Cosmology) -> np.ndarray:
    """Every ℓ from `lmin` to `lmax`."""
    return np.arange(cosmology.lmin, cosmology.lmax + 1)


def truth_of(cosmology: Cosmology) -> Mapping[str, float]:
    """The true value of each parameter of the CMB, fitted or not."""
    return cosmology.model.truth if cosmology.model else {"r": cosmology.r, "a_lens": cosmology.a_lens}


def fits_birefringence(cosmology: Cosmology) -> bool:
    """Whether the CMB's rotation is fitted. A `BModeModel` may use that name for a parameter of its own."""
    return "birefringence" in fitted_names(cosmology) and "birefringence" not in truth_of(cosmology)


def true_value(cosmology: Cosmology, name: str) -> float:
    """That of any parameter that can be fitted. A foreground template's is 0."""
    return {"birefringence": cosmology.birefringence, **truth_of(cosmology)}.get(name, 0.0)


def fitted_names(cosmology: Cosmology) -> tuple[str, ...]:
    """`fit`, or its default."""
    if cosmology.fit is not None:
        return tuple(cosmology.fit)
    return tuple(cosmology.model.truth) if cosmology.model else ("r",)


def scalar_spectrum(cosmology: Cosmology, key: str, lmin: int, lmax: int, why: str) -> np.ndarray:
    """The whole table of "ee" or "potential", which must cover a range. `why` names what set its end."""
    check_table_covers(cosmology, key, lmin, lmax, why)
    return _table_spectrum(cosmology, key)


def template_names(cosmology: Cosmology) -> list[str]:
    """The fitted amplitudes of foreground templates."""
    return [name for name in fitted_names(cosmology) if name not in (*truth_of(cosmology), "birefringence")]
