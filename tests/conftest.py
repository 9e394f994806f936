import healpy as hp
import numpy as np
import pytest
from astropy.utils import data as astropy_data
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from fastcast.cli import main
from tests.helpers import small

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_library_thread():
    """Tests run in several processes, beside which the threads of BLAS and healpy would only spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def random():
    return np.random.default_rng(2016)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in a scratch folder; returns its exit code, output and error text."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = main([str(each) for each in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def local_templates(tmp_path, monkeypatch):
    """The files of d1 and s1, at Nside 8. Nothing can be downloaded."""
    pytest.importorskip("pysm3")
    sky, folder = small().sky, tmp_path / "pysm_2"
    folder.mkdir()
    dust, synchrotron = (each.template.rows_at(8) for each in sky.components.values())
    spread = hp.pix2vec(8, np.arange(768))[0]
    maps = {"dust_t_new": 0 * spread, "dust_q_new": dust[0] / 13, "dust_u_new": dust[1] / 13, "dust_temp": 20 + spread}
    maps |= {"synch_t_new": 0 * spread, "synch_q_new": synchrotron[0], "synch_u_new": synchrotron[1]}
    for name, values in (maps | {"dust_beta": 1.54 + spread / 50, "synch_beta": spread / 30 - 3}).items():
        hp.write_map(folder / f"{name}.fits", values, dtype=float, coord="G", column_units="")
    monkeypatch.setenv("PYSM_LOCAL_DATA", str(tmp_path))
    with astropy_data.conf.set_temp("allow_internet", False):
        yield maps | {"dust_beta": 1.54 + spread / 50, "synch_beta": spread / 30 - 3}
