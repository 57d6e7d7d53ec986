"""Andreasen and Meldrum's tables and figures, beside tsjax's.

    python benchmarks/quadratic_paper.py us_quarterly_1962_2012.csv FOLDER [PART ...]

The parts are table1, table2, table3, qml, table4, figures and slope; by default all. Each posterior
is read from FOLDER, or sampled and saved there when a part first needs it. `quadratic` is what
`tsjax fit --model quadratic --method pmcmc --out FOLDER/quadratic` gives.
"""

import argparse
import functools
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import tsjax
from tsjax import report
from tsjax._numerics.xla import cache_compilations
from tsjax.estimators.qml.likelihood import NegativeLoglik
from tsjax.families.space import ParameterSpace
from tsjax.priors import Flat, MeanCurve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from quadratic_textbook import TABLE_4, TABLE_4_QML, TO_PERCENT, paper_model

POSTERIOR = pd.DataFrame(TABLE_4, ["their 5%", "their mean", "their 95%"]).T
QML = pd.DataFrame(TABLE_4_QML, ["theirs", "their sd"]).T
QML_RANGES = np.concatenate(  # from their 5th percentile to their 95th
    [
        [0.0062, 0.0704, 0.0316, 0.9035, 0.5502, 0.0020, 0.0025, 0.7719],
        [0.9317, 14.5748, 9.2621, 13.8734, 11.1871, 5.4699e-4, 0.6123, 4.16e-4],
    ]
)
DATES = "1992-12-31", "2012-12-31"
FLAT = dict.fromkeys(["sigma", "f0", "f1", "noise_sd"], Flat()) | {"model": MeanCurve()}
SIGNED = tsjax.QuadraticFamily(2).bound(mu=(0, None))
# Without the floor on phi_11 flat priors have no posterior. Near psi_21 = 1 chains leave the mode.
REGION = SIGNED.bound(phi_11=(0.001, None), psi_21=(None, 0.9))
GAUSSIAN = tsjax.QuadraticFamily(2, linear=True)


def pinned(rate):
    """The Gaussian model with 12 parameters: the short rate's mean under Q is given."""
    return GAUSSIAN.fix(alpha=float(rate) / 4)


@functools.cache
def posterior(name):
    exact = functools.partial(tsjax.PMCMC, filter=tsjax.CentralDifferenceFilter())  # if linear
    flat = FLAT | {"mu": Flat(), "alpha": Flat()}
    family, estimator, start = {
        "region": (REGION, tsjax.PMCMC(priors=flat, starts=1, draws=60_000), QML["theirs"]),
        "gaussian": (pinned(np.mean(PANEL.yields)), exact(priors=FLAT), None),
        "quadratic": (tsjax.QuadraticFamily(2), tsjax.PMCMC(), None),
        "maximal": (GAUSSIAN, exact(), None),
    }[name]
    if not (FOLDER / name / "result.npz").exists():
        clock = time.process_time()
        tsjax.fit(family, PANEL, estimator, initial=start).save(FOLDER / name)
        print(f"Sampling {name} took {time.process_time() - clock:.0f} CPU seconds")
    result = tsjax.load(FOLDER / name)
    print(name, f"converged {result.converged}", result.statistics(), *result.warnings, sep="\n  ")
    return result


def show(title, table, digits=2):
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def table1():
    yields = PANEL.to_frame("percent")
    changes = yields.diff().agg(["std", "skew", "kurt"])
    show("Table 1: means, and moments of changes", pd.concat([yields.agg(["mean"]), changes]))


