import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

from tsjax import Affine, InputError

pytestmark = pytest.mark.compile_bound


@pytest.mark.parametrize("m", [0, 1, 2])
@pytest.mark.parametrize("dt", [1 / 260, 5.0])
def test_transition_and_stationary_moments_solve_their_equations(m, dt):
    model, x = textbook.random_model(3, m), np.array([2.0, 1.0, -0.5])
    transition, stationary = model.p.transition(np.array(dt)), model.p.stationary()
    for ours, theirs in zip(
        (transition.mean(x), transition.cov(x), stationary.mean, stationary.cov),
        (*textbook.moments(model, x, dt), *textbook.moments(model, x, 600.0)),
        strict=True,
    ):
        assert_allclose(ours, theirs, 1e-8, 1e-12)


def test_stationary_variance_is_accurate_near_a_unit_root():
    model = Affine.vasicek(kappa=1e-6, theta=0.05, sigma=0.01)
    assert_allclose(model.p.stationary().cov, [[0.01**2 / 2e-6]], 1e-10)


@pytest.mark.parametrize("structure", ["gaussian", "general"])
def test_stationarity_is_that_of_the_eigenvalues(structure):
    rng, base, seen = np.random.default_rng(0), textbook.random_model(0, 0), set()
    for kappa in [*(rng.normal(size=(60, 3, 3)) + np.eye(3)), np.diag([0.0, 1, 1])]:
        stable = bool(np.linalg.eigvals(kappa).real.min() > 0)
        assert textbook.altered(base, kappa_p=kappa, structure=structure).is_stationary() == stable
        seen.add(stable)
    assert seen == {True, False}


@pytest.mark.parametrize("m", [0, 1, 2, 3])
def test_admissible_models_pass_in_any_rotation(m):
    for seed in range(10):
        model = textbook.rotated(textbook.random_model(seed, m), seed)
        assert model.is_admissible() and model.satisfies_feller()


@pytest.mark.parametrize(
    ("field", "index", "value", "message"),
    [
        ("b_q", 0, -1e-4, "drift below zero under Q"),
        ("b_p", 1, -1e-4, "drift below zero under P"),
        ("kappa_q", (0, 1), 1e-3, "drift below zero under Q"),
        ("kappa_p", (1, 2), -1e-3, "drift below zero under P"),
        ("sigma", (0, 1), 1e-3, "another factor's shock"),
        ("s1", (2, 0), -1e-3, "can be negative"),
        ("s0", 2, -1e-3, "can be negative"),
    ],
)
def test_each_violation_is_found_in_any_rotation(field, index, value, message):
    model = textbook.random_model(0, 2)
    array = textbook.arrays(model)[field]
    array[index] = value
    broken = textbook.altered(model, **{field: array})
    for version in (broken, textbook.rotated(broken, 0)):
        assert not version.is_admissible()
        with pytest.raises(InputError, match=message):
            version.check()


def test_one_variance_may_scale_several_shocks():
    """Heston's form, in which two correlated shocks both move the variance."""
    model = textbook.altered(
        textbook.random_model(0, 1),
        sigma=[[0.3, 0.4, 0], [1, 0, 0], [0, 0, 1]],
        s0=[0, 0, 1],
        s1=[[1, 0, 0], [4, 0, 0], [0, 0, 0]],
    )
    threshold = (0.3**2 + 4 * 0.4**2) / 2
    assert model.is_admissible()
    assert textbook.altered(model, b_q=[1.01 * threshold, 0, 0]).satisfies_feller()
    assert not textbook.altered(model, b_q=[0.99 * threshold, 0, 0]).satisfies_feller()


def test_feller_is_checked_under_both_measures():
    assert Affine.cir(kappa=0.5, theta=0.04, sigma=0.2).satisfies_feller()
    assert not Affine.cir(kappa=0.5, theta=0.04, sigma=0.2, theta_p=0.039).satisfies_feller()
    assert not Affine.cir(kappa=0.5, theta=0.039, sigma=0.2, theta_p=0.04).satisfies_feller()
