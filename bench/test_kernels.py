"""The kernels against their twins, on one thread and on all."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from bench import peer, workloads
from bench.yardsticks import beside, fastest, seconds
from fastcast.observation.channels import channels_of
from fastcast.observation.emission import BLOCK, Stack
from fastcast.observation.mixing import Mixing
from fastcast.observation.records import observe
from fastcast.residuals.fields import Cleaner
from fastcast.support.cores import limited
from fastcast_kernels import cells, likelihood, pixels, seds, threads
from tests import naive
from tests.helpers import engine_of, example

POINT = np.array([[1.5], [20.0], [-3.0]])


class Scene:
    """Fifteen channels at Nside 256, and the same as the twins take them, for some of the pixels."""

    def __init__(self, name):
        self.setup = fastcast.load(workloads.tables(name), {"sky.nside": 256, "cosmology.lmax": 64})
        self.sky = observe(self.setup).sky
        self.engine = engine_of(self.setup)
        self.mixing, self.survey = (
            Mixing(self.setup.model, channels_of(self.setup.instrument).bandpasses),
            self.engine.survey,
        )
        self.maps, self.table = self.setup.sky.observe(self.setup.instrument), self.mixing.table(POINT)
        self.stack, self.first = Stack(self.maps.reshape(30, -1)), self.survey.pixels[:BLOCK]
        self.d = np.moveaxis(self.maps[:, :, self.first], 2, 0)
        hits = self.survey.hits[self.survey.hit_row][:, self.first].T if self.survey.hits.size else 1
        self.weight = hits * self.engine.root_weight**2
        frequency = self.setup.instrument.frequency
        self.a, self.slopes, _ = naive.derivatives(lambda *x: naive.mixing(frequency, 0, *x), POINT[:, 0], [1e-3] * 3)

    def over_blocks(self, function):
        return threads.run(lambda span: function(span)[0][:, :1].copy(), threads.spans(self.survey.pixels.size, BLOCK))


def time_kernel(kernel, run, scene, benchmark, report, *baselines):
    def on_one_thread():
        with limited(1):
            return fastest(run, 1)

    answer, (alone, *others) = beside(benchmark, run, 60, on_one_thread, *baselines)
    nanoseconds = 1e9 * seconds(benchmark) / scene.survey.pixels.size
    report(
        f"{nanoseconds:.1f} ns a pixel; gain from {threads.count()} threads", alone / seconds(benchmark), at_least=1.7
    )
    code = kernel.assembly()
    wide = len(re.findall(r"(fmadd|fnmadd|fmsub|mul|add|sub|div)\d*pd|f(mla|mls|mul|add|sub)\s+v\d+\.2d", code))
    registers = next((name for name in ("zmm", "ymm", "xmm") if name in code), "vector")
    report(f"{wide} packed floating-point instructions, on {registers} registers")
    assert wide > 0
    return answer, others


def test_per_pixel_gradient_and_hessian(benchmark, report):
    scene = Scene("uneven_noise_512")
    prepared = scene.engine.cells(scene.stack)
    ours = type(prepared)(prepared.chunks[:1], prepared.noise, prepared.samples).terms(scene.mixing, scene.table)[
        2:5, 0
    ]
    baselines = {
        "the NumPy twin": lambda: naive.gradient(scene.a, scene.slopes[:, None], scene.weight, scene.d).sum(axis=1)
    }
    if peer.available():
        baselines["FGBuster"] = peer.gradient(scene.a, scene.slopes, scene.weight, scene.d)
    run, timers = (
        partial(prepared.terms, scene.mixing, scene.table),
        [partial(fastest, x, 1) for x in baselines.values()],
    )
    times = time_kernel(cells.spectral_terms, run, scene, benchmark, report, *timers)[1]
    for (name, gradient), each in zip(baselines.items(), np.divide(times, BLOCK), strict=True):
        assert_allclose(ours, gradient(), rtol=1e-6)
        ratio = each * scene.survey.pixels.size / seconds(benchmark)
        report(
            f"against the gradient alone of {name}, {1e6 * each:.1f} µs a pixel",
            ratio,
            at_least=100 if name == "FGBuster" else None,
        )


@pytest.mark.parametrize("name", ["emission", "moments", "combine", "clean"])
def test_pixel_kernel(name, benchmark, report):
    scene = Scene("uneven_noise_512" if name == "clean" else "global_512")
    fields = Cleaner(scene.engine, scene.mixing, scene.table, np.zeros((15, 1))).fields(scene.stack)
    kernel, run = {
        "emission": (
            seds.add_emission,
            lambda: scene.over_blocks(lambda s: scene.sky.emission.block(scene.survey.pixels[s])),
        ),
        "moments": (pixels.moments, lambda: scene.engine.moments(scene.stack)),
        "combine": (pixels.combine, lambda: scene.over_blocks(fields)),
        "clean": (cells.clean, lambda: scene.over_blocks(fields)),
    }[name]
    found = time_kernel(kernel, run, scene, benchmark, report)[0]
    if name == "moments":
        d = scene.maps[:, :, scene.survey.pixels].reshape(15, -1)
        assert_allclose(found[0], d @ d.T, rtol=1e-10)
    elif name == "emission":
        wanted = 0
        for each in scene.setup.sky.components.values():
            values = [
                x if isinstance(x, float) else scene.sky.region.values[x][0, 0]
                for x in list(each.terms[0].values())[1:]
            ]
            nu = np.append(scene.setup.instrument.frequency, each.nu0)
            sed = getattr(naive, each.sed.name)(nu, each.nu0, *values) * nu**2 / naive.planck_slope(nu)
            wanted += np.outer(sed[:-1] / sed[-1], scene.sky.region.values[each.template][:, 0])
        assert_allclose(found[0].reshape(15, 2), wanted, rtol=1e-10)
    else:
        assert_allclose(found[0][:2, 0], (naive.weights(scene.a, scene.weight)[0] @ scene.d)[0, 0], atol=1e-9)


@pytest.mark.parametrize("lmax", [500, 1000, 2000, 5000])
def test_likelihood_and_gradient(lmax, benchmark, report):
    changes = {"cosmology.lmax": lmax, "instrument.fwhm": 5, "model.dust.temp": {"start": 20}}
    result = fastcast.forecast(example("spectra", changes))
    function, s, point = result.likelihood, result.spectra, np.array([[0.002, 1.0]])
    sums = function._evaluate
    terms, slopes = sums.spectra[likelihood.TERMS :, : lmax - 1], sums.linear_model[1:, : lmax - 1].copy()
    gram = np.ascontiguousarray(terms[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]].T)
    vy, true = terms[6:9].T.copy(), s.cmb + s.noise

    def twin():
        return naive.woodbury(s.ell, point[0] @ slopes + s.noise, slopes, true, s.bias, gram, vy)

    found = benchmark.pedantic(function._evaluate, (point, True), rounds=50, iterations=100)
    assert_allclose(found[0], result.f_sky * np.append(*twin()), rtol=1e-8)
    baseline, public = (
        fastest(lambda f=f: [f() for _ in range(100)], 20) / 100
        for f in (twin, lambda: function.value_and_gradient(0.002))
    )
    text = f"{1e6 * seconds(benchmark):.1f} µs, {1e9 * seconds(benchmark) / lmax:.1f} ns a multipole"
    text += f" ({1e6 * public:.1f} µs through the public call)"
    report(f"{text}; against the twin", baseline / seconds(benchmark), at_least=10 if lmax == 500 else None)