def table2():
    columns = {}
    for name in ("region", "gaussian", "quadratic", "maximal"):
        result = posterior(name)
        found, xs = tsjax.evidence(result), result.xs.reshape(-1, result.xs.shape[-1])
        volume = np.linalg.slogdet(2 * np.pi * np.cov(xs.T))[1] / 2
        logs = {
            "bridge": found.log_evidence,
            **{f"harmonic {share}": value for share, value in found.harmonic.items()},
            "bridge, less the normal's constant": found.log_evidence - volume,
            "log mean likelihood": found.log_mean_likelihood,
            "mean log-likelihood": result.sample_stats["loglik"].mean(),
        }
        columns[name] = pd.concat([pd.Series(logs) + TO_PERCENT, pd.Series({"error": found.se})])
    show("Table 2", pd.DataFrame(columns))
    families = {
        "alpha free": GAUSSIAN,
        "alpha 0": pinned(0),
        "alpha the mean 3M yield": pinned(np.mean(PANEL.yields[:, 0])),
        "alpha the mean yield": pinned(np.mean(PANEL.yields)),
    }
    rows = {}
    for name, family in families.items():
        result = tsjax.fit(family, PANEL)
        short = 100 * result.fitted()["3M"]
        rows[name] = (
            result.converged,
            result.loglik + TO_PERCENT,
            short.min(),
            str(short.idxmin())[:7],
        )
    names = ["converged", "log-likelihood", "least 3M", "on"]
    show("Gaussian models by maximum likelihood", pd.DataFrame(rows, names).T.infer_objects(), 3)


def table3():
    for name in ("region", "quadratic"):
        show(f"Table 3: {name}", posterior(name).implied_moments())


def standard_errors(result):
    """From the scores' outer product, with the parameters that lie on bounds taken as free."""
    criterion = NegativeLoglik(ParameterSpace(SIGNED, PANEL), PANEL)
    cov = np.linalg.inv(criterion.curvature(result.params[QML.index].to_numpy()))
    columns = {
        "by their percentiles": QML_RANGES / 3.29,
        "ours": np.sqrt(np.diag(cov)),
        "their sd": QML["their sd"],
        "ours, given the rows above": np.diag(np.linalg.cholesky(cov)),
    }
    show("Table 4, standard errors", pd.DataFrame(columns), 5)


def qml():
    result = tsjax.fit(SIGNED, PANEL, tsjax.QML(starts=1), initial=QML["theirs"])
    table = QML.assign(ours=result.params, se=result.with_covariance("hessian").se)
    show("Table 4, QML", table.assign(gap=(table["ours"] - QML["theirs"]) / QML["their sd"]), 5)
    standard_errors(result)
    best = tsjax.fit(tsjax.QuadraticFamily(2), PANEL)
    # As phi_11 falls with phi_11 mu_1 held, the likelihood levels off and the volume of mu grows.
    start = result.params[QML.index].drop("phi_11")
    slow = tsjax.fit(SIGNED.fix(phi_11=1e-5), PANEL, tsjax.QML(starts=1), initial=start)
    for name, fit in {"their mode": result, "unrestricted": best, "phi_11 = 1e-5": slow}.items():
        print(f"{name}: converged {fit.converged}, log-likelihood {fit.loglik + TO_PERCENT:.2f}")


def table4():
    for name in ("region", "quadratic"):
        result = posterior(name)
        table = POSTERIOR.join(result.interval(0.9)).join(result.table[["estimate", "rhat", "ess"]])
        table["inside"] = table["estimate"].between(table["their 5%"], table["their 95%"])
        table["gap in sds"] = (table["estimate"] - table["their mean"]) / result.se
        show(f"Table 4: {name}", table, 6)


