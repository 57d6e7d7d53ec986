"""`tsjax demo`"""

import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Array

import tsjax
from tsjax.cli import models, running
from tsjax.data import FREQUENCIES, date_grid
from tsjax.data.read import to_stderr

_MONTHS = 360
_MATURITIES = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10])
_NOISE_SD = 5e-4


def demo(
    seed: models.SeedOption = 0,
    out: running.OutOption = None,
    report: running.ReportOption = True,
    as_json: running.JsonOption = False,
) -> None:
    """Simulate 30 years of yields, fit a Gaussian model, and compare it with the truth."""
    to_stderr(f"Simulating {_MONTHS} months of yields from a known model")
    family = tsjax.GaussianFamily(3)
    truth = family.build(family.example())
    dates = date_grid("1995-01-01", _MONTHS, "monthly")
    panel, factors = tsjax.simulate(
        truth,
        _MONTHS,
        _MATURITIES,
        FREQUENCIES["monthly"],
        _NOISE_SD,
        key=jr.key(seed),
        dates=dates,
    )
    result = running.run_fit(family, panel, tsjax.QML(), seed, out)
    running.show(result, "gaussian", as_json)
    if not as_json:
        _compare(result, truth, factors)
    running.write_page(result, out, report)


def _compare(result: tsjax.AbstractResult, truth: tsjax.Affine, factors: Array) -> None:
    last = np.asarray(factors)[-1]
    intercept, slopes = map(np.asarray, truth.expectation_loadings(_MATURITIES))
    true_yields = np.asarray(truth.yields(factors, _MATURITIES))[-1]
    ahead = result.forecast(12).iloc[-1]
    table = {
        "fitted yield": result.fitted().iloc[-1],
        "  true": true_yields,
        "expected short rate": result.expected_short_rates().iloc[-1],
        "term premium": result.term_premia().iloc[-1],
        "  true ": true_yields - intercept - slopes @ last,
        "forecast in a year": ahead["mean"],
        "  95% from": ahead["lower"],
        "  to": ahead["upper"],
    }
    print(f"\nOn {result.panel.dates[-1]:%Y-%m-%d}, in percent")
    print((100 * pd.DataFrame(table).T).to_string(float_format="{:.2f}".format))
