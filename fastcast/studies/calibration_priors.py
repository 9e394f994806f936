"""How narrow the priors of [calibration] must be, for what they leave unknown to add only a budget to σ(r).

Take some errors of calibration, with priors of one width s. Once all else is marginalised, let M be the data's own
precision on them, and b the shift in r for a unit error in each. To the variance that r has if they are known, they add

    bᵗ (M + 1/s²)⁻¹ b

This levels off as s grows, since the data then calibrate the instrument by themselves.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..descriptions.cross_spectra import Calibration
from ..descriptions.instrument.joined import frequencies_of
from ..descriptions.keys import keys_of
from ..descriptions.setup import Setup
from ..pipeline import fit_cross_spectra
from ..summary.cross_spectra import CrossSpectraFindings

_AS_IF_FIXED = 1e-6  # a prior that stands for a fixed channel, which then has a row in the Fisher matrix
_LOG_WIDTHS = (-40.0, 10.0)  # between which ln s is sought


def _width(findings: CrossSpectraFindings, names: list[str], budget: float) -> float:
    """The s at which these parameters add budget² to the variance of r. It is infinite if they never do."""
    parameters, fisher = findings.parameters, findings.peak.fisher
    own = [parameters.place[name] for name in names if name in parameters.place]  # an absent channel has none
    if not own:
        return np.inf
    others = [i for i in np.flatnonzero(~parameters.is_held).tolist() if i not in own]
    response = np.linalg.solve(fisher[np.ix_(others, others)], fisher[np.ix_(others, own)])
    from_data = fisher[np.ix_(own, own)] - np.diag(parameters.arrays.precision[own])
    precisions, axes = np.linalg.eigh(from_data - fisher[np.ix_(own, others)] @ response)  # of M
    shifts = response[others.index(parameters.place["r"])] @ axes  # b

    def excess(log_width: float) -> float:
        return np.sum(shifts**2 / (np.maximum(precisions, 0) + np.exp(-2 * log_width))) / budget**2 - 1

    return np.inf if excess(_LOG_WIDTHS[1]) < 0 else float(np.exp(brentq(excess, *_LOG_WIDTHS)))


def needed_priors(
    setup: Setup, calibration: Calibration, budget: float
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """For each kind of error that is fitted: the width for each channel alone, and that for all channels together."""
    fitted = {key: getattr(calibration, key) for key in keys_of(Calibration) if getattr(calibration, key).any()}
    widths = {key: np.maximum(each, _AS_IF_FIXED) for key, each in fitted.items()}
    findings = fit_cross_spectra(replace(setup, calibration=Calibration(**widths)))
    names = {key: [f"{key}.{k}" for k in range(frequencies_of(setup.instrument).size)] for key in fitted}
    alone = {key: np.array([_width(findings, [name], budget) for name in own]) for key, own in names.items()}
    return alone, {key: _width(findings, own, budget) for key, own in names.items()}
