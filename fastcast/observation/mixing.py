"""The model's mixing matrix A (Eq. 4) and its derivatives, for every group of pixels.

They are held as one *table*, [row * channels + channel, group], which the kernels read. Its rows are the foregrounds'
columns of A, then each first derivative, then each second derivative that is not 0. The CMB's column is 1, and is not
stored. A *derivative* is that of one column in one free parameter.
"""

from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from fastcast_kernels import seds as sed_kernels
from fastcast_kernels import threads

from ..descriptions.model.model import Component, Model, column_names, derivatives_of, free_parameters, start_of
from ..descriptions.model.seds import SED, law_of
from ..support.cache import key_of
from ..support.errors import NumericalError
from ..support.units import rj_per_cmb
from .bandpasses import Bandpasses

_STENCIL = ((-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12))  # steps and weights of a fourth-order difference
_RELATIVE_STEP = 1e-3  # of a difference, unless the SED gives its own
_KERNEL_PARAMETERS = 3
_KERNEL_QUANTITIES = 10  # a value, three first derivatives and six second ones
_VALUE_ALONE = np.array([0] + [-1] * (_KERNEL_QUANTITIES - 1))  # the row to which the kernel writes each
_THREADS_ABOVE = 1024  # groups


class _TableRows(NamedTuple):
    """Where one column of A goes in the table, with its derivatives in its own free parameters."""

    value: int
    first: np.ndarray
    second: np.ndarray


def sed_in_bandpasses(sed: SED, nu0: float, bandpasses: Bandpasses, values: np.ndarray) -> np.ndarray:
    """An SED in µK_CMB for 1 µK_CMB at `nu0`, as [channel, case], from all its `values[parameter, case]`."""
    if sed.law is None:
        law = sed(np.append(bandpasses.nodes[0], nu0), nu0, dict(zip(sed.defaults, values, strict=False)))
        with np.errstate(all="ignore"):
            return rj_per_cmb(nu0) * bandpasses.integrate(law[:-1]) / law[-1]
    padded = np.ones((_KERNEL_PARAMETERS, values.shape[1]))
    padded[: len(values)] = values
    out = np.empty((len(bandpasses.each), values.shape[1]))
    sed_kernels.mixing_column(sed.law, nu0, bandpasses.nodes, bandpasses.edges, padded, _VALUE_ALONE, out)
    return rj_per_cmb(nu0) * out