def figures():
    """Figures 1 to 11, as files in the folder, and the numbers that the text quotes from them."""
    quadratic, gaussian = posterior("region"), posterior("gaussian")
    bounded, normal = (result.outlook(paths=40_000) for result in (quadratic, gaussian))
    ahead = {"maturity": "3M", "horizons": "3M,1Y,5Y,10Y"}

    def draw(number, plot, result, panels=({},), columns=2, sharey=True, **common):
        columns = min(columns, len(panels))
        rows = len(panels) // columns
        size = max(5.5 * columns, 8), 3.8 * rows
        figure = Figure(figsize=size, layout="constrained")
        axes = figure.subplots(rows, columns, sharey=sharey, squeeze=False)
        for ax, settings in zip(axes.flat, panels, strict=True):
            plot(result, ax, **common, **settings)
        figure.savefig(FOLDER / f"figure{number}.png", dpi=90)

    responses = functools.partial(report.plot_impulse_responses, years=10)
    fans = functools.partial(report.plot_forecast, maturity="3M", years=10)
    dates, shocks = [{"date": date} for date in DATES], ({"shock": "x1"}, {"shock": "x2"})
    signs = [date | {"size": size} for date in dates for size in (1, -1)]
    draw(1, report.plot_fit, quadratic, maturities=PANEL.labels)
    draw(2, responses, gaussian, shocks, outlook=normal)
    draw(3, responses, quadratic, signs, shock="x1", outlook=bounded)
    draw(4, responses, quadratic, signs, shock="x2", outlook=bounded)
    draw(5, report.plot_term_premia, quadratic, maturities="1Y,5Y,10Y")
    draw(6, report.plot_term_premia, gaussian, maturities="1Y,5Y,10Y")
    draw(7, fans, quadratic, dates, outlook=bounded)
    draw(8, fans, gaussian, dates, outlook=normal)
    draw(9, report.plot_negative_rates, gaussian, **ahead, outlook=normal)
    draw(10, report.plot_skewness, quadratic, **ahead, outlook=bounded)
    each = [{"parameter": name} for name in QML.index]
    draw(11, report.plot_posterior, quadratic, each, columns=4, sharey=False)

    chances = 100 * normal.negative_rate_probability(**ahead)
    ends = [chances[:"2000"].agg(["min", "max"]), chances["2001":"2007"].agg(["max"])]
    show("Figure 9 to 2000, to 2007, then", pd.concat([*ends, chances["2008":].agg(["max"])]), 0)
    show("Figure 10", bounded.skewness(**ahead).loc[list(DATES)], 1)
    premia = pd.DataFrame(
        {
            name: 100 * result.term_premium_bands("10Y")["mean", "10Y"]
            for name, result in (("quadratic", quadratic), ("gaussian", gaussian))
        }
    )
    gap = (premia["quadratic"] - premia["gaussian"]).abs()
    show("Figures 5 and 6 at 10Y", premia.loc[list(DATES)])
    print(f"Correlation {premia.corr().iloc[0, 1]:.3f}; mean gap to 2007 {gap[:'2007'].mean():.2f}")


def slope():
    """The impact on the 3M rate of a shock of `size` to x2 is `2 size sigma_2 g + sigma_2^2`.

    Here `g = x2 + psi_21 x1` is the distance from the bottom of the parabola along x2.
    """
    fits = {"their means": paper_model()} | {
        name: (posterior(name).model, posterior(name).noise_sd) for name in ("region", "quadratic")
    }
    rows, key = {}, jax.random.key(0)
    for name, (model, noise_sd) in fits.items():
        sigma, lean = float(model.sigma[1, 1]), np.asarray(model.psi[1])
        usual = tsjax.CentralDifferenceFilter().states(model, PANEL, noise_sd)[0]
        step = model.state_space(PANEL.maturities, PANEL.dt).step
        for date in DATES:
            row = PANEL.dates.get_loc(date)
            recent = PANEL.select(start=PANEL.dates[row - 11], end=date)
            exact, _ = tsjax.BootstrapFilter(20_000).states(model, recent, noise_sd, key=key)
            states = {"usual filter": usual.mean[row], "particles": exact.mean[-1]}
            for kind, x in (states | {"a quarter later": step(usual.mean[row]).mean}).items():
                g = float(lean @ x) / sigma
                rows[name, date, kind] = g, *(4e4 * sigma**2 * (2 * s * g + 1) for s in (1, -1))
    show("Impact, bp", pd.DataFrame(rows, ["g / sigma_2", "up", "down"]).T)
    impacts = {
        (name, date, size): 1e4 * outlook.impulse_responses(8, "3M", size=size, date=date)["x2"]
        for name in ("region", "quadratic")
        for outlook in [posterior(name).outlook()]
        for date in DATES
        for size in (1, -1)
    }
    show("Over the posterior, by quarter", pd.concat(impacts, axis=1).T, 1)


PARTS = {part.__name__: part for part in (table1, qml, table4, table2, table3, figures, slope)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    cache_compilations()
    warnings.simplefilter("ignore", tsjax.FitWarning)  # they are printed with each posterior
    PANEL, FOLDER = tsjax.read_yields(options.file, notify=None), options.folder
    for part in options.parts or PARTS:
        clock = time.process_time()
        PARTS[part]()
        print(f"{part} took {time.process_time() - clock:.0f} CPU seconds", flush=True)
