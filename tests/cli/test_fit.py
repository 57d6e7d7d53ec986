import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tsjax


@pytest.fixture
def file(vasicek_panel, tmp_path):
    tsjax.write_yields(vasicek_panel.to_frame(), tmp_path / "yields.csv")
    return tmp_path / "yields.csv"


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_fit_prints_json_and_writes_its_folder(run, file, vasicek_fit, tmp_path):
    options = "--json", "--no-report", "--out", tmp_path / "fit"
    status, out, err = run("fit", file, "--model", "vasicek", *options)
    record = strict_json(out)
    assert status == 0 and "best log-likelihood" in err
    assert record["loglik"] == pytest.approx(vasicek_fit.loglik, abs=1e-5)
    assert record["rmse_bp"] == pytest.approx(list(vasicek_fit.rmse_bp()), rel=1e-4)
    assert record["parameters"]["sigma"]["se"] == pytest.approx(vasicek_fit.se["sigma"], rel=1e-3)
    plain = ("model", "method", "observations", "maturities", "converged", "warnings")
    assert [record[key] for key in plain] == ["vasicek", "qml", 240, [0.25, 1, 5, 10], True, []]

    saved = tsjax.load(tmp_path / "fit")
    assert saved.loglik == record["loglik"]
    for name, scale in [
        ("fitted", 100),
        ("term_premia", 100),
        ("expected_short_rates", 100),
        ("factors", 1),
    ]:
        written = pd.read_csv(tmp_path / "fit" / f"{name}.csv", index_col="date")
        np.testing.assert_allclose(written, scale * getattr(saved, name)(), 1e-10)


def test_what_has_no_standard_error_is_null_and_warnings_reach_standard_error(run, file):
    status, out, err = run("fit", file, "--model", "vasicek", "--bound", "kappa_p=3:", "--json")
    record = strict_json(out)
    unknown = dict.fromkeys(["se", "lower", "upper"])
    assert record["parameters"]["kappa_p"] == {"estimate": 3, "status": "on bound", **unknown}
    assert status == 0 and record["warnings"][0] in err


@pytest.mark.compile_bound
def test_fix_and_tie(run, file):
    options = ["--fix", "sigma=0.012", "--tie", "theta_p=theta_q", "--json"]
    found = strict_json(run("fit", file, "--model", "vasicek", *options)[1])["parameters"]
    assert found["sigma"]["estimate"] == 0.012
    assert found["theta_p"]["estimate"] == found["theta_q"]["estimate"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--end", "2000-06"], "Too few dates"),
        (["--maturities", "1Y,5Y"], "Fewer maturities than factors"),
        (["--units", "decimal"], "percent"),
        (["--volatility-factors", "1"], "Use --model affine"),
        (["--model", "affine", "--volatility-factors", "4"], "from 0 to 3"),
        (["--draws", "10"], "--draws does not apply to --method qml. It is for quasi-bayes"),
        (["--linear"], "--linear does not apply to --model gaussian"),
        (["--method", "gmm", "--weight", "best"], "weight must be"),
        (["--test", "kappa_r=0"], "no parameter 'kappa_r'"),
        (["--factors", "0"], "factors must be"),
        (["--starts", "0"], "starts must be"),
        (["--fix", "sigma"], "no equals sign"),
        (["--fix", "sigam_11=1"], "Did you mean sigma_11"),
        (["--bound", "sigma_11=1"], "(lower, upper)"),
        (["--method", "guess"], "qml"),
    ],
)
def test_bad_options_exit_with_status_two(run, file, options, message):
    status, out, err = run("fit", file, *options)
    assert (status, out) == (2, "") and message in err and "Traceback" not in err


@pytest.mark.parametrize(
    ("row", "message"),
    [("2019-12-31,1,2,3,4", "2019-12-31"), ("2020-01-31,1,inf,3,4", "inf")],
    ids=["duplicate date", "infinity"],
)
def test_bad_rows_exit_with_status_two(run, file, row, message):
    file.write_text(file.read_text() + row + "\n")
    status, _, err = run("fit", file)
    assert status == 2 and message in err.partition("Error:")[2]


def test_out_is_checked_before_the_fit_and_never_replaces_the_input(run, file):
    status, _, err = run("fit", file, "--out", file / "results")
    assert status == 2 and "is a file" in err and "Compiling" not in err
    renamed = file.rename(file.with_name("fitted.csv"))
    status, _, err = run("fit", renamed, "--out", file.parent)
    assert status == 2 and "overwrite the input" in err


@pytest.mark.compile_bound
def test_simulate_is_reproducible_and_reads_back(run, tmp_path):
    options = ["--model", "cir", "--observations", 60, "--frequency", "monthly"]
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        assert run("simulate", *options, "--seed", seed, "--out", tmp_path / name)[0] == 0
    a, b, c = ((tmp_path / name).read_text() for name in "abc")
    assert a == b != c
    panel = tsjax.read_yields(tmp_path / "a")
    assert panel.yields.shape == (60, 10) and panel.dt == 1 / 12
    assert 0.01 < panel.yields.mean() < 0.1


def test_simulate_from_a_saved_fit(run, vasicek_fit, tmp_path):
    vasicek_fit.save(tmp_path)
    options = ["--observations", 240, "--maturities", "3M,1Y,5Y,10Y", "--noise-bp", 0]
    assert run("simulate", "--truth", tmp_path, *options, "--out", tmp_path / "y.csv")[0] == 0
    panel = tsjax.read_yields(tmp_path / "y.csv")
    intercept, slopes = vasicek_fit.model.loadings(panel.maturities)
    assert np.ptp((panel.yields - intercept) / slopes.T, axis=1).max() < 1e-10


def test_version(run):
    assert run("--version") == (0, f"tsjax {tsjax.__version__}\n", "")


@pytest.mark.slow
def test_demo():
    """In a process of its own, with the compiler's settings as a user has them."""
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = sys.executable, "-m", "tsjax", "demo"
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Converged              yes" in done.stdout and "term premium" in done.stdout
