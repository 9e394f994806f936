"""The variances that the likelihood compares."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..cut_sky.modes import NO_INFORMATION, Modes, in_bins
from ..observation.signal import Signal, projected
from ..support.errors import InputError, NumericalError


@dataclass(frozen=True, eq=False)
class Powers:
    """A value for each bin of the `Modes`."""

    signal: Signal
    noise: np.ndarray
    counts: np.ndarray
    scale: float  # multiplies S

    def __post_init__(self) -> None:
        if not (self.noise < NO_INFORMATION).any():
            raise NumericalError("The beams leave no information at any multipole used. Lower cosmology.lmin.")
        if not np.isfinite(self.signal.true_rows).all() or (self.signal.actual + self.noise <= 0).any():
            raise InputError("The B-mode model is negative or not finite at its true values")


def powers_of(signal: Signal, modes: Modes) -> Powers:
    """The signal and the noise in these modes."""
    signal = projected(signal, partial(in_bins, modes.dense.signal_response))
    return Powers(signal, modes.noise, modes.counts, modes.likelihood_scale)
