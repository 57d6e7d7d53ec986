"""How often QML's default intervals and bands cover, with slow roots and persistent errors.

    python benchmarks/intervals.py coverage FOLDER [--cells 0 1 ...] [--replications 200]
    python benchmarks/intervals.py bootstrap
    python benchmarks/intervals.py daily FILE

`coverage` sets them beside plain ones: sandwich errors and the normal approximation. Finished cells
are kept in the folder. `bootstrap` tries a slower method, and `daily` compares the kinds of error.
"""

import argparse
import dataclasses
import functools
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd

import tsjax

MATURITIES, TEN = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20]), np.array([10.0])
DT, NOISE = 1 / 12, 8e-4
FAMILIES = {
    "Vasicek": tsjax.VasicekFamily(),
    "CIR": tsjax.CIRFamily(),
    "Gaussian, 3": tsjax.GaussianFamily(3),
    "CIR, 3": tsjax.CIRFamily(3),
}
GROUPS = {
    "pricing": "kappa_q|b_q|charpoly_q|drift_q",
    "band": "band",
    "kappa_p": "kappa_p",
    "theta_p": "theta_p",
    "sigma, noise": "sigma|noise",
}
# What each warning casts doubt on.
DOUBTS = {
    "Near a unit root": "kappa_p|theta_p",
    "Pricing errors persist": "kappa_p|sigma|noise",
    "The split of the level": "b_q|kappa_q|theta_p|sigma",
}
RIGHT = 0.92  # a coverage of 95% is seldom measured lower in 200 replications


class Cell(NamedTuple):
    """A family's example, with this half-life for its slowest factor and AR(1) errors."""

    name: str
    years: int
    half_life: float
    autocorrelation: float

    def values(self):
        values = {name: np.array(value) for name, value in FAMILIES[self.name].example().items()}
        slowest = (-1, -1) if values["kappa_p"].ndim == 2 else 0
        values["kappa_p"][slowest] = np.log(2) / self.half_life
        if self.name == "CIR, 3":  # so that the slow factor keeps Feller's condition
            values["theta_p"][0] = 0.03
        return values | {"noise_sd": np.array(NOISE)}

    def fits(self, replications):
        """The problem, the true parameters, and each replication's result and true premium."""
        family, dates = FAMILIES[self.name], 12 * self.years
        sample = functools.partial(draw, family.build(self.values()), dates, self.autocorrelation)
        problem = tsjax.Problem(family, tsjax.Panel(sample(jr.key(0))[0], MATURITIES, DT))
        solve, space = jax.jit(problem.solve), problem._plan.space
        samples = map(sample, jr.split(jr.key(CELLS.index(self)), replications))
        found = ((problem.result(solve(ys), ys), np.asarray(premium)) for ys, premium in samples)
        return problem, pd.Series(space.pack(self.values()), space.free), found


# Every pair of settings meets in each family's four cells.
CELLS = [
    Cell(name, *design)
    for name in ("Vasicek", "CIR", "Gaussian, 3")
    for design in ((15, 2, 0.0), (15, 8, 0.8), (50, 2, 0.8), (50, 8, 0.0))
]
CELLS += [Cell("Gaussian, 3", 50, 2, 0.0), Cell("CIR, 3", 50, 2, 0.0), Cell("CIR, 3", 15, 8, 0.8)]


@functools.partial(jax.jit, static_argnames="dates")
def draw(model, dates, autocorrelation, key, noise_sd=NOISE):
    factor_key, noise_key = jr.split(key)
    path = model.simulate(factor_key, dates, DT)
    shocks = jr.normal(noise_key, (dates + 1, len(MATURITIES)))

    def step(error, shock):
        return (autocorrelation * error + jnp.sqrt(1 - autocorrelation**2) * shock,) * 2

    errors = jax.lax.scan(step, shocks[0], shocks[1:])[1]
    premium = model.yields(path, TEN) - model.expected_short_rates(path, TEN)
    return model.yields(path, MATURITIES) + noise_sd * errors, premium[:, 0]


class Plain(tsjax.QMLResult):
    def _reversion(self, names):
        return None


def plain(result):
    result = result.with_covariance("sandwich")
    return Plain(
        **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    )


def score(ends, truth):
    """A missing interval does not cover."""
    ends = ends.loc[truth.index]
    covers = (ends["lower"] <= truth) & (truth <= ends["upper"])
    return pd.DataFrame({"covers": 1.0 * covers, "width": ends["upper"] - ends["lower"]})


