import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from tests.helpers import UNIFORM, small

FOUR = UNIFORM | {
    "instrument": {"frequency": [40, 100, 150, 300], "depth_p": [8, 8, 8, 8]},
    "model.dust.temp": 19.0,
    "model.dust.beta": {"prior": [1.6, 0.1]},
    "sky.components.synchrotron.running": 0.1,
}
COST = np.array([3.0, 1, 1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["sigma", "total"])
def test_the_optimiser_matches_a_brute_force_search(objective):
    setup = small(FOUR | {"model.synchrotron.beta": -2.8})
    found = fastcast.optimize(setup, objective=objective, cost=COST)
    best = np.zeros(4)
    for step in (2, 0.8, 0.3, 0.1, 0.03):  # grids in the logarithms of the shares, each about the last one's best
        points = best + step * np.array([(0, *each) for each in itertools.product(range(-3, 4), repeat=3)])
        shares = np.exp(points) / np.exp(points).sum(axis=1, keepdims=True)
        points, shares = (x[shares.min(axis=1) >= 1e-4] for x in (points, shares))
        table = fastcast.scan(setup, {"instrument.depth_p": np.sqrt(COST / (shares * COST.sum() / 64)).tolist()})
        values = np.hypot(table["sigma_r"], (table["r"] - 0.002) * (objective == "total"))
        best = points[np.argmin(values)]
    assert (1 - 1e-3) * values.min() < found.after.objective <= (1 + 1e-6) * values.min() < found.before.objective
    assert_allclose(found.after.share, shares[np.argmin(values)], atol=0.01)
    assert np.sum(COST / found.setup.instrument.depth_p**2) == pytest.approx(COST.sum() / 64, rel=1e-12)


@pytest.mark.slow
def test_bands_move_within_their_limits_to_the_best_place():
    limits = [[40, 40], [60, 140], [150, 150], [250, 310]]
    found = fastcast.optimize(small(FOUR), frequency_limits=limits)
    nu = found.after.frequency
    assert all(low <= x <= high for x, (low, high) in zip(nu, limits, strict=True))
    others = fastcast.scan(
        found.setup, {"instrument.frequency.1": np.linspace(60, 140, 17), "instrument.frequency.3": [250, 280, 310]}
    )
    assert found.after.sigma_r <= others["sigma_r"].min() * (1 + 1e-6)
    assert found.after.sigma_r < fastcast.optimize(small(FOUR)).after.sigma_r


def test_over_a_family_the_objective_is_a_root_mean_square():
    family = {"draws": 4, "sky.components.dust.temp": {"uniform": [12, 30]}}
    found = fastcast.optimize(small(FOUR), family=family, objective="total")
    table = fastcast.scan(found.setup, family=family)
    assert found.after.objective == pytest.approx(np.sqrt(np.mean(table["sigma_r"] ** 2 + (table["r"] - 0.002) ** 2)))
    assert found.after.objective < found.before.objective and found.skies == 4


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"cost": [1, 2]}, "cost"),
        ({"objectve": "sigma"}, "'objective'"),
        ({"frequency_limits": [[50, 60]] * 4}, "around each"),
    ],
)
def test_bad_goals(goal, message):
    with pytest.raises(fastcast.InputError, match=message):
        fastcast.optimize(small(FOUR), **goal)


def test_a_larger_budget_is_spent():
    found = fastcast.optimize(small(FOUR), cost=COST, budget=0.7)
    assert np.sum(COST / found.setup.instrument.depth_p**2) == pytest.approx(0.7) == found.budget
