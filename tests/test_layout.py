"""The house rules that no linter holds."""

import dataclasses
import importlib
import inspect
import pickle
import re

import numpy as np
import pytest

import fastcast
from fastcast.cut_sky.modes import Modes
from fastcast.fit.cells import cells_from_vectors
from fastcast.fit.objective import Objective
from fastcast.fit.spectral import fit_spectral
from fastcast.likelihood.binned import bin_variances
from fastcast.likelihood.intervals import Peak
from fastcast.likelihood.methods import choose_method
from fastcast.observation.bandpasses import bandpasses_of
from fastcast.observation.layout import global_layout
from fastcast.observation.mixing import Mixing
from fastcast.observation.signal import Signal
from fastcast.observation.window import even_window
from fastcast.residuals.spectra import global_residuals
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, ROOT, assert_same, example, in_patches, small

METHOD = (ROOT / "docs" / "method.md").read_text()
POINTERS = re.findall(r"^\| ([\w, ]+) \| .* \| `([\w/]+)\.py`: `([\w.]+)` \|$", METHOD, re.MULTILINE)


def test_the_method_page_points_to_code_that_cites_its_equations():
    assert len(POINTERS) == METHOD.count(".py`") >= 12
    for numbers, module, name in POINTERS:
        package = "fastcast_" if module.startswith("kernels/") else "fastcast."
        found = importlib.import_module(package + module.replace("/", "."))
        for part in name.split("."):
            found = getattr(found, part)
        citations = re.findall(r"Eqs?\.\s+([A-C]?\d+(?:(?:,|\s+and)\s+[A-C]?\d+)*)", found.__doc__)
        assert set(numbers.split(", ")) <= set(re.findall(r"\w+", " ".join(citations))), (numbers, name)


def test_no_equation_is_cited_by_a_label_that_only_the_papers_tex_shows():
    folders = [ROOT / name for name in ("fastcast", "kernels", "docs", "tests", "bench", "scripts")]
    paths = [*ROOT.glob("*.md"), *(path for folder in folders for path in folder.rglob("*"))]
    label = re.compile(r"\beqn?:[A-Za-z]|\b(first|second)DerP\b")
    assert [path for path in paths if path.suffix in (".py", ".md", ".toml") and label.search(path.read_text())] == []


@pytest.mark.parametrize("name", [name for name in fastcast.__all__ if not name.endswith(("Error", "__"))])
def test_help_names_every_argument(name):
    item = getattr(fastcast, name)
    members = [getattr(item, key) for key in vars(item) if key[0] != "_"] if inspect.isclass(item) else []
    for each in (item, *filter(callable, filter(inspect.isroutine, members))):
        arguments = inspect.signature(each).parameters
        assert [x for x in arguments if x[0] != "_" and x not in ("self", *re.findall(r"\w+", each.__doc__))] == []


def test_every_kind_of_sky_is_a_sky_and_can_be_replaced():
    components, spectra = small().sky, example("spectra").sky
    maps = fastcast.Sky.from_maps(components.observe(small().instrument), components.mask)
    for sky in (components, spectra, maps):
        finer = pickle.loads(pickle.dumps(dataclasses.replace(sky, nside=16)))
        assert isinstance(finer, fastcast.Sky) and type(finer) is type(sky) and finer.nside == 16
    assert dataclasses.replace(maps, nside=16).mask.mean() == components.mask.mean()
    assert type(fastcast.Sky(components=spectra.components)) is type(spectra)
    assert type(dataclasses.replace(spectra, nside=8, components=components.components)) is type(components)
    with pytest.raises(fastcast.InputError, match="not both"):
        dataclasses.replace(maps, components=components.components)


@pytest.mark.parametrize("changes", [{}, in_patches(1, 1, 0)])
def test_a_result_can_be_pickled_with_its_likelihood(changes):
    result = fastcast.forecast(small(changes))
    again = pickle.loads(pickle.dumps(result))
    assert_same(again, result, 1e-12)
    assert again.likelihood(0.01) == result.likelihood(0.01)


def test_the_steps_run_on_records_without_a_setup():
    """One cell of exactly modelled dust, a residual of known spectrum, and the textbook error on an amplitude."""
    dust = fastcast.Component("modified_blackbody", {"beta": fastcast.Parameter(start=1.5), "temp": 20.0})
    mixing = Mixing(fastcast.Model({"dust": dust}), bandpasses_of(tuple((nu, 0.0) for nu in FREQUENCY)))
    data = 100 * naive.mixing(FREQUENCY, 0, 1.7, 20, -3)[:, 1, None, None]
    cells = cells_from_vectors(data, np.array([2.0]), 1 / np.array(DEPTH))
    fit = fit_spectral(Objective(cells, global_layout(mixing.free_parameters), mixing), fastcast.Options())
    assert fit.values[0] == pytest.approx(1.7)

    class Fields:
        def cross_spectra(self, window, ell):
            return np.tile(np.diag([0.5, 0.0]), (ell.size, 1, 1))

    ell = np.arange(2, 30)
    modes = Modes(ell, even_window(1.0), np.ones(ell.size), 1.0, 1.0)
    signal = Signal(ell, {"a": 2.0}, ("a",), np.array([[0], [np.inf]]), np.ones((1, ell.size)))
    method = choose_method(fastcast.Options(), bin_variances(signal, modes), fit.layout)
    found = Peak.of(method.averaged(global_residuals(Fields(), fit, modes, method.wanted)).over_fitted).posterior(0)
    assert (found.value, found.sigma) == pytest.approx((2.5, 3.5 * np.sqrt(2 / (30**2 - 4))))
