import itertools

import numpy as np
import pytest

import tsjax
from tsjax.families.space import ParameterSpace

pytestmark = pytest.mark.compile_bound


def test_longstaff_schwartz_prices_match_their_formula_in_the_rate_and_its_variance():
    family = tsjax.LongstaffSchwartzFamily()
    values = family.example()
    alpha, beta, gamma, delta, eta, xi, nu = values.values()
    x, y, tau = 1.2, 9.0, np.array([0.25, 1, 5, 10])
    r, v = alpha * x + beta * y, alpha**2 * x + beta**2 * y

    phi, psi = np.sqrt(2 * alpha + delta**2), np.sqrt(2 * beta + nu**2)
    a = 2 * phi / ((delta + phi) * np.expm1(phi * tau) + 2 * phi)
    b = 2 * psi / ((nu + psi) * np.expm1(psi * tau) + 2 * psi)
    first, second = psi * np.expm1(phi * tau) * a, phi * np.expm1(psi * tau) * b
    c = (alpha * second - beta * first) / (phi * psi * (beta - alpha))
    d = (first - second) / (phi * psi * (beta - alpha))
    trend = gamma * (delta + phi) + eta * (nu + psi)
    prices = a ** (2 * gamma) * b ** (2 * eta) * np.exp(trend * tau + c * r + d * v)

    assert np.asarray(family.build(values).yields([x, y], tau)) == pytest.approx(
        -np.log(prices) / tau
    )
    assert family.derived(values)["mean_rate"] == pytest.approx(alpha + beta * eta / xi)


@pytest.mark.parametrize(
    "family",
    [
        tsjax.CKLSFamily(),
        tsjax.CKLSFamily().fix(gamma=1.5),
        tsjax.CKLSFamily().bound(gamma=(0, 0.2)),
    ],
)
def test_ckls_guesses_have_the_datas_volatility_whatever_the_power(family, vasicek_panel):
    space = ParameterSpace(family, vasicek_panel)
    for x in itertools.islice(space.guesses(vasicek_panel, np.random.default_rng(0)), 3):
        guess = {"gamma": 1.5} | dict(zip(space.free, x, strict=True))
        assert guess["sigma"] * guess["theta"] ** guess["gamma"] == pytest.approx(0.012, rel=0.4)


def test_ckls_factors_run_from_slow_to_fast():
    family = tsjax.CKLSFamily(2, correlated=True)
    values = family.example()
    swapped = {name: value[::-1] if value.ndim else value for name, value in values.items()}
    for name, value in family.relabel(swapped).items():
        assert value == pytest.approx(values[name])
