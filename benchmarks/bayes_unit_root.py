"""The paper's studies of an observed short rate near a unit root: Figure 1, Tables 1 and 2.

python benchmarks/bayes_unit_root.py [table1] [table2] [figure1] [example6]
    [--replications 500] [--draws 3000] [--figure FILE]
"""

import argparse
import itertools
import time

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from unit_root_designs import FAMILY, TRUTH, WEEK

from tsjax import priors
from tsjax.estimators.bayes.gibbs_kernel import Gibbs, GibbsPrior, Parameters, Structure
from tsjax.mcmc.chains import run_chain
from tsjax.studies import replicate

SIGMA = {"OU": 1.2, "CIR": 0.7}
# Table 2: the mean and deviation of nu, theta, sigma^2 and kappa.
PAPER = {
    ("OU", 0.9999): "0.9862 (0.0086) | 2.96 (13.74) | 1.434 (0.091) | 0.729 (0.459)",
    ("CIR", 0.9999): "0.9864 (0.0087) | 6.23 (14.74) | 0.488 (0.031) | 0.721 (0.462)",
    ("OU", 0.999): "0.9848 (0.0081) | 3.01 (1.88) | 1.449 (0.092) | 0.804 (0.432)",
    ("CIR", 0.999): "0.9846 (0.0082) | 3.02 (1.85) | 1.433 (0.091) | 0.811 (0.434)",
    ("OU", 0.995): "0.9827 (0.0071) | 3.06 (0.68) | 1.441 (0.091) | 0.912 (0.380)",
    ("CIR", 0.995): "0.9827 (0.0072) | 3.07 (0.67) | 0.491 (0.031) | 0.916 (0.384)",
}


def paths(model, nu, count, rng):
    """500 of the paper's Euler steps from the mean of 3. Square-root paths reflect at zero."""
    path = [np.full(count, 3.0)]
    for shocks in rng.normal(0, SIGMA[model] * WEEK**0.5, (500, count)):
        x = 3 + nu * (path[-1] - 3) + shocks * (path[-1] ** 0.5 if model == "CIR" else 1)
        path.append(np.abs(x) if model == "CIR" else x)
    return np.stack(path, axis=1)[..., None]


