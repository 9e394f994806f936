"""The B-mode spectrum as a function of the cosmological parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from ..descriptions.cosmology import (
    Cosmology,
    cmb_table,
    fits_birefringence,
    fitted_names,
    model_rows,
    multipoles_of,
    scalar_spectrum,
    truth_of,
)

TENSOR_PEAK = 80  # the multipole for which weights over the sky are chosen


def peak_of(ell: np.ndarray) -> int:
    """The multipole of a range that is nearest to `TENSOR_PEAK`."""
    return int(min(max(TENSOR_PEAK, ell[0]), ell[-1]))


@dataclass(frozen=True, eq=False)
class Signal:
    """C = `model` + Σ amplitude × template, in µK_CMB², with a *bin* for each multipole until it is `projected`.

    The parameters of the model, if there is one, come before the amplitudes.
    """

    ell: np.ndarray
    truth: Mapping[str, float]
    fit: tuple[str, ...]
    bounds: np.ndarray  # [lower or upper, parameter]
    templates: np.ndarray  # [amplitude, bin]
    model: Callable[[np.ndarray], np.ndarray] | None = None  # from its values to [C and its derivatives, bin]
    leakage: np.ndarray | None = None  # what systematics add to the true spectrum, unknown to the fit

    @cached_property
    def true_values(self) -> np.ndarray:
        """The true value of every parameter, fitted or not."""
        return np.array(list(self.truth.values()))

    @cached_property
    def fitted(self) -> list[int]:
        """The places of the fitted parameters."""
        return [list(self.truth).index(name) for name in self.fit]

    @property
    def leading(self) -> int:
        """The place of the fitted parameter that matters most: r, or else the first."""
        return list(self.truth).index("r" if "r" in self.fit else self.fit[0])

    def with_fitted(self, points: np.ndarray) -> np.ndarray:
        """Values of all the parameters, from `points[point, fitted parameter]`. The others are at the truth."""
        whole = self.true_values[None].repeat(len(points), axis=0)
        whole[:, self.fitted] = points
        return whole

    def rows(self, values: np.ndarray) -> np.ndarray:
        """C for values of all the parameters, then its derivative in each, as [row, bin]."""
        own = len(values) - len(self.templates)
        linear = (values[own:, None] * self.templates).sum(axis=0)
        if self.model is None:
            return np.concatenate([linear[None], self.templates])
        spectrum, *slopes = self.model(values[:own])
        return np.vstack([spectrum + linear, *slopes, self.templates])

    @cached_property
    def true_rows(self) -> np.ndarray:
        """C and its derivatives at the true parameters, as [row, bin]."""
        return self.rows(self.true_values)

    @cached_property
    def actual(self) -> np.ndarray:
        """Ĉ, the spectrum of the CMB in the cleaned map."""
        return self.true_rows[0] if self.leakage is None else self.true_rows[0] + self.leakage


def with_lensing_left(signal: Signal, left: np.ndarray) -> Signal:
    """The signal with its lensing spectrum multiplied by `left`, which runs from ℓ = 0."""
    tensor, lensing = signal.templates
    return replace(signal, templates=np.array([tensor, lensing * left[signal.ell]]))


def with_templates(signal: Signal, templates: Mapping[str, np.ndarray]) -> Signal:
    """The signal with further amplitudes, whose true values are 0 and which are bounded below by 0."""
    bounds = np.tile([[0.0], [np.inf]], len(templates))
    return replace(
        signal,
        truth={**signal.truth, **dict.fromkeys(templates, 0.0)},
        bounds=np.hstack([signal.bounds, bounds]),
        templates=np.vstack([signal.templates, *templates.values()]),
    )


def with_bounds(signal: Signal, given: Mapping[str, Sequence[float]]) -> Signal:
    """The signal with these bounds in place of their parameters' own."""
    pairs = [given.get(name, own) for name, own in zip(signal.truth, signal.bounds.T, strict=True)]
    return replace(signal, bounds=np.transpose(pairs))


def _fitted(cosmology: Cosmology) -> tuple[str, ...]:
    """Birefringence is no parameter of the B-mode spectrum."""
    names = fitted_names(cosmology)
    return tuple(name for name in names if name != "birefringence") if fits_birefringence(cosmology) else names


@lru_cache(maxsize=8)
def _tabulated(cosmology: Cosmology) -> Signal:
    """C = r × tensors + a_lens × lensing, where both amplitudes are bounded below by 0."""
    ell, table = multipoles_of(cosmology), cmb_table(cosmology)
    bounds = np.array([[0.0, 0.0], [np.inf, np.inf]])
    templates = np.array([table.tensor[ell], table.lensing[ell]])
    return Signal(ell, truth_of(cosmology), _fitted(cosmology), bounds, templates)


def signal_of(cosmology: Cosmology) -> Signal:
    """The signal of a cosmology. Forecasts may share it, so its arrays are copied before they reach a user."""
    model = cosmology.model
    if not model:
        return _tabulated(cosmology)
    ell, truth = multipoles_of(cosmology), truth_of(cosmology)
    bounds = np.array([model.bounds.get(name, (-np.inf, np.inf)) for name in truth], float).T
    no_templates = np.empty((0, ell.size))
    return Signal(ell, truth, _fitted(cosmology), bounds, no_templates, partial(model_rows, model, ell))


def cmb_in_maps(cosmology: Cosmology, lmin: int, lmax: int) -> np.ndarray:
    """The true spectra before delensing, as [BB or EE, ℓ from 0], over a range that need not be the likelihood's."""
    spectra = np.zeros((2, lmax + 1))
    spectra[0, lmin:] = signal_of(replace(cosmology, lmin=lmin, lmax=lmax)).true_rows[0]
    spectra[1, lmin:] = scalar_spectrum(cosmology, "ee", lmin, lmax, "sky.lmax")[lmin : lmax + 1]
    return spectra


def _projected(
    project: Callable[[np.ndarray], np.ndarray], model: Callable[[np.ndarray], np.ndarray], values: np.ndarray
) -> np.ndarray:
    return project(model(values))


def projected(signal: Signal, project: Callable[[np.ndarray], np.ndarray]) -> Signal:
    """The signal in other bins, which `project` makes from the multipoles along the last axis."""
    model = signal.model and partial(_projected, project, signal.model)
    leakage = None if signal.leakage is None else project(signal.leakage)
    return replace(signal, templates=project(signal.templates), model=model, leakage=leakage)
