"""Arrays that carry their derivatives in the parameters, so that the model can be written as its equations are."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .parameters import Parameters


class Varying(NamedTuple):
    """A quantity at several points of the parameter space, which lie along its first axis."""

    value: Any
    slopes: dict[int, Any]  # its derivatives that are not 0, by the parameter's place in the vector

    def times(self, other: "Varying") -> "Varying":
        """By the product rule."""
        slopes = {i: slope * other.value for i, slope in self.slopes.items()}
        for i, slope in other.slopes.items():
            slopes[i] = slopes[i] + self.value * slope if i in slopes else self.value * slope
        return Varying(self.value * other.value, slopes)

    def linear(self, function: Callable[[Any], Any]) -> "Varying":
        """A linear function of it, such as a sum over bins."""
        return Varying(function(self.value), {i: function(slope) for i, slope in self.slopes.items()})

    def scaled(self, factor: Any) -> "Varying":
        """Multiplied by a constant."""
        return self.linear(lambda value: factor * value)

    def _chain(self, value: Any, derivative: Any) -> "Varying":
        return Varying(value, {i: derivative * slope for i, slope in self.slopes.items()})

    def exp(self, factor: Any) -> "Varying":
        """exp(factor × this)."""
        value = np.exp(factor * self.value)
        return self._chain(value, factor * value)

    def power(self, exponent: Any) -> "Varying":
        """This to a constant power."""
        value = self.value**exponent
        return self._chain(value, exponent * value / self.value) if self.slopes else Varying(value, {})


def side_by_side(parts: Sequence[Varying], points: int) -> Varying:
    """Quantities as [point, bin] or [bin], joined along the bins."""
    if len(parts) == 1:
        return parts[0]
    shape = points, np.shape(parts[0].value)[-1]

    def joined(arrays: Iterable[Any]) -> np.ndarray:
        return np.hstack([np.broadcast_to(each, shape) for each in arrays])

    places = dict.fromkeys(i for part in parts for i in part.slopes)
    slopes = {i: joined(part.slopes.get(i, 0.0) for part in parts) for i in places}
    return Varying(joined(part.value for part in parts), slopes)


class Points:
    """Values of the whole vector of parameters, as [point, parameter]."""

    def __init__(self, parameters: Parameters, values: np.ndarray) -> None:
        self.parameters, self.values = parameters, values
        self._ones = np.ones((len(values), 1))

    def __getitem__(self, name: str) -> Varying:
        """One parameter, fixed or free, as [point, 1]."""
        i = self.parameters.place.get(name)
        if i is None:
            return Varying(self.parameters.fixed[name] * self._ones, {})
        return Varying(self.values[:, i, None], {i: self._ones})

    def by_channel(self, key: str, channels: int) -> Varying:
        """An error of calibration, as [point, channel]. It is 0 in a channel where it is not fitted."""
        value, slopes = np.zeros((len(self.values), channels)), {}
        for channel, i in self.parameters.of_channels.get(key, ()):
            value[:, channel] = self.values[:, i]
            slopes[i] = self._ones * (np.arange(channels) == channel)
        return Varying(value, slopes)
