"""Against FGBuster, or else the NumPy twin, and against augr. Both answers are printed beside the times."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from bench import checks, peer, workloads
from bench.yardsticks import fastest, seconds
from fastcast.descriptions.model.model import free_parameters
from fastcast.fit.spectral import fit_spectral
from fastcast.observation.records import observe
from fastcast.residuals.cleanings.choice import choose_cleaning
from tests import naive
from tests.helpers import KINDS, example


@pytest.mark.parametrize(("nside", "target"), [(64, None), (256, 150), (512, 300)])
def test_global_forecast(nside, target, source, benchmark, report, request):
    if nside > 64 and not (peer.available() and request.config.getoption("--long")):
        pytest.skip("needs FGBuster and --long")
    setup = fastcast.load(source("global_512"), {"sky.nside": nside, "cosmology.lmax": 2 * nside})
    maps, run = workloads.in_memory(setup)
    result = benchmark.pedantic(run, rounds=7)
    values, fit = np.array([result.spectral[kind].value for kind in KINDS]), result.cosmology["r"]
    report(f"fastcast, {seconds(benchmark):.3f} s: β = {values.round(6)}, r = {fit.value:.6f} ± {fit.sigma:.6f}")
    if not peer.available():
        found = []
        baseline = fastest(lambda: found.append(checks.twin_of(setup, maps, values)), 1)
        assert_allclose(found[0].spectra()[:2], [result.spectra.stat, result.spectra.bias], rtol=1e-4)
        report(f"against steps I and II of the NumPy twin, {baseline:.1f} s", baseline / seconds(benchmark))
        return
    alike, found = fastcast.override(setup, {"options.sht_iterations": 10, "options.likelihood": "diagonal"}), []
    iterated = fastest(lambda: found.append(run(alike).cosmology["r"]), 2)
    beta, r, sigma, baseline = peer.forecast(setup, maps)
    report(f"fastcast with its settings, {iterated:.2f} s: r = {found[0].value:.6f} ± {found[0].sigma:.6f}")
    report(f"FGBuster, {baseline:.1f} s: β = {beta.round(6)}, r = {r:.6f} ± {sigma:.6f}")
    report("against FGBuster", baseline / seconds(benchmark), at_least=target)
    report("against FGBuster, with sht_iterations = 10", baseline / iterated)
    assert_allclose(values, beta, rtol=1e-5)
    assert abs(r - found[0].value) < 0.05 * sigma


def twin_gradient(setup, maps, fit):
    """½∂χ² in each parameter, from a matrix for every pixel."""
    seen, given = np.flatnonzero(setup.sky.mask), setup.instrument
    places = fit.layout.index[:, fit.layout.groups_in(slice(0, seen.size))]
    a, slopes, _ = naive.derivatives(lambda *x: naive.mixing(given.frequency, 0, *x), fit.values[places], ())
    weight = 4 * np.pi / maps.shape[2] / (given.depth_p * naive.ARCMIN) ** 2
    return np.bincount(places.ravel(), naive.gradient(a, slopes, weight, np.moveaxis(maps[:, :, seen], 2, 0)).ravel())


def test_fine_patch_fit(source, benchmark, report, request):
    setup = fastcast.load(source("fine_patches_512"), {"sky.nside": 64, "cosmology.lmax": 128})
    maps, mask = setup.sky.observe(setup.instrument), setup.sky.mask

    def fit():
        observation = observe(fastcast.override(setup, {"sky": {"maps": maps, "mask": mask}}))
        objective = choose_cleaning(observation, setup.options, None).objective()
        return objective, fit_spectral(objective, setup.options)

    objective, found = benchmark.pedantic(fit, rounds=5)
    gradient = twin_gradient(setup, maps, found) + objective.precision * (found.values - objective.centres)
    distance = np.linalg.norm(found.covariance.times_root_transposed(gradient))
    prior = objective.precision @ (found.values - objective.centres) ** 2
    report(
        f"{found.values.size:,} parameters in {seconds(benchmark):.2f} s, {distance:.0e}σ from the minimum, "
        f"χ² = {found.chi2 - prior:.1f} without its priors"
    )
    assert distance < 1e-3
    if peer.available() and request.config.getoption("--long"):
        theirs, baseline = peer.patch_fit(setup, maps, [x.parameter.nside for x in free_parameters(setup.model)])
        chi2 = np.sum(theirs.chi[..., mask > 0] ** 2) if "chi" in theirs else np.nan
        report(f"FGBuster, {baseline:.0f} s for {theirs.nfev} evaluations: converged {theirs.success}, χ² = {chi2:.1f}")
        report("against FGBuster", baseline / seconds(benchmark), at_least=300)


def test_augr(source, benchmark, report, request):
    """Its Fisher forecast, for the same channels and multipoles. It reads no maps, so it has the lighter task."""
    if not (interpreter := request.config.getoption("--augr")):
        pytest.skip("give --augr")
    setup = fastcast.load(source("global_512"))
    given = {key: getattr(setup.instrument, key).tolist() for key in ("frequency", "depth_p", "fwhm")}
    given |= {"f_sky": setup.sky.mask.mean(), "lmax": setup.cosmology.lmax, "r": setup.cosmology.r}
    command = [interpreter, Path(__file__).with_name("augr_forecast.py"), json.dumps(given)]
    first, later, sigma = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    benchmark.pedantic(workloads.in_memory(setup)[1], rounds=7)
    changes = {"instrument": workloads.INSTRUMENT, "sky.f_sky": given["f_sky"]}
    spectra = example("spectra", changes | {"cosmology.lmax": given["lmax"], "cosmology.r": given["r"]})
    ours = fastcast.forecast(spectra).cosmology["r"].sigma
    report(f"augr, {first:.1f} s at first and {later:.2f} s later: σ(r) = {sigma:.6f}; ours from spectra, {ours:.6f}")
    for name, time in (("maps", seconds(benchmark)), ("spectra", fastest(lambda: fastcast.forecast(spectra), 20))):
        report(f"its first forecast over ours from {name}, {time:.4f} s", first / time)
        report("and its later ones", later / time)
    assert 0.5 < ours / sigma < 2  # the methods differ
