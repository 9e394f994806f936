"""A component's SED in the channels, f, with the derivatives in β that moments need, f′ and f″.

All derivatives are differences, so that users' laws and shifted bandpasses need nothing more.
"""

import numpy as np

from ..descriptions.model.model import Component, start_of
from ..descriptions.model.seds import law_of
from ..observation.bandpasses import Bandpasses, shifted
from ..observation.mixing import sed_in_bandpasses
from .parameters import Parameters
from .varying import Points, Varying

_STEP = 1e-4  # of a parameter's `reach`. Central differences are then good to about 1e-8.
_SHIFT_STEP = 1e-5
_BETA_STEP = 10  # times the step that an SED has for first derivatives, since rounding in f″ grows as 1/step²

# Fourth-order differences on five points: the weights for f, for step × f′ and for step² × f″.
_BETA_OFFSETS = np.arange(-2, 3)
_BETA_WEIGHTS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


class ComponentSed:
    """Call it for [f], or with moments for [f, f′, f″]. Each is [point, channel], in CMB units, and f is 1 at nu0."""

    def __init__(self, name: str, component: Component, bandpasses: Bandpasses, parameters: Parameters) -> None:
        self._sed, self._nu0, self._bandpasses = law_of(component), component.nu0, bandpasses
        keys = list(component.parameters)
        self._fixed = np.array(list(start_of(component).values()))
        self._free = [k for k, key in enumerate(keys) if not isinstance(component.parameters[key], float)]
        self._places = [parameters.place[f"{name}.{keys[k]}"] for k in self._free]
        self._steps = [_STEP * parameters.free[i].reach for i in self._places]

        # The *cases* at which it is evaluated: the point itself, then a step up and down in each free parameter.
        cases = np.zeros((len(keys), 1 + 2 * len(self._free)))
        for j, (k, step) in enumerate(zip(self._free, self._steps, strict=True)):
            cases[k, 1 + 2 * j : 3 + 2 * j] = step, -step
        in_beta, self._weights = np.zeros((len(keys), 1)), np.ones((1, 1))
        if component.moments:
            step = _BETA_STEP * self._sed.steps.get("beta", 1e-3)
            in_beta = np.outer(np.equal(keys, "beta"), step * _BETA_OFFSETS)
            self._weights = _BETA_WEIGHTS / step ** np.arange(3)[:, None]
        self._offsets = cases[:, None, :, None] + in_beta[:, None, None]  # [SED's parameter, 1, case, offset in β]

    def _at(self, values: np.ndarray, bandpasses: Bandpasses) -> np.ndarray:
        """From `values[SED's parameter, point, case, offset in β]` to [order in β, case, point, channel]."""
        seds = sed_in_bandpasses(self._sed, self._nu0, bandpasses, values.reshape(len(values), -1))
        return (seds.reshape(-1, *values.shape[1:]) @ self._weights.T).T

    def _with_shifts(self, values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The same where each point has its own `shifts[point, channel]` of the bandpasses."""
        each = [self._at(values[:, [k]], shifted(self._bandpasses, 1 + shift)) for k, shift in enumerate(shifts)]
        return np.concatenate(each, axis=2)

    def __call__(self, points: Points, shifts: Varying) -> list[Varying]:
        own = self._fixed[:, None].repeat(len(points.values), axis=1)
        own[self._free] = points.values[:, self._places].T
        values = own[:, :, None, None] + self._offsets
        seds = self._with_shifts(values, shifts.value) if shifts.slopes else self._at(values, self._bandpasses)
        orders = [Varying(cases[0], {}) for cases in seds]
        for order, cases in zip(orders, seds, strict=True):
            for j, (i, step) in enumerate(zip(self._places, self._steps, strict=True)):
                order.slopes[i] = (cases[1 + 2 * j] - cases[2 + 2 * j]) / (2 * step)
        if shifts.slopes:
            up, down = (self._with_shifts(values[:, :, :1], shifts.value + x) for x in (_SHIFT_STEP, -_SHIFT_STEP))
            for order, in_shift in zip(orders, (up - down)[:, 0] / (2 * _SHIFT_STEP), strict=True):
                order.slopes.update({i: in_shift * is_own for i, is_own in shifts.slopes.items()})
        return orders
