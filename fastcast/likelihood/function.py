"""The forms in which S = -2 ln L is handed on: to the optimisers, to the rest of a forecast, and to the user."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..residuals.spectra import Mean
from ..support.errors import InputError, choice
from ..support.units import in_unit

# S, or a part of it, as `evaluate(points, gradient)`. The points are [point, cosmological parameter], fitted or not.
# It returns a row for each: S and then, if `gradient`, its derivative in each parameter. S is NaN where the trial
# spectrum is not positive.
Evaluate = Callable[[np.ndarray, bool], np.ndarray]


def _sum(first: Evaluate, second: Evaluate, points: np.ndarray, gradient: bool) -> np.ndarray:
    out = first(points, gradient)
    is_defined = np.isfinite(out[:, 0])
    if is_defined.any():
        out[is_defined] += second(points[is_defined], gradient)
    return out


def sum_of(first: Evaluate, second: Evaluate) -> Evaluate:
    """Add two parts of S. The second is evaluated only where the first is defined."""
    return partial(_sum, first, second)  # which can be pickled, as a closure cannot


@dataclass(frozen=True, eq=False)
class LikelihoodSlice:
    """S as a function of the fitted parameters alone, with the others held at their true values.

    Attributes:
        names: The fitted parameters, in the order of every array here.
        evaluate: As an `Evaluate`, but `gradient` is False by default, and S is infinite where it is not defined.
        fisher_error: From a point to each parameter's Fisher error there, if the others were known.
        start: Where a search for the peak begins.
        lower: Each parameter's lower bound.
        upper: Each parameter's upper bound.
        tolerance: The error in S, if it is interpolated.
    """

    names: tuple[str, ...]
    evaluate: Callable[..., np.ndarray]
    fisher_error: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tolerance: float = 0.0


@dataclass(frozen=True, eq=False)
class AveragedLikelihood:
    """The likelihood of one forecast: S averaged over the CMB and the noise (Eq. 35).

    Attributes:
        evaluate: S over all the parameters.
        over_fitted: S over the fitted parameters. Its costly terms, if it has any, are interpolated.
        of_means: From points to S with each of `Residuals.means` as the mean residual, as [point, mean]. Terms that
            are the same for every mean may be left out.
        exact: S over the fitted parameters without interpolation, where that differs and can be had.
        valid_range: As [low or high, fitted parameter], if S can be evaluated only there.
        notes: Warnings for the user.
    """

    evaluate: Evaluate
    over_fitted: LikelihoodSlice
    of_means: Callable[[np.ndarray], np.ndarray]
    exact: LikelihoodSlice | None = None
    valid_range: np.ndarray | None = None
    notes: tuple[str, ...] = ()


# From one cleaned map d to its own likelihood (Eq. 34), for simulations. The map comes as a `Mean`, whose `bias` is
# the mean of d² in each bin less the true variance of CMB and noise.
MapLikelihood = Callable[[Mean], LikelihoodSlice]


class Likelihood:
    """S = -2 ln L of the cosmological parameters, up to a constant (Eq. 35 of arXiv:1609.03807).

    Call it with values by name, or in the order of `parameters`. Parameters that are left out take their true values,
    and arrays broadcast.

    Attributes:
        parameters: The names of all the cosmological parameters, fitted or not.
        over_fitted: For fastcast's own plots: a quicker S over the fitted parameters, good wherever there is
            probability. It is None in a copy that was pickled.
    """

    def __init__(
        self, truth: Mapping[str, float], evaluate: Evaluate, over_fitted: LikelihoodSlice | None = None
    ) -> None:
        self.parameters = tuple(truth)
        self.over_fitted = over_fitted
        self._truth = truth
        self._evaluate = evaluate

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it without `over_fitted`, which holds closures."""
        return Likelihood, (self._truth, self._evaluate)

    def _at(self, values: tuple[Any, ...], named: dict[str, Any], gradient: bool) -> np.ndarray:
        """S and any gradient along the last axis. The other axes are those of the arguments, broadcast."""
        if len(values) > len(self.parameters) or any(name in named for name in self.parameters[: len(values)]):
            raise InputError(f"The likelihood takes at most one value each of {', '.join(self.parameters)}")
        given = dict(self._truth) | dict(zip(self.parameters, values, strict=False))
        for name, value in named.items():
            given[choice("likelihood", name, self.parameters)] = value
        if all(isinstance(value, float | int) for value in given.values()):  # a sampler's call, which must be quick
            points = np.array([list(given.values())], float)
            shape = ()
        else:
            arrays = np.broadcast_arrays(*(in_unit(value, "", name) for name, value in given.items()))
            points = np.stack(arrays, axis=-1).astype(float, order="C").reshape(-1, len(given))
            shape = arrays[0].shape
        out = self._evaluate(points, gradient)
        if math.isnan(out[:, 0].sum()):
            undefined = points[np.argmax(np.isnan(out[:, 0]))]
            at = dict(zip(given, undefined.tolist(), strict=True))
            raise InputError(f"The likelihood is not defined at {at}, where the trial spectrum is not positive")
        return out.reshape(*shape, out.shape[1])

    def __call__(self, *values: Any, **named: Any) -> Any:
        """Evaluate S at `values`, in the order of `parameters`, and at those that are `named`.

        Returns:
            S as a number or, if any value is an array, as an array of their broadcast shape.

        Raises:
            InputError: The trial spectrum is not positive there.
            NumericalError: The fit has many spectral parameters, and S was not prepared for that point.
        """
        return self._at(values, named, False)[..., 0][()]

    def value_and_gradient(self, *values: Any, **named: Any) -> tuple[Any, np.ndarray]:
        """Evaluate S and its gradient, at `values` and `named` values as a call takes them.

        Returns:
            S as a call returns it, and an array with one more axis, the last, for the derivative of S in each of
            `parameters`. Where S is estimated from probes, those in parameters that are not fitted are NaN.
        """
        out = self._at(values, named, True)
        return out[..., 0][()], out[..., 1:]

    def grid(self, **axes: Any) -> np.ndarray:
        """Evaluate S at every combination of the values in `axes`, which are 1-D arrays named for their parameters.

        Returns:
            S as an array with one axis for each of `axes`, in the order given.
        """
        mesh = np.meshgrid(*axes.values(), indexing="ij")
        return self(**dict(zip(axes, mesh, strict=True)))