class Chain(eqx.Module):
    """Draws of (nu, theta, sigma^2), given one path."""

    prior: GibbsPrior
    volatile: bool
    draws: int

    def __call__(self, key, path):
        kernel = Gibbs(path, WEEK, self.prior, Structure(int(self.volatile), ((0, 0),), (0,)))
        start = Parameters(jnp.full((1, 1), 0.5), path.mean(axis=0), jnp.ones(1))
        return run_chain(kernel, start, key, self.draws // 10, self.draws)[1]["x"]


def chains(paths, *settings):
    return replicate(Chain(*settings), len(paths), paths, width=10)


def prior(theta, cutoff, penalty=None):
    shrinkage = priors.Shrinkage(cutoff, WEEK)
    return GibbsPrior(theta, priors.InverseGamma(1, 1), shrinkage, penalty, False)


def table_1(replications, draws):
    """Theirs has 0.986 to 0.988 for nu, and deviations of 121 to 128 for theta, in every row."""
    laws = {"(18)": priors.SchotmanVanDijk(0, 1000, WEEK)}
    laws |= {f"sd {sd:.0f}": priors.Normal(0, sd) for sd in (1000**0.5, 1000)}
    print("Posterior means (deviations) of nu and theta, averaged; then theta's range, averaged")
    for model, name, cutoff in itertools.product(SIGMA, laws, (0.99, 0.995, 0.9999, None)):
        data = paths(model, 0.99, replications, np.random.default_rng(0))
        penalty = cutoff and priors.EigenvaluePenalty(cutoff, 2, per=WEEK)
        xs = chains(data, prior(laws[name], 1.0, penalty), model == "CIR", draws)
        mean, sd = xs.mean(axis=(0, 1)), xs.std(axis=1).mean(axis=0)
        low, high = xs[..., 1].min(axis=1).mean(), xs[..., 1].max(axis=1).mean()
        cells = (
            f"{mean[0]:.4f} ({sd[0]:.4f}) | {mean[1]:.2f} ({sd[1]:.2f}) | {low:.0f} to {high:.0f}"
        )
        print(f"| {model} | {name} | {cutoff} | {cells} |", flush=True)


def example_6():
    """The paper has 3.8607, -0.0958 and 0.0010, and a ratio of 3,697.9."""
    years = np.array([2.0, 5, 10])
    for feedback, sigma in itertools.product((0.1, -0.1), (0.25, 0.3)):
        values = TRUTH | {"sigma": np.array([sigma, 0.4, 0.5]), "kappa_q": TRUTH["kappa_q"].copy()}
        values["kappa_q"][2, 1] = feedback
        roots = np.linalg.eigvals(years[:, None] * FAMILY.build(values).loadings(years)[1])
        roots = roots[np.argsort(-abs(roots))]
        ratio = abs(roots[0] / roots[2])
        print(f"kappa_q_32 {feedback}, sigma_1 {sigma}: {roots.round(4)}, ratio {ratio:.0f}")
    for sign in -1, 1:  # by SciPy alone. The study's (4) has the second sign.

        def slopes(_, b, sign=sign):
            return 1 - TRUTH["kappa_q"].T @ b + [sign * (TRUTH["sigma"][0] * b[0]) ** 2 / 2, 0, 0]

        loadings = solve_ivp(slopes, (0, 10), np.zeros(3), t_eval=years, rtol=1e-10).y
        roots = sorted(np.linalg.eigvals(loadings), key=abs, reverse=True)
        print(f"SciPy, sign {sign:+}: {np.round(roots, 4)}, ratio {abs(roots[0] / roots[2]):.0f}")


def table_2(replications, draws):
    laws = {"(18)": priors.SchotmanVanDijk(0, 1000, WEEK), "flat": priors.Normal(0, 1e4)}
    print("Posterior means (deviations), averaged; then the spread of theta's mean and coverage")
    for (model, cutoff), theirs in PAPER.items():
        data = paths(model, 0.99, replications, np.random.default_rng(0))
        print(f"| {model} | {cutoff} | paper | {theirs} | | |")
        for name, law in laws.items():
            xs = chains(data, prior(law, cutoff), model == "CIR", draws)
            xs = np.dstack([xs, -np.log(xs[..., 0]) / WEEK])
            pairs = zip(
                xs.mean(axis=(0, 1)), xs.std(axis=1).mean(axis=0), (4, 2, 3, 3), strict=True
            )
            cells = " | ".join(f"{mean:.{n}f} ({sd:.{n}f})" for mean, sd, n in pairs)
            lower, upper = np.quantile(xs[..., 1], [0.025, 0.975], axis=1)
            spread, covered = xs[..., 1].mean(axis=1).std(), np.mean((lower < 3) & (upper > 3))
            print(f"| | | {name} | {cells} | {spread:.2f} | {covered:.0%} |", flush=True)


def figure_1(file):
    settings = [(0.76, 1.0), (0.9, 1.0), (0.99, 1.0), (0.99, 0.995)]
    drawn = {}
    for model in SIGMA:
        for nu, cutoff in settings:
            data = paths(model, nu, 20, np.random.default_rng(0))
            flat = prior(priors.Normal(0, 1000**0.5), cutoff)
            xs = chains(data, flat, model == "CIR", 30_000)
            widths = np.ptp(xs[..., 1], axis=1)
            drawn[model, nu, cutoff] = xs[np.argsort(xs[..., 1].std(axis=1))[10]]
            print(
                f"{model}, nu {nu}, cut-off {cutoff}: median range of theta {np.median(widths):.2f}"
            )
    if file:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 4.6), layout="constrained")
        for axis, ((model, nu, cutoff), xs) in zip(
            figure.subplots(2, 4).flat, drawn.items(), strict=True
        ):
            axis.plot(xs[:, 1], xs[:, 0], ",", color="black")
            law = "flat" if cutoff == 1 else f"cut-off {cutoff}"
            axis.set(title=f"{model}, nu = {nu}, {law}", xlabel="theta", ylabel="nu")
            axis.title.set_fontsize(9)
        figure.savefig(file, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--draws", type=int, default=3000)
    parser.add_argument("--figure")
    parser.add_argument("parts", nargs="*", default=["table1", "table2", "figure1", "example6"])
    options = parser.parse_args()
    parts = {
        "table1": lambda: table_1(options.replications, options.draws),
        "table2": lambda: table_2(options.replications, options.draws),
        "figure1": lambda: figure_1(options.figure),
        "example6": example_6,
    }
    for part in options.parts:
        parts[part]()
        print(f"{time.process_time():.0f} CPU s so far")
