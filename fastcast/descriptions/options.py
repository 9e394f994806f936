"""Choices of method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import InitVar, astuple, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..support import limits
from ..support.errors import InputError, integer
from .keys import checked_keys, keys_of, random_seed, settle, setup_key, setup_table

DENSE_LMAX = 20  # up to which partial_sky = "coupled" treats a cut sky mode by mode
ILCS = ("ilc", "constrained_ilc")  # the cleanings that fit nothing


@dataclass(frozen=True)
class Domain:
    """What the rest of fastcast needs to know of a domain in which the sky is fitted and cleaned."""

    words: str  # how the foregrounds are fitted, for a report
    has_multipoles: bool  # whether the channels are transformed, and weighed by their N_ℓ over a range of ℓ
    has_patches: bool


DOMAINS = {
    "pixel": Domain("pixel by pixel", has_multipoles=False, has_patches=True),
    "harmonic": Domain("multipole by multipole", has_multipoles=True, has_patches=False),
    "needlet": Domain("in needlet bands", has_multipoles=True, has_patches=True),
}


@dataclass(frozen=True)
class Choice:
    """The `value` that `options.auto` chose for an option, and the `reason` in words."""

    value: str
    reason: str


class Unstated(str):
    """The value of an option that nobody stated: its default, or what `auto` chose. It reads as the plain word."""

    @property
    def digest(self) -> str:
        """Cached work depends on the word alone."""
        return str(self)


# The options that `auto` can choose, with their defaults.
_DEFAULTS = {
    "domain": Unstated("pixel"),
    "partial_sky": Unstated("f_sky"),
    "beta_covariance": Unstated("curvature"),
    "likelihood": Unstated("woodbury"),
}


def _true_or_false(key: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"{key} must be true or false, not {given!r}")
    return bool(given)


def _up_to(most: int) -> Callable[[str, Any], int]:
    return partial(integer, least=0, most=most)


def _peaks(key: str, given: Any) -> tuple[int, ...]:
    if isinstance(given, str) or not np.iterable(given) or not 1 <= len(list(given)) <= limits.BANDS:
        raise InputError(f"{key} must list the peaks of 1 to {limits.BANDS} needlet bands")
    peaks = tuple(integer(key, each, 0, limits.LMAX) for each in given)
    if any(np.diff(peaks) <= 0):
        raise InputError(f"{key} must be ascending, unlike {list(peaks)}")
    return peaks


@setup_table()
@dataclass(frozen=True)
class Options:
    """Choices of method. The defaults are the paper's, and `auto=True` gives those that are fit to quote.

    The options of a `Setup` read as `auto` chose them, and are chosen afresh whenever the set-up changes.

    Examples:
        >>> import dataclasses
        >>> setup = dataclasses.replace(fastcast.load(), options=fastcast.Options(likelihood="diagonal"))
        >>> fastcast.forecast(setup).setup["options"]["likelihood"]
        'diagonal'
        >>> dataclasses.replace(setup, options=fastcast.Options(auto=True)).options.partial_sky
        'coupled'
    """

    likelihood: str = setup_key(
        _DEFAULTS["likelihood"],
        '"woodbury" keeps the correlations between modes that residuals bring; "diagonal" drops them.',
        choices=("woodbury", "diagonal"),
        always_saved=True,
    )
    beta_covariance: str = setup_key(
        _DEFAULTS["beta_covariance"],
        '"curvature" of the spectral likelihood; "sandwich", which holds in noisy pixels too; or "scatter", that of '
        "repeated analyses with the priors and bounds as they are given.",
        choices=("curvature", "sandwich", "scatter"),
        always_saved=True,
    )
    sht_iterations: int = setup_key(
        0, "Jacobi iterations of each transform, as in healpy.", check=_up_to(100), always_saved=True
    )
    solver: str = setup_key(
        "auto", 'For the spectral fit: "auto", "tnc" or "newton".', choices=("auto", "tnc", "newton"), always_saved=True
    )
    stat_draws: int = setup_key(
        0,
        "With patches, estimate the statistical residual's spectrum from this many draws, unless the likelihood sums "
        "it exactly anyway.",
        check=_up_to(limits.SIMULATIONS),
        always_saved=True,
    )
    seed: int = setup_key(0, "Of those draws, and of every other estimate.", check=random_seed, always_saved=True)
    partial_sky: str = setup_key(
        _DEFAULTS["partial_sky"],
        '"f_sky" scales the likelihood of the full sky, as the paper does; "coupled" is that of the observed pixels.',
        choices=("f_sky", "coupled"),
    )
    domain: str = setup_key(
        _DEFAULTS["domain"],
        '"pixel" fits and cleans with white noise; "harmonic" with each channel\'s N_ℓ, beams and knees included; '
        '"needlet" likewise, in bands of ℓ, which allows patches.',
        choices=tuple(DOMAINS),
    )
    bands: Sequence[int] | None = setup_key(
        None,
        "The multipoles at which the needlet bands peak, ascending. Without them they are chosen for you.",
        type=Any,
        check=_peaks,
    )
    cleaning: str = setup_key(
        "parametric",
        '"parametric" fits the model. In needlet bands, "ilc" takes the weights of least variance, and '
        '"constrained_ilc" does so while it nulls the model\'s components. "cross_spectra" cleans no map: it fits '
        "the spectra of every pair of channels, in multipoles whatever the domain.",
        choices=("parametric", "ilc", "constrained_ilc", "cross_spectra"),
    )
    ilc_nside: int = setup_key(
        0,
        "An ILC has its own weights in each HEALPix pixel of this Nside. 0 is the whole field.",
        check=_up_to(limits.NSIDE),
    )
    bias: bool = setup_key(
        True,
        "False keeps the mean residual and any leakage out of the likelihood. Then r comes out at its true value, "
        "with the σ of a sky that the model fits.",
        check=_true_or_false,
    )

    auto: bool = setup_key(
        False,
        "Choose the `domain`, `partial_sky`, `beta_covariance` and `likelihood` that suit the set-up, where they are "
        'not stated. A `beta_covariance` of "curvature" counts as not stated.',
        check=_true_or_false,
    )
    # `dataclasses.replace` hands on every value as if it were stated. It hands this on too, to say which were not.
    _unstated: InitVar[tuple[str, ...]] = field(default=(), kw_only=True)

    def __post_init__(self, _unstated: tuple[str, ...]) -> None:
        settle(self, **checked_keys(self, "options"))
        for name, default in _DEFAULTS.items():
            value = getattr(self, name)
            if any(value is each for each in (default, *_unstated)):
                settle(self, **{name: value if self.auto else default})
            else:
                settle(self, **{name: str(value)})
        values = (getattr(self, name) for name in _DEFAULTS)
        settle(self, _unstated=tuple(value for value in values if isinstance(value, Unstated)))
        may_be_needlets = self.domain == "needlet" or is_chosen(self, "domain")
        needs = 'needs options.domain = "needlet"' + ", which options.auto = true would choose" * is_open(
            self, "domain"
        )
        if self.bands is not None and not may_be_needlets:
            raise InputError(f"options.bands {needs}")
        if self.cleaning in ILCS and not may_be_needlets:
            raise InputError(f'options.cleaning = "{self.cleaning}" {needs}')
        if self.ilc_nside & (self.ilc_nside - 1):
            raise InputError(f"options.ilc_nside must be 0 or a power of 2, not {self.ilc_nside}")
        if self.stat_draws == 1:
            raise InputError("options.stat_draws needs at least 2 draws")

    def __eq__(self, other: object) -> bool:
        """Under `auto`, to state an option differs from leaving it out, even at the same value."""
        if not isinstance(other, Options):
            return NotImplemented
        return astuple(self) == astuple(other) and (not self.auto or stated(self) == stated(other))


def is_open(options: Options, name: str) -> bool:
    """Whether `auto` may choose this option. Saved set-ups have always held "curvature" unasked."""
    value = getattr(options, name)
    return isinstance(value, Unstated) or value == _DEFAULTS["beta_covariance"]


def is_chosen(options: Options, name: str) -> bool:
    """Whether `auto` is on and chooses this option, so that it follows any change of the set-up."""
    return options.auto and is_open(options, name)


def stated(options: Options) -> dict[str, Any]:
    """The keys that give these options again: those of `auto`'s that were stated, and the rest if not at a default."""
    values = {name: getattr(options, name) for name in keys_of(Options)}
    return {
        name: value
        for name, value in values.items()
        if (not isinstance(value, Unstated) if name in _DEFAULTS else not keys_of(Options)[name].is_default(value))
    }


def with_choices(options: Options, choices: Mapping[str, Choice]) -> Options:
    """The options with these choices of `auto` in place of any earlier ones. They still count as not stated."""
    values: dict[str, Any] = {name: default for name, default in _DEFAULTS.items() if is_open(options, name)}
    values |= {name: Unstated(choice.value) for name, choice in choices.items()}
    return replace(options, **values, _unstated=tuple(values.values()))


def held(options: Options) -> Options:
    """The options as they now read, with `auto` off, so that they stay as they are in any other set-up."""
    words: dict[str, Any] = {name: str(getattr(options, name)) for name in _DEFAULTS}
    return replace(options, **words, auto=False)


def fits_cross_spectra(options: Options) -> bool:
    """Whether the spectra between channels are fitted, so that no map is cleaned."""
    return options.cleaning == "cross_spectra"


def domain_of(options: Options) -> Domain:
    """The domain in which the sky is fitted."""
    return DOMAINS["harmonic" if fits_cross_spectra(options) else options.domain]
