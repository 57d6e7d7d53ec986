import itertools

import equinox as eqx
import jax.random as jr
import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

import tsjax
from tsjax import AffineFamily, CIRFamily, GaussianFamily, VasicekFamily
from tsjax.families.space import ParameterSpace

pytestmark = pytest.mark.compile_bound

MATURITIES = np.array([0.25, 1, 2, 5, 10, 20])
FAMILIES = [
    family
    for price in ("extended", "complete")
    for family in (
        VasicekFamily(3, risk_price=price),
        CIRFamily(3, risk_price=price),
        *(AffineFamily(3, m, risk_price=price) for m in range(4)),
    )
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda f: f"{f.name} {f.risk_price}")
build = eqx.filter_jit(ParameterSpace.build)


def has_prices(model):
    """A slow volatility factor that lowers rates can explode; a fit passes over such a guess."""
    return np.isfinite(model.loadings(MATURITIES)[0]).all()


@pytest.fixture(scope="module")
def panel():
    model = textbook.random_model(0, 0)
    panel, _ = tsjax.simulate(model, 150, MATURITIES, 1 / 12, 5e-4, key=jr.key(0))
    return textbook.with_gaps(panel, 0)


@pytest.mark.parametrize(("m", "complete"), [(0, 13), (1, 17), (2, 18), (3, 19)])
def test_parameter_counts(m, complete, panel):
    """Completely affine models add three risk prices to 10, 14, 15 and 16 parameters under Q."""

    def count(price):
        return len(ParameterSpace(AffineFamily(3, m, risk_price=price), panel).free) - 1

    assert count("complete") == complete
    assert count("extended") == complete + [9, 7, 7, 9][m]


@each_family
def test_examples_and_guesses_are_valid_models(family, panel):
    space = ParameterSpace(family, panel)
    example, _ = build(space, space.pack({**family.example(), "noise_sd": 1e-3}))
    assert example.satisfies_feller()
    guesses = list(itertools.islice(space.guesses(panel, np.random.default_rng(0)), 12))
    assert len({x.tobytes() for x in guesses}) == 12
    for model in [example, *(build(space, x)[0] for x in guesses)]:
        model.check(stationary=True)


@each_family
def test_relabelling_keeps_the_likelihood_and_is_final(family, panel):
    space, rng = ParameterSpace(family, panel), np.random.default_rng(0)
    priced = (x for x in space.guesses(panel, rng) if has_prices(build(space, x)[0]))
    for x in itertools.islice(priced, 6):
        if isinstance(family, VasicekFamily | CIRFamily):
            x[:3] = x[2::-1]  # their guesses are already in order
        moved = space.relabel(x)
        before, after = (build(space, point) for point in (x, moved))
        assert tsjax.loglik(after[0], panel, after[1]) == pytest.approx(
            float(tsjax.loglik(before[0], panel, before[1])), rel=1e-8
        )
        assert_allclose(space.relabel(moved), moved, 1e-10, 1e-14)
        if not isinstance(space.family, GaussianFamily):
            m, roots = getattr(family, "volatility_factors", 3), np.diag(after[0].kappa_q)
            assert all(np.all(np.diff(block) >= 0) for block in (roots[:m], roots[m:]))


def test_relabelling_does_not_break_a_restriction(panel):
    space = ParameterSpace(CIRFamily(2).fix(kappa_q_1=3.0), panel)
    x = space.pack({**CIRFamily(2).example(), "noise_sd": 1e-3})
    assert np.array_equal(space.relabel(x), x)


@pytest.mark.parametrize(
    "roots", [[0.05, 0.4, 2], [0, 0, 1], [0.5, 0.5, 0.5], [-0.02, 0.6 + 0.4j, 0.6 - 0.4j]], ids=str
)
def test_gaussian_factors_are_anchor_yields_whatever_the_roots(roots):
    family, charpoly = GaussianFamily(3, anchors=["6M", "3Y", 7]), np.poly(-np.array(roots)).real
    model = family.build({**family.example(), "charpoly_q": charpoly[1:]})
    intercept, slopes = textbook.loadings(model, [0.5, 3, 7])
    assert_allclose(intercept, 0, atol=1e-10)
    assert_allclose(slopes, np.eye(3), atol=1e-9)
    assert_allclose(np.poly(-np.array(model.kappa_q)), charpoly, atol=1e-10)


