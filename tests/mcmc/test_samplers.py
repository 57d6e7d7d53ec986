"""Each sampler against a law that is known."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import tsjax
from tsjax import priors
from tsjax.estimators.bayes.augmentation_kernel import Augmentation
from tsjax.estimators.bayes.gibbs_kernel import Gibbs, GibbsPrior, Parameters, Structure
from tsjax.families.space import ParameterSpace
from tsjax.mcmc.chains import run_chain, run_chains
from tsjax.mcmc.log_posterior import LogPosterior
from tsjax.mcmc.mixture import Mixture
from tsjax.mcmc.nuts import NUTS
from tsjax.priors.prior import Prior

run = eqx.filter_jit(run_chain)


class Branched(eqx.Module):
    """Two normal modes with weights 0.3 and 0.7, and a second coordinate on a far smaller scale."""

    def log_density(self, x):
        modes = jnp.log(jnp.array([0.3, 0.7])) - (x[0] - jnp.array([-2.5, 2.5])) ** 2 / 2
        return jax.nn.logsumexp(modes) - (100 * x[1] - x[0]) ** 2 / 2


def test_nuts_learns_the_scales_and_weighs_two_modes():
    kernel = NUTS(Branched(), np.zeros(2), np.eye(2), 500)
    _, records = jax.device_get(run(kernel, np.ones(2), jr.key(0), 500, 20_000))
    first, second = records["x"].T
    law = stats.Mixture([stats.Normal(mu=-2.5), stats.Normal(mu=2.5)], weights=[0.3, 0.7])
    assert stats.kstest(first[::10], law.cdf).pvalue > 0.001
    assert stats.kstest((100 * second - first)[::10], "norm").pvalue > 0.001
    assert records["n_steps"].mean() < 16 and records["jumps"].mean() > 0.5


class Apart(eqx.Module):
    """In ten dimensions, a wide mode with a weight of 0.8, and far from it a narrow, curved one."""

    def log_density(self, x):
        wide = jax.scipy.stats.norm.logpdf(x, 0, 2).sum()
        straight = (x - 40).at[1].add(-2 * (x[0] - 40) ** 2)
        narrow = jax.scipy.stats.norm.logpdf(straight, 0, np.r_[0.5, np.full(9, 0.1)]).sum()
        return jnp.logaddexp(np.log(0.8) + wide, np.log(0.2) + narrow)


def apart(period=1):
    centres = np.array([np.zeros(10), np.full(10, 40.0)])
    return NUTS(Apart(), centres, np.array([np.eye(10)] * 2), 400, period=period), [*centres] * 2


@pytest.mark.slow
@pytest.mark.parametrize("period", [1, 3])
def test_chains_pool_their_warm_up_and_weigh_modes_that_no_trajectory_joins(period):
    # A chain can spend thousands of trajectories in the curve's tails, where most of them diverge.
    records, _ = run_chains(*apart(period), jr.key(0), warmup=400, draws=240_000 * period)
    xs = records["x"]
    narrow = xs[..., 0] > 20
    assert np.abs(narrow.mean(axis=1) - 0.2).max() < 0.03
    curved = xs[narrow][:: 100 * period] - 40
    assert stats.kstest(curved[:, 0] / 0.5, "norm").pvalue > 0.001
    assert stats.kstest((curved[:, 1] - 2 * curved[:, 0] ** 2) / 0.1, "norm").pvalue > 0.001
    assert stats.kstest(xs[~narrow][:: 100 * period, 5] / 2, "norm").pvalue > 0.001
    assert np.mean(records["n_steps"] > 0) == pytest.approx(1 / period)
    np.testing.assert_allclose(records["lp"][0], jax.vmap(Apart().log_density)(xs[0]), atol=1e-9)


def test_chains_that_are_stopped_between_meetings_resume_with_the_same_draws(tmp_path):
    def stop(text):
        if next(calls) % 3 == 2 and text.startswith("Warming"):
            raise KeyboardInterrupt

    options, calls, stops = {"warmup": 400, "draws": 50}, itertools.count(), 0
    whole = run_chains(*apart(), jr.key(1), **options).records
    options |= {"checkpoint": tmp_path / "chains.npz", "progress": stop}
    while True:
        try:
            pieces = run_chains(*apart(), jr.key(1), **options).records
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops > 1
    np.testing.assert_array_equal(pieces["x"], whole["x"])


def test_a_mixture_has_a_normal_targets_covariance_from_draws_anywhere():
    rng = np.random.default_rng(0)
    root = np.eye(4) + 0.3 * rng.normal(size=(4, 4))
    xs = 1e3 * rng.exponential(size=(400, 4))
    gradients = -np.linalg.solve(root @ root.T, xs.T).T
    fitted = Mixture.around(np.zeros(4), np.eye(4)).refitted(xs, gradients, np.zeros(400, int))
    np.testing.assert_allclose(fitted.roots[0] @ fitted.roots[0].T, root @ root.T, atol=1e-5)


@pytest.mark.slow
def test_gibbs_passes_simulation_based_calibration():
    """A square-root factor and a Gaussian one, under every prior that ties the draws."""
    rng, dt, count = np.random.default_rng(0), 0.25, 20_000
    svd = priors.SchotmanVanDijk(np.array([6.0, 0.0]), 0.1, per=dt)
    penalty = priors.EigenvaluePenalty(0.7, 2, per=dt)
    prior = GibbsPrior(svd, priors.InverseGamma(6, 3), priors.Shrinkage(0.9, dt), penalty, True)
    roots, sigma2 = rng.uniform(0, 0.9, (count, 2)), 3 / rng.gamma(6, size=(count, 2))
    theta = svd.mean + np.sqrt(0.1 * sigma2) / (1 - roots) * rng.normal(size=(count, 2))
    weight = np.minimum((1 - roots) / 0.3, 1).prod(axis=1) ** 2
    feller = -2 * np.log(roots[:, 0]) / dt * theta[:, 0] >= sigma2[:, 0]
    kept = np.flatnonzero(feller & (rng.uniform(size=count) < weight))[:1000]
    roots, theta, sigma2 = roots[kept], theta[kept], sigma2[kept]
    path = [np.tile([5.0, 1.0], (len(kept), 1))]
    for _ in range(12):
        spread = np.sqrt(sigma2 * dt * np.where([True, False], np.abs(path[-1]), 1))
        path.append(theta + roots * (path[-1] - theta) + spread * rng.normal(size=theta.shape))
    # Selecting on the data alone leaves each posterior as it is.
    paths = np.stack(path, axis=1)
    usable = (paths[..., 0] > 0).all(axis=1)

    def posterior(path, key):
        kernel = Gibbs(path, dt, prior, Structure(1, ((0, 0), (1, 1)), (0, 1)))
        start = Parameters(0.5 * jnp.eye(2), path.mean(axis=0), jnp.ones(2))
        return run_chain(kernel, start, key, 50, 19, 10)[1]["x"]

    draws = jax.jit(jax.vmap(posterior))(paths[usable], jr.split(jr.key(0), usable.sum()))
    ranks = np.sum(np.asarray(draws) < np.hstack([roots, theta, sigma2])[usable, None], axis=1)
    for column in ranks.T:
        assert stats.chisquare(np.bincount(column, minlength=20)).pvalue > 0.001


@pytest.mark.slow
def test_augmentation_keeps_the_joint_law_of_a_square_root_factor_near_zero():
    """Parameters, path and yields drawn together must keep their law after any number of steps."""
    maturities, dt, dates, count = np.array([1.0, 5.0]), 0.5, 6, 3000
    family = tsjax.CIRFamily().fix(kappa_q=0.3, kappa_p=0.5)
    given = {
        "b_q": priors.Gamma(4, 400),
        "theta_p": priors.LogNormal(0.02, 0.3),
        "sigma": priors.Uniform(0.1, 0.2),
        "noise_sd": priors.LogNormal(0.01, 0.3),
    }
    rng = np.random.default_rng(0)
    blank = tsjax.Panel(rng.normal(0.02, 0.01, (dates, 2)), maturities, dt)
    prior = Prior(ParameterSpace(family, blank), blank, given)
    lower, upper = (
        np.array([given[n].cdf(e[i]) for i, n in enumerate(prior.space.free)])
        for e in (prior.lower, prior.upper)
    )
    uniforms = rng.uniform(lower, upper, (count, 4))
    xs = np.column_stack(
        [given[n].quantile(p) for n, p in zip(prior.space.free, uniforms.T, strict=True)]
    )
    _, theta, sigma, _ = xs.T
    df, unit = 2 * theta / sigma**2, sigma**2 * -np.expm1(-0.5 * dt) / 2
    path = [rng.gamma(df / 2, sigma**2)]
    for _ in range(dates - 1):
        path.append(unit * rng.noncentral_chisquare(df, np.exp(-0.5 * dt) * path[-1] / unit))
    paths, errors = np.stack(path, axis=1)[..., None], rng.normal(size=(count, dates, 2))

    def moved(x, path, errors, key, joint):
        model, noise_sd = prior.space.build(x)
        yields = model.yields(path, maturities) + noise_sd * errors
        posterior = LogPosterior(prior)
        posterior = eqx.tree_at(lambda p: p.prior.panel.yields, posterior, yields)
        kernel = Augmentation(posterior, 0.1 * np.eye(4), 10 * xs.std(axis=0), 0, joint)
        state = kernel.init(key, posterior.coordinates.unconstrain(x))._replace(path=path)
        state = jax.lax.fori_loop(
            0, 10, lambda i, s: kernel.step(jr.fold_in(key, i), s, i)[0], state
        )
        model, noise_sd = prior.space.build(state.x)
        return state.x, state.path, (yields - model.yields(state.path, maturities)) / noise_sd

    joint = np.arange(count) % 2 == 0
    inputs = xs, paths, errors, jr.split(jr.key(0), count), joint
    after = jax.device_get(jax.jit(lambda a: jax.lax.map(lambda one: moved(*one), a))(inputs))

    def statistics(xs, paths, errors):
        roots = np.sqrt(paths[..., 0])
        rough = np.mean(np.diff(roots) ** 2, axis=1) / xs[:, 2] ** 2
        return np.column_stack([np.log(xs), roots, rough, np.mean(errors**2, axis=(1, 2))])

    before, after = statistics(xs, paths, errors), statistics(*after)
    for half in (joint, ~joint):
        assert np.all(np.mean(np.abs(before - after)[half] > 1e-6, axis=0) > 0.9)  # it does move
        assert np.all(np.abs(stats.ttest_rel(before[half], after[half]).statistic) < 3.5)


def test_compiling_the_gradient_once_leaves_blackjaxs_step_as_it_is():
    from blackjax.mcmc import nuts

    from tsjax.mcmc.nuts import _from_origin

    def log_density(x):
        return -jnp.sum(jnp.cosh(x - np.arange(3.0)))

    def both(key):
        start = nuts.init(jnp.zeros(3), log_density)
        theirs = nuts.build_kernel()(key, start, log_density, 0.3, jnp.ones(3), 6)
        return _from_origin(key, log_density, 3, jnp.asarray(0.3), 6), theirs

    ours, theirs = map(
        jax.tree.leaves, jax.jit(lambda keys: jax.lax.map(both, keys))(jr.split(jr.key(0), 50))
    )
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(np.asarray(one, float), other, rtol=1e-9, atol=1e-12)
