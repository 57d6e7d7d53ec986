"""What summaries and reports open with."""

import dataclasses
import hashlib
import html
import re
import shlex

import jax.random as jr
import numpy as np
import pytest
from scipy.stats import norm

import tsjax
from tsjax.results import headline

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]


def ten_years(summary):
    (line,) = (line for line in summary.splitlines()[:20] if line.startswith("10Y"))
    return [float(word) for word in line.split()[1:] if word != "to"]


def test_the_first_lines_give_the_premium_and_how_sure_it_is(vasicek_fit):
    p, x = vasicek_fit.params, vasicek_fit.factors().iloc[-1, 0]
    share = -np.expm1(-10 * p.kappa_p) / (10 * p.kappa_p)
    expected, fitted = p.theta_p + share * (x - p.theta_p), vasicek_fit.fitted()["10Y"].iloc[-1]
    ends, premia = (
        vasicek_fit.term_premium_bands(["10Y"]).iloc[-1],
        vasicek_fit.term_premia()["10Y"],
    )
    row = fitted, expected, fitted - expected, *ends[["lower", "upper"]], premia.diff(12).iloc[-1]
    summary = vasicek_fit.summary()
    assert ten_years(summary) == pytest.approx(100 * np.array(row), abs=0.00501)
    top = " ".join(" ".join(summary.splitlines()[:20]).split())
    assert f"short rate {100 * p.theta_p:.2f}%" in top and "Converged yes" in top
    assert f"{np.log(2) / p.kappa_p:.3g} years" in top
    assert max(map(len, summary.splitlines())) <= 80
    for form in (summary._repr_html_(), summary.to_latex()):
        assert "95" in form and "Long-run short rate" in form and "expectations" in form


@pytest.mark.parametrize(
    ("spread", "months", "doubted"), [(0.01, 120, False), (3, 120, True), (3, 240, False)]
)
def test_a_long_run_that_the_data_cannot_tell_is_marked(vasicek_fit, spread, months, doubted):
    """Twenty years hold enough of this fit's half-lives to reject a unit root, and ten do not."""
    scale = np.where(vasicek_fit.table.index == "kappa_p", spread, 1)
    covariances = {k: cov * np.outer(scale, scale) for k, cov in vasicek_fit.covariances.items()}
    sample = tsjax.Panel.from_frame(vasicek_fit.panel.to_frame()[:months], units="decimal")
    changed = dataclasses.replace(vasicek_fit, covariances=covariances, estimated_on=sample)
    summary = changed.summary()
    assert ("poorly measured" in summary) == ("allow a random walk" in summary) == doubted


def test_without_bands_the_estimates_stay_and_the_reason_is_given(vasicek_fit):
    figures = ten_years(vasicek_fit.summary())
    quick = vasicek_fit.summary(bands=False)
    lacking = dataclasses.replace(vasicek_fit, family=None).summary()
    assert ten_years(quick) == ten_years(lacking) == [*figures[:3], figures[-1]]
    assert "no bands. Drawing parameters needs" in lacking and "no bands" not in quick


def test_the_latest_date_has_yields_and_a_change_needs_a_year(vasicek_fit, with_yields):
    yields = np.array(vasicek_fit.panel.yields)
    yields[-2:] = np.nan
    assert "on 2019-10-31" in with_yields(yields).summary(bands=False).splitlines()[2]
    undated = with_yields(yields, dates=None).summary(bands=False)
    assert "in period 237" in undated and "change in a year" in undated
    yields[9:] = np.nan
    assert "change in a year" not in with_yields(yields).summary(bands=False)


def test_the_long_run_rate_of_a_shadow_rate_is_its_censored_mean(vasicek_fit):
    shadow = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.02, kappa_p=0.5, theta_p=0.01)
    result = dataclasses.replace(vasicek_fit, model=tsjax.Shadow(shadow, 0.0))
    truth = 0.01 * norm.cdf(0.5) + 0.02 * norm.pdf(0.5)
    assert headline._long_run_rate(result) == pytest.approx(truth, abs=1e-6)


def test_the_long_run_rate_of_a_quadratic_model_is_that_of_a_long_path(vasicek_fit):
    family = tsjax.QuadraticFamily(2)
    model = family.build(family.example())
    rates = model.short_rate(model.simulate(jr.key(0), 100_000, 5.0))
    found = headline._long_run_rate(dataclasses.replace(vasicek_fit, model=model))
    assert found == pytest.approx(float(rates.mean()), rel=0.02)


def test_a_report_opens_with_the_answer_and_its_command_makes_it_again(
    vasicek_panel, run, tmp_path
):
    tsjax.write_yields(vasicek_panel.to_frame(), file := tmp_path / "my yields.csv")
    assert run("fit", file, "--model", "vasicek", "--seed=3", "--out", tmp_path / "out")[0] == 0
    page = (report := tmp_path / "out" / "report.html").read_text()
    parts = "95% band", 'alt="The 10Y yield and its parts', "<h2>Warnings", "<h2>Parameters"
    assert sorted(parts, key=page.index) == list(parts)
    assert hashlib.sha256(file.read_bytes()).hexdigest() in page and tsjax.__version__ in page
    report.unlink()
    command = html.unescape(re.search(r"Command</dt><dd>(.*?)</dd>", page)[1])
    assert run(*shlex.split(command)[1:])[0] == 0 and report.read_text() == page
