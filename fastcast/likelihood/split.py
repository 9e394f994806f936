"""Choose the multipole beyond which exact sums over patches would cost much, and add little."""

from functools import partial

import numpy as np

from ..cut_sky.modes import NO_INFORMATION, Modes
from ..observation.layout import Layout
from ..residuals.spectra import Mean, Split
from .methods import FEW, MOST_SUMMED
from .peak import find_peak
from .powers import Powers
from .sums import Sums
from .target import target_of

ALWAYS_EXACT = 300  # an ℓmax up to which nothing is estimated, and the highest at which a split lies
AFFORDABLE = 2e8  # parameters × ℓmax², up to which nothing is estimated either
_LOWEST = 200, 250  # for sums of G, and for probes, whose fine patches leave more residual at high ℓ
_INFORMATION = 0.99  # the share of that on the leading parameter which the exact multipoles hold


def _variance_at_peak(powers: Powers, bias: np.ndarray) -> np.ndarray:
    sums = Sums(powers, Mean(bias))
    point = powers.signal.with_fitted(find_peak(target_of(sums, sums))[0][None])[0]
    return powers.signal.rows(point)[0] + np.minimum(powers.noise, NO_INFORMATION)


def split_for(powers: Powers, modes: Modes, layout: Layout) -> Split | None:
    """None if every multipole is summed exactly."""
    ell, signal = modes.ell, powers.signal
    if layout.groups == 1 or layout.size <= FEW or ell[-1] <= ALWAYS_EXACT or layout.size * ell[-1] ** 2 <= AFFORDABLE:
        return None
    slope = signal.true_rows[1 + signal.leading]
    information = np.cumsum(powers.counts * (slope / (signal.actual + powers.noise)) ** 2)
    beyond = np.count_nonzero(information > _INFORMATION * information[-1])
    lmax = max(min(max(ell[-1] - beyond, _LOWEST[layout.size > MOST_SUMMED]), ALWAYS_EXACT), ell[0])
    return Split(int(lmax), slope, partial(_variance_at_peak, powers)) if lmax < ell[-1] else None
