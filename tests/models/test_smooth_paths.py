import equinox as eqx
import jax.random as jr
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from tsjax import Affine
from tsjax.models.smooth_paths import draw, smooth_paths

pytestmark = pytest.mark.compile_bound

paths_of = eqx.filter_jit(lambda model, draws: smooth_paths(model, draws, 5, 0.5))

# As in Duffie and Kan, one factor feeds the other's drift and drives both variances.
COUPLED = dict(
    kappa_q=np.eye(2),
    b_q=[0.02, 0.0],
    kappa_p=[[0.6, 0.0], [-0.4, 1.2]],
    b_p=[0.03, 0.01],
    sigma=[[0.1, 0.0], [-0.05, 0.08]],
    s0=[0.0, 0.01],
    s1=[[1.0, 0.0], [0.5, 0.0]],
    delta0=0.0,
    delta1=[1.0, 1.0],
)
MODELS = {
    "cir": Affine.cir(kappa=[0.3, 2.0], theta=[0.02, 0.03], sigma=[0.13, 0.1]),
    "gaussian": Affine.vasicek(kappa=[0.3, 2.0], theta=[0.02, 0.03], sigma=[0.01, 0.02]),
    "coupled": Affine(**COUPLED),
}


@pytest.fixture(scope="module")
def draws():
    return draw(jr.key(0), 100_000, 5, 1, 2)


def moments(model):
    """The stationary mean and covariance, from the Lyapunov equation."""
    kappa, sigma = np.asarray(model.kappa_p), np.asarray(model.sigma)
    mean = np.linalg.solve(kappa, model.b_p)
    variances = np.asarray(model.s0) + np.asarray(model.s1) @ mean
    return mean, solve_continuous_lyapunov(kappa, sigma * variances @ sigma.T)


@pytest.mark.parametrize("name", MODELS)
def test_half_year_steps_keep_the_exact_means_and_autocovariances(name, draws):
    model = MODELS[name]
    x = np.asarray(paths_of(model, draws))
    mean, cov = moments(model)
    sd, sample = np.sqrt(np.diag(cov)), np.cov(x[:, -1].T, x[:, -2].T)
    assert np.abs((x[:, -1].mean(axis=0) - mean) / sd).max() < 4 / len(x) ** 0.5
    assert np.abs((sample[:2, :2] - cov) / np.outer(sd, sd)).max() < 0.05
    lagged = expm(-0.5 * np.asarray(model.kappa_p)) @ cov
    assert np.abs((sample[:2, 2:] - lagged) / np.outer(sd, sd)).max() < 0.05
    assert name == "gaussian" or x[..., 0].min() > 0


def test_factors_stay_positive_far_from_fellers_condition(draws):
    x = np.asarray(paths_of(Affine.cir(kappa=[0.005, 0.8], theta=0.006, sigma=[0.1, 0.5]), draws))
    assert np.isfinite(x).all() and x.min() > 0


def test_an_explosive_model_gives_nan(draws):
    explosive = Affine(**COUPLED | {"kappa_p": [[0.6, 0.0], [-0.4, -0.1]]})
    assert np.isnan(paths_of(explosive, draws)).all()
