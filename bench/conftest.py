"""Options, and the table of ratios that ends a run. A missed target is reported, and does not fail the run."""

import platform
from pathlib import Path

import pytest

import fastcast
from bench import workloads
from fastcast_kernels import threads

ROWS = []


def pytest_addoption(parser):
    parser.addoption("--setups", type=Path, help="a folder of set-ups to time in place of the built-in ones")
    parser.addoption("--scan-setup", type=Path, help="the set-up to scan in place of the built-in one")
    parser.addoption(
        "--long", action="store_true", help="add what takes minutes: FGBuster on large maps, 100,000 points"
    )
    parser.addoption("--release", type=Path, help="a checkout of another release, to time the same work in")
    parser.addoption("--augr", type=Path, help="a Python that can import augr")
    parser.addoption("--bbpower", type=Path, help="a Python that can import BBPower")
    parser.addoption("--figure", type=Path, help="where to draw the scaling plot")


def pytest_configure():
    if not Path(fastcast.__file__).is_relative_to(Path(__file__).parents[1]):
        raise pytest.UsageError(f"{fastcast.__file__} is not this checkout's. Write --release=FOLDER, with the = sign.")


def pytest_generate_tests(metafunc):
    if "workload" in metafunc.fixturenames:
        folder = metafunc.config.getoption("--setups")
        names = sorted(each.stem for each in folder.glob("*.toml")) if folder else list(workloads.BUILT_IN)
        elsewhere = (*workloads.OTHERS, "coupled_256")
        metafunc.parametrize("workload", [name for name in names if name not in elsewhere])


@pytest.fixture(scope="session")
def source(request):
    """From a workload's name to its file, or to its tables on the synthetic sky."""

    def find(name):
        folder = request.config.getoption("--setups")
        return str(folder / f"{name}.toml") if folder and (folder / f"{name}.toml").exists() else workloads.tables(name)

    return find


@pytest.fixture
def as_file(source, tmp_path):
    """From a workload's name, and any changes, to a file that a command can run."""

    def save(name, changes=None):
        fastcast.save_setup(fastcast.load(source(name), changes), tmp_path / f"{name}.toml")
        return tmp_path / f"{name}.toml"

    return save


@pytest.fixture(scope="session")
def small_source(request):
    """The arguments of `load` for a global fit at Nside 64."""
    path = request.config.getoption("--scan-setup")
    return [str(path), {}] if path else [workloads.tables("global_512"), {"sky.nside": 64, "cosmology.lmax": 128}]


@pytest.fixture
def release(request):
    return (request.config.getoption("--release") or pytest.skip("give --release")).resolve()


@pytest.fixture
def long(request):
    if not request.config.getoption("--long"):
        pytest.skip("takes minutes; give --long")


@pytest.fixture(scope="session", autouse=True)
def warm_kernels():
    for name in ("uneven_noise_512", "patches_256", "global_512"):
        fastcast.forecast(fastcast.load(workloads.tables(name), {"sky.nside": 32, "cosmology.lmax": 64}))


@pytest.fixture
def report(request):
    def add(text, value=None, at_most=None, at_least=None):
        target = "" if at_most is None else f"≤ {at_most:g}, {'met' if value <= at_most else 'MISSED'}"
        target = target if at_least is None else f"≥ {at_least:g}, {'met' if value >= at_least else 'MISSED'}"
        figure = "" if value is None else f"{value:,.2f}" if value < 100 else f"{value:,.0f}"
        ROWS.append((request.node.name.removeprefix("test_"), figure, target, text))

    return add


def pytest_terminal_summary(terminalreporter):
    from threadpoolctl import threadpool_info

    blas = {each.get("architecture", each["internal_api"]) for each in threadpool_info() if each["user_api"] == "blas"}
    terminalreporter.section(
        f"ratios, on {threads.count()} threads of {platform.machine()}, BLAS for {', '.join(blas)}"
    )
    rows = [("benchmark", "figure", "target", "what it is"), *ROWS]
    widths = [max(len(row[k]) for row in rows) for k in range(3)]
    for name, figure, target, text in rows:
        terminalreporter.write_line(f"{name:{widths[0]}}  {figure:>{widths[1]}}  {target:{widths[2]}}  {text}")
