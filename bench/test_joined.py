"""A joint forecast, against those of its experiments apart."""

import pytest

import fastcast
from bench import yardsticks
from bench.yardsticks import seconds
from tests.helpers import example

FIELD = {"centre": [10, -48], "size": [127.3, 50], "frame": "equatorial"}
GROUND = {"preset": "so-sat", "hits": FIELD | {"taper": 10}, "depth_f_sky": 0.1}
VARYING = {"sky.components.dust.beta": {"mean": 1.54, "rms": 0.01}}  # so that every channel is transformed
# The host's example, what it adds, and the keys that make a forecast of the added experiment alone.
PAIRS = {
    "a ground field and Planck": ("so-sat", "planck", {"instrument": {"preset": "planck"}}),
    "a satellite and a deep field": (
        "litebird",
        GROUND | {"lmin": 30},
        {"instrument": GROUND, "sky.mask": FIELD, "cosmology.lmin": 30, "model.dust.temp": 20.9},
    ),
}


@pytest.mark.parametrize("rule", ["coupled", "f_sky"])
@pytest.mark.parametrize("domain", ["pixel", "harmonic", "needlet"])
@pytest.mark.parametrize("pair", PAIRS)
def test_joint(pair, domain, rule, benchmark, report):
    name, added, alone = PAIRS[pair]
    keys = VARYING | {"sky.nside": 128, "cosmology.lmax": 300, "options.domain": domain, "options.partial_sky": rule}
    host = example(name, keys)
    joint = fastcast.override(host, {"instrument.add": [added]})
    # By itself a tapered field needs "coupled".
    apart = [fastcast.override(host, each) for each in ({}, alone)]
    apart = [fastcast.override(x, {"options.partial_sky": "coupled"}) if x.instrument.hits else x for x in apart]
    result, (base,) = yardsticks.beside(
        benchmark,
        lambda: fastcast.forecast(joint),
        3,
        lambda: sum(yardsticks.fastest(lambda each=each: fastcast.forecast(each), 1) for each in apart),
    )
    report(f"{seconds(benchmark):.2f} s over {base:.2f} s apart", seconds(benchmark) / base, 1.5)
    assert result.cosmology["r"].sigma < 1.02 * fastcast.forecast(apart[0]).cosmology["r"].sigma
