"""`report`: the headline forecast, and the answers to the questions that a review panel asks of it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ...descriptions import describe
from ...descriptions.cosmology import fitted_names
from ...descriptions.result import Result
from ...descriptions.setup import Setup, without_studies
from ...descriptions.sky.sky import Sky
from ...io import claims
from ...io.disk import check_writable, write_text
from ...io.setups.loading import Source, load
from ...parallel.runner import Runner
from ...support import progress
from ...support.cache import SkyCache
from ...support.display import counted, to_digits
from ...support.errors import InputError
from ...version import __version__
from ..forecasting import forecast
from . import budget, methods
from .budget import Bias
from .changes import AUTO
from .detection import Detection, detection_of
from .rows import Changes, Forecaster, Row
from .skies import OtherSky, other_skies, own_name

Skies = Sequence[Sky | Source] | Mapping[str, Sky | Source]
_MATTERS = 1.0  # chosen: a bias, in sigmas, that a report warns of


@dataclass(frozen=True, eq=False)
class Report:
    """What `report` returns. Every row has a `name`, a `sigma`, its `changes`, and an `error` if it could not be made.

    Attributes:
        changes: The dotted keys that turn the given set-up into the headline's.
        forecast: The headline's `Result`.
        budget: Rows in which σ(r) builds up, effect by effect, without the bias.
        delensed: The row of the headline with full delensing.
        bias: The `total` bias, and its parts from the `foregrounds`, the `priors` and the `systematics`.
        methods: A row for each `sky` and method, with `r`, `upper_95`, `misfit_sigma` and whether that is `noticed`.
        without_channel: A row for the loss of each channel, with its `bias`.
        detection: The `significance`, `r_for_3_sigma`, `r_for_5_sigma` and `false_detection`.
        warnings: Read them before you quote the headline.
        setup: The headline's `Setup`.
    """

    changes: Changes
    forecast: Result
    budget: tuple[Row, ...] = field(repr=False)
    delensed: Row = field(repr=False)
    bias: Bias = field(repr=False)
    methods: tuple[Row, ...] = field(repr=False)
    without_channel: tuple[Row, ...] = field(repr=False)
    detection: Detection = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)
    setup: Setup = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the report as strict JSON."""
        r, detection = self.forecast.cosmology["r"], self.detection
        numbers = {key: value for key, value in vars(detection).items() if key not in ("rows", "error")}
        return {
            "format": "fastcast-report",
            "format_version": 1,
            "version": __version__,
            "changes": dict(self.changes),
            **{"r": r.value, "sigma": r.sigma, "upper_95": r.upper_95},
            "warnings": list(self.warnings),
            "budget": _as_json(self.budget),
            "delensed": self.delensed.to_dict(),
            "bias": vars(self.bias) | {"rows": _as_json(self.bias.rows)},
            "methods": _as_json(self.methods),
            "without_channel": _as_json(self.without_channel),
            "detection": numbers | ({"error": detection.error} if detection.error else {}),
            "detection_rows": _as_json(detection.rows),
            "forecast": self.forecast.to_dict(),
            "setup": describe.resolved(self.setup),
        }

    def to_html(self, title: str = "Forecast for the tensor-to-scalar ratio") -> str:
        """Returns the page, with this `title`. It needs no other file and no network."""
        from ...plots.page import page  # an import that points up the layers

        return page(self, title)


def _as_json(rows: Iterable[Row]) -> list[dict[str, Any]]:
    return [row.to_dict() for row in rows]


def _headline_warnings(result: Result, detection: Detection) -> list[str]:
    """Those that a forecast leaves to its reader, and that a panel would not."""
    r, warnings = result.cosmology["r"], []
    if result.synthetic:
        warnings.append(
            "The sky is fastcast's synthetic one, which is simpler than the real sky. For numbers that you will quote, "
            'use PySM, as with sky.pysm = ["d1", "s1"], or your own templates.'
        )
    if abs(r.bias) > _MATTERS * r.sigma:
        warnings.append(f"The bias on r, {to_digits(r.bias, r.sigma)}, is larger than σ(r).")
    if (detection.false_detection or 0) > 2 * _MATTERS:
        warnings.append(f"If r were 0, the bias would pass for a detection at {detection.false_detection:.1f}σ.")
    return warnings


def _failure_notes(rows: Iterable[Row]) -> list[str]:
    failed = sum(bool(row.error) for row in rows)
    return [f"{counted(failed, 'row')} could not be made. Each has its reason beneath its table."] * bool(failed)


