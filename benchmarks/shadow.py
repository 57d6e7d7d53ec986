"""The shadow-rate model on real yields, and the error of its prices.

    python benchmarks/shadow.py us DATA       beside Wu and Xia's shadow rate
    python benchmarks/shadow.py abroad DATA   Japan and the euro area
    python benchmarks/shadow.py euro DATA     the deposit rate as the bound, beside Wu and Xia
    python benchmarks/shadow.py prices DATA   against Monte Carlo, and against the particle filter

DATA is the folder of real data that the tests use. All panels are of month ends.
"""

import sys
import time
import warnings
from pathlib import Path

import jax.random as jr
import numpy as np
import pandas as pd

import tsjax
from tsjax._numerics.xla import cache_compilations
from tsjax.data.series import read_series
from tsjax.results.shadow import lower_bound

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from shadow_references import monte_carlo_yields

H15, GSW = "downloads/fed_h15_daily.csv", "panels/gsw_svensson_daily.csv"
TO_TEN_YEARS = "3M,6M,1Y,2Y,3Y,5Y,7Y,10Y"
US = {
    "H.15": (H15, None, {}),
    "H.15, two factors": (H15, None, {"factors": 2}),
    "H.15, two Nelson-Siegel factors": (H15, None, {"factors": 2, "nelson_siegel": True}),
    "H.15 to 10Y": (H15, TO_TEN_YEARS, {}),
    "H.15 to 10Y, bound 0.25%": (H15, TO_TEN_YEARS, {"lower_bound": 0.0025}),
    "Svensson to 10Y, bound 0.25%": (GSW, TO_TEN_YEARS, {"lower_bound": 0.0025}),
}
ABROAD = {"Japan": "downloads/japan_mof_english.csv", "Euro area": "downloads/ecb_aaa_spot.xlsx"}


def fitted(name, path, settings=None, floor=None, **reading):
    panel, clock = tsjax.read_yields(path, frequency="monthly", **reading), time.process_time()
    result = tsjax.fit(tsjax.ShadowFamily(**settings or {}), panel.with_lower_bound(floor))
    bound, rates = 100 * result.table.loc["lower_bound"].iloc[:2], 100 * result.shadow_rate()
    binding = np.mean(rates["estimate"] < 100 * lower_bound(result))
    print(
        f"\n{name}: converged {result.converged}, {time.process_time() - clock:.0f} CPU s, "
        f"noise {1e4 * float(result.noise_sd):.1f} bp, bound {bound['estimate']:.2f}% "
        f"({bound['se']:.3f}), binding on {binding:.0%} of "
        f"dates, lowest {rates['estimate'].min():.2f}% in {rates['estimate'].idxmin():%Y-%m}",
        *result.warnings,
        sep="\n",
        flush=True,
    )
    return result


def us(data):
    published = pd.read_csv(data / "published/wu_xia_shadow_rate.csv", dtype={"month": str})
    months = pd.to_datetime(published["month"], format="%Y%m").dt.to_period("M")
    paths = {"Wu and Xia": published["shadow_rate"].set_axis(months)}
    for name, (file, maturities, settings) in US.items():
        result = fitted(name, data / file, settings, start="1990", maturities=maturities)
        paths[name] = 100 * result.shadow_rate()["estimate"].to_period("M")
        if name == "H.15":
            print("Above zero in 2010-14:", paths[name]["2010":"2014"].loc[lambda rate: rate >= 0])
            history = result.liftoff_history()
            print("Months to lift-off:", history[history.index.month == 12], sep="\n")
    rates = pd.DataFrame(paths)
    spell = rates["2010":"2014"]
    table = spell.groupby(spell.index.year).mean().T
    table["negative months of 60"] = (spell < 0).sum()
    table["correlation, 2009-15"] = rates["2009":"2015"].corr()["Wu and Xia"]
    print(table.round(2).to_string())


def abroad(data):
    for name, file in ABROAD.items():
        fitted(name, data / file)


def euro(data):
    published = pd.read_csv(data / "published/wu_xia_euro_area.csv", dtype={"date": str})
    months = pd.to_datetime(published["date"], format="%Y%m").dt.to_period("M")
    paths = {"Wu and Xia": published["shadow_rate"].set_axis(months)}
    floor, facts = read_series(data / "macro/ecb_deposit_rate.xlsx").clip(upper=0), {}
    for name, (settings, dated) in {
        "Deposit rate": ({"lower_bound": 0.0}, floor),
        "Deposit rate and a margin": ({}, floor),
        "One number": ({}, None),
    }.items():
        result = fitted(name, data / ABROAD["Euro area"], settings, dated)
        paths[name] = 100 * result.shadow_rate()["estimate"].to_period("M")
        facts[name] = {"loglik": result.loglik, "noise": 1e4 * float(result.noise_sd)}
    rates = pd.DataFrame(paths).dropna()
    table = rates.groupby(rates.index.year).mean().loc[2012::2].T
    table["correlation"], table["since 2014"] = (
        a.corr()["Wu and Xia"] for a in (rates, rates["2014":])
    )
    print(rates.index[[0, -1]], table.join(pd.DataFrame(facts).T).round(2).to_string(), sep="\n")


def prices(data):
    for name in ("H.15 to 10Y", "H.15"):
        check_prices(fitted(name, data / H15, start="1990", maturities=US[name][1]))


def check_prices(result):
    model, years = result.model, np.array([0.25, 1, 2, 5, 10, 20, 30])
    years = years[years <= result.panel.maturities[-1]]
    states = result.factors().loc[["2006-12-31", "2008-12-31", "2012-12-31", "2020-07-31"]]
    exact, se = monte_carlo_yields(model, states.to_numpy(), years, paths=100_000)
    error = 1e4 * (np.asarray(model.yields(states.to_numpy(), years)) - exact)
    print("Approximation less Monte Carlo, bp:", pd.DataFrame(error, states.index, years).round(2))
    print("Largest Monte Carlo standard error, bp:", (1e4 * se.max(axis=0)).round(2))

    panel, path = result.panel, result.factors().to_numpy()
    space = model.state_space(panel.maturities, panel.dt)
    gaps = np.array([space.yields(x) for x in path]) - result.fitted().to_numpy()
    print(f"The filter's quadrature is within {1e4 * np.abs(gaps).max():.3f} bp")

    setting, particles = (model, panel, result.noise_sd), tsjax.ParticleFilter(1000)
    runs = [float(tsjax.loglik(*setting, filter=particles, key=jr.key(i))) for i in range(20)]
    plain = tsjax.loglik(*setting, filter=tsjax.CentralDifferenceFilter())
    print(
        f"Log-likelihood: particles {np.mean(runs):.1f} (sd {np.std(runs, ddof=1):.2f}), "
        f"iterated sigma points {result.loglik:.1f}, plain ones {plain:.1f}"
    )


if __name__ == "__main__":
    cache_compilations()
    warnings.simplefilter("ignore", tsjax.FitWarning)
    {"us": us, "abroad": abroad, "euro": euro, "prices": prices}[sys.argv[1]](Path(sys.argv[2]))
