"""How long commands take, beside the import of JAX and pandas and beside another version.

    python benchmarks/command.py [CASE ...] [--file FILE] [--against CHECKOUT] [--repeats N]

The fits are of the weekly H.15 panel or, without it, of 631 simulated weeks at 10 maturities.
Figures are medians of seconds on the clock, so run it on an idle machine. A `cold` fit has an
empty compile cache and all dates but the last, a `warm` one is the same again, and a `grown` one
has every date. `bayes` is stopped at its first draw. The other version times no `update`.
"""

import argparse
import collections
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from real_data import data_folder

FITS = {
    "gaussian": "gaussian --factors 3",
    "affine": "affine",
    "bayes": "gaussian --factors 3 --method bayes",
    "bayes-affine": "affine --method bayes",
    "cir": "cir",
    "acm": "gaussian --method acm",
}
CASES = ["quick", *FITS]
IMPORT = "import jax, pandas"


def steps(case):
    """Each is a label and a command, in which SHORT is the file without its last date."""
    if case == "quick":
        return [("help", "--help"), ("convert", "convert FILE --out copy.csv")]
    fit = f"--model {FITS[case]} --out"
    cold = ("cold", f"fit SHORT {fit} cold")
    if case.startswith("bayes"):
        return [cold]
    later = [("warm", f"fit SHORT {fit} warm"), ("grown", f"fit FILE {fit} grown")]
    updates = [(label, "update cold FILE --out update") for label in ("first update", "update")]
    return [cold, *later, *(updates if case == "gaussian" else [])]


def measure(words, folder, environment):
    """Seconds and peak GB."""
    began, said = time.perf_counter(), []
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    child = subprocess.Popen([sys.executable, *words], cwd=folder, env=environment, **streams)
    for line in child.stderr:
        said.append(line)
        if drawing := line.startswith("Warming up"):
            child.kill()
            break
    _, status, usage = os.wait4(child.pid, 0)
    if status and not (said and drawing):
        sys.exit("".join(said))
    return time.perf_counter() - began, usage.ru_maxrss / 2**20


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES[:2], metavar="CASE")
    parser.add_argument("--file", default=data_folder() / "panels/h15_weekly_2001_2013.csv")
    parser.add_argument("--against", help="another version's folder, to time by turns")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {', '.join(unknown)}: choose from {', '.join(CASES)}")

    # An installed package has its bytecode, so the command must be allowed to keep that.
    shared = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    shared["JAX_COMPILATION_CACHE_DIR"] = str(scratch / "cache")
    versions = {"this": shared}
    if options.against:
        versions["other"] = shared | {"PYTHONPATH": str(Path(options.against).resolve())}
    files = {"FILE": Path(options.file).resolve(), "SHORT": scratch / "short.csv"}
    if not files["FILE"].exists():
        print(f"There is no {files['FILE'].name}, so the panel is simulated.")
        files["FILE"] = scratch / "yields.csv"
    for environment in versions.values():  # which also writes the bytecode
        words = ["-m", "tsjax", "simulate", "--observations", "631", "--out", "yields.csv"]
        measure(words, scratch, environment)
    files["SHORT"].write_text("".join(files["FILE"].read_text().splitlines(keepends=True)[:-1]))

    print(f"{'':<22}{'seconds':>9}{'imports':>9}{'GB':>9}{'other':>9}{'share':>9}")
    for case in options.cases:
        runs = collections.defaultdict(list)
        for turn, (label, command) in itertools.product(range(options.repeats), steps(case)):
            runs[IMPORT].append(measure(["-c", IMPORT], scratch, shared))
            for name, environment in list(versions.items())[: 1 if "update" in label else 2]:
                (folder := scratch / f"{case}-{name}-{turn}").mkdir(exist_ok=True)
                words = ["-m", "tsjax", *(files.get(word, word) for word in command.split())]
                own = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
                runs[label, name].append(measure(words, folder, environment | own))
        seconds = {key: statistics.median(run[0] for run in rows) for key, rows in runs.items()}
        print(f"{IMPORT:<22}{seconds[IMPORT]:9.2f}")
        for label, _ in steps(case):
            ours = seconds[label, "this"]
            cells = [ours, ours / seconds[IMPORT], max(gb for _, gb in runs[label, "this"])]
            if (label, "other") in seconds:
                cells += [seconds[label, "other"], ours / seconds[label, "other"]]
            print(f"{f'{case} {label}':<22}" + "".join(f"{c:9.2f}" for c in cells), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
