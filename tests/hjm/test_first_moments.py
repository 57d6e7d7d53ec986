"""The drifts and the tests, against the formulas written out with explicit weights."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.stats import chi2, norm

import tsjax
from tsjax import InputError, hjm
from tsjax.hjm.restrictions import _chi_square

H = 0.01
TESTS = ("no_arbitrage", "markov_volatility", "markov_drift")


class Textbook:
    """For a panel whose dates are complete or wholly missing."""

    def __init__(self, panel):
        y, self.tau = np.asarray(panel.yields), np.asarray(panel.maturities)
        (rows,) = np.nonzero(~np.isnan(y[:, 0]))
        y, span = y[rows], np.diff(rows)[:, None] * float(panel.dt)
        self.r, self.span = y[:-1, 0], span[:, 0]
        before = np.empty_like(y[1:])
        for length in np.unique(span):
            curves = CubicSpline(self.tau, y[:-1][self.span == length], axis=1)
            at = np.minimum(self.tau + length, self.tau[-1])
            before[self.span == length] = curves(at) + curves(at, 1) * (self.tau + length - at)
        self.squares = np.diff(y, axis=0) ** 2 / span
        self.constant_maturity = np.diff(y, axis=0) / span
        self.fixed_date = (y[1:] - before) / span
        log_return = (self.tau + span) * before - self.tau * y[1:]
        self.excess = -(log_return / span - self.r[:, None]) / self.tau

    def weights(self, rates, mass):
        k = mass * np.exp(-(((rates[:, None] - self.r) / H) ** 2) / 2)
        return k / k.sum(axis=1, keepdims=True)

    def eta(self, rates):
        return np.sqrt(self.weights(rates, 1) @ self.squares)

    def price(self, rates, mass):
        eta, q = self.eta(rates), self.weights(rates, mass) @ self.excess
        return (q - self.tau * eta**2 / 2)[:, 1:].sum(1) / eta[:, 1:].sum(1)

    def restrictions(self, rates, swap):
        """The residuals by rate and maturity, and their terms by rate, date and maturity."""
        even = np.arange(1, len(self.r) + 1) % 2 == 0
        own, other = self.span * (even ^ swap), self.span * ~(even ^ swap)

        def slope(fn):
            return fn(rates + 1e-20j).imag / 1e-20

        def premium(r):
            return self.price(r, other)[:, None] * self.eta(r) + self.tau * self.eta(r) ** 2 / 2

        def xi(r):
            return self.eta(r) / self.eta(r)[:, :1]

        def noise(r, shared, loading):
            shared = (self.weights(r, other) * shared)[:, :, None] * loading[:, None]
            return self.weights(r, own)[:, :, None] * self.excess - shared

        def price_noise(r):
            loading = self.eta(r) / self.eta(r)[:, 1:].sum(1, keepdims=True)
            return noise(r, self.excess[:, 1:].sum(1), loading)

        m = self.weights(rates, own) @ self.constant_maturity
        mu = self.weights(rates, other) @ self.constant_maturity[:, :1]
        carry = slope(lambda r: self.weights(r, own) @ self.fixed_date - premium(r))
        unit = slope(lambda r: self.weights(r, own) @ self.r[:, None])
        return [
            (self.weights(rates, own) @ self.excess - premium(rates), price_noise(rates)),
            (unit * (1 - xi(rates)) + self.tau * carry, self.tau * slope(price_noise)),
            (
                m - xi(rates) * mu - self.eta(rates)[:, :1] ** 2 * slope(xi) / 2,
                noise(rates, self.constant_maturity[:, 0], xi(rates)),
            ),
        ]


def like(panel, yields):
    return tsjax.Panel(yields, panel.maturities, panel.dt)


@pytest.fixture(scope="module")
def holidays(panel):
    yields = np.array(panel.yields)
    yields[np.random.default_rng(0).random(len(yields)) < 0.1] = np.nan
    return like(panel, yields)


@pytest.fixture(scope="module")
def textbook(holidays):
    return Textbook(holidays)


@pytest.mark.parametrize("kind", ["constant_maturity", "fixed_date", "excess"])
def test_drifts(holidays, textbook, rates, kind):
    surface = hjm.drift(holidays, rates, H, kind=kind)
    weights, values = textbook.weights(rates, textbook.span), getattr(textbook, kind)
    mean = weights @ values
    se = np.sqrt(np.einsum("ri,rij->rj", weights**2, (values - mean[:, None]) ** 2))
    if kind == "excess":
        mean[:, 0] = se[:, 0] = np.nan
    assert_allclose(surface.estimate, mean, rtol=1e-7)
    assert_allclose(surface.se, se, rtol=1e-7)


def test_price_of_risk(holidays, textbook, rates):
    pooled = hjm.price_of_risk(holidays, rates, H)
    up, down = (textbook.price(rates + step, textbook.span) for step in (1e-6, -1e-6))
    assert_allclose(pooled.estimate, (up + down) / 2, rtol=1e-6)
    assert_allclose(pooled.slope, (up - down) / 2e-6, rtol=1e-5)
    assert pooled.to_frame().index.tolist() == rates.tolist()


def test_price_of_risk_recovers_the_truth_with_its_error(replications, rates):
    world, panels = replications
    results = [hjm.price_of_risk(panel, rates, 0.004) for panel in panels]
    errors = np.array([r.estimate for r in results]) - world.price_of_risk(rates)
    # A Sharpe ratio of about -0.3. With the wrong sign, the error would be 0.6.
    assert abs(np.nanmean(errors)) < 0.1
    assert np.nanstd(errors / np.array([r.se for r in results])) == pytest.approx(1, abs=0.1)


def test_the_no_arbitrage_estimator_inverts_the_price_of_risk(holidays, textbook, rates):
    prices, eta = hjm.price_of_risk(holidays, rates, H, by_maturity=True), textbook.eta(rates)
    assert prices.flagged[:, 0].all()
    for j in (1, 2, 3):
        price = np.asarray(prices.estimate)[:, j]
        implied = hjm.no_arbitrage_volatility(holidays, rates, H, price_of_risk=price)
        assert_allclose(implied.estimate[:, j], eta[:, j], rtol=1e-7)
        se = prices.se[:, j] * eta[:, j] / np.abs(price + textbook.tau[j] * eta[:, j])
        assert_allclose(implied.se[:, j], se, rtol=1e-6)
    # At no price of risk, only a positive q has a root.
    implied = hjm.no_arbitrage_volatility(holidays, rates, H, price_of_risk=np.zeros(6))
    q = textbook.weights(rates, textbook.span) @ textbook.excess
    assert (q[:, 1:] < 0).any()
    assert (implied.flagged == (q < 0))[:, 1:].all()


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_statistics(holidays, textbook, covariance, swap):
    rates = np.linspace(0.025, 0.085, 6)
    results = hjm.specification_tests(holidays, rates, H, swap=swap, covariance=covariance)
    for name, (residual, terms) in zip(TESTS, textbook.restrictions(rates, swap), strict=True):
        result = getattr(results, name)
        assert result.df.tolist() == [0, 6, 6, 6]
        assert np.isnan(result.pvalue[0])
        assert_allclose(result.residual[:, 1:], residual[:, 1:], rtol=1e-7)
        for j in (1, 2, 3):
            matrix = terms[:, :, j] @ terms[:, :, j].T
            matrix = matrix if covariance == "full" else np.diag(np.diag(matrix))
            statistic = residual[:, j] @ np.linalg.solve(matrix, residual[:, j])
            assert result.statistic[j] == pytest.approx(statistic, rel=1e-7)
            assert result.pvalue[j] == pytest.approx(chi2.sf(statistic, 6), rel=1e-6)


def test_the_splits_are_averaged_and_stretched_to_a_chi_squares_variance(panel):
    rates, yields = np.linspace(0.025, 0.085, 6), np.array(panel.yields)
    yields[:, 1] += 2e-4 * np.random.default_rng(0).normal(size=len(yields)).cumsum()
    results, textbook = (
        hjm.specification_tests(like(panel, yields), rates, H),
        Textbook(like(panel, yields)),
    )
    splits = (textbook.restrictions(rates, swap) for swap in (False, True))
    for name, (even, first), (odd, second) in zip(TESTS, *splits, strict=True):
        residual, terms = np.r_[even, odd][:, 1], np.r_[first, second][:, :, 1]
        lagged = terms[:, 1:] @ terms[:, :-1].T * np.kron(1 - np.eye(2), np.ones((6, 6)))
        cov = terms @ terms.T + lagged + lagged.T
        weight = np.kron(np.eye(2), np.linalg.inv(cov[:6, :6] + cov[6:, 6:]))
        variance = 2 * np.trace(weight @ cov @ weight @ cov)
        statistic = 6 + (residual @ weight @ residual - 6) * np.sqrt(12 / variance)
        assert variance < 11.9
        assert getattr(results, name).statistic[1] == pytest.approx(statistic, rel=1e-7)


def test_a_verdict_does_not_depend_on_which_half_comes_first(panel, rates):
    yields = np.array(panel.yields)
    yields[0] = 1.0  # so far from the rates that its change has no weight, but for its turn
    later = np.where(np.arange(len(yields))[:, None] > 0, yields, np.nan)

    def statistics(**options):
        found = (
            hjm.specification_tests(like(panel, y), rates, H, **options) for y in (yields, later)
        )
        return [tests.markov_volatility.statistic[1:] for tests in found]

    assert_allclose(*statistics(), rtol=1e-8)
    assert not np.allclose(*statistics(swap=False), rtol=0.01)


def test_the_size_is_right_however_the_splits_are_related():
    shocks = np.random.default_rng(0).normal(size=(20_000, 2, 6))
    for rho in (-1.0, -0.6, 0.0):
        ratios = np.array([[1, 0], [rho, (1 - rho**2) ** 0.5]]) @ shocks
        correlations = np.einsum("st,rq->srtq", [[1, rho], [rho, 1]], np.eye(6))
        statistics, _ = jax.jit(jax.vmap(_chi_square, (0, None)))(ratios, correlations)
        assert np.mean(statistics > chi2.ppf(0.95, 6)) == pytest.approx(0.05, abs=0.007)


def test_the_papers_variances(holidays, textbook, rates):
    results = hjm.specification_tests(holidays, rates, H, covariance="paper", swap=False)
    local_time = norm.pdf(rates[:, None], textbook.r, H) @ textbook.span
    unit = 4 * textbook.eta(rates) ** 2 / (H * local_time[:, None]) / np.pi**0.5
    for name, variance in zip(
        TESTS, (unit / 2, unit / 4 * (textbook.tau / H) ** 2, unit / 2), strict=True
    ):
        result = getattr(results, name)
        statistic = np.sum(np.asarray(result.residual) ** 2 / variance, axis=0)
        assert_allclose(result.statistic[1:], statistic[1:], rtol=1e-7)


def pvalues(panels, rates, bandwidth, **options):
    results = [hjm.specification_tests(panel, rates, bandwidth, **options) for panel in panels]
    return np.array([[getattr(result, name).pvalue for name in TESTS] for result in results])


@pytest.mark.parametrize(
    "bandwidth", [0.01, *(pytest.param(h, marks=pytest.mark.slow) for h in (0.005, 0.04))]
)
def test_size(replications, bandwidth):
    p = pvalues(replications[1], np.arange(3, 9) / 100, bandwidth)[:, :, 1:]
    # Three standard errors of 300 draws. benchmarks/hjm_study.py narrows this down.
    assert_allclose(np.mean(p < 0.05, axis=0), 0.05, atol=0.038)
    assert_allclose(p.mean(axis=0), 0.5, atol=0.05)


def test_a_bond_that_outperforms_is_caught(panel):
    yields = np.array(panel.yields)
    yields[:, 1] += 0.06  # the same risk, and 6% more carry
    (p,) = pvalues([like(panel, yields)], np.arange(3, 9) / 100, H)
    assert p[0, 1] < 1e-3


def test_repeated_and_flagged_rates_add_nothing(gappy):
    repeated = hjm.specification_tests(gappy, [0.04, 0.06, 0.04, 0.06, 0.04, 0.06], H)
    flagged = hjm.specification_tests(gappy, [0.04, 0.06, 0.5, 0.6, 0.7, 0.8], H)
    assert_allclose(repeated.to_frame(), flagged.to_frame(), rtol=1e-8)
    assert flagged.markov_drift.df.tolist() == [0, 2, 2, 2]
    assert np.isnan(flagged.markov_drift.residual[2:]).all()
    assert [line.split()[0] for line in flagged.summary().splitlines()[2:]] == ["1Y", "3Y", "10Y"]


def test_only_maturities_beyond_a_named_short_rate_are_tested(panel, rates):
    results = hjm.specification_tests(panel, rates, H, short_rate="1Y")
    assert (results.no_arbitrage.df > 0).tolist() == [False, False, True, True]
    nothing = hjm.specification_tests(panel, rates, H, min_observations=10_000)
    assert nothing.summary().startswith("No maturity has enough data")


@pytest.mark.parametrize("function", [hjm.drift, hjm.price_of_risk, hjm.specification_tests])
def test_traces_under_vmap_with_every_choice_left_open(panel, function):
    two = jax.tree.map(lambda x: np.stack([x, x]), panel)
    shapes = jax.eval_shape(jax.vmap(lambda p: function(p, None, "cv", short_rate="1Y")), two)
    assert shapes.bandwidth.shape == (2,)


def test_bad_arguments(panel, rates):
    with pytest.raises(InputError, match="longer than the short rate's"):
        hjm.specification_tests(panel, rates, H, short_rate="10Y")
    with pytest.raises(InputError, match="'diagonal' or 'paper'"):
        hjm.specification_tests(panel, rates, H, covariance="hac")
    with pytest.raises(InputError, match="kind must be"):
        hjm.drift(panel, rates, H, kind="q")
    with pytest.raises(InputError, match="one for each of the 6 rates"):
        hjm.no_arbitrage_volatility(panel, rates, H, price_of_risk=[0.1, 0.2])
