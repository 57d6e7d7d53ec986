"""Tests of no arbitrage, and of a Markov short rate.

Each restriction compares two drifts. One shock moves every yield, so on the same dates their
errors would cancel and leave no distribution to test against. The changes are therefore dealt
alternately into two halves: one gives a maturity's own drift, the other what it should be.
"""

from typing import Literal, NamedTuple, Unpack, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import chi2
from jaxtyping import Array, ArrayLike, Bool, Float

from tsjax.data import Panel
from tsjax.errors import require_choice
from tsjax.hjm.changes import Changes
from tsjax.hjm.drifts import pool_price
from tsjax.hjm.kernels import Fit, Grid, Rates, Sample, Smoother, regress, root, terms, with_slope
from tsjax.hjm.results import Restriction, SpecificationTests, blank
from tsjax.hjm.settings import Bandwidth, Options, Setup, prepare, with_bonds

Covariance = Literal["full", "diagonal"]
_Samples = dict[str, Sample]
_Covariances = Float[Array, "maturities rates rates"]

# Rates much closer than the bandwidth repeat each other. The contrasts between them have almost
# no first-order variance, so the terms that the theory neglects would decide the test.
_SMALLEST_EIGENVALUE = 1e-4


def specification_tests(
    panel: Panel,
    rates: ArrayLike | None = None,
    bandwidth: Bandwidth = "rule",
    *,
    covariance: Covariance = "full",
    swap: bool = False,
    **options: Unpack[Options],
) -> SpecificationTests:
    """Test each maturity beyond the short rate's, jointly over `rates`, for three restrictions.

    With `xi = eta / sigma`, where sigma and mu are the short rate's volatility and drift:

    - no_arbitrage: `q = lambda eta + tau eta^2 / 2`, with one lambda(r) for all maturities.
    - markov_volatility: the `dy/dr` that no arbitrage implies is `xi`.
    - markov_drift: a constant-maturity yield's drift is `xi mu + sigma^2 (dxi/dr) / 2`.

    Args:
        rates: by default 6 that span the central 80% of the data. Flagged ones are left out.
        covariance: "diagonal" treats the rates as independent, which rejects too often unless
            they are several bandwidths apart.
        swap: exchange the two halves. A maturity's own drift comes from the even changes, or with
            `swap` from the odd ones.

    The other arguments are those of `volatility`.
    """
    require_choice("covariance", covariance, get_args(Covariance))
    setup = prepare(panel, rates, bandwidth, "yield", "short", (0.1, 6), **options)
    # As arrays, the two switches share one compiled program.
    switches = jnp.asarray(swap, dtype=bool), jnp.asarray(covariance == "full")
    return _tests(with_bonds(setup, "Each test"), *switches)


class _Estimates(NamedTuple):
    eta: Grid
    xi: Grid
    premium: Grid  # lambda eta + tau eta^2 / 2
    price_weights: Grid
    fits: dict[str, Fit]


def _deal(changes: Changes, swap: Bool[Array, ""]) -> _Samples:
    """What the tests regress. The `own_` and the `other_` samples have one half each."""
    # Counting changes, not rows, keeps the halves alternating across gaps.
    even = jnp.cumsum(changes.span[:, changes.short] > 0) % 2 == 0
    mine = (even ^ swap)[:, None]
    excess, fixed = changes.drifts("excess"), changes.drifts("fixed_date")
    constant = changes.drifts("constant_maturity")
    rate = fixed._replace(value=jnp.broadcast_to(changes.level[:, None], fixed.value.shape))
    own = {"own_excess": excess, "own_fixed": fixed, "own_constant": constant, "own_rate": rate}
    other = {"other_excess": excess, "other_constant": constant}
    return {"squares": changes.squares()} | {
        name: sample._replace(mass=sample.mass * (mine if name in own else ~mine))
        for name, sample in (own | other).items()
    }


def _estimate(changes: Changes, smoother: Smoother, samples: _Samples, rates: Rates) -> _Estimates:
    _, values, masses = zip(*samples.values(), strict=True)
    joint = regress(smoother, Sample(changes.level, jnp.hstack(values), jnp.hstack(masses)), rates)
    parts = zip(*(jnp.split(field, len(samples), axis=1) for field in joint), strict=True)
    fits = dict(zip(samples, map(Fit._make, parts), strict=True))

    eta = root(fits["squares"].mean)
    sigma = eta[:, changes.short, None]
    price, weights = pool_price(fits["other_excess"], eta, changes.maturities)
    premium = price[:, None] * eta + changes.maturities * eta**2 / 2
    return _Estimates(eta, eta / jnp.where(sigma > 0, sigma, jnp.inf), premium, weights, fits)


