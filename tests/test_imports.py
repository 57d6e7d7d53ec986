"""Nothing is imported until it is needed. Each case has a process of its own, to see that."""

import functools
import os
import subprocess
import sys
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

import tsjax
from tsjax.estimators.pairs import ESTIMATORS
from tsjax.results.loading import _RESULTS
from tsjax.results.result import KINDS

JAX = {"jax", "jaxlib", "equinox"}
SELDOM = {"matplotlib", "arviz_base", "arviz_stats", "blackjax", "diffrax", "optax"}
SELDOM |= {"scipy.optimize", "scipy.stats"}
COMMAND = "import runpy; runpy.run_module('tsjax', run_name='__main__')"


def python(code, *arguments):
    """What it printed, and the modules that it had at the end."""
    code = f"import atexit, sys; atexit.register(lambda: print(*sys.modules))\n{code}"
    env = {name: x for name, x in os.environ.items() if name not in ("JAX_ENABLE_X64", "XLA_FLAGS")}
    env["no_proxy"] = "127.0.0.1"
    command = sys.executable, "-c", code, *map(str, arguments)
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    *printed, modules = run.stdout.splitlines()
    return printed, set(modules.split())


@pytest.fixture
def yields(vasicek_panel, tmp_path):
    tsjax.write_yields(vasicek_panel.to_frame(), file := tmp_path / "yields.csv")
    return file


def test_help_loads_no_jax():
    printed, modules = python("""
import contextlib, typer
from tsjax.cli import app, main
for first in [], *([name] for name in typer.main.get_command(app).commands):
    with contextlib.suppress(SystemExit):
        main([*first, "--help"])
""")
    assert "tsjax study" in "".join(printed) and not modules & (JAX | SELDOM)


def test_the_version_needs_not_even_pandas():
    printed, modules = python(COMMAND, "--version")
    assert printed == [f"tsjax {tsjax.__version__}"] and not modules & {"pandas", *JAX}


def test_convert_and_fetch_load_no_jax(yields, tmp_path):
    files = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), files) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{yields.name}"
        for arguments in ["convert", yields, "--quote", "par"], ["fetch", "h15", "--url", url]:
            _, modules = python(COMMAND, *arguments, "--out", tmp_path / "out.csv")
            assert not modules & (JAX | SELDOM | {"scipy", "rich"})


@pytest.mark.slow
def test_a_fit_and_its_update_load_no_other_estimator(yields, tmp_path):
    others = {path.partition(":")[0] for name, path in ESTIMATORS.paths.items() if name != "qml"}
    others |= {
        "tsjax.hjm",
        "tsjax.studies",
        "tsjax.backtests",
        "tsjax.mcmc",
        "tsjax.moments",
        "tsjax.priors",
        "rich",
        "scipy.linalg",
    }
    options = yields, "--no-report", "--out"
    for arguments in (
        ["fit", "--model", "vasicek", *options, tmp_path / "fit"],
        ["update", tmp_path / "fit", *options, tmp_path / "later"],
    ):
        assert not python(COMMAND, *arguments)[1] & (others | SELDOM)
    _, modules = python(COMMAND, "update", tmp_path / "fit", yields, "--out", tmp_path / "report")
    assert modules & (others | SELDOM) == {"matplotlib"}


def test_every_name_can_be_first_used_in_a_trace_and_loads_nothing_seldom_needed():
    printed, modules = python("""
import jax, tsjax
def use():
    exec("from tsjax import *; from tsjax.report import *", {})
print(jax.make_jaxpr(use)().eqns, {"fit", "hjm", "__version__"} <= set(dir(tsjax)))
""")
    assert printed == ["[] True"] and "tsjax.hjm" in modules and not modules & SELDOM


@pytest.mark.parametrize("later", ["jax.numpy", "equinox", "tsjax._numerics.kept"])
def test_jax_is_set_up_though_it_is_imported_after_tsjax(later):
    printed, _ = python(f"""
import importlib.util, os, tsjax
print("jax" in sys.modules, bool(importlib.util.find_spec("jax")))
import {later}, jax
print(jax.numpy.ones(1).dtype, "small" in os.environ["XLA_FLAGS"], os.getenv("JAX_ENABLE_X64"))
""")
    assert printed == ["False True", "float64 True None"]


def test_parts_are_attributes_of_their_package():
    code = "import tsjax; print(tsjax.data.units.__name__, hasattr(tsjax, 'absent'))"
    assert python(code)[0] == ["tsjax.data.units False"]


def test_a_saved_result_of_any_method_finds_its_class():
    list(ESTIMATORS.values())  # which defines them all
    own = {name: cls for name, cls in KINDS.items() if cls.__module__.startswith("tsjax.")}
    assert {name: f"{cls.__module__}:{cls.__name__}" for name, cls in own.items()} == _RESULTS
