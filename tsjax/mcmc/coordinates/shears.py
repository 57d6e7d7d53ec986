"""Small charts, each of which straightens one ridge that affine posteriors have."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics.gramian import flow_and_gramian
from tsjax._numerics.linalg import congruence
from tsjax.data import Panel
from tsjax.families.positions import Positions
from tsjax.families.space import ParameterSpace
from tsjax.mcmc.coordinates.base import AbstractChart
from tsjax.measurement.noise import sd_of
from tsjax.models.riccati import rough_exponents

_SLOW = 0.1  # below this root, the mean slope says little about theta_q
_CROSSOVER = 0.25  # where the coordinate of theta_q turns from linear to logarithmic, in theta_p


class Chained(AbstractChart):
    """One chart after another."""

    charts: tuple[AbstractChart, ...]

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for chart in reversed(self.charts):
            lower, upper = chart.bounds(lower, upper)
        return lower, upper

    def forward(self, y: Array) -> tuple[Array, Array]:
        total = jnp.zeros(())
        for chart in self.charts:
            y, change = chart.forward(y)
            total += change
        return y, total

    def inverse(self, x: Array) -> Array:
        for chart in reversed(self.charts):
            x = chart.inverse(x)
        return x


class DriftChart(AbstractChart):
    """In place of `theta_p`, the drift `kappa_p (theta_p - centre)` at the factors' sample mean.

    A sample measures that drift about equally well whatever `kappa_p` is, whereas the spread of
    `theta_p` grows without limit as a root nears one. So this removes the funnel.
    """

    space: ParameterSpace
    centre: Float[np.ndarray, " d"]

    def forward(self, y: Array) -> tuple[Array, Array]:
        kappa, at = self._pull(y)
        theta = self.centre + jnp.linalg.solve(kappa, y[at])
        return y.at[at].set(theta), -jnp.linalg.slogdet(kappa)[1]

    def inverse(self, x: Array) -> Array:
        kappa, at = self._pull(x)
        return x.at[at].set(kappa @ (x[at] - self.centre))

    def _pull(self, x: Array) -> tuple[Array, np.ndarray]:
        kappa = self.space.unpack(x)["kappa_p"]
        return kappa if kappa.ndim == 2 else jnp.diag(kappa.ravel()), Positions(self.space).free(
            "theta_p"
        )


class InterceptChart(AbstractChart):
    """In place of `delta0`, its standardised distance from the value that fits the mean curve.

    The mean curve is known to a fraction of a basis point, and every level, speed and volatility
    moves it. Given those, `delta0` is close to its generalised least-squares estimate.
    """

    space: ParameterSpace
    panel: Panel

    def forward(self, y: Array) -> tuple[Array, Array]:
        at, best, error = self._estimate(y)
        return y.at[at].set(best + error * y[at]), jnp.log(error)

    def inverse(self, x: Array) -> Array:
        at, best, error = self._estimate(x)
        return x.at[at].set((x[at] - best) / error)

    def _estimate(self, x: Array) -> tuple[int, Array, Array]:
        at, panel = int(Positions(self.space).places["delta0"]), self.panel
        model: Any
        model, noise = self.space.build(x.at[at].set(0.0))
        a, b = rough_exponents(model.q, model.delta1, panel.maturities)
        intercept, slopes = a / panel.maturities, b / panel.maturities[:, None]
        memory = jnp.linalg.inv(model.kappa_p)
        theta, count = memory @ model.b_p, jnp.sum(~jnp.isnan(panel.yields), axis=0) + 1e-6
        shocks = (model.sigma * model.p.variances(theta)) @ model.sigma.T
        wander = congruence(slopes @ memory, shocks) / (len(panel.yields) * panel.dt)
        weights = jnp.linalg.solve(
            wander + jnp.diag(sd_of(noise) ** 2 / count), jnp.ones(len(count))
        )
        misfit = jnp.nansum(panel.yields, axis=0) / count - intercept - slopes @ theta
        return at, weights @ misfit / weights.sum(), weights.sum() ** -0.5


class PremiumChart(AbstractChart):
    """In place of a positive `theta_q`, about the drift under Q at `theta_p`: the mean slope."""

    q: np.ndarray  # the places of theta_q, of theta_p and of the diagonal of kappa_q
    p: np.ndarray
    speed: np.ndarray

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(np.isin(range(len(lower)), self.q), -np.inf, lower), upper

    def forward(self, y: Array) -> tuple[Array, Array]:
        crossover, speed = _CROSSOVER * y[self.p], jnp.hypot(y[self.speed], _SLOW)
        push = (y[self.q] / speed + y[self.p]) / crossover
        log_jacobian = jnp.sum(jax.nn.log_sigmoid(push) - jnp.log(speed))
        return y.at[self.q].set(crossover * jax.nn.softplus(push)), log_jacobian

    def inverse(self, x: Array) -> Array:
        crossover, speed = _CROSSOVER * x[self.p], jnp.hypot(x[self.speed], _SLOW)
        gap = x[self.q] + crossover * jnp.log(-jnp.expm1(-x[self.q] / crossover)) - x[self.p]
        return x.at[self.q].set(speed * gap)


class DecayChart(AbstractChart):
    """Shifts the diagonal of `kappa_q` so that its mean in `y` is the rate at which shocks fade.

    That is the rate over a year for a shock to the short rate, under Q. Yields measure it well
    even where they cannot tell the factors apart.
    """

    space: ParameterSpace

    def forward(self, y: Array) -> tuple[Array, Array]:
        at, excess = self._excess(y)
        return y.at[at].add(-excess), jnp.zeros(())

    def inverse(self, x: Array) -> Array:
        at, excess = self._excess(x)
        return x.at[at].add(excess)

    def _excess(self, x: Array) -> tuple[np.ndarray, Array]:
        """The rate less the mean of the diagonal, which no shift changes."""
        at, values = np.diag(Positions(self.space).places["kappa_q"]), self.space.unpack(x)
        model: Any = self.space.family.build(values)
        shares = values["sigma"] ** 2 * model.p.variances(values["theta_p"])
        centred = model.kappa_q - x[at].mean() * np.eye(len(at))
        flow, _ = flow_and_gramian(-centred, 0 * centred, jnp.ones(1), doublings=8)
        left = jnp.sum(flow[0] * shares) / shares.sum()
        # This is the logarithm, unless almost nothing is left.
        return at, np.arcsinh(50) - jnp.arcsinh(50 * left)


class VarianceChart(AbstractChart):
    """Scales `sigma` so that the geometric mean of `y` gives the short rate's volatility.

    Yields measure the sum of the factors' variances far better than each one's part in it.
    """

    space: ParameterSpace

    def forward(self, y: Array) -> tuple[Array, Array]:
        at, log_ratio = self._excess(y)
        return y.at[at].set(y[at] * jnp.exp(-log_ratio)), -len(at) * log_ratio

    def inverse(self, x: Array) -> Array:
        at, log_ratio = self._excess(x)
        return x.at[at].set(x[at] * jnp.exp(log_ratio))

    def _excess(self, x: Array) -> tuple[np.ndarray, Array]:
        """The log of the volatility over the geometric mean, which no scaling changes."""
        at, values = Positions(self.space).free("sigma"), self.space.unpack(x)
        variances = self.space.family.build(values).p.variances(values["theta_p"])  # type: ignore[attr-defined]
        return at, jnp.log(jnp.sum(x[at] ** 2 * variances)) / 2 - jnp.log(x[at]).mean()
