"""Run the benchmarks beside their peers, one process at a time. Use an idle machine.

With no names it runs the speed set of docs/benchmarks.md. A failure does not stop the rest, but
the exit status is then 1. Real yields are looked for in TSJAX_DATA, or else in ../shared/data.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from real_data import data_folder

HERE, DATA = Path(__file__).resolve().parent, data_folder()
WEEKLY = "DATA/panels/h15_weekly_2001_2013.csv"
MONTHLY = "DATA/panels/mcculloch_kwon_monthly.csv"
QUARTERLY = "DATA/panels/us_quarterly_1962_2012.csv"
SVENSSON = "DATA/panels/gsw_svensson_daily.csv"


class Job(NamedTuple):
    """In a command, DATA is the folder of real yields and FOLDER a folder for the job's output."""

    minutes: float  # roughly, on two cores
    command: str
    simulates: bool = False  # if the arguments in DATA are left out
    reads: str = ""  # a file in DATA that the script finds for itself
    peer: str = ""  # a library that the `benchmarks` extra cannot bring

    def real_files(self):
        words = [*self.command.split(), self.reads]
        return [DATA.joinpath(*word.split("/")[1:]) for word in words if word.startswith("DATA")]


SPEED = {
    "qml": Job(0.6, f"qml.py {WEEKLY}", simulates=True),
    "solve": Job(3, "solve.py"),
    "batches": Job(2, "batches.py"),
    "scaling": Job(3, "scaling.py DATA/downloads/fed_h15_daily.csv", simulates=True),
    "command": Job(1.5, "command.py"),
    "study": Job(2.5, "study.py speed peer"),
    "gmm": Job(1.2, "gmm.py criterion workload"),
    "bayes": Job(3, "bayes.py h15 --sweeps 1500", reads=WEEKLY),
    "particles": Job(2.5, f"particle_filters.py {QUARTERLY}", peer="particles"),
    "quadratic": Job(1, f"quadratic_search.py {QUARTERLY}"),
    "indirect": Job(0.7, "indirect_speed.py DATA", simulates=True),
    "ckls": Job(0.4, "ckls.py speed"),
    "acm": Job(0.6, "acm.py", reads=SVENSSON),
    "jsz": Job(1.5, "jsz.py speed DATA"),
    "hjm": Job(0.8, "hjm_speed.py"),
    "reader": Job(1, "reader.py"),
}
STUDIES = {
    "command-others": Job(5, "command.py cir affine acm bayes bayes-affine"),
    "report": Job(3, "report.py DATA gaussian bayes acm affine ckls daily"),
    "study-memory": Job(5, "study.py memory"),
    "device": Job(4, "device.py --batch 16"),
    "bayes-augmentation": Job(3, "bayes.py h15 --sweeps 0 --augmentation", reads=WEEKLY),
    "indirect-searches": Job(4, "indirect_speed.py DATA --searches", simulates=True),
    "qml-recovery": Job(
        2, "families.py recover --replications 100 --only vasicek cir1 cir2 gaussian"
    ),
    "qml-recovery-large": Job(
        15, "families.py recover --replications 10 --only cir3 a13 a13-complete a23 a33"
    ),
    "qml-seeds-weekly": Job(2, f"families.py seeds {WEEKLY} --seeds 5 --only gaussian a13"),
    "qml-seeds-monthly": Job(8, f"families.py seeds {MONTHLY} --seeds 3"),
    "countries": Job(3, "countries.py", reads="DATA/countries/yields_us.csv"),
    "estimators": Job(15, "study_estimators.py FOLDER"),
    "intervals": Job(45, "intervals.py coverage FOLDER"),
    "intervals-bootstrap": Job(5, "intervals.py bootstrap"),
    "intervals-daily": Job(0.5, "intervals.py daily DATA/downloads/fed_h15_daily.csv"),
    "bias": Job(5, "bias_correction.py"),
    "gmm-coverage": Job(3, "gmm_study.py vasicek"),
    "gmm-moments": Job(5, "gmm_study.py moments 50"),
    "gmm-mixing": Job(1, "gmm.py mixing"),
    "gmm-table1": Job(20, "gmm_paper.py table1 FOLDER"),
    "gmm-table2": Job(20, "gmm_paper.py table2 FOLDER"),
    "gmm-table5": Job(5, "gmm_paper.py table5 FOLDER"),
    "gmm-table6": Job(5, "gmm_paper.py table6 FOLDER"),
    "gmm-section5": Job(5, "gmm_paper.py section5 FOLDER", reads=WEEKLY),
    "gmm-nuts1": Job(15, "gmm_paper.py nuts1 FOLDER"),
    "gmm-nuts2": Job(15, "gmm_paper.py nuts2 FOLDER"),
    "bayes-calibration": Job(5, "bayes_calibration.py"),
    "bayes-unit-root": Job(5, "bayes_unit_root.py"),
    "bayes-table3": Job(4, "bayes_paper.py table3 FOLDER"),
    "bayes-table4": Job(3, "bayes_paper.py table4 FOLDER", reads=WEEKLY),
    "bayes-seeds": Job(60, "bayes_paper.py seeds FOLDER"),
    "bayes-race": Job(8, "bayes_race.py"),
    "quadratic-paper": Job(15, f"quadratic_paper.py {QUARTERLY} FOLDER"),
    "pmcmc-check": Job(2, "pmcmc_check.py"),
    "indirect-cir": Job(5, "indirect_study.py cir"),
    "indirect-ls": Job(8, "indirect_study.py longstaff-schwartz"),
    "indirect-cir2": Job(8, "indirect_study.py cir2"),
    "indirect-ckls": Job(20, "indirect_study.py ckls"),
    "indirect-paper": Job(30, "indirect_paper.py DATA --out FOLDER"),
    "hjm-study": Job(12, "hjm_study.py"),
    "hjm-paper": Job(1, f"hjm_paper.py {SVENSSON} DATA/downloads/fred_dtb6.txt --out FOLDER"),
    "acm-coverage": Job(3, "acm.py --coverage"),
    "jsz-real": Job(4, "jsz.py real DATA"),
    "jsz-study": Job(5, "jsz.py study"),
    "real-us": Job(6, "real.py us DATA"),
    "real-study": Job(6, "real.py study"),
    "shadow-us": Job(5, "shadow.py us DATA"),
    "shadow-abroad": Job(2, "shadow.py abroad DATA"),
    "shadow-euro": Job(3, "shadow.py euro DATA"),
    "surveys-us": Job(4, "surveys.py us DATA"),
    "surveys-time": Job(3, "surveys.py time DATA"),
    "surveys-study": Job(10, "surveys.py study"),
    "shadow-prices": Job(4, "shadow.py prices DATA"),
    "ckls-accuracy": Job(1, "ckls.py accuracy"),
}
JOBS = SPEED | STUDIES


