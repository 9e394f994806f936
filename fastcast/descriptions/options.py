"""Choices of method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..support import limits
from ..support.errors import InputError, integer
from .keys import checked_keys, random_seed, settle, setup_key, setup_table

DENSE_LMAX = 20  # up to which partial_sky = "coupled" treats a cut sky mode by mode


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
    """Choices of method. The defaults are the paper's.

    Examples:
        >>> import dataclasses
        >>> setup = dataclasses.replace(fastcast.load(), options=fastcast.Options(likelihood="diagonal"))
        >>> fastcast.forecast(setup).setup["options"]["likelihood"]
        'diagonal'
    """

    likelihood: str = setup_key(
        "woodbury",
        '"woodbury" keeps the correlations between modes that residuals bring; "diagonal" drops them.',
        choices=("woodbury", "diagonal"),
        always_saved=True,
    )
    beta_covariance: str = setup_key(
        "curvature",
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
        "f_sky",
        '"f_sky" scales the likelihood of the full sky, as the paper does; "coupled" is that of the observed pixels.',
        choices=("f_sky", "coupled"),
    )
    domain: str = setup_key(
        "pixel",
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

    def __post_init__(self) -> None:
        settle(self, **checked_keys(self, "options"))
        if self.bands is not None and self.domain != "needlet":
            raise InputError('options.bands needs options.domain = "needlet"')
        if self.cleaning in ("ilc", "constrained_ilc") and self.domain != "needlet":
            raise InputError(f'options.cleaning = "{self.cleaning}" needs options.domain = "needlet"')
        if self.ilc_nside & (self.ilc_nside - 1):
            raise InputError(f"options.ilc_nside must be 0 or a power of 2, not {self.ilc_nside}")
        if self.stat_draws == 1:
            raise InputError("options.stat_draws needs at least 2 draws")


def fits_cross_spectra(options: Options) -> bool:
    """Whether the spectra between channels are fitted, so that no map is cleaned."""
    return options.cleaning == "cross_spectra"


def domain_of(options: Options) -> Domain:
    """The domain in which the sky is fitted."""
    return DOMAINS["harmonic" if fits_cross_spectra(options) else options.domain]
