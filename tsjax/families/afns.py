"""The arbitrage-free Nelson-Siegel family."""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from tsjax._numerics.linalg import matvec
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.families.base import AbstractFamily, Values
from tsjax.families.guesses import filled, mean_reversion, shock_cov
from tsjax.families.parameters import Parameter
from tsjax.models import Affine

_PATTERN = np.array([[0.0, 0.0, 0.0], [0.0, 1.0, -1.0], [0.0, 0.0, 1.0]])  # kappa_q / decay
_HUMP = 1.79  # the curvature's loading peaks at this over `decay`


class AFNSFamily(AbstractFamily):
    """Gaussian models whose yields load on a level, a slope and a curvature as Nelson-Siegel's do.

    The short rate is the level plus the slope. Under Q the level is a random walk, the slope is
    pulled toward the curvature and the curvature toward zero, both at the rate `decay` a year. See
    Christensen, Diebold and Rudebusch, "The affine arbitrage-free class of Nelson-Siegel term
    structure models".

    Args:
        factors: three, or two to leave out the curvature.
        correlated: `kappa_p` is a full matrix and `sigma` a lower triangle. Otherwise each has one
            entry a factor.
    """

    factors: int = eqx.field(default=3, static=True)
    correlated: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.factors not in (2, 3):
            raise InputError(
                f"A Nelson-Siegel model has 3 factors, or 2 without the curvature, not "
                f"{self.factors}. A Gaussian model may have any number."
            )

    @property
    def name(self) -> str:
        return f"{self.factors}-factor {'correlated' if self.correlated else 'independent'} AFNS"

    @property
    def starts(self) -> int:
        return 12 if self.noise == "maturity" else 4

    def factor_names(self) -> list[str]:
        return ["level", "slope", "curvature"][: self.factors]

    def parameters(self) -> tuple[Parameter, ...]:
        d = self.factors
        if self.correlated:
            least = np.where(np.eye(d, dtype=bool), 1e-7, -np.inf)
            kappa_p = Parameter("kappa_p", (d, d), scale=float(d))
            sigma = Parameter("sigma", (d, d), lower=least, scale=0.02, mask=np.tri(d))
        else:
            kappa_p = Parameter("kappa_p", (d,), lower=1e-6)
            sigma = Parameter("sigma", (d,), lower=1e-7, scale=0.02)
        theta_p = Parameter("theta_p", (d,), scale=0.05)
        return Parameter("decay", lower=1e-3), kappa_p, theta_p, sigma

    def build(self, values: Values) -> Affine:
        d = self.factors
        kappa_p, sigma = (
            jnp.asarray(values[name] if self.correlated else values[name] * np.eye(d))
            for name in ("kappa_p", "sigma")
        )
        return Affine(
            kappa_q=values["decay"] * _PATTERN[:d, :d],
            b_q=np.zeros(d),
            kappa_p=kappa_p,
            b_p=matvec(kappa_p, values["theta_p"]),
            sigma=sigma,
            delta0=0.0,
            delta1=np.array([1.0, 1.0, 0.0])[:d],
        )

    def guesses(self, panel: Panel, rng: np.random.Generator) -> Iterator[Values]:
        """Diebold and Li's two steps: regress each curve on the loadings, then fit the dynamics.

        The first takes the best of many decays, and later ones the best of two.
        """
        d, dt, years = self.factors, float(panel.dt), np.asarray(panel.maturities)
        yields, mask = filled(panel, d), np.eye(d, dtype=bool) | self.correlated

        def regress(decay: float) -> tuple[float, float, np.ndarray]:
            slope = -np.expm1(-decay * years) / (decay * years)
            loadings = np.column_stack([years**0, slope, slope - np.exp(-decay * years)])[:, :d]
            path = yields @ np.linalg.pinv(loadings).T
            return np.sum((yields - path @ loadings.T) ** 2), decay, path

        for tries in itertools.chain([30], itertools.repeat(2)):
            humps = years[-1] * np.exp(rng.uniform(np.log(0.05), 0, tries))
            _, decay, path = min(map(regress, _HUMP / humps), key=lambda found: found[0])
            sigma = np.linalg.cholesky(shock_cov(path, dt) * mask)
            yield self._own(decay, mean_reversion(path, dt, mask), path.mean(axis=0), sigma)

    def example(self) -> Values:
        d = self.factors
        kappa_p = np.array([[0.15, 0.0, 0.0], [0.2, 0.4, -0.3], [0.0, 0.0, 1.0]])
        sigma = np.array([[0.006, 0.0, 0.0], [-0.004, 0.01, 0.0], [0.003, 0.002, 0.025]])
        theta_p = np.array([0.06, -0.025, -0.01])
        return self._own(0.5, kappa_p[:d, :d], theta_p[:d], sigma[:d, :d])

    def _own(
        self, decay: float, kappa_p: np.ndarray, theta_p: np.ndarray, sigma: np.ndarray
    ) -> Values:
        if not self.correlated:
            kappa_p, sigma = np.diag(kappa_p), np.diag(sigma)
        return {"decay": np.array(decay), "kappa_p": kappa_p, "theta_p": theta_p, "sigma": sigma}
