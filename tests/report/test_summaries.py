import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import tsjax
from tsjax import FitWarning, InputError, compare
from tsjax._display import Summary, Table

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("error")]


def test_one_summary_in_three_forms():
    frame = pd.DataFrame({"50%": [-2.5e-7, np.nan], "a&b": ["<i>", "(0.1)"]}, ["[k_p]", "x^2"])
    tables = [Table.of("Title", frame)]
    summary = Summary.of("A $ model", warnings=["R_hat > 1"], facts={"Seed": "0"}, tables=tables)
    assert repr(summary).splitlines()[-2:] == [
        "[k_p]   -2.5e-07     <i>",
        "x^2" + " " * 16 + "(0.1)",
    ]
    html = summary._repr_html_()
    assert html.index("R_hat &gt; 1") < html.index("<td>-2.5e-07</td><td>&lt;i&gt;</td>")
    latex = pickle.loads(pickle.dumps(summary)).to_latex().splitlines()
    assert latex[2:12] == [
        r"\caption{A \$ model. Title}",
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r" & 50\% & a\&b \\",
        r"\midrule",
        r"{[}k\_p] & $-2.5 \times 10^{-7}$ & $<$i$>$ \\",
        r"x\textasciicircum{}2 &  & $(0.1)$ \\",
        r"\bottomrule",
        r"\end{tabular}",
        r"\par\smallskip",
    ]
    assert r"\textbf{Warning:} R\_hat $>$ 1" in latex


def test_a_fit_in_jupyter_and_latex(vasicek_fit):
    estimate, se = f"{vasicek_fit.params['kappa_p']:.5g}", f"{vasicek_fit.se['kappa_p']:.3g}"
    assert f"kappa_p</th><td>{estimate}</td><td>{se}</td>" in vasicek_fit._repr_html_()
    lower, upper = (f"{end:.4g}" for end in vasicek_fit.interval().loc["kappa_p"])
    row = rf"kappa\_p & ${estimate}$ & ${se}$ & ${lower}$ & ${upper}$ \\"
    assert row in vasicek_fit.summary().to_latex()


def test_fits_of_one_panel_compare_without_a_warning(vasicek_fit):
    table = vasicek_fit.table.copy()
    table.loc["sigma", ["se", "status"]] = np.nan, "fixed"
    fixed = dataclasses.replace(vasicek_fit, table=table, loglik=vasicek_fit.loglik - 3)
    found = compare({"free": vasicek_fit, "fixed": fixed})
    assert list(found.table.free_parameters) == [6, 5] and found.warnings == ()
    assert found.table.aic["fixed"] - found.table.aic["free"] == pytest.approx(4)
    assert found.table.rmse_bp["free"] == pytest.approx(np.mean(vasicek_fit.rmse_bp() ** 2) ** 0.5)
    pd.testing.assert_series_equal(found.se["free"], vasicek_fit.se, check_names=False)
    assert repr(found).count(f"({vasicek_fit.se['sigma']:.3g})") == 1
    assert list(compare([vasicek_fit, fixed]).table.index) == ["1", "2"]


def test_one_missing_yield_makes_another_panel(vasicek_fit, with_yields):
    yields = np.array(vasicek_fit.panel.yields)
    yields[7, 1] = np.nan
    with pytest.warns(FitWarning, match=r"different panels \(A: fit 1; B: fits 2, 3\)"):
        found = compare(vasicek_fit, with_yields(yields), with_yields(yields, dates=None))
    assert list(found.table.panel) == ["A", "B", "B"]
    for form in (repr(found), found._repr_html_(), found.summary().to_latex()):
        assert "different panels" in form


def test_a_quasi_likelihood_is_named(vasicek_fit):
    model = tsjax.Affine.cir(kappa=0.2, theta=0.06, sigma=0.05)
    with pytest.warns(FitWarning, match="For fit 2 the likelihood is a quasi"):
        found = compare(vasicek_fit, dataclasses.replace(vasicek_fit, model=model))
    assert list(found.table.likelihood) == ["exact", "quasi"]


def test_a_posteriors_mean_likelihood_is_not_shown(vasicek_fit, sampled):
    with pytest.warns(FitWarning, match="Without convergence, the figures of fit 2"):
        found = compare(vasicek_fit, sampled)
    assert found.table.loc["2", ["loglik", "aic", "bic"]].isna().all()
    assert "bayes_factor" in repr(found)


def test_bad_arguments(vasicek_fit):
    with pytest.raises(InputError, match="nothing to compare"):
        compare([])
    with pytest.raises(InputError, match="but got str"):
        compare(vasicek_fit, "results")
