"""What any analysis of an observation found. Studies read this, and never ask which analysis it was."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..descriptions.result import Result


@dataclass(frozen=True, eq=False)
class BestFit:
    """The values of all the fitted parameters, from which the fits of a neighbouring set-up can start."""

    spectral: np.ndarray
    cosmology: np.ndarray


class Findings(Protocol):
    """One set-up's best fit. Intervals, limits and warnings cost more, so each is worked out only when asked for."""

    @property
    def best_fit(self) -> BestFit:
        """For `pipeline.analyse` to start from."""
        ...

    def estimate(self, name: str) -> tuple[float, float]:
        """A cosmological parameter's best fit and marginalised σ."""
        ...

    def upper_95(self, name: str) -> float:
        """Its upper limit at 95% confidence."""
        ...

    def significance(self, name: str) -> float | None:
        """√[S(0) - S(best)], profiled. It is 0 unless the best fit is above 0, and None if S is not known at 0."""
        ...

    def spectral_means(self) -> dict[str, float]:
        """Every other fitted parameter by name. One in patches is given by its mean over them."""
        ...

    def lensing_left(self) -> np.ndarray | None:
        """The fraction of the lensing power that delensing leaves at each multipole, or None without delensing."""
        ...

    def warnings(self) -> tuple[str, ...]:
        """What may make the numbers misleading."""
        ...

    def result(self, at_once: bool = False) -> Result:
        """All of it, as a user gets it. Unless it is wanted `at_once`, a costly part may wait until it is read."""
        ...
