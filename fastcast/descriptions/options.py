"""Choices of method. Each key is declared here alone: its reading, checking and saving follow from its field."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np

from ..support import limits
from ..support.errors import InputError, choice, integer
from ..support.frozen import settle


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


def _word(*known: str) -> Any:
    """A key that takes one of some words. The first is its default."""
    return field(default=known[0], metadata={"check": partial(choice, known=known)})


def _count(most: int) -> Any:
    """A key that takes a whole number. Its default is 0."""
    return field(default=0, metadata={"check": partial(integer, least=0, most=most)})


def _peaks(key: str, given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    if isinstance(given, str) or not np.iterable(given) or not 1 <= len(list(given)) <= limits.BANDS:
        raise InputError(f"{key} must list the peaks of 1 to {limits.BANDS} bands")
    peaks = tuple(integer(key, each, 0, limits.LMAX) for each in given)
    if any(np.diff(peaks) <= 0):
        raise InputError(f"{key} must be ascending, unlike {list(peaks)}")
    return peaks


@dataclass(frozen=True)
class Options:
    """Choices of method.

    Args:
        likelihood: "woodbury" keeps the correlations between modes that residuals bring; "diagonal" drops them.
        beta_covariance: "curvature" of the spectral likelihood; "sandwich", which holds in noisy pixels too; or
            "scatter", that of repeated analyses with the priors and bounds as they are given.
        sht_iterations: Jacobi iterations of each transform, as in healpy.
        solver: For the spectral fit: "auto", "tnc" or "newton".
        stat_draws: With patches, estimate the statistical residual's spectrum from this many draws, unless the
            likelihood sums it exactly anyway.
        seed: Of those draws.
        partial_sky: "f_sky" scales the likelihood of the full sky, as the paper does; "coupled" is that of the
            observed pixels.
        domain: "pixel" fits and cleans with white noise; "harmonic" with each channel's N_ℓ, beams and knees included;
            "needlet" likewise, in bands of ℓ, which allows patches.
        bands: The multipoles at which the needlet bands peak, ascending. Without them they are chosen for you.
        cleaning: "parametric" fits the model. In needlet bands, "ilc" takes the weights of least variance, and
            "constrained_ilc" does so while it nulls the model's components.
        ilc_nside: An ILC has its own weights in each HEALPix pixel of this Nside. 0 is the whole field.
    """

    likelihood: str = _word("woodbury", "diagonal")
    beta_covariance: str = _word("curvature", "sandwich", "scatter")
    sht_iterations: int = _count(100)
    solver: str = _word("auto", "tnc", "newton")
    stat_draws: int = _count(limits.SIMULATIONS)
    seed: int = _count(limits.SEED)
    partial_sky: str = _word("f_sky", "coupled")
    domain: str = _word(*DOMAINS)
    bands: Sequence[int] | None = field(default=None, metadata={"check": _peaks})
    cleaning: str = _word("parametric", "ilc", "constrained_ilc")
    ilc_nside: int = _count(limits.NSIDE)

    def __post_init__(self) -> None:
        for key in fields(self):
            settle(self, **{key.name: key.metadata["check"](f"options.{key.name}", getattr(self, key.name))})
        if self.bands is not None and self.domain != "needlet":
            raise InputError('options.bands needs options.domain = "needlet"')
        if self.cleaning != "parametric" and self.domain != "needlet":
            raise InputError(f'options.cleaning = "{self.cleaning}" needs options.domain = "needlet"')
        if self.ilc_nside & (self.ilc_nside - 1):
            raise InputError(f"options.ilc_nside must be 0 or a power of 2, not {self.ilc_nside}")
        if self.stat_draws == 1:
            raise InputError("options.stat_draws needs at least 2 draws")


def domain_of(options: Options) -> Domain:
    """The domain that `options.domain` names."""
    return DOMAINS[options.domain]
