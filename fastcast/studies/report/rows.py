"""A report's rows. Each is the forecast of the given set-up after some `changes` to its dotted keys."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...descriptions import describe
from ...descriptions.result import NOTICED, Result, SpectralEstimate, to_json
from ...descriptions.setup import Setup
from ...io.setups.loading import Overrider
from ...parallel.runner import Failure, Runner
from ...parallel.shipping import Shared
from ...summary.cautions import BIAS_LEFT_OUT
from ...support.cache import SkyCache
from ...support.errors import FastcastError
from ...support.progress import Advance
from ..forecasting import forecast

Changes = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Row:
    """One forecast of a report. Its numbers are None if it has an `error`.

    Attributes:
        name: What it shows.
        changes: The dotted keys that turn the given set-up into this row's, for `fastcast.override` or `--set`.
        sky: Among the methods, the name of the sky.
        note: What else differs from the headline.
        sigma: σ(r).
        r: The fitted r.
        bias: That less the true r.
        upper_95: The upper limit on r, at 95% confidence.
        significance: √[S(0) - S(best)], in sigmas.
        prior_pull: The part of the bias that priors cause, if a map is cleaned with any.
        misfit_sigma: The mismatch of sky and model, in sigmas of a χ² test. None for an ILC, which has no such test.
        noticed: Whether that test would notice it.
        fitted: The other fitted parameters, by name. One in patches is given by its weighted mean.
        warnings: Those of its forecast.
        error: Why it could not be made, or None.
    """

    name: str
    changes: Changes = field(repr=False)
    sky: str | None = None
    note: str = field(default="", repr=False)
    sigma: float | None = None
    r: float | None = None
    bias: float | None = field(default=None, repr=False)
    upper_95: float | None = field(default=None, repr=False)
    significance: float | None = field(default=None, repr=False)
    prior_pull: float | None = field(default=None, repr=False)
    misfit_sigma: float | None = field(default=None, repr=False)
    noticed: bool | None = field(default=None, repr=False)
    fitted: Mapping[str, float] = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)
    error: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Returns the row as strict JSON. It always has `name`, `sigma` and `changes`."""
        entries = {key: value for key, value in to_json(replace(self, changes={})).items() if value not in ("", {}, [])}
        return {"name": self.name, "sigma": None, **entries, "changes": describe.plain(self.changes)}


def _typical(estimate: SpectralEstimate) -> float:
    """A parameter's value, or its mean over patches by inverse variance. A patch that a bound holds has no weight."""
    values, errors = np.atleast_1d(estimate.value, estimate.sigma)
    is_free = errors > 0
    if values.size == 1 or not is_free.any():
        return float(values.mean())
    return float(np.average(values[is_free], weights=errors[is_free] ** -2.0))


def numbers_of(result: Result) -> dict[str, Any]:
    """The fields of a `Row` that its forecast gives."""
    r = result.cosmology["r"]
    has_test = result.setup["options"].get("cleaning") not in ("ilc", "constrained_ilc")
    return {
        "sigma": r.sigma,
        "r": r.value,
        "bias": r.bias,
        "upper_95": r.upper_95,
        "significance": r.significance,
        "prior_pull": r.prior_pull,
        "misfit_sigma": result.misfit_sigma if has_test else None,
        "noticed": bool(result.misfit_sigma > NOTICED) if has_test else None,
        "fitted": {name: _typical(each) for name, each in result.spectral.items()},
        "warnings": tuple(each for each in result.warnings if each != BIAS_LEFT_OUT),
    }


def _numbers(cache: Shared, setup: Setup) -> dict[str, Any] | Failure:
    """A worker's task. Whatever goes wrong, the other rows go on."""
    try:
        return numbers_of(forecast(setup, cache=cache.value))
    except FastcastError as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(repr(error))


def _key(value: Any) -> Hashable:
    """The same for equal changes. Maps and other objects within them count by their identity."""
    if isinstance(value, Mapping):
        return frozenset((name, _key(each)) for name, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    return value if isinstance(value, Hashable) else id(value)


class Forecaster:
    """Fills in rows, on any workers. They share the work on their skies, and equal changes are forecast once."""

    def __init__(self, given: Setup, runner: Runner, cache: SkyCache) -> None:
        self._overrider, self._runner = Overrider(given), runner
        self._task = partial(_numbers, Shared(cache))
        self._known: dict[Hashable, dict[str, Any]] = {}

    def remember(self, changes: Changes, result: Result) -> None:
        """Take a forecast that was made elsewhere."""
        self._known[_key(changes)] = numbers_of(result)

    def _setups(self, wanted: Mapping[Hashable, Changes]) -> Iterator[tuple[Hashable, Setup]]:
        for key, changes in wanted.items():
            try:
                yield key, self._overrider(changes)
            except FastcastError as error:
                self._known[key] = {"error": str(error)}

    def __call__(self, rows: Sequence[Row], advance: Advance) -> list[Row]:
        """The rows with their numbers, or their errors. One that has an error already stays as it is."""
        wanted = {_key(row.changes): row.changes for row in rows if not row.error}
        new = {key: changes for key, changes in wanted.items() if key not in self._known}
        waiting = len(rows)
        for key, outcome in self._runner.map(self._task, self._setups(new)):
            self._known[key] = {"error": outcome.message} if isinstance(outcome, Failure) else outcome
            waiting -= 1
            advance(1)
        advance(waiting)
        return [row if row.error else replace(row, **self._known[_key(row.changes)]) for row in rows]
