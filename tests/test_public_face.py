"""What `help()` shows: every function says what it returns, and the examples run."""

import doctest
import inspect

import pytest

import fastcast
from fastcast.descriptions.setup import Studies
from fastcast.studies.calibration import Tolerances
from fastcast.studies.design import Optimum
from fastcast.studies.report.reporting import Report
from fastcast.studies.report.rows import Row
from fastcast.studies.scan_table import ScanTable
from fastcast.studies.separation import Separation
from fastcast.studies.tuning.search import Tuning
from tests.helpers import assert_same, run, small, tables

PUBLIC = {name: getattr(fastcast, name) for name in fastcast.__all__ if not name.endswith(("Error", "__"))}
RETURNED = {kind.__name__: kind for kind in (Optimum, Report, Row, ScanTable, Separation, Studies, Tolerances, Tuning)}
ITEMS = PUBLIC | RETURNED
ITEMS |= {
    f"{name}.{key}": getattr(kind, key)
    for name, kind in ITEMS.items()
    for key in (vars(kind) if inspect.isclass(kind) else ())
    if key[0] != "_" and key not in getattr(kind, "__dataclass_fields__", ()) and callable(getattr(kind, key))
}
ROUTINES = [name for name, item in ITEMS.items() if inspect.isroutine(item)]
NEED_NO_EXAMPLE = {"PowerLaw", "Tabulated"}


@pytest.mark.parametrize("name", ROUTINES)
def test_a_function_says_what_it_returns(name):
    assert "Returns" in ITEMS[name].__doc__ or inspect.signature(ITEMS[name]).return_annotation is None


def test_the_main_functions_and_classes_have_examples():
    assert {name for name, item in PUBLIC.items() if ">>>" not in item.__doc__} <= NEED_NO_EXAMPLE


@pytest.mark.parametrize("name", [name for name, item in ITEMS.items() if ">>>" in item.__doc__])
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(ITEMS[name]), {"fastcast": fastcast}, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted and not failed, "".join(report)


def test_forecast_takes_a_path_or_tables(tmp_path):
    fastcast.save_setup(small(), tmp_path / "setup.toml")
    for source in (tmp_path / "setup.toml", str(tmp_path / "setup.toml"), tables()):
        assert_same(fastcast.forecast(source, cache=fastcast.SkyCache()), run())
    with pytest.raises(fastcast.InputError, match="a Setup, a file name or a dict, not int"):
        fastcast.forecast(3)