def _answers(setup: Setup, result: Result, skies: list[OtherSky], make: Forecaster) -> Report:
    """`setup` and `result` are the headline's. The rows that wait for no other are made first, together."""
    groups = {
        "headline": [Row("headline", dict(AUTO)), budget.delensed_row(setup)],
        "bias": budget.bias_rows(setup),
        "fits": budget.rows_with_fits(setup),
        "channels": budget.rows_without_a_channel(setup),
        "bare": budget.rows_without_foregrounds(setup),
        "parametric": [methods.method_row(setup, methods.PARAMETRIC, *sky, {}) for sky in skies],
    }
    first = [row for rows in groups.values() for row in rows]
    with progress.track("The report's rows", len(first) + 1 + len(skies) * len(methods.OTHER_METHODS)) as advance:
        made = iter(make(first, advance))
        groups = {name: [next(made) for _ in rows] for name, rows in groups.items()}
        headline, delensed = groups["headline"]
        later = [budget.row_with_fixed_seds(setup, groups["fits"][0], headline)]
        for sky, fit in zip(skies, groups["parametric"], strict=True):
            later += [methods.method_row(setup, name, *sky, fit.fitted) for name in methods.OTHER_METHODS]
        fixed, *others = make(later, advance)
        others = make([methods.second_try(setup, row) for row in others], lambda _: None)
    by_method = [row for fit in groups["parametric"] for row in (fit, *(x for x in others if x.sky == fit.sky))]
    with progress.track("Forecasts in search of a detection", None) as advance:
        detection = detection_of(setup, headline, partial(make, advance=advance))

    steps = (*groups["bare"], fixed, *groups["fits"])
    warnings = [*_headline_warnings(result, detection), *result.warnings, *budget.budget_notes(steps)]
    warnings += _failure_notes([*steps, delensed, *groups["bias"], *by_method, *groups["channels"]])
    return Report(
        changes=dict(AUTO),
        forecast=result,
        budget=steps,
        delensed=delensed,
        bias=budget.bias_parts(result.cosmology["r"].bias, groups["bias"]),
        methods=tuple(by_method),
        without_channel=tuple(groups["channels"]),
        detection=detection,
        warnings=tuple(warnings),
        setup=setup,
    )


def _report(source: Source, skies: Skies, runner: Callable[[], Runner]) -> Report:
    setup = without_studies(load(source, AUTO))
    if "r" not in fitted_names(setup.cosmology) or setup.cosmology.model is not None:
        raise InputError("A report is about r, so cosmology.fit must include r, and cosmology.model must be left out")
    all_skies = [OtherSky(own_name(setup.sky), {}), *other_skies(setup.sky, skies)]
    cache = SkyCache()
    with runner() as workers:
        result = forecast(setup, cache=cache)
        make = Forecaster(setup, workers, cache)
        make.remember(AUTO, result)
        return _answers(setup, result, all_skies, make)


def report(
    setup: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    skies: Skies = (),
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
) -> Report:
    """Forecast r with `options.auto`, and answer the questions that a review panel asks.

    They are what limits σ(r), whether the method matters, what the loss of a channel would do, and what could be
    detected. A row that cannot be made has its reason in `error`, and the rest go on.

    Args:
        setup: A `Setup`, a file name or a dict. It must fit r.
        output: An HTML file, to which the page is written. It may be none of the files that are read.
        skies: Other skies on which to try each method, as a list or as a dict by name. Each is a `Sky` or a set-up.
            Only its foregrounds are taken: the mask and the Nside stay those of `setup`.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.

    Returns:
        A `Report`, with the headline `forecast`, the rows of `budget`, `methods` and `without_channel`, and the
        `detection`.

    Examples:
        >>> instrument = {"frequency": [30, 70, 100, 150, 220, 350], "depth_p": 4}
        >>> setup = fastcast.load({"instrument": instrument, "sky": {"nside": 8}, "cosmology": {"lmax": 16}})
        >>> row = fastcast.report(setup).without_channel[0]
        >>> again = fastcast.forecast(fastcast.override(setup, row.changes))
        >>> row.name, round(again.cosmology["r"].sigma / row.sigma, 3)
        ('30 GHz', 1.0)
    """
    runner = partial(Runner, workers, scheduler, executor)
    if output is None:
        return _report(setup, skies, runner)
    with claims.guarding():
        claims.claim_output(output, str(output))
        check_writable(output)
        found = _report(setup, skies, runner)
        write_text(found.to_html(), output)
    return found