def test_anchors_follow_the_panel():
    def anchors(factors, maturities):
        panel = tsjax.Panel(np.zeros((2, len(maturities))), maturities, 1.0)
        return GaussianFamily(factors).for_panel(panel).factor_names()

    assert anchors(3, MATURITIES) == GaussianFamily(3).factor_names() == ["3M", "2Y", "10Y"]
    assert anchors(2, [1 / 12, 0.25, 0.5, 1]) == ["1M", "1Y"]
    assert anchors(3, [10, 20, 30]) == ["10Y", "20Y", "30Y"]


@pytest.mark.parametrize("m", [1, 2, 3])
def test_complete_risk_prices_are_proportional_to_volatility(m):
    family, x = AffineFamily(3, m, risk_price="complete"), np.array([2.0, 0.5, 1.0])
    lam = np.array([-0.1, -0.3, -0.2])
    model = family.build({**family.example(), "lam": lam})
    assert_allclose(model.market_price_of_risk(x), lam * np.sqrt(model.s0 + model.s1 @ x))
    assert_allclose(model.p.stationary().mean[m:], 0, atol=1e-12)


def test_a_mean_that_a_bound_holds_at_zero_moves_with_nothing_else(panel):
    space = ParameterSpace(AffineFamily(3, 1), panel)
    values = {**space.family.example(), "noise_sd": 1e-3, "b_q": np.array([0, 0.3, -0.2])}
    values["kappa_q"] = np.array([[0.03, 0, 0], [-0.7, 0.9, 0.1], [1.3, 0.2, 2.1]])  # it pivots
    entries, jacobian = space.linearise(space.pack(values))
    at = space.names.index("theta_q_1")
    assert_allclose(values["kappa_q"] @ entries[at : at + 3], values["b_q"], atol=1e-14)
    assert [space.free[i] for i in np.flatnonzero(jacobian[at])] == ["b_q_1"]


def test_half_the_starts_for_three_volatility_factors_have_twin_roots_and_opposite_signs(panel):
    family = AffineFamily(3, 3)
    twins = 0
    for guess in itertools.islice(family.guesses(panel, np.random.default_rng(0)), family.starts):
        roots = np.diag(guess["kappa_q"])
        _, slower, faster = np.argsort(roots)
        opposed = guess["delta1"][slower] * guess["delta1"][faster] < 0
        twins += opposed and roots[faster] < 1.5 * roots[slower]
    assert family.starts / 2 <= twins < family.starts * 3 / 4


def test_a_lone_factors_parameters_may_be_plain_numbers():
    values = {"kappa_q": 0.2, "b_q": 0.012, "kappa_p": 0.5, "theta_p": 0.04, "sigma": 0.01}
    model = tsjax.VasicekFamily().build(values)
    assert model.b_p.shape == (1,) and float(model.b_p[0]) == pytest.approx(0.02)


@pytest.mark.parametrize(
    "family",
    [
        tsjax.CIRFamily(2),
        tsjax.CKLSFamily(2),
        tsjax.SummedFamily(2, 2),
        tsjax.AffineFamily(2, 2),
    ],
    ids=lambda family: family.name,
)
def test_factors_whose_speeds_share_a_bound_still_have_one_order(family):
    values = {name: np.array(a, float) for name, a in family.example().items()}
    if "lam" in values and "kappa" in values:
        values |= {"kappa": np.array([0.25, 0.75]), "lam": np.array([0.25, -0.25])}
    else:
        values["kappa_q"][np.diag_indices(2, values["kappa_q"].ndim)] = 0.5
    if "delta1" in values:
        values["delta1"] = np.array([0.01, 0.02])
    one, other = family.relabel(values), family.relabel({k: np.flip(a) for k, a in values.items()})
    for name in one:
        np.testing.assert_allclose(one[name], other[name])
