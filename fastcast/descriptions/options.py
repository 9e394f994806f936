"""Choices of method."""

from dataclasses import dataclass

from ..support import limits
from ..support.errors import InputError, choice, integer
from ..support.frozen import settle


@dataclass(frozen=True)
class Options:
    """Choices of method.

    Args:
        likelihood: "woodbury" keeps the correlations between modes that residuals bring; "diagonal" drops them.
        beta_covariance: "curvature" of the spectral likelihood; "sandwich", which holds in noisy pixels too; or
            "scatter", that of repeated analyses with the priors and bounds as they are given.
        sht_iterations: Jacobi iterations of each transform, as in healpy.
        solver: For the spectral fit: "auto", "tnc" or "newton".
        stat_draws: With patches and the diagonal likelihood, estimate the statistical residual from this many
            draws. 0 is exact.
        seed: Of those draws.
        partial_sky: "f_sky" scales the likelihood of the full sky, as the paper does; "coupled" is that of the
            observed pixels.
        domain: "pixel" fits and cleans with white noise; "harmonic" with each channel's N_ℓ, beams and knees included.
    """

    likelihood: str = "woodbury"
    beta_covariance: str = "curvature"
    sht_iterations: int = 0
    solver: str = "auto"
    stat_draws: int = 0
    seed: int = 0
    partial_sky: str = "f_sky"
    domain: str = "pixel"

    def __post_init__(self) -> None:
        choice("options.likelihood", self.likelihood, ("woodbury", "diagonal"))
        choice("options.beta_covariance", self.beta_covariance, ("curvature", "sandwich", "scatter"))
        choice("options.partial_sky", self.partial_sky, ("f_sky", "coupled"))
        choice("options.domain", self.domain, ("pixel", "harmonic"))
        choice("options.solver", self.solver, ("auto", "tnc", "newton"))
        for key, most in (("sht_iterations", 100), ("stat_draws", limits.SIMULATIONS), ("seed", limits.SEED)):
            settle(self, **{key: integer(f"options.{key}", getattr(self, key), 0, most)})
        if self.stat_draws and (self.stat_draws < 2 or self.likelihood != "diagonal"):
            raise InputError('options.stat_draws needs at least 2 draws, and likelihood = "diagonal"')
