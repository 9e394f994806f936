"""How firmly r would be detected, and the least true r that a detection needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...descriptions.setup import Setup
from .changes import AUTO
from .rows import Changes, Row

THRESHOLDS = (3, 5)  # in sigmas

# Chosen values.
_NEAR_ENOUGH = 1e-3  # a fraction of the threshold, or of r if the significance jumps across it
_MOST_ROUNDS = 20
_MOST_GROWTH = 4  # of r in one round
_DIGITS = 5  # of each r that is tried


@dataclass(frozen=True, eq=False)
class Detection:
    """Each significance is √[S(0) - S(best)], with S profiled and the bias included. What was not found is None.

    Attributes:
        significance: That of the headline, in sigmas.
        r_for_3_sigma: The least true r whose significance reaches 3. It is 0 if the bias alone does.
        r_for_5_sigma: Likewise for 5.
        false_detection: The significance when the true r is 0.
        rows: The forecasts from which these follow, in order of their true r.
        error: Why any is None.
    """

    significance: float | None
    r_for_3_sigma: float | None
    r_for_5_sigma: float | None
    false_detection: float | None
    rows: tuple[Row, ...]
    error: str | None = None


def _row_at(setup: Setup, r: float) -> Row:
    """The headline at another true r. Any bounds on r must then hold it, and 0."""
    changes: Changes = AUTO | ({} if r == setup.cosmology.r else {"cosmology.r": r})
    low, high = (setup.cosmology.bounds or {}).get("r", (0, math.inf))
    if low > 0 or (high < math.inf and changes != AUTO):
        changes["cosmology.bounds.r"] = [min(low, 0), math.inf]
    return Row(f"r = {r:g}", changes)


def true_r(row: Row) -> float:
    """That of a row that was made."""
    assert row.r is not None and row.bias is not None
    return max(row.r - row.bias, 0.0)


def _found(curve: dict[float, float], threshold: float) -> float | None:
    """The r at which the `curve` of significance reaches a threshold, if its points settle that."""
    if curve[0] >= threshold:
        return 0.0
    nearest = min(curve, key=lambda r: abs(curve[r] - threshold))
    if abs(curve[nearest] - threshold) < _NEAR_ENOUGH * threshold:
        return nearest
    below, above = _bracket(curve, threshold)
    return above if below > (1 - _NEAR_ENOUGH) * above else None


def _bracket(curve: dict[float, float], threshold: float) -> tuple[float, float]:
    """The least r that is known to reach the threshold, or else infinity, and the greatest r below it."""
    above = min((r for r, significance in curve.items() if significance >= threshold), default=math.inf)
    return max(r for r in curve if r < above), above


def _next_r(curve: dict[float, float], threshold: float, sigma: float) -> float:
    """Interpolate r against the significance, through the three nearest points. `sigma` is σ(r) at r = 0."""
    below, above = _bracket(curve, threshold)
    rising = {significance: r for r, significance in curve.items() if significance > 0}
    nearest = sorted(rising, key=lambda significance: abs(significance - threshold))[:3]
    if len(nearest) > 1:
        polynomial = np.polynomial.Polynomial.fit(nearest, [rising[each] for each in nearest], len(nearest) - 1)
        guess = float(polynomial(threshold))
    else:
        guess = below + (threshold - curve[below]) * sigma
    most = min(above, _MOST_GROWTH * max(below, threshold * sigma))
    if not below < guess < most:
        guess = most if most < above else (below + above) / 2
    return float(f"{guess:.{_DIGITS}g}")


def detection_of(setup: Setup, headline: Row, forecast: Callable[[Sequence[Row]], list[Row]]) -> Detection:
    """Search for each threshold's r by whole forecasts, since the weights over the sky follow the true r."""
    curve: dict[float, float] = {}  # from each true r to its significance
    rows: dict[float, Row] = {}
    found: dict[int, float | None] = dict.fromkeys(THRESHOLDS)
    wanted, error = [0.0, setup.cosmology.r], f"The search did not settle in {_MOST_ROUNDS} rounds."
    for _ in range(_MOST_ROUNDS):
        tried = dict(zip(wanted, forecast([_row_at(setup, r) for r in wanted]), strict=True))
        rows |= tried
        curve |= {r: row.significance for r, row in tried.items() if row.significance is not None}
        if 0 in curve:
            found = {threshold: _found(curve, threshold) for threshold in THRESHOLDS}
        failures = [row for row in tried.values() if row.significance is None]
        if failures:
            error = f"At {failures[0].name}: {failures[0].error or 'the likelihood could not be found at r = 0.'}"
            break
        wanted = [_next_r(curve, threshold, rows[0].sigma or 0.0) for threshold, r in found.items() if r is None]
        if not wanted:
            break
    significance = curve.get(setup.cosmology.r, headline.significance)
    numbers = significance, found[3], found[5], curve.get(0)
    return Detection(*numbers, tuple(rows[r] for r in sorted(rows)), error if None in numbers else None)
