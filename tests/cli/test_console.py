"""Progress, and Ctrl-C, which only a process of the command's own can show."""

import functools
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import tsjax
from tsjax._progress import Countdown

pty = pytest.importorskip("pty")
termios = pytest.importorskip("termios")

# A test run in the background inherits an order to ignore Ctrl-C.
START = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
COMMAND = "from tsjax.cli import main; main()"


@pytest.fixture
def start(hasty_children):
    children = []

    def start(code, *arguments, stderr=subprocess.PIPE):
        command = sys.executable, "-c", START + code, *map(str, arguments)
        children.append(subprocess.Popen(command, stderr=stderr, text=True))
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()


def interrupt(child, once):
    """What it says after Ctrl-C, which comes `once` a line has this text."""
    assert any(once in line for line in child.stderr)
    child.send_signal(signal.SIGINT)
    assert child.wait(60) == 130
    return child.stderr.read()


ENDLESS = """
import jax, tsjax
from tsjax.cli import console
console._Log.due = 0
loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x))
loop(3.0)
tsjax.read_yields = lambda *_, **__: loop(0.0).block_until_ready()
"""


def test_an_endless_compiled_loop_is_logged_and_can_be_stopped(start):
    child = start(ENDLESS + COMMAND, "fit", "yields.csv")
    assert interrupt(child, once="Reading the yields (0:0") == ""


WRITING = """
import pathlib, sys, time
from tsjax._files import atomic_write, together
from tsjax._stopping import exit_on_interrupt
exit_on_interrupt()
with together() as files:
    files.enough = sys.argv[2] == "True"
    with atomic_write(pathlib.Path(sys.argv[1])) as file:
        print("half way", file=sys.stderr)
        file.write(b"n"), time.sleep(0.2), file.write(b"ew")
    time.sleep(600)
"""


@pytest.mark.parametrize(("enough", "left"), [(False, "old"), (True, "new")])
def test_ctrl_c_leaves_whole_files_and_no_scratch(start, tmp_path, enough, left):
    (tmp_path / "file").write_text("old")
    assert interrupt(start(WRITING, tmp_path / "file", enough), once="half way") == ""
    assert [path.read_text() for path in tmp_path.iterdir()] == [left]


@pytest.mark.slow
def test_ctrl_c_saves_chains_that_were_not_yet_due_to_be_saved(start, vasicek_panel, tmp_path):
    tsjax.write_yields(vasicek_panel.to_frame(), file := tmp_path / "yields.csv")
    rarely = "from tsjax.mcmc import checkpoint; checkpoint._SECONDS_BETWEEN_WRITES = 1e9\n"
    options = "--model", "vasicek", "--method", "bayes", "--warmup", 100, "--draws", 10**6
    child = start(rarely + COMMAND, "fit", file, *options, "--out", tmp_path / "fit")
    assert "Traceback" not in interrupt(child, once="Sampling")
    (saved,) = (tmp_path / "fit").iterdir()
    with np.load(saved) as arrays:
        assert arrays["0.iteration"] >= 100


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_study_goes_on_after_ctrl_c(start, run, tmp_path):
    options = "study", "--model", "vasicek", "--batch-size", 2, "--out", tmp_path, "--no-report"
    child = start(COMMAND, *options, "--replications", 10**5)
    assert "Traceback" not in interrupt(child, once=" left")
    assert list(tmp_path.glob("batches/*.parquet")) and not list(tmp_path.rglob("*.tmp"))
    assert run(*options, "--replications", 6)[0] == 0


TALKING = """
import sys
from tsjax._stopping import exit_on_interrupt
from tsjax.cli import console
exit_on_interrupt()
with console.working("First " + "wide " * 40) as tell:
    input()
    print("A note", file=sys.stderr)
    tell("Check: this")
    tell("Second")
    input()
"""


def test_a_terminal_has_one_line_which_gives_way_to_others_and_is_erased(start):
    ours, theirs = pty.openpty()
    child, said = start(f"import os; os.dup2(2, 0)\n{TALKING}", stderr=theirs), ""
    settings = termios.tcgetattr(theirs)
    settings[3] &= ~termios.ECHO
    termios.tcsetattr(theirs, termios.TCSANOW, settings)
    while "First" not in said:
        said += os.read(ours, 1000).decode()
    os.write(ours, b"\n")
    while "Second" not in said:
        said += os.read(ours, 1000).decode()
    child.send_signal(signal.SIGINT)
    assert child.wait(60) == 130
    os.write(theirs, b"$")
    while "$" not in said:
        said += os.read(ours, 1000).decode()
    os.close(ours), os.close(theirs)

    def on_screen(line):
        return functools.reduce(lambda old, new: new + old[len(new) :], line.split("\r")).rstrip()

    assert list(map(on_screen, said.split("\n"))) == ["A note", "Check: this", "$"]
    assert said.count("wide") and "wide " * 15 not in said  # it would wrap at 80 columns


def test_the_time_left_goes_by_the_pace_since_the_first_report(monkeypatch):
    countdown, lines = Countdown(1000), []
    for now, done in (500, 100), (501, 110), (510, 200), (800, 400), (900, 1000):
        with monkeypatch.context() as patch:
            patch.setattr("time.monotonic", lambda now=now: now)
            lines.append(countdown.left(done))
    assert lines == ["", "", ", about 80 s left", ", about 10 min left", ""]


def test_a_log_that_nobody_reads_costs_no_result(start, tmp_path):
    (file := tmp_path / "in.csv").write_text("date,1Y,5Y\n2020-01-31,2.1,3\n2020-02-29,2.2,3.1\n")
    child = start(COMMAND, "convert", file, "--out", tmp_path / "out.csv")
    child.stderr.close()
    child.wait(60)
    assert "2020-02-29,2.2,3.1" in (tmp_path / "out.csv").read_text()