@eqx.filter_jit
def _tests(setup: Setup, swap: Bool[Array, ""], full: Bool[Array, ""]) -> SpecificationTests:
    changes, smoother, rates = setup.changes.aligned(), setup.smoother, setup.rates
    tau, short = changes.maturities, changes.short
    samples = _deal(changes, swap)
    at, slope = with_slope(lambda r: _estimate(changes, smoother, samples, r), rates)

    sigma, mu = at.eta[:, short, None], at.fits["other_constant"].mean[:, short, None]
    # A local constant flattens every slope. The rate's slope on itself, which would be one, says
    # by how much, and flattening `1 - xi` alike keeps a wide bandwidth from causing a rejection.
    flattening = slope.fits["own_rate"].mean
    residuals = (
        at.fits["own_excess"].mean - at.premium,
        flattening * (1 - at.xi) + tau * (slope.fits["own_fixed"].mean - slope.premium),
        at.fits["own_constant"].mean - at.xi * mu - sigma**2 * slope.xi / 2,
    )
    priced = jnp.any(at.price_weights > 0, axis=1, keepdims=True)
    usable = at.fits["own_excess"].usable & at.fits["other_constant"].usable[:, short, None]
    usable &= priced & (at.xi > 0)
    pairs = zip(residuals, _covariances(setup, samples, at, slope), strict=True)
    restrictions = (_chi_square(residual, matrices, usable, full) for residual, matrices in pairs)
    return SpecificationTests(rates, tau, smoother.bandwidth, *restrictions)


def _covariances(
    setup: Setup, samples: _Samples, at: _Estimates, slope: _Estimates
) -> tuple[_Covariances, _Covariances, _Covariances]:
    """The covariance across rates of each residual, at each maturity.

    To first order a residual is a sum over dates of a kernel weight times a shock, and the sum
    of the terms' outer products estimates its covariance whatever the shocks' variances are.
    """
    changes, smoother, rates = setup

    def noise(name: str, columns: Array, scale: Array, scale_slope: Array) -> tuple[Array, Array]:
        """The terms of a fit's `columns`, added with weights `scale`; and their slopes."""
        level, value, mass = samples[name]
        sample = Sample(level, value[:, columns], mass[:, columns])
        fit, fit_slope = at.fits[name], slope.fits[name]
        return jax.jvp(
            lambda r, s, a, b: terms(smoother, sample, r, s * a[:, columns], s * b[:, columns]),
            (rates, scale, fit.intercept, fit.tilt),
            (jnp.ones_like(rates), scale_slope, fit_slope.intercept, fit_slope.tilt),
        )

    every, unscaled = jnp.arange(len(changes.maturities)), (jnp.ones(()), jnp.zeros(()))
    price, price_slope = noise("other_excess", every, at.price_weights, slope.price_weights)
    mu, _ = noise("other_constant", changes.short[None], *unscaled)

    def one_maturity(j: Array) -> tuple[Array, Array, Array]:
        # The three own drifts share their shocks, and no date is in both halves.
        own, own_slope = noise("own_excess", j[None], *unscaled)
        eta, eta_slope, xi = at.eta[:, j, None], slope.eta[:, j, None], at.xi[:, j, None]
        first = own - eta * price
        second = changes.maturities[j] * (own_slope - eta * price_slope - eta_slope * price)
        third = own - xi * mu
        return first @ first.T, second @ second.T, third @ third.T

    return jax.lax.map(one_maturity, every)


def _chi_square(
    residual: Grid, matrices: _Covariances, usable: Array, full: Bool[Array, ""]
) -> Restriction:
    se = root(jnp.diagonal(matrices, axis1=1, axis2=2))
    usable = usable.T & (se > 0)
    scale = jnp.where(usable, 1 / jnp.where(usable, se, 1.0), 0.0)
    correlations = matrices * scale[:, :, None] * scale[:, None, :]
    spread, axes = jnp.linalg.eigh(correlations * (full | jnp.eye(len(residual), dtype=bool)))
    ratios = jnp.einsum("mr,mrk->mk", residual.T * scale, axes)
    kept = spread > _SMALLEST_EIGENVALUE * spread.max(axis=1, keepdims=True)
    df = kept.sum(axis=1)
    statistic = blank(df > 0, jnp.sum(ratios**2 / jnp.where(kept, spread, jnp.inf), axis=1))
    pvalue = blank(df > 0, chi2.sf(jnp.nan_to_num(statistic), jnp.maximum(df, 1)))
    return Restriction(statistic, df, pvalue, blank(usable.T, residual), blank(usable, se).T)
