"""The model's mixing matrix and its derivatives for every group, as the table that the kernels read."""

from functools import cached_property, lru_cache

import numpy as np

from fastcast_kernels import threads

from ..descriptions.model.model import Component, Model, column_names, derivatives_of, free_parameters, start_of
from ..descriptions.model.seds import law_of
from ..support.cache import key_of
from ..support.errors import NumericalError
from .bandpasses import Bandpasses
from .mixing_column import Column, TableRows


class Mixing:
    """A(β) of eqn:dataModel. Columns are in µK_CMB for an amplitude of 1 µK_CMB at the component's `nu0`."""

    def __init__(self, model: Model, bandpasses: Bandpasses) -> None:
        self._arguments = model, bandpasses, _sed_signatures(model)
        self.channels = len(bandpasses.each)
        self.names = column_names(model)
        self.components = len(self.names)
        self.laws = [law_of(each) for each in model.components.values()]
        self.free_parameters = free_parameters(model)
        self.start = np.array([free.parameter.start for free in self.free_parameters], float)
        self._free_index, self.owner = (
            np.array(derivatives_of(self.free_parameters), np.int64).reshape(-1, 2).T.copy()
        )  # of each derivative
        self.derivatives = self.owner.size
        self.second = np.full((self.owner.size,) * 2, -1)  # the row of each second derivative that is not 0
        self.rows = self.components - 1 + self.owner.size
        for i, j in zip(*np.nonzero(np.tril(self.owner[:, None] == self.owner)), strict=True):
            self.second[i, j] = self.second[j, i] = self.rows
            self.rows += 1
        components = list(model.components.values())
        sources: list[tuple[Component, str | None]] = [(each, None) for each in components]
        sources += [(each, moment) for each in components for moment in each.moments]
        self.columns = [self._column(row, *source, bandpasses) for row, source in enumerate(sources)]

    @cached_property
    def digest(self) -> str:
        """For cache keys."""
        return repr(key_of(self._arguments))

    @property
    def is_global(self) -> bool:
        """Whether one A serves the whole sky."""
        return all(free.is_global for free in self.free_parameters)

    def _column(self, row: int, component: Component, moment: str | None, bandpasses: Bandpasses) -> Column:
        derivatives = np.flatnonzero(self.owner == row + 1)
        names = [self.free_parameters[t].name for t in self._free_index[derivatives]]
        rows = TableRows(row, self.components - 1 + derivatives, self.second[np.ix_(derivatives, derivatives)])
        return Column(component, moment, bandpasses, names, derivatives, rows)

    def table(self, values: np.ndarray) -> np.ndarray:
        """From `values[derivative, group]`; see `fastcast_kernels.projection` for the layout."""
        out = np.empty((self.rows * self.channels, values.shape[1]))
        if values.shape[1] > 1024:
            threads.run(lambda column: column.fill(values, out), self.columns)
        else:
            for column in self.columns:
                column.fill(values, out)
        return out

    @cached_property
    def at_start(self) -> np.ndarray:
        """The table of one group, at the start of the fit."""
        return self.table(self.start[self._free_index, None])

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
        """A itself, as [component, channel, group]."""
        stored = table[: (self.components - 1) * self.channels].reshape(-1, self.channels, table.shape[1])
        return np.concatenate([np.ones((1, *stored.shape[1:])), stored])

    @cached_property
    def e_fold(self) -> np.ndarray:
        """For each free parameter, the change that reshapes its SED by about a factor e: a unit-free yardstick."""
        table = self.at_start.reshape(self.rows, self.channels)
        e_fold = np.maximum(abs(self.start), 1.0)
        for i, free in enumerate(self.free_parameters):
            column = table[free.column - 1]
            slope = table[self.components - 1 + i]
            seen = abs(column) > 1e-6 * abs(column).max()
            if free.positive:
                e_fold[i] = self.start[i]
            elif seen.any() and (spread := np.ptp(slope[seen] / column[seen])) > 1e-8 / e_fold[i]:
                e_fold[i] = 2 / spread
        return e_fold

    def singular_error(self, table: np.ndarray, root_weight: np.ndarray) -> NumericalError:
        """Name the components of one group's A that cannot be told apart."""
        names = self.names
        a = self.matrices(table)[:, :, 0] * root_weight
        size = np.linalg.norm(a, axis=1)
        if not (good := np.isfinite(size) & (size > 0)).all():
            broken = " and ".join(name for name, ok in zip(names, good, strict=True) if not ok)
            return NumericalError(f"The mixing matrix is singular: the SED of {broken} is zero or not finite.")
        null = abs(np.linalg.svd(a / size[:, None])[0][:, -1])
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
