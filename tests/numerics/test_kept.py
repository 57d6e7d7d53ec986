import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import tsjax
from tsjax._numerics import kept, staging
from tsjax._numerics.staging import compiled

TRACES = []


@compiled
def priced(model, power, maturities):
    TRACES.append(power)
    return model, "yields", model.yields(np.array([0.03]), maturities) ** power


@pytest.fixture
def again(tmp_path, monkeypatch):
    """Calls `priced` as a new process would, and says whether that traced it."""
    monkeypatch.setattr(kept, "folder", tmp_path)

    def call(kappa=0.3, power=1, maturities=(1.0, 5.0)):
        monkeypatch.setattr(kept, "_found", {})
        TRACES.clear()
        model = tsjax.Affine.vasicek(kappa=kappa, theta=0.05, sigma=0.01)
        same, label, found = priced(model, power, np.array(maturities))
        assert (same.structure, label, same.kappa_q.item()) == ("gaussian", "yields", kappa)
        np.testing.assert_allclose(
            found, eqx.filter_jit(model.yields)(np.array([0.03]), np.array(maturities)) ** power
        )
        return bool(TRACES)

    return call


def test_only_new_shapes_or_settings_are_traced(again):
    assert again()
    assert not again()
    assert not again(kappa=0.7, maturities=(2.0, 3.0))
    assert again(power=2)
    assert again(maturities=(1.0, 2.0, 3.0))


@pytest.mark.parametrize("spoil", [lambda a: b"", lambda a: a[:-9], lambda a: a[:99] + a[:98:-1]])
def test_a_damaged_entry_is_replaced(again, tmp_path, spoil):
    again()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(spoil(entry.read_bytes()))
    with kept.loading():
        assert again()
    assert not again()


def test_the_last_programs_are_loaded_ahead_once_and_no_others(again, tmp_path, monkeypatch):
    again(power=2)
    (earlier,) = tmp_path.iterdir()
    monkeypatch.setattr(kept, "_BEGAN", kept._BEGAN + 60)
    again()
    (entry,) = set(tmp_path.iterdir()) - {earlier}
    (tmp_path / entry.name.replace(kept._setting(), "older")).write_bytes(entry.read_bytes())
    opened, read = [], kept._opened
    monkeypatch.setattr(kept, "_opened", lambda file: opened.append(file) or read(file))
    with kept.loading():
        kept._early[entry].result()
        assert earlier not in kept._early
    assert not again()
    assert opened == [entry]


def test_other_code_or_options_do_not_share_entries(again, tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "_setting", kept._setting.__wrapped__)
    source = tmp_path / "package/inner/kept.py"
    source.parent.mkdir(parents=True)
    source.write_text("x = 1")
    monkeypatch.setattr(kept, "__file__", str(source))
    assert again()
    assert not again()
    source.write_text("x = 2")
    assert again()
    monkeypatch.setenv("JAX_SOME_OPTION", "1")
    assert again()


def test_a_folder_that_cannot_be_written_only_costs_time(again, tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "folder", tmp_path / "absent")
    assert again()
    assert again()


def test_a_users_class_or_function_is_never_kept(again, tmp_path):
    class Own(tsjax.Affine):
        pass

    model = tsjax.Affine.vasicek(kappa=0.1, theta=0.01, sigma=0.02)
    for argument in (Own.vasicek(kappa=0.1, theta=0.01, sigma=0.02), (model, write_nothing)):
        assert kept.program(write_nothing, argument) is None
    assert not list(tmp_path.iterdir())
    assert kept.program(write_nothing, (model, jax.random.normal))() is None
    assert len(list(tmp_path.iterdir())) == 1


def write_nothing(_):
    pass


def test_jaxs_modes_are_respected(again):
    again()
    with jax.default_matmul_precision("float32"):
        assert again()
    with jax.disable_jit():
        assert again()
        assert again()
    assert not again()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gaussian", "cir"])
def test_a_command_compiles_nothing_for_a_file_that_has_grown(tmp_path, model, hasty_children):
    file, short = tmp_path / "yields.csv", tmp_path / "short.csv"
    options = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}

    def run(*words):
        command = [sys.executable, "-m", "tsjax", *words]
        return subprocess.run(command, env=os.environ | options, capture_output=True, check=True)

    run("simulate", "--model", model, "--observations", "200", "--out", file)
    short.write_text("".join(file.read_text().splitlines(keepends=True)[:-1]))
    cold, warm, grown = (
        run("fit", one, "--model", model, "--json", "--out", tmp_path / name)
        for one, name in ((short, "cold"), (short, "warm"), (file, "grown"))
    )
    update = run("update", tmp_path / "cold", file, "--out", tmp_path)
    assert cold.stdout == warm.stdout != grown.stdout
    assert b"XLA compilation of jit(_descend" in cold.stderr
    for later in (warm, grown, update):
        assert b"XLA compilation" not in later.stderr and b"report.html in" in later.stderr


def test_what_is_wanted_afterwards_is_compiled_with_the_next_block(again, tmp_path, monkeypatch):
    model = tsjax.Affine.vasicek(kappa=0.1, theta=0.01, sigma=0.02)
    monkeypatch.setattr(kept, "_found", {})
    monkeypatch.setattr(staging, "afterwards", [(priced, model, 1, np.ones(2))])
    with staging.compiling():
        priced(model, 2, np.ones(2))
    assert not staging.afterwards
    assert not again()
