"""Short quadrature rules that integrate any smooth SED over a band."""

import functools
from collections.abc import Callable

import numpy as np

from fastcast_kernels.seds import KELVIN_PER_GHZ

from ...support.units import rj_per_cmb

Rule = tuple[np.ndarray, np.ndarray]  # frequencies in GHz, and weights for intensity

_TOLERANCE = 1e-10  # on the probes, which are harsher than real SEDs; bands are promised to 1e-9
_MOST_NODES = 160


def _probes(nu: np.ndarray, centre: float) -> np.ndarray:
    """Intensities that a rule must integrate: the CMB, power laws, grey bodies and a narrow peak."""
    x = nu / centre
    spectra = [x**2 * rj_per_cmb(nu), x**-2.0, x**0, x**2, x ** (-1 - 3 * np.log(x))]
    for beta, temp in ((1.2, 40.0), (1.6, 20.0), (2.5, 7.0)):
        y = KELVIN_PER_GHZ * nu / temp
        spectra.append(x ** (beta + 3) * np.exp(-y) / -np.expm1(-y))
    return np.array(spectra)


def _shortest(rule: Callable[[int], Rule], exact: Rule, centre: float, scale: np.ndarray) -> Rule:
    """The rule of fewest nodes that matches `exact` on every probe, or else `exact` itself."""
    wanted = _probes(exact[0], centre) @ exact[1]
    for size in range(1, min(_MOST_NODES, exact[0].size // 2)):
        nu, weight = rule(size)
        if np.all(abs(_probes(nu, centre) @ weight - wanted) <= _TOLERANCE * scale):
            return nu, weight
    return exact


def _gauss_rules(nu: np.ndarray, weight: np.ndarray) -> Callable[[int], Rule]:
    """Gaussian rules in ln ν for positive weights, by Lanczos' method (Golub & Welsch 1969)."""
    x = np.log(nu)
    basis = [np.sqrt(weight / weight.sum())]
    diagonal: list[float] = []
    beside: list[float] = []

    def rule(size: int) -> Rule:
        while len(diagonal) < size:
            following = x * basis[-1]
            known = np.array(basis)
            diagonal.append(following @ basis[-1])
            for _ in range(2):
                following -= (known @ following) @ known
            beside.append(float(np.linalg.norm(following)))
            basis.append(following / beside[-1])
        nodes, vectors = np.linalg.eigh(np.diag(diagonal[:size]) + np.diag(beside[: size - 1], -1))
        return np.exp(nodes), weight.sum() * vectors[0] ** 2

    return rule


@functools.cache
def _legendre(size: int) -> Rule:
    return np.polynomial.legendre.leggauss(size)


def lobatto(size: int) -> Rule:
    """The Gauss-Lobatto rule on [-1, 1], which has nodes at both ends."""
    last = np.polynomial.Legendre.basis(size - 1)
    x = np.concatenate([[-1], last.deriv().roots(), [1]])
    return x, 2 / (size * (size - 1) * last(x) ** 2)


def top_hat_rule(centre: float, width: float) -> Rule:
    """For a top-hat of this full fractional width."""

    def rule(size: int) -> Rule:
        x, weight = _legendre(size)
        return centre * (1 + width / 2 * x), weight

    exact = rule(2 * _MOST_NODES if width > 1 else 64) if width else rule(1)
    return _shortest(rule, exact, centre, _probes(exact[0], centre) @ exact[1])


def measured_rule(nu: np.ndarray, weight: np.ndarray, centre: float) -> Rule:
    """For weighted samples. Noisy tails go below zero, so each sign gets a rule of its own."""
    scale = _probes(nu, centre) @ abs(weight)
    rules = []
    for sign in (1, -1):
        if (part := sign * weight > 0).any():
            exact = nu[part], sign * weight[part]
            nodes, weights = _shortest(_gauss_rules(*exact), exact, centre, scale)
            rules.append((nodes, sign * weights))
    nodes, weights = np.concatenate(rules, axis=1)
    return nodes, weights
