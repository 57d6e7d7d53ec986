import gc
import os
from pathlib import Path

import jax
import jax.random as jr
import jaxlib
import pytest

import tsjax
from tsjax._numerics.xla import cache_compilations
from tsjax.cli import main
from tsjax.data import date_grid

_TESTS = Path(__file__).parent

# Compiling is most of the suite's time. The cache stays in the checkout, out of the user's own.
os.environ["XDG_CACHE_HOME"] = str(_TESTS.parent / ".jax_cache")
cache_compilations()
gc.set_threshold(50_000)  # tracing makes many objects that live on

_UNOPTIMISED = "jax_disable_most_optimizations"
_OLD_EMITTER = "--xla_cpu_use_fusion_emitters=false"


def pytest_addoption(parser):
    parser.addoption(
        "--as-shipped",
        action="store_true",
        help="compile everything with the settings that users get, which takes longer",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "compile_bound: compile without LLVM's optimiser, which takes a third of the time and "
        "gives code that is up to ten times slower",
    )
    config.addinivalue_line("markers", "slow: left out of `make test`, and run by `make test-slow`")
    if config.getoption("--as-shipped"):
        return
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only profilers read these
    # XLA's older kernel emitter compiles in two thirds of the time. JAX 0.12 aborts on its flag.
    flags = os.environ.get("XLA_FLAGS", "")
    if jaxlib.__version__.startswith("0.10.") and _OLD_EMITTER not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_OLD_EMITTER}"


def _compile_bound(node):
    return node.get_closest_marker("compile_bound") is not None


def pytest_runtest_setup(item):
    quick = _compile_bound(item) and not item.config.getoption("--as-shipped")
    jax.config.update(_UNOPTIMISED, quick)


def pytest_itemcollected(item):
    """A file's tests share traces, and so a worker, unless they name a group."""
    if not item.get_closest_marker("xdist_group"):
        item.add_marker(pytest.mark.xdist_group(item.path.relative_to(_TESTS).as_posix()))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Long files go first, so that the workers finish together.

    A process keeps a program as it was first compiled, so `compile_bound` files follow the rest.
    """

    def rank(item):
        folder, module = item.path.parent.name, item.getparent(pytest.Module)
        return folder == "data", _compile_bound(module), folder != "estimators"

    items.sort(key=rank)


@pytest.fixture(scope="module", autouse=True)
def _housekeeping():
    """JAX keeps every trace and program, so each file starts with more of them.

    Programs take memory maps, and Linux allows a process 65,530 by default. Traces are frozen so
    that the garbage collector does not walk them again.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    """The folder of real yield files, which are not part of the project."""
    default = _TESTS.parents[1] / "shared" / "data"
    folder = Path(os.environ.get("TSJAX_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real data: set TSJAX_DATA to the folder that holds it")
    return folder


@pytest.fixture(scope="session")
def vasicek_panel():
    """Twenty years of monthly Vasicek yields. Tests share it, and so share compiled programs."""
    model = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.012, kappa_p=0.5, theta_p=0.04)
    dates = date_grid("2000-01", 240, "monthly")
    return tsjax.simulate(model, 240, [0.25, 1, 5, 10], 1 / 12, 8e-4, key=jr.key(0), dates=dates)[0]


@pytest.fixture
def hasty_children(request, monkeypatch):
    """`compile_bound`, for the processes that a test starts."""
    if not request.config.getoption("--as-shipped"):
        monkeypatch.setenv(_UNOPTIMISED.upper(), "1")


@pytest.fixture
def run(capsys):
    """Run a command in this process, and give its exit status, output and errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def vasicek_fit(vasicek_panel):
    """Always optimised, since other tests run its programs many times."""
    before = jax.config.read(_UNOPTIMISED)
    jax.config.update(_UNOPTIMISED, False)
    result = tsjax.fit(tsjax.VasicekFamily(), vasicek_panel)
    jax.config.update(_UNOPTIMISED, before)
    return result
