import math

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import tsjax
from tsjax import priors
from tsjax._numerics.spectrum import eigenvalues
from tsjax.estimators.bayes.evidence import _log_mass
from tsjax.families.space import ParameterSpace
from tsjax.priors.base import Subject
from tsjax.priors.prior import Prior
from tsjax.priors.text import parse

pytestmark = pytest.mark.compile_bound

log_density = eqx.filter_jit(lambda prior, argument: prior.log_density(argument))


def bound(panel, given=None, family=None):
    return Prior(ParameterSpace(family or tsjax.VasicekFamily(), panel), panel, given)


def about(value, model=None, panel=None):
    return Subject(np.asarray(value, float), np.ones(np.shape(value), bool), {}, model, panel)


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (priors.Normal(1, 2), stats.norm(1, 2)),
        (priors.LogNormal(2, 0.7), stats.lognorm(0.7, scale=2)),
        (priors.Gamma(2.5, 3), stats.gamma(2.5, scale=1 / 3)),
        (priors.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
        (priors.Uniform(0, 4), stats.uniform(0, 4)),
        (priors.Variance(priors.Gamma(1.5, 0.5)), stats.chi(3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_distributions_agree_with_scipy(ours, theirs):
    x = np.array([0.2, 1.0, 3.5])
    assert_allclose(log_density(ours, x), theirs.logpdf(x), rtol=1e-12)
    assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=1e-10)
    assert_allclose(ours.quantile(theirs.cdf(x)), x, rtol=1e-8)


def test_a_truncated_prior_integrates_to_one(vasicek_panel):
    family = tsjax.VasicekFamily().fix(kappa_q=0.2, b_q=0.01, kappa_p=0.5, theta_p=0.04, sigma=0.01)
    noise = priors.Variance(priors.InverseGamma(1, 1e-6, upper=2e-6))
    prior = bound(vasicek_panel, {"noise_sd": noise}, family)
    assert prior.upper[0] == pytest.approx(2e-6**0.5)
    total, _ = integrate.quad(
        lambda sd: np.exp(log_density(prior, np.array([sd]))), 0, prior.upper[0]
    )
    assert total == pytest.approx(1, abs=1e-8)
    assert log_density(prior, 1.01 * prior.upper) == -np.inf


def test_the_mass_of_a_restriction_is_measured(vasicek_panel):
    # Feller's condition under Q is b_q >= 0.005 here, and under P it always holds.
    family = tsjax.CIRFamily().fix(kappa_p=1, theta_p=0.04, sigma=0.1)
    prior = bound(vasicek_panel, {"b_q": "Uniform(0, 0.02)", "model": "Feller()"}, family)
    log_mass, se = _log_mass(prior, False, np.random.default_rng(0))
    assert log_mass == pytest.approx(math.log(0.75), abs=4 * se) and se < 0.01


def test_eigenvalues_agree_with_lapack():
    matrices = np.random.default_rng(0).normal(size=(50, 4, 4)) * 10.0 ** np.arange(-2, 2)
    found = eqx.filter_jit(eqx.filter_vmap(eigenvalues))(matrices)
    assert_allclose(np.sort(found.real), np.sort(np.linalg.eigvals(matrices).real), atol=1e-9)


def test_a_cut_off_means_the_same_at_any_frequency(vasicek_panel):
    weekly = priors.Shrinkage(0.995)
    assert weekly.slowest == pytest.approx(0.2607, abs=1e-4)  # the paper's least kappa is 0.2614
    assert priors.Shrinkage(0.995 ** (52 / 12), per="month").slowest == pytest.approx(
        weekly.slowest
    )
    monthly = bound(vasicek_panel, {"kappa_p": weekly})
    assert monthly.lower[monthly.space.free.index("kappa_p")] == pytest.approx(weekly.slowest)
    spiral = np.array([[0.27, 3.0], [-3.0, 0.27]])
    assert log_density(weekly, about(spiral)) == 0
    assert log_density(weekly, about(spiral - 0.02 * np.eye(2))) == -np.inf


def test_the_eigenvalue_penalty_is_equation_19():
    low, high, power = 0.5, 0.99, 2.0
    penalty = priors.EigenvaluePenalty(high, power, low, per=1)
    flat, lower_power = (1 - high) ** power, power * math.log(1 - high) / math.log(low)
    for root, g in [(0.3, 0.3**lower_power), (0.8, flat), (0.999, 0.001**power)]:
        assert float(log_density(penalty, about([-math.log(root)]))) == pytest.approx(
            math.log(g / flat)
        )
    assert log_density(penalty, about([-0.01])) == -np.inf


def test_schotman_van_dijk_is_equation_18():
    kappa, sigma = np.array([[0.8, 0], [0.1, 0.9]]), np.diag([0.4, 0.5])
    both = {"kappa_q": kappa, "kappa_p": kappa, "b_q": np.zeros(2), "b_p": np.zeros(2)}
    model = tsjax.Affine(**both, sigma=sigma, delta0=0, delta1=np.ones(2))
    reach = np.linalg.inv(np.eye(2) - linalg.expm(-kappa / 52))
    expected = stats.multivariate_normal(np.ones(2), 10 * reach @ sigma**2 @ reach.T).logpdf(
        [3, -2]
    )
    found = eqx.filter_jit(
        lambda: priors.SchotmanVanDijk(1, 10).log_density(about([3, -2], model))
    )()
    assert float(found) == pytest.approx(expected)


def test_the_rank_prior_acts_only_on_nearly_equal_factors(vasicek_panel):
    def weight(second):
        model = tsjax.Affine.vasicek(kappa=[0.5, second], theta=0.02, sigma=0.01)
        return float(log_density(priors.Rank(), about([], model, vasicek_panel)))

    assert weight(1.0) == 0
    # The determinant goes as the square of the gap between the roots.
    assert weight(0.5 + 1e-6) - weight(0.5 + 2e-6) == pytest.approx(-math.log(4), abs=0.01)


def test_defaults_scale_with_the_data(vasicek_panel):
    larger = tsjax.Panel(100 * np.asarray(vasicek_panel.yields), vasicek_panel.maturities, 1 / 12)
    x, units = np.array([0.2, 0.01, 0.5, 0.04, 0.01, 1e-3]), np.array([1, 100, 1, 100, 100, 100])
    change = log_density(bound(larger), x * units) - log_density(bound(vasicek_panel), x)
    assert float(change) == pytest.approx(-np.log(units).sum(), abs=1e-6)


def test_an_entry_overrules_its_parameter_which_overrules_the_default(vasicek_panel):
    given = {"sigma_2": "Gamma(2, 100)", "sigma": "Uniform(0, [1, 2, 3])", "kappa_p": "Gamma(1, 1)"}
    text = bound(vasicek_panel, given, tsjax.VasicekFamily(3)).describe()
    assert text["sigma_2"] == "Gamma(shape=2, rate=100)"
    assert text["sigma_3"] == "Uniform(lower=0, upper=3)"
    assert text["kappa_p_1"].startswith("Gamma") and text["kappa_p"].startswith("Shrinkage")


def test_fixing_a_slow_root_overrules_the_default_cut_off(vasicek_panel):
    assert bound(vasicek_panel).cutoff().slowest == pytest.approx(math.log(2) / 20)
    assert bound(vasicek_panel, family=tsjax.VasicekFamily().fix(kappa_p=0.01)).cutoff() is None


def test_text_spells_priors():
    parsed = parse("Normal(-1, sd=2) * Shrinkage(0.99, per='month')")
    assert eqx.tree_equal(parsed, priors.Normal(-1, 2) * priors.Shrinkage(0.99, 1 / 12))


@pytest.mark.parametrize(
    "given, message",
    [
        ({"sigmaa": "Flat()"}, "Did you mean sigma"),
        ({"theta_q": "Normal(0, 1)"}, "derived"),
        ({"sigma": "Uniform(-2, -1)"}, "no room for sigma"),
        ({"sigma": "Normal(0, 1) * Gamma(1, 1)"}, "one distribution"),
        ({"sigma": "Normal(0, [1, 2])"}, "shape of sigma"),
        ({"sigma": "Shrinkage()"}, "speed of mean reversion"),
        ({"sigma": "SchotmanVanDijk()"}, "goes on theta_p"),
        ({"sigma": "Normal(0, -1)"}, "positive sd"),
        ({"kappa_p": "Shrinkage(1.5)"}, "at most 1"),
        ({"kappa_p": "Shrinkage(per='fortnight')"}, "per must be"),
        ({"sigma": "print(1)"}, "Cannot read"),
        ({"sigma": 0.01}, "must come from tsjax.priors"),
        ([priors.Flat()], "must map names"),
    ],
)
def test_bad_priors_are_refused(vasicek_panel, given, message):
    with pytest.raises(tsjax.InputError, match=message):
        bound(vasicek_panel, given)


def test_the_unit_root_papers_priors_are_its_densities():
    family = tsjax.SummedFamily(2, 1, noise="maturity").fix(beta=0, kappa_q_21=0, kappa_p_21=0)
    yields = np.random.default_rng(0).normal(3, 1, (100, 3))
    panel, dt = tsjax.Panel(yields, [1, 5, 10], 1 / 52), 1 / 52
    space = ParameterSpace(family, panel)
    prior = Prior(space, panel, priors.near_unit_root(family, panel))

    def theirs(v):
        nu = np.exp(-v[["kappa_p_11", "kappa_p_22"]] * dt)
        sds = v[v.index.str.match("sigma|noise")]
        return (
            stats.expon.logpdf(v[["theta_q_1", "kappa_q_11", "kappa_q_22"]]).sum()
            + np.log(nu).sum()  # uniform in nu
            + stats.norm.logpdf(v.theta_p_1, 0, 1000**0.5 * v.sigma_1 / (1 - nu.iloc[0]))
            + stats.norm.logpdf(v.delta0, 0, 1000**0.5)
            + np.sum(stats.invgamma(1).logpdf(sds**2) + np.log(sds))
        )

    first = pd.Series([2, 1.5, 0.3, 1.1, 0.7, 0.8, 1, 0.25, 0.4, 0.1, 0.2, 0.3], space.free)
    second = first * np.linspace(1.1, 1.6, 12)
    ours = jax.jit(lambda v: prior.log_density(v))
    gap = ours(first.to_numpy()) - ours(second.to_numpy())
    assert gap == pytest.approx(theirs(first) - theirs(second))
    for name, value in {"kappa_p_22": 0.25, "theta_q_1": 0.1, "noise_sd_1Y": 1.5}.items():
        assert ours(first.where(first.index != name, value).to_numpy()) == -np.inf, name
    calm = tsjax.Panel(yields * 0.15, [1, 5, 10], dt)  # the noise's law keeps 1e-19 of its mass
    narrow = Prior(ParameterSpace(family, calm), calm, priors.near_unit_root(family, calm))
    assert np.isfinite(narrow.log_density(first.clip(upper=[9] * 9 + [0.1] * 3).to_numpy()))
    with pytest.raises(tsjax.InputError, match="percent numbers"):
        priors.near_unit_root(family, tsjax.Panel(yields / 100, [1, 5, 10], dt))
