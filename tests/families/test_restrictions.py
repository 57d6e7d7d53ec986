import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax
from tsjax import AffineFamily, CIRFamily, GaussianFamily, InputError, VasicekFamily
from tsjax.families.space import ParameterSpace

pytestmark = pytest.mark.compile_bound

PANEL = tsjax.Panel(np.zeros((2, 4)), [0.25, 2, 10, 20], 1.0)


def at_example(family):
    space = ParameterSpace(family, PANEL)
    return space, *space.build(space.pack({**family.example(), "noise_sd": 1e-3}))


def mean(model, measure):
    return np.linalg.solve(getattr(model, f"kappa_{measure}"), getattr(model, f"b_{measure}"))


def test_fixing_whole_parameters_and_single_entries():
    space, model, noise = at_example(CIRFamily(2).fix(sigma=[0.1, 0.2], kappa_p_2=3, noise_sd=2e-3))
    assert space.free == [
        *("kappa_q_1", "kappa_q_2", "b_q_1", "b_q_2", "kappa_p_1", "theta_p_1", "theta_p_2")
    ]
    assert (*np.diag(model.sigma), model.kappa_p[1, 1], noise) == (0.1, 0.2, 3, 2e-3)


def test_naming_theta_q_makes_it_the_parameter():
    space, model, _ = at_example(VasicekFamily().fix(theta_q=0.07))
    assert "b_q" not in space.free
    assert_allclose(mean(model, "q"), 0.07)


@pytest.mark.parametrize(
    ("family", "lost"),
    [
        (VasicekFamily(), 1),
        (CIRFamily(2), 2),
        (GaussianFamily(3), 3),
        (AffineFamily(3, 1), 3),
        (AffineFamily(3, 2), 3),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_tying_the_means_makes_them_equal(family, lost):
    space, model, _ = at_example(family.tie(theta_p="theta_q"))
    assert len(ParameterSpace(family, PANEL).free) - len(space.free) == lost
    assert_allclose(mean(model, "p"), mean(model, "q"), atol=1e-10)


@pytest.mark.parametrize("family", [GaussianFamily(3), AffineFamily(3, 1)])
def test_tying_matrices(family):
    _, model, _ = at_example(family.tie(kappa_p="kappa_q"))
    assert_allclose(model.kappa_p, model.kappa_q)


def test_a_tie_passes_its_bounds_to_its_target():
    family = CIRFamily(2).bound(kappa_p=(0.2, 5)).tie(kappa_p="kappa_q_1")
    space, model, _ = at_example(family)
    assert (space.free[0], space.lower[0], space.upper[0]) == ("kappa_q_1", 0.2, 5)
    assert_allclose(np.diag(model.kappa_p), 0.2)


def test_noise_is_named_by_maturity():
    family = VasicekFamily(noise="maturity").fix(noise_sd_3M=1e-4).tie(noise_sd_20Y="noise_sd_2Y")
    space = ParameterSpace(family, PANEL)
    assert space.free[-2:] == ["noise_sd_2Y", "noise_sd_10Y"]
    assert_allclose(space.build(np.arange(1.0, 8))[1], [1e-4, 6, 7, 6])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VasicekFamily().fix(sigam=1), "Did you mean sigma"),
        (lambda: VasicekFamily().fix(sigma=-1), "outside its range"),
        (lambda: VasicekFamily().fix(sigma="high"), "finite numbers"),
        (lambda: VasicekFamily().fix(sigma=0.1).fix(sigma=0.2), "already fixed"),
        (lambda: CIRFamily(3).fix(sigma=[1, 2]), "3 entries, but 2"),
        (lambda: VasicekFamily().bound(sigma=(2, 1)), "lower < upper"),
        (lambda: VasicekFamily().bound(sigma=(None, -1)), "no room"),
        (lambda: VasicekFamily().tie(kappa_p="kappa_q", kappa_q="kappa_p"), "circle"),
        (lambda: VasicekFamily().tie(kappa_p="kappa_p"), "circle"),
        (lambda: GaussianFamily().tie(theta_p="kappa_p"), "its target 9"),
        (lambda: GaussianFamily().fix(theta_q=0.05), "derived"),
        (lambda: AffineFamily().fix(kappa_q_12=1), "always zero"),
        (lambda: AffineFamily(2, 3), "volatility_factors must be a whole number from 0 to 2"),
        (lambda: GaussianFamily(0), "factors must be"),
        (lambda: GaussianFamily(2, anchors=["1Y", "12M"]), "2 different maturities"),
        (lambda: CIRFamily(risk_price="essential"), "'extended' or 'complete'"),
        (lambda: ParameterSpace(CIRFamily().fix(noise_sd_1Y=1), PANEL), "no parameter"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_tie_to_something_derived_from_it_is_refused(vasicek_panel):
    with pytest.raises(InputError, match="Cannot tie drift_q to theta_q"):
        tsjax.fit(GaussianFamily(1).tie(drift_q="theta_q"), vasicek_panel)
