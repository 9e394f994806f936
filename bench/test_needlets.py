"""Needlet bands, and blind cleaning."""

import dataclasses

import pytest
from numpy.testing import assert_allclose

import fastcast
from bench import workloads, yardsticks
from bench.yardsticks import fastest, seconds
from tests import naive
from tests.helpers import KINDS


@pytest.fixture(scope="module")
def setup():
    """Its frequency maps are made already, so that only the cleaning is timed."""
    given = workloads.ground_patches()
    return dataclasses.replace(given, sky=fastcast.Sky.from_maps(given.sky.observe(given.instrument), given.sky.mask))


def test_patches_in_needlet_bands(setup, benchmark, report):
    in_pixels = fastcast.override(setup, {"options.domain": "pixel", "options.bands": None})
    result, (base,) = yardsticks.beside(
        benchmark, lambda: fastcast.forecast(setup), 3, lambda: fastest(lambda: fastcast.forecast(in_pixels), 1)
    )
    values = [result.spectral[kind].value for kind in KINDS]
    dust = naive.mixing(setup.instrument.frequency, setup.instrument.bandwidth[0], values[0].mean(), values[1], -3)[
        :, :2
    ]
    assert_allclose(result.bands.weights @ dust, [[1, 0]] * 5, atol=0.01)
    report(f"{seconds(benchmark):.2f} s, over {base:.2f} s in the pixel domain", seconds(benchmark) / base, 5)
    report("peak GB", yardsticks.peak_gigabytes("fastcast.forecast(workloads.ground_patches())"), 4)


def test_an_ilc(setup, benchmark, report):
    blind = fastcast.override(setup, {"options.cleaning": "ilc", "options.ilc_nside": 2})
    result, (base,) = yardsticks.beside(
        benchmark, lambda: fastcast.forecast(blind), 3, lambda: fastest(lambda: fastcast.forecast(setup), 1)
    )
    assert_allclose(result.bands.weights.sum(axis=1), 1)
    assert result.spectra.noise.mean() < fastcast.forecast(setup).spectra.noise.mean()
    report(f"{seconds(benchmark):.2f} s, over {base:.2f} s for the parametric fit", seconds(benchmark) / base, 1)
