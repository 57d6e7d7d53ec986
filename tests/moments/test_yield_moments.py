import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import stats

import tsjax
from tsjax.moments import MomentSet, component, default, level, paper, pricing_error

YEARS = np.array([0.25, 1, 5, 10])
a, b, c = level("3M"), level("5Y"), level("10Y", centred=True)


@pytest.mark.compile_bound
def test_lagged_moments_of_cir_yields_follow_from_its_laws():
    kappa, theta, sigma, noise, kurtosis, dt = 0.3, 0.04, 0.08, 0.01, 5.0, 0.5
    model = tsjax.Affine.cir(kappa=0.2, theta=0.07, sigma=sigma, kappa_p=kappa, theta_p=theta)
    intercept, slope = (np.ravel(part)[0] for part in textbook.loadings(model, YEARS))
    gamma = stats.gamma(2 * kappa * theta / sigma**2, scale=sigma**2 / (2 * kappa))
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)

    def products(x):
        """y(t) y(t-1), their squares' product, and y(t-1)^4, given the earlier factor."""
        law = 4 * kappa * theta / sigma**2, x * np.exp(-kappa * dt) / scale
        mean, variance = stats.ncx2.stats(*law, scale=scale)
        old, new = intercept + slope * x, intercept + slope * mean
        squares = (old**2 + noise**2) * (new**2 + slope**2 * variance + noise**2)
        return old * new, squares, old**4 + 6 * old**2 * noise**2 + kurtosis * noise**4

    expected = [gamma.expect(lambda x, i=i: products(x)[i], epsabs=0) for i in range(3)]
    moments = MomentSet([a * a.lag(), a**2 * a.lag() ** 2, a**4])
    panel = tsjax.Panel(np.zeros((3, 4)), YEARS, dt)
    np.testing.assert_allclose(moments.expected(model, panel, noise, kurtosis), expected, rtol=1e-8)


@pytest.fixture(scope="module", params=[1, 2], ids=["A1(3)", "A2(3)"])
def long_run(request):
    model = textbook.random_model(request.param, request.param)
    mean = np.linalg.solve(model.kappa_p, model.b_p)
    return model, np.asarray(model.simulate(jr.key(0), 200_000, 0.25, mean))


@pytest.mark.slow
def test_factor_moments_match_a_long_simulation(long_run):
    model, path = long_run
    for powers in [(3, 0, 0), (1, 2, 0), (1, 1, 2), (0, 0, 4)]:
        batches = np.prod(path**powers, axis=1).reshape(50, -1).mean(axis=1)
        assert abs(model.moment(powers) - batches.mean()) < 4 * stats.sem(batches)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_any_moment_of_noisy_yields_matches_a_long_simulation(long_run):
    (model, path), noise = long_run, np.array([0.01, 0.002, 0.006, 0.004])
    clean = model.yields(path, YEARS)
    uniform = np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, clean.shape)
    y = np.asarray(clean) + noise * uniform
    panel, (ya, _, yb, yc) = tsjax.Panel(y, YEARS, 0.25), y.T
    yc = yc - yc.mean()

    def lag(series, k):
        return np.roll(series, k)

    series = {
        a * b.lag(3): ya * lag(yb, 3),
        c**3: yc**3,
        (a - b) ** 4: (ya - yb) ** 4,
        a.change() ** 4: (ya - lag(ya, 1)) ** 4,
        b.change(2) ** 2 * c.lag(2): (yb - lag(yb, 2)) ** 2 * lag(yc, 2),
        c * c.lag(1) * c.lag(4) * a.lag(9): yc * lag(yc, 1) * lag(yc, 4) * lag(ya, 9),
        (2 * a - 0.1) ** 2 * b.lag() ** 2: (2 * ya - 0.1) ** 2 * lag(yb, 1) ** 2,
    }
    batches = np.array(list(series.values())).reshape(len(series), 50, -1).mean(axis=2)
    mean, error, moments = batches.mean(axis=1), stats.sem(batches, axis=1), MomentSet(series)
    assert np.all(np.abs(moments.sample(panel) - mean) < 0.1 * error)
    assert np.all(np.abs(moments.expected(model, panel, noise, 1.8) - mean) < 4 * error)
    assert abs(moments.expected(model, panel, noise, 3.0)[3] - mean[3]) > 10 * error[3]