def run(job, folder):
    """What became of it: a line that starts with "ran", "skipped" or "FAILED"."""
    missing = [path for path in job.real_files() if not path.exists()]
    if missing and not job.simulates:
        return f"skipped: there is no {missing[0]}; set TSJAX_DATA"
    if job.peer and importlib.util.find_spec(job.peer) is None:
        return f"skipped: it needs `pip install --no-deps {job.peer}`"

    script, *words = job.command.split()
    arguments = [
        str(folder) if word == "FOLDER" else word.replace("DATA", str(DATA))
        for word in words
        if not (missing and word.startswith("DATA"))
    ]
    clock, environment = time.perf_counter(), os.environ | {"PYTHONUNBUFFERED": "1"}
    status = subprocess.run([sys.executable, HERE / script, *arguments], env=environment).returncode
    if status:
        return f"FAILED with status {status}"
    return f"ran in {time.perf_counter() - clock:.0f} s{', on simulated yields' * bool(missing)}"


def show_list():
    for title, jobs in (("The speed set", SPEED), ("Added by --studies", STUDIES)):
        print(f"{title}: about {sum(job.minutes for job in jobs.values()):.0f} minutes")
        for name, job in jobs.items():
            print(f"  {name:<20}{job.minutes:>4} min   {job.command}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="run only these; see --list")
    parser.add_argument("--studies", action="store_true", help="add the studies and paper reruns")
    parser.add_argument("--list", action="store_true", help="show the names, and run nothing")
    parser.add_argument(
        "--out", type=Path, help="keep the studies' files here, and resume from them"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in JOBS]:
        parser.error(f"there is no benchmark {', '.join(unknown)}; --list shows the names")
    if options.list:
        return show_list()

    outcomes = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in dict.fromkeys(
            [*(options.names or SPEED), *(STUDIES if options.studies else ())]
        ):
            print(f"\n==== {name}: {JOBS[name].command}", flush=True)
            outcomes[name] = run(JOBS[name], Path(options.out or scratch, name))
            print(f"==== {name} {outcomes[name]}", flush=True)
    print("", *(f"{name:<20}{outcome}" for name, outcome in outcomes.items()), sep="\n")
    return int(any(outcome.startswith("FAILED") for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
