"""One column of the mixing matrix, with its first and second derivatives."""

from dataclasses import dataclass

import numpy as np

from fastcast_kernels import seds as sed_kernels

from ..descriptions.model.model import Component, start_of
from ..descriptions.model.seds import SED, law_of
from ..support.units import rj_per_cmb
from .bandpasses import Bandpasses

_STENCIL = ((-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12))  # steps and weights of a fourth-order difference
_KERNEL_QUANTITIES = 10  # a value, three first derivatives and six second ones
_VALUE_ALONE = np.array([0] + [-1] * (_KERNEL_QUANTITIES - 1))  # the rows to which it writes each


@dataclass(frozen=True, eq=False)
class TableRows:
    """Where a column and its derivatives in its free parameters go in the mixing table."""

    value: int
    first: np.ndarray
    second: np.ndarray


def sed_in_bandpasses(sed: SED, nu0: float, bandpasses: Bandpasses, values: np.ndarray) -> np.ndarray:
    """In µK_CMB for 1 µK_CMB at `nu0`, as [channel, case], from all the SED's `values[parameter, case]`."""
    if sed.law is None:
        law = sed(np.append(bandpasses.nodes[0], nu0), nu0, dict(zip(sed.defaults, values, strict=False)))
        with np.errstate(all="ignore"):
            return rj_per_cmb(nu0) * bandpasses.integrate(law[:-1]) / law[-1]
    three = np.ones((3, values.shape[1]))  # as many as the kernel takes
    three[: len(values)] = values
    out = np.empty((len(bandpasses.each), values.shape[1]))
    sed_kernels.mixing_column(sed.law, nu0, bandpasses.nodes, bandpasses.edges, three, _VALUE_ALONE, out)
    return rj_per_cmb(nu0) * out


class Column:
    """A component's SED in the bandpasses or, given a `moment`, its derivative in the parameter of that name.

    Built-in laws have their derivatives in a kernel. Users' laws and all moments take differences.
    """

    def __init__(
        self,
        component: Component,
        moment: str | None,
        bandpasses: Bandpasses,
        free: list[str],
        derivatives: np.ndarray,
        rows: TableRows,
    ) -> None:
        self.sed, self.nu0 = law_of(component), component.nu0
        self.bandpasses, self.derivatives, self.rows = bandpasses, derivatives, rows
        names = list(component.parameters)
        self.moment = None if moment is None else names.index(moment)
        self.free = np.array([names.index(name) for name in free], np.int64)
        padded = [*start_of(component).values(), 1.0, 1.0, 1.0]  # the kernel takes three
        self.fixed = np.array(padded)[: max(3, len(names)), None]
        self.nodes = bandpasses.nodes * np.array([[1], [1], [rj_per_cmb(self.nu0)]])
        self.kernel_rows = self._kernel_rows() if self.sed.law is not None and moment is None else None

    def _kernel_rows(self) -> np.ndarray:
        rows = np.full(_KERNEL_QUANTITIES, -1)
        rows[0] = self.rows.value
        for i, a in enumerate(self.free):
            rows[1 + a] = self.rows.first[i]
            for j, b in enumerate(self.free[: i + 1]):
                rows[4 + a * (a + 1) // 2 + b] = self.rows.second[i, j]
        return rows

    def _steps(self, own: np.ndarray) -> np.ndarray:
        """For differences, as [parameter, group]."""
        pairs = zip(self.sed.defaults, own, strict=False)
        return np.array(
            [np.broadcast_to(self.sed.steps.get(name, 1e-3 * np.maximum(abs(x), 1)), x.shape) for name, x in pairs]
        )

    def _users_law(self, own: np.ndarray) -> np.ndarray:
        return sed_in_bandpasses(self.sed, self.nu0, self.bandpasses, own)

    def _value(self, own: np.ndarray) -> np.ndarray:
        """[channel, group], from the values of all the SED's parameters."""
        if self.moment is None:
            return self._users_law(own)
        if self.sed.law is None:
            step = self._steps(own)[self.moment]
            direction = (np.arange(len(own)) == self.moment)[:, None] * step
            return sum(weight * self._users_law(own + count * direction) for count, weight in _STENCIL) / step
        out = np.empty((len(self.bandpasses.each), own.shape[1]))
        only = np.where(np.arange(_KERNEL_QUANTITIES) == 1 + self.moment, 0, -1)
        sed_kernels.mixing_column(self.sed.law, self.nu0, self.nodes, self.bandpasses.edges, own, only, out)
        return out

    def _differences(self, own: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
        """Write to `out[row, channel, group]`."""

        def at(*shifts: tuple[int, int]) -> np.ndarray:
            moved = own.copy()
            for parameter, count in shifts:
                moved[parameter] += count * steps[parameter]
            return self._value(moved)

        out[self.rows.value] = centre = at()
        for i, a in enumerate(self.free):
            near = {count: at((a, count)) for count, _ in _STENCIL}
            out[self.rows.first[i]] = sum(weight * near[count] for count, weight in _STENCIL) / steps[a]
            bend = 16 * (near[1] + near[-1]) - near[2] - near[-2] - 30 * centre
            out[self.rows.second[i, i]] = bend / (12 * steps[a] ** 2)
            for j, b in enumerate(self.free[:i]):
                cross = sum(v * w * at((a, m), (b, n)) for m, v in _STENCIL for n, w in _STENCIL)
                out[self.rows.second[i, j]] = cross / (steps[a] * steps[b])

    def fill(self, values: np.ndarray, table: np.ndarray, step_scale: float = 1.0) -> None:
        """Write its rows of the mixing table, from `values[derivative, group]`."""
        own = self.fixed.repeat(values.shape[1], axis=1)
        own[self.free] = values[self.derivatives]
        if self.kernel_rows is not None:
            sed_kernels.mixing_column(
                self.sed.law, self.nu0, self.nodes, self.bandpasses.edges, own, self.kernel_rows, table
            )
        else:
            self._differences(
                own, step_scale * self._steps(own), table.reshape(-1, len(self.bandpasses.each), own.shape[1])
            )
