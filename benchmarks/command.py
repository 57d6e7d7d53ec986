"""Where the time of a command goes, from a cold and from a warm compile cache.

    python benchmarks/command.py [CASE ...] [--file FILE] [--against CHECKOUT] [--repeats N]

The fits are of the weekly H.15 panel or, without it, of 631 simulated weeks at 10 maturities.
Every figure but the last two is in seconds on the clock, so run it on an idle machine.

`start` is Python and the imports. `trace`, `lower`, `compile` (or loading from the cache) and `run`
add up to everything from reading to printing; a moment in which threads do several counts for the
first. `report` includes its own compiling.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from real_data import data_folder

FIT = "fit FILE --out DIR --model"
CASES = {
    "help": "--help",
    "demo": "demo",
    "gaussian": f"{FIT} gaussian --factors 3",
    "cir": f"{FIT} cir",
    "affine": f"{FIT} affine",
    "acm": f"{FIT} gaussian --method acm",
}
STAGES = {
    "trace": "jaxpr_trace_duration",
    "lower": "jaxpr_to_mlir_module_duration",
    "compile": "backend_compile_duration",
}
COLUMNS = ["start", "read", *STAGES, "run", "report", "total", "CPU", "programs", "GB"]


def watch(log):
    """In the child: run the command in `sys.argv`, and write down when it did what."""
    import jax

    from tsjax import cli
    from tsjax.cli import methods, saving

    spans = []

    def record(event, start, end, **_):
        spans.append((event.split("/")[-1], start, end))

    def timed(name, function):
        def wrapper(*arguments, **options):
            start = time.time()
            try:
                return function(*arguments, **options)
            finally:
                record(name, start, time.time())

        return wrapper

    jax.monitoring.register_event_time_span_listener(record)
    methods.MethodChoice.read = timed("read", methods.MethodChoice.read)
    saving.write_report = timed("report", saving.write_report)
    try:
        timed("main", cli.main)()
    finally:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        facts = {"CPU": time.process_time(), "GB": usage.ru_maxrss / 2**20}
        Path(log).write_text(json.dumps([spans, facts]))


def covered(spans, events):
    """The time during which any of these events was under way."""
    total, reached = 0.0, 0.0
    for start, end in sorted((start, end) for event, start, end in spans if event in events):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def measure(arguments, folder, environment):
    log, began = folder / "log.json", time.time()
    child = f"import command; command.watch({str(log)!r})"
    options = {"cwd": Path(__file__).parent, "env": environment, "capture_output": True}
    if (run := subprocess.run([sys.executable, "-c", child, *arguments], **options)).returncode:
        sys.exit(run.stderr.decode())
    total = time.time() - began
    spans, row = json.loads(log.read_text())
    events = []
    for name, event in {"report": "report", "read": "read", **STAGES, "run": "main"}.items():
        before, events = covered(spans, events), [*events, event]
        row[name] = covered(spans, events) - before
    programs = sum(event == STAGES["compile"] for event, *_ in spans)
    return row | {"start": total - covered(spans, ["main"]), "total": total, "programs": programs}


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["help", "demo", "gaussian"], metavar="CASE")
    parser.add_argument("--file", default=data_folder() / "panels/h15_weekly_2001_2013.csv")
    parser.add_argument(
        "--against", help="another version's folder, to time by turns with this one"
    )
    parser.add_argument("--repeats", type=int, default=1, help="of which the median is shown")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {', '.join(unknown)}: choose from {', '.join(CASES)}")

    # An installed package has its bytecode, so the command must be allowed to keep that.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    file, first = Path(options.file).resolve(), ["--help"]
    if not file.exists():
        print(f"There is no {file.name}, so the panel is simulated.")
        file = folder / "yields.csv"
        first = ["simulate", "--observations", "631", "--out", file]
    measure(first, folder, environment)

    print(f"{'':<22}" + "".join(f"{name:>9}" for name in COLUMNS))
    for case in options.cases:
        places = {"FILE": file, "DIR": folder / "out"}
        arguments = [places.get(word, word) for word in CASES[case].split()]
        versions = {"": {}} | (
            {" (other)": {"PYTHONPATH": str(Path(options.against).resolve())}}
            if options.against
            else {}
        )
        rows = {}
        for turn, cache, name in itertools.product(
            range(options.repeats), [""] if case == "help" else ["cold", "warm"], versions
        ):
            own = {"JAX_COMPILATION_CACHE_DIR": f"{folder / case}{name}{turn}", **versions[name]}
            rows.setdefault(cache + name, []).append(measure(arguments, folder, environment | own))
        for label, runs in rows.items():
            row = sorted(runs, key=lambda run: run["total"])[len(runs) // 2]
            cells = "".join(f"{row[name]:9.{int(name != 'programs')}f}" for name in COLUMNS)
            print(f"{case + ' ' + label:<22}{cells}", flush=True)
    print("Targets for gaussian: 30 s cold and 8 s warm without the report, and 1.5 GB.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
