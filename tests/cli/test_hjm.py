import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsjax

# The shape of the panels in tests/hjm, whose compiled code this shares.
DATES = pd.bdate_range("2000-01-03", periods=5200, name="date")
RATES = "3%,4%,500bp,0.06,7%,40%"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("hjm"), np.random.default_rng(0)
    level = 5 + 2 * np.sin(np.cumsum(0.03 * rng.normal(size=len(DATES))))
    frame = pd.DataFrame(np.outer(level, [1, 1.02, 1.05, 1.1]), DATES, ["1M", "1Y", "3Y", "10Y"])
    frame.iloc[:2000, 0] = np.nan
    frame.to_csv(folder / "in.csv")
    curve = {"BETA0": level + 1, "BETA1": -1.0, "BETA2": 0.5, "TAU1": 2.0}
    pd.DataFrame(curve, DATES).to_csv(folder / "svensson.csv")
    return folder


@pytest.fixture
def hjm(run, folder, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda arguments: run("hjm", "--no-report", *arguments.split())


def test_json_and_files_hold_the_librarys_numbers(hjm, folder):
    status, out, err = hjm(f"in.csv --bandwidth 0.5% --rates {RATES} --json --out new/out")
    assert status == 0
    record = json.loads(out, parse_constant=pytest.fail)
    assert (record["observations"], record["short_rate"], record["bandwidth"]) == (
        5200,
        "1M",
        0.005,
    )
    (warning,) = record["warnings"]
    assert "1Y as the short rate (--short-rate) would use 5200" in warning and warning in err

    panel, rates = tsjax.read_yields("in.csv"), [0.03, 0.04, 0.05, 0.06, 0.07, 0.4]
    surface = tsjax.hjm.volatility(panel, None, 0.005)
    assert_allclose(record["volatility"]["estimate"], surface.estimate)
    points = pd.read_csv("new/out/volatility.csv")
    assert_allclose(points.estimate_percent, 100 * np.ravel(surface.estimate))
    assert points.maturity[:4].tolist() == list(panel.labels)
    time = tsjax.hjm.local_time(panel, surface.rates, 0.005)
    assert_allclose(pd.read_csv("new/out/local_time.csv"), np.c_[100 * surface.rates, time / 100])

    table = pd.read_csv("new/out/tests.csv")
    for half, swap in {"even": False, "odd": True, "both": None}.items():
        tests = tsjax.hjm.specification_tests(panel, rates, 0.005, swap=swap)
        pvalues = record["tests"].get(half, record["combined"])["markov_drift"]["pvalue"]
        assert pvalues[0] is None
        assert_allclose(pvalues[1:], tests.markov_drift.pvalue[1:])
        rows = table[(table.half == half) & (table.test == "no_arbitrage")]
        assert_allclose(rows.statistic, tests.no_arbitrage.statistic[1:])
    for name in ("volatility", "surface", "local_time"):
        assert (folder / "new/out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_tables_by_default(hjm):
    status, out, _ = hjm("in.csv")
    assert status == 0
    panel = tsjax.read_yields("in.csv")
    assert tsjax.hjm.specification_tests(panel).summary() in out


def test_a_svensson_file_gives_any_short_rate(hjm):
    status, out, _ = hjm("svensson.csv --maturities 1Y,2Y,5Y --short-rate 3M --json")
    assert status == 0
    record = json.loads(out)
    assert (record["maturities"], record["short_rate"]) == ([0.25, 1, 2, 5], "3M")
    assert "3M yield comes from a Svensson curve" in record["warnings"][0]


@pytest.mark.slow
def test_an_observed_short_rate_is_doubted_only_if_it_is_mostly_noise(hjm, folder):
    frame = pd.read_csv(folder / "in.csv", index_col=0)
    frame["1Y"].rename("3M").to_csv(folder / "bill.csv")
    status, _, err = hjm("svensson.csv bill.csv --maturities 3M,1Y,2Y,5Y")
    assert status == 2 and "Two columns hold 3M" in err
    frame["1M"] = frame["1Y"] + np.random.default_rng(1).normal(scale=0.1, size=len(frame))
    frame.to_csv(folder / "noisy.csv")
    assert "1M yield is mostly noise" in hjm("noisy.csv")[2]
    status, out, _ = hjm("svensson.csv bill.csv --json")
    assert (json.loads(out)["short_rate"], json.loads(out)["warnings"]) == ("3M", [])


def test_without_a_longer_maturity_there_is_still_a_surface(hjm):
    status, out, err = hjm("in.csv --short-rate 10Y --out untested")
    assert status == 0
    assert "Annualised volatility" in out and "Nothing was tested" in err
    assert pd.read_csv("untested/tests.csv").empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv"),
        ("in.csv --bandwidth 1", "Write 1% or 100%"),
        ("in.csv --bandwidth wide", "or rule or cv"),
        ("in.csv --bandwidth -1%", "one positive number"),
        ("in.csv --rates 3%;4%", "with commas between them"),
        ("in.csv --short-rate 3M", "no 3M yields"),
        ("in.csv --out in.csv", "is a file"),
    ],
)
def test_bad_input(hjm, arguments, message):
    status, out, err = hjm(arguments)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_the_input_is_never_overwritten(hjm, folder):
    text = (folder / "in.csv").read_text()
    (folder / "tests.csv").write_text(text)
    status, _, err = hjm("tests.csv --out .")
    assert status == 2 and "would overwrite the input" in err
    assert (folder / "tests.csv").read_text() == text