class _Column:
    """A column of A: a component's SED or, for a `moment`, the SED's derivative in the parameter of that name.

    A built-in law has its derivatives in a kernel. Users' laws and all moments take finite differences. Throughout,
    `parameters` holds all those of the SED, free or fixed, as [parameter, group].
    """

    def __init__(
        self,
        component: Component,
        moment: str | None,
        bandpasses: Bandpasses,
        free: list[str],
        derivatives: np.ndarray,
        rows: _TableRows,
    ) -> None:
        self.sed, self.nu0 = law_of(component), component.nu0
        self.bandpasses, self.derivatives, self.rows = bandpasses, derivatives, rows
        names = list(component.parameters)
        self.moment = None if moment is None else names.index(moment)
        self.free = np.array([names.index(name) for name in free], np.int64)
        padding = [1.0] * max(_KERNEL_PARAMETERS - len(names), 0)
        self.fixed = np.array([*start_of(component).values(), *padding])[:, None]
        self.nodes = bandpasses.nodes * np.array([[1], [1], [rj_per_cmb(self.nu0)]])  # for µK_CMB at nu0
        self.kernel_rows = self._kernel_rows() if self.sed.law is not None and moment is None else None

    def _kernel_rows(self) -> np.ndarray:
        """The table's row for each of the kernel's quantities, or -1 if it is not wanted."""
        rows = np.full(_KERNEL_QUANTITIES, -1)
        rows[0] = self.rows.value
        for i, a in enumerate(self.free):
            rows[1 + a] = self.rows.first[i]
            for j, b in enumerate(self.free[: i + 1]):
                rows[1 + _KERNEL_PARAMETERS + a * (a + 1) // 2 + b] = self.rows.second[i, j]
        return rows

    def _run_kernel(self, parameters: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        sed_kernels.mixing_column(self.sed.law, self.nu0, self.nodes, self.bandpasses.edges, parameters, rows, out)

    def _steps(self, parameters: np.ndarray) -> np.ndarray:
        """The step of a difference in each parameter, as [parameter, group]."""
        steps = []
        for name, values in zip(self.sed.defaults, parameters, strict=False):
            step = self.sed.steps.get(name, _RELATIVE_STEP * np.maximum(abs(values), 1))
            steps.append(np.broadcast_to(step, values.shape))
        return np.array(steps)

    def _value(self, parameters: np.ndarray) -> np.ndarray:
        """The column of a user's law or of a moment, as [channel, group]."""
        law = partial(sed_in_bandpasses, self.sed, self.nu0, self.bandpasses)
        if self.moment is None:
            return law(parameters)
        if self.sed.law is None:
            step = self._steps(parameters)[self.moment]
            move = (np.arange(len(parameters)) == self.moment)[:, None] * step
            return sum(weight * law(parameters + count * move) for count, weight in _STENCIL) / step
        out = np.empty((len(self.bandpasses.each), parameters.shape[1]))
        self._run_kernel(parameters, np.where(np.arange(_KERNEL_QUANTITIES) == 1 + self.moment, 0, -1), out)
        return out

    def _differences(self, parameters: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
        """Write the column and its derivatives, by differences of fourth order, to `out[row, channel, group]`."""

        def at(*moves: tuple[int, int]) -> np.ndarray:
            moved = parameters.copy()
            for parameter, count in moves:
                moved[parameter] += count * steps[parameter]
            return self._value(moved)

        out[self.rows.value] = centre = at()
        for i, a in enumerate(self.free):
            near = {count: at((a, count)) for count, _ in _STENCIL}
            out[self.rows.first[i]] = sum(weight * near[count] for count, weight in _STENCIL) / steps[a]
            second = 16 * (near[1] + near[-1]) - near[2] - near[-2] - 30 * centre
            out[self.rows.second[i, i]] = second / (12 * steps[a] ** 2)
            for j, b in enumerate(self.free[:i]):
                mixed = sum(v * w * at((a, m), (b, n)) for m, v in _STENCIL for n, w in _STENCIL)
                out[self.rows.second[i, j]] = mixed / (steps[a] * steps[b])

    def fill(self, values: np.ndarray, table: np.ndarray, step_scale: float = 1.0) -> None:
        """Write this column's rows of the table, from `values[derivative, group]`."""
        parameters = self.fixed.repeat(values.shape[1], axis=1)
        parameters[self.free] = values[self.derivatives]
        if self.kernel_rows is not None:
            self._run_kernel(parameters, self.kernel_rows, table)
        else:
            by_row = table.reshape(-1, len(self.bandpasses.each), values.shape[1])
            self._differences(parameters, step_scale * self._steps(parameters), by_row)


class Mixing:
    """A(β) of Eq. 4. Its columns are in µK_CMB for an amplitude of 1 µK_CMB at the component's `nu0`.

    Attributes:
        components: How many columns A has: the CMB, the foregrounds, and then any moments.
        derivatives: How many first derivatives there are. Without moments, each free parameter has one.
        free_index: For each derivative, the place of its free parameter in `free_parameters`.
        owner: For each derivative, its column of A.
        second: For each pair of derivatives, the table's row of the second derivative; or -1 if that is 0.
        rows: How many rows the table has for each channel.
    """

    def __init__(self, model: Model, bandpasses: Bandpasses) -> None:
        self._arguments = model, bandpasses, _sed_signatures(model)
        self.channels = len(bandpasses.each)
        self.names = column_names(model)
        self.components = len(self.names)
        self.laws = [law_of(each) for each in model.components.values()]
        self.free_parameters = free_parameters(model)
        self.start = np.array([free.parameter.start for free in self.free_parameters], float)

        derivatives = np.array(derivatives_of(self.free_parameters), np.int64).reshape(-1, 2)
        self.derivatives = len(derivatives)
        self.free_index, self.owner = derivatives.T.copy()
        self.second = np.full((self.derivatives, self.derivatives), -1)
        self.rows = self.components - 1 + self.derivatives
        for i, j in zip(*np.nonzero(np.tril(self.owner[:, None] == self.owner)), strict=True):
            self.second[i, j] = self.second[j, i] = self.rows
            self.rows += 1

        components = list(model.components.values())
        sources: list[tuple[Component, str | None]] = [(each, None) for each in components]
        sources += [(each, moment) for each in components for moment in each.moments]
        self.columns = [self._column(row, *source, bandpasses) for row, source in enumerate(sources)]

    @cached_property
    def digest(self) -> str:
        """What stands for the model and the bandpasses in a cache key."""
        return repr(key_of(self._arguments))

    @property
    def is_global(self) -> bool:
        """Whether one A serves the whole sky."""
        return all(free.is_global for free in self.free_parameters)

    def _column(self, row: int, component: Component, moment: str | None, bandpasses: Bandpasses) -> _Column:
        derivatives = np.flatnonzero(self.owner == row + 1)
        names = [self.free_parameters[t].name for t in self.free_index[derivatives]]
        rows = _TableRows(row, self.components - 1 + derivatives, self.second[np.ix_(derivatives, derivatives)])
        return _Column(component, moment, bandpasses, names, derivatives, rows)

    def table(self, values: np.ndarray) -> np.ndarray:
        """The table for the spectral parameters `values[derivative, group]`."""
        out = np.empty((self.rows * self.channels, values.shape[1]))
        if values.shape[1] > _THREADS_ABOVE:
            threads.run(lambda column: column.fill(values, out), self.columns)
        else:
            for column in self.columns:
                column.fill(values, out)
        return out

    @cached_property
    def at_start(self) -> np.ndarray:
        """The table of one group, at the start of the fit."""
        return self.table(self.start[self.free_index, None])

    def check_differences(self, values: np.ndarray, table: np.ndarray) -> None:
        """Raise unless users' SEDs give the same derivatives with half the step."""
        for column in self.columns[: len(self.laws)]:
            if column.sed.law is not None:
                continue
            finer = table.copy()
            column.fill(values, finer, step_scale=0.5)
            for derivative, row in zip(column.derivatives, column.rows.first, strict=True):
                given, better = (each.reshape(self.rows, self.channels, -1)[row] for each in (table, finer))
                if not (abs(better - given) <= 1e-6 * abs(better).max(axis=0)).all():
                    free = self.free_parameters[derivative]
                    raise NumericalError(
                        f"The derivative of SED '{column.sed.name}' in {free.label} depends on its step. Give one "
                        f"that suits the parameter's scale: register_sed(..., steps={{'{free.name}': ...}})."
                    )

    def matrices(self, table: np.ndarray) -> np.ndarray:
        """A from its table, as [component, channel, group]."""
        stored = table[: (self.components - 1) * self.channels].reshape(-1, self.channels, table.shape[1])
        return np.concatenate([np.ones((1, *stored.shape[1:])), stored])

    @cached_property
    def e_fold(self) -> np.ndarray:
        """For each free parameter, the change that reshapes its SED by about a factor e: a yardstick with no unit."""
        table = self.at_start.reshape(self.rows, self.channels)
        e_fold = np.maximum(abs(self.start), 1.0)  # if the parameter hardly changes the shape
        for i, free in enumerate(self.free_parameters):
            column = table[free.column - 1]
            derivative = table[self.components - 1 + i]
            seen = abs(column) > 1e-6 * abs(column).max()
            spread = np.ptp(derivative[seen] / column[seen]) if seen.any() else 0.0  # of ∂ ln A over the channels
            if free.positive:
                e_fold[i] = self.start[i]
            elif spread > 1e-8 / e_fold[i]:
                e_fold[i] = 2 / spread
        return e_fold

    def singular_error(self, table: np.ndarray, root_weight: np.ndarray) -> NumericalError:
        """An error that names the components of one group's A that cannot be told apart."""
        names = self.names
        a = self.matrices(table)[:, :, 0] * root_weight
        size = np.linalg.norm(a, axis=1)
        good = np.isfinite(size) & (size > 0)
        if not good.all():
            broken = " and ".join(name for name, ok in zip(names, good, strict=True) if not ok)
            return NumericalError(f"The mixing matrix is singular: the SED of {broken} is zero or not finite.")
        null = abs(np.linalg.svd(a / size[:, None])[0][:, -1])  # the combination that the channels see least
        alike = " and ".join(name for name, part in zip(names, null, strict=True) if part > 0.02 * null.max())
        return NumericalError(
            f"The mixing matrix is singular: these channels cannot tell {alike} apart. "
            "Remove a component, or keep their parameters apart with bounds or priors. A wrong prior biases r."
        )


@lru_cache(maxsize=8)
def _kept_mixing(model: Model, bandpasses: Bandpasses, sed_signatures: tuple[str, ...]) -> Mixing:
    return Mixing(model, bandpasses)


def _sed_signatures(model: Model) -> tuple[str, ...]:
    """For cache keys: a user's SED may read a global that has changed."""
    return tuple(law_of(each).signature(each.nu0, start_of(each)) for each in model.components.values())


def mixing_of(model: Model, bandpasses: Bandpasses) -> Mixing:
    """The model's mixing matrix in these bandpasses. The points of a study share it."""
    return _kept_mixing(model, bandpasses, _sed_signatures(model))
