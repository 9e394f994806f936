"""A whole forecast's description, and the checks that span its parts."""

from dataclasses import dataclass, field
from typing import Any

from . import limits
from .cosmology import Cosmology
from .errors import InputError, choice, integer
from .instrument import Instrument
from .maps import SkyMap, check_together
from .model import Model
from .sky import Sky, as_instrument


@dataclass(frozen=True)
class Options:
    """Choices of method; docs/setup.md explains each."""

    likelihood: str = "woodbury"
    beta_covariance: str = "curvature"
    sht_iterations: int = 0
    solver: str = "auto"
    stat_draws: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        choice("options.likelihood", self.likelihood, ("woodbury", "diagonal"))
        choice("options.beta_covariance", self.beta_covariance, ("curvature", "sandwich"))
        choice("options.solver", self.solver, ("auto", "tnc", "newton"))
        for key, most in (("sht_iterations", 100), ("stat_draws", limits.SIMULATIONS), ("seed", limits.SEED)):
            vars(self)[key] = integer(f"options.{key}", getattr(self, key), 0, most)
        if self.stat_draws and (self.stat_draws < 2 or self.likelihood != "diagonal"):
            raise InputError('options.stat_draws needs at least 2 draws, and likelihood = "diagonal"')


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that a forecast needs. Change one with `dataclasses.replace` or `fastcast.override`."""

    instrument: Instrument
    sky: Sky
    model: Model
    cosmology: Cosmology
    options: Options = Options()
    _studies: dict[str, Any] = field(default_factory=dict, repr=False)  # [scan], [family] and [optimize]
    _folder: Any = field(default=None, repr=False)  # where their relative paths start

    def __post_init__(self) -> None:
        for key, kind in (("sky", Sky), ("model", Model), ("cosmology", Cosmology), ("options", Options)):
            if not isinstance(given := getattr(self, key), kind):
                raise InputError(f"Setup.{key} must be a fastcast.{kind.__name__}, not {type(given).__name__}")
        vars(self)["instrument"] = as_instrument(self.instrument)
        vars(self)["sky"] = self.sky._matched(self.instrument)
        check_separable(self.instrument, self.sky, self.model)
        nside, lmax = self.sky.nside, self.cosmology.lmax
        if not self.sky._is_spectra and nside is not None and lmax > 3 * nside - 1:
            raise InputError(
                f"cosmology.lmax is {lmax}, above 3 × Nside - 1 = {3 * nside - 1}. Lower it, or raise sky.nside."
            )

    @property
    def _all_maps(self) -> list[SkyMap]:
        return maps_of(self.instrument, self.sky, self.model)

    @property
    def _is_uniform(self) -> bool:
        """Whether one W and one noise level serve every pixel, so that spectra can stand in for maps."""
        return self.instrument.hits is None and self.model._is_global


def maps_of(instrument: Instrument, sky: Sky, model: Model) -> list[SkyMap]:
    return list(dict.fromkeys([*sky._all_maps, *(instrument.hits or ()), *model._label_maps]))


def check_separable(instrument: Instrument, sky: Sky, model: Model) -> None:
    """Refuse a model that these channels or pixels cannot support."""
    bands, columns = int(instrument._bands.distinct.max()) + 1, len(model.components) + 1
    unaided = [free.label for free in model._free if free.parameter.prior is None]
    if columns + len(unaided) > bands:
        raise InputError(
            f"{bands} distinct channels cannot constrain {columns} components "
            f"({', '.join(['cmb', *model.components])}) and {len(unaided)} parameters without priors"
            f"{' (' + ', '.join(unaided) + ')' if unaided else ''}. "
            "Add channels, fix or give priors to parameters, or drop a component."
        )
    if sky._is_spectra or sky.nside is None:
        if instrument.hits is not None or not model._is_global:
            raise InputError("Patches and instrument.hits need a sky of maps or templates, not of spectra alone")
        return
    check_together(maps_of(instrument, sky, model), sky.nside)
    for free in model._free:
        if free.parameter.nside > sky.nside or (free.parameter.nside and sky.nside & (sky.nside - 1)):
            raise InputError(
                f"model.{free.label}.nside is {free.parameter.nside}; sky.nside ({sky.nside}) must be a "
                "power of 2 and no smaller"
            )