def test_components_and_residuals_are_the_panels_own(vasicek_panel):
    y = np.asarray(vasicek_panel.yields)
    variances, axes = np.linalg.eigh(np.cov(y.T, ddof=0))
    slope = np.polyfit(y @ axes[:, -1], y[:, 1], 1, full=True)
    moments = MomentSet([component(1) ** 2, component(2) ** 2, pricing_error("1Y", 1) ** 2])
    expected = [variances[-1], variances[-2], slope[1][0] / len(y)]
    np.testing.assert_allclose(moments.sample(vasicek_panel), expected)


@pytest.mark.compile_bound
def test_a_pricing_error_is_the_models_own(vasicek_panel):
    model = tsjax.Affine.vasicek(kappa=0.5, theta=0.03, sigma=0.02)
    y, (intercept, slopes) = np.asarray(vasicek_panel.yields), textbook.loadings(model, YEARS)
    axis = np.linalg.eigh(np.cov(y.T))[1][:, -1]
    weights = np.eye(4)[1] - axis * slopes[1, 0] / (axis @ slopes[:, 0])
    error, e = (y - intercept) @ weights, pricing_error("1Y", 1)
    moments = MomentSet([e, e**2, e * a.lag()]).within(vasicek_panel)
    _, expected, errors, _ = jax.jit(lambda: moments.under(model, 0.001))()
    by_hand = [error.mean(), np.mean(error**2), np.mean(error[1:] * y[:-1, 0])]
    np.testing.assert_allclose(expected + errors, by_hand)
    np.testing.assert_allclose(expected, [0, 0.001**2 * weights @ weights, 0], atol=1e-16)


def test_each_moment_uses_the_dates_that_have_its_yields(vasicek_panel):
    panel = textbook.with_gaps(vasicek_panel, 0)
    y = pd.DataFrame(np.asarray(panel.yields))
    sample = MomentSet([a, a * b.lag(2), c**2, component(1, "3M,5Y") ** 2]).sample(panel)
    largest = np.linalg.eigvalsh(y[[0, 2]].dropna().cov(ddof=0))[-1]
    expected = [y[0].mean(), (y[0] * y[2].shift(2)).mean(), y[3].var(ddof=0), largest]
    np.testing.assert_allclose(sample, expected)


def test_the_default_set_keeps_the_dates_before_a_series_starts(vasicek_panel):
    yields = np.array(vasicek_panel.yields)
    yields[:150, 0] = np.nan
    late = tsjax.Panel(yields, YEARS, 1 / 12)
    moments = default(late, 1, volatility=False)
    dates = pd.Series((~moments.within(late).gaps).sum(axis=0), moments.labels)
    assert dates[["E[u1^2]", "E[e(5Y) pc1]", "E[e(3M) pc1]"]].tolist() == [239, 240, 90]


def test_sets_compose_and_print():
    ten = tsjax.Panel(np.zeros((3, 10)), np.arange(1.0, 11), 1.0)
    first = level(1)
    extended = paper(ten) + MomentSet(
        [first * first, (first - level(2)).change(4) ** 2 * first.lag()]
    )
    assert len(paper(ten)) == 27 and len(extended) == 28
    assert str(extended[-2:]).splitlines() == [
        "2 moments:",
        "   0  E[y(10Y)^2]",
        "   1  E[d4(y(1Y) - y(2Y))^2 y(1Y)[t-1]]",
    ]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda panel: a**3 * b**2, "order 5"),
        (lambda panel: a * "2", "moments and numbers"),
        (lambda panel: a.lag(-1), "periods"),
        (lambda panel: MomentSet([a - a]), "constant"),
        (lambda panel: MomentSet(["3M"]), "Expected a moment"),
        (lambda panel: MomentSet([]).sample(panel), "empty"),
        (lambda panel: MomentSet([level("7Y")]).sample(panel), "no 7Y yields"),
        (lambda panel: MomentSet([component(5)]).sample(panel), "no component number 5"),
        (paper, "10 maturities, and the panel has 4"),
    ],
)
def test_mistakes_are_named(vasicek_panel, attempt, message):
    with pytest.raises(tsjax.InputError, match=message):
        attempt(vasicek_panel)