def scores(result, truth, premium):
    table = score(result.interval(), truth)
    try:
        bands = result.term_premium_bands(TEN).droplevel("maturity", axis=1)
        dated = score(bands, pd.Series(premium, bands.index))
        table.loc["band"], table.loc["last date"] = dated.mean(), dated.iloc[-1]
    except tsjax.InputError:
        table.loc["band"] = table.loc["last date"] = 0.0, np.nan
    return table


def measure(cell, replications):
    _, truth, fits = cell.fits(replications)
    for result, premium in fits:
        table = scores(result, truth, premium)
        table = table.join(scores(plain(result), truth, premium).add_suffix("_plain"))
        doubted = [names for start, names in DOUBTS.items() if start in " ".join(result.warnings)]
        table["warned"] = 1.0 * table.index.str.match("|".join([*doubted, "$^"]))
        yield table.assign(silent=1.0 * (not result.warnings), converged=1.0 * result.converged)


def coverage(options):
    options.path.mkdir(parents=True, exist_ok=True)
    for number in options.cells:
        cell, file = CELLS[number], options.path / f"{number}_{options.replications}.csv"
        if not file.exists():
            groups = pd.concat(measure(cell, options.replications)).groupby(level=0, sort=False)
            table = groups.mean()
            table[["width", "width_plain"]] = groups[["width", "width_plain"]].median()
            table.to_csv(file)
        describe(cell, pd.read_csv(file, index_col=0))


def describe(cell, table):
    """For each group the least coverage, the plain intervals' least, and the mean widening."""
    table = table.assign(wider=table["width"] / table["width_plain"])
    parts = (table[table.index.str.match(names)] for names in GROUPS.values())
    texts = [
        f"{100 * part.covers.min():.1f} ({100 * part.covers_plain.min():.1f}), "
        f"{part.wider.mean():.2f}"
        for part in parts
    ]
    band, right = table.loc["band"], table[table["covers_plain"] >= RIGHT]
    short = table[table["covers"] < 0.9]
    print(
        "| " + " | ".join([*map(str, cell), *texts, f"{1e4 * band['width']:.0f}"]) + " |",
        f"  converged {band['converged']:.1%}, no warning {band['silent']:.1%}, the last date's "
        f"band covers {table['covers']['last date']:.1%}",
        f"  where plain intervals were right, at most {right['wider'].max():.2f} times as wide",
        *(f"  {n} covers {r.covers:.1%}, warned {r.warned:.1%}" for n, r in short.iterrows()),
        sep="\n",
        flush=True,
    )


def bootstrap(options, draws=199):
    """Studentised, from the bias-corrected fit with AR(1) errors, through a batched solve."""
    cell = CELLS[1]
    problem, truth, fits = cell.fits(options.replications)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None, None, None))
    def again(key, model, noise_sd, rho):
        found = problem.solve(draw(model, 12 * cell.years, rho, key, noise_sd)[0])
        return found.params, jnp.sqrt(jnp.diag(found.cov))

    tables, clock = [], time.process_time()
    for i, (result, _) in enumerate(fits):
        errors, centre = result.residuals().to_numpy(), tsjax.correct_bias(result)
        rho = np.sum(errors[1:] * errors[:-1]) / np.sum(errors**2)
        xs, ses = again(jr.split(jr.key(i), draws), centre.model, centre.noise_sd, rho)
        low, high = np.nanquantile((xs - centre.params.to_numpy()) / ses, [0.025, 0.975], 0)
        ends = {"lower": high, "upper": low}
        ends = pd.DataFrame({end: result.params - t * result.se for end, t in ends.items()})
        tables.append(score(result.interval(), truth).join(score(ends, truth).add_suffix("_boot")))
    groups = pd.concat(tables).groupby(level=0, sort=False)
    table = groups.mean().filter(like="covers").join(groups.median().filter(like="width"))
    each = (time.process_time() - clock) / options.replications
    print(cell, f"{each:.2f} CPU s a fit", table.round(5).to_string(), sep="\n", flush=True)


def daily(options):
    result = tsjax.fit(
        tsjax.GaussianFamily(3), tsjax.read_yields(options.path).select(start="2000")
    )
    se = pd.DataFrame(
        {kind: result.with_covariance(kind).table["se"] for kind in result.covariances}
    )
    print(
        se.div(se["hac"], axis=0).agg(["min", "median", "max"]).round(2), *result.warnings, sep="\n"
    )


if __name__ == "__main__":
    parts = {"coverage": coverage, "bootstrap": bootstrap, "daily": daily}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("path", type=Path, nargs="?")
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    parser.add_argument("--replications", type=int, default=200)
    warnings.simplefilter("ignore", tsjax.FitWarning)
    options = parser.parse_args()
    parts[options.part](options)
