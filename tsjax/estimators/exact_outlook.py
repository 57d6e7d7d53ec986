"""The outlook of one Gaussian affine model, whose forecasts are normal.

It is all NumPy. Compiling the simulations would take longer than fitting such a model does.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from tsjax.estimators.outlook import Outlook
from tsjax.models import Affine

_Matrix = Float[np.ndarray, "d d"]


class ExactOutlook(Outlook):
    """`Outlook` with closed forms in place of simulation, for everything but `draws`."""

    def _quantiles(
        self, row: int, steps: int, years: np.ndarray, levels: Sequence[float]
    ) -> Float[np.ndarray, "levels steps maturities"]:
        from scipy.special import ndtri

        (intercept, slopes), (drift, flow, shocks) = self._loadings(years), self._transition(1)
        mean, cov = (moment[0, row] for moment in self.ensemble.filtered)
        moments = []
        for _ in range(steps):
            mean, cov = drift + flow @ mean, flow @ cov @ flow.T + shocks
            moments.append((intercept + slopes @ mean, np.sum(slopes @ cov * slopes, axis=1)))
        means, variances = np.swapaxes(moments, 0, 1)
        return means + np.multiply.outer(ndtri(levels), np.sqrt(variances))

    def _ahead(
        self, years: np.ndarray, steps: int, threshold: float, every: int
    ) -> tuple[Float[np.ndarray, " dates"], Float[np.ndarray, " dates"]]:
        from scipy.special import ndtr

        (intercept,), (slopes,) = self._loadings(years)
        drift, flow, shocks = self._transition(steps)
        mean, cov = (moment[0] for moment in self.ensemble.thinned(every).filtered)
        reach = slopes @ flow
        sd = np.sqrt(reach @ cov @ reach + slopes @ shocks @ slopes)
        return ndtr((threshold - intercept - slopes @ drift - mean @ reach) / sd), np.zeros_like(sd)

    def _responses(
        self, row: int, steps: int, years: np.ndarray, size: float
    ) -> Float[np.ndarray, "horizons factors maturities"]:
        (_, slopes), (_, flow, shocks) = self._loadings(years), self._transition(1)
        moves = [size * _root(shocks)]
        for _ in range(steps):
            moves.append(flow @ moves[-1])
        return (slopes @ np.array(moves)).mT

    @property
    def _model(self) -> Affine:
        return jax.tree.map(lambda a: a[0], self.ensemble.models)

    def _loadings(self, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Padded to as many maturities as the panel has, for which the code is already compiled."""
        padded = np.resize(years, max(len(years), len(self.panel.maturities)))
        intercept, slopes = jax.device_get(self._model.loadings(padded))
        return intercept[: len(years)], slopes[: len(years)]

    def _transition(self, steps: int) -> tuple[Float[np.ndarray, " d"], _Matrix, _Matrix]:
        """The factors after `steps` have the mean `drift + flow @ x`, and a constant covariance."""
        from scipy.linalg import block_diag, expm

        model = self._model
        d, identity = model.factors, np.eye(model.factors)
        # The mean and the flattened covariance solve one linear equation, with a constant last.
        spread = np.kron(model.kappa_p, identity) + np.kron(identity, model.kappa_p)
        generator = -block_diag(model.kappa_p, spread, 0.0)
        generator[:-1, -1] = np.append(model.b_p, model.sigma * model.s0 @ model.sigma.T)
        solution = expm(generator * steps * float(self.panel.dt))
        return solution[:d, -1], solution[:d, :d], solution[d:-1, -1].reshape(d, d)


def _root(cov: _Matrix) -> _Matrix:
    """The Cholesky factor, even if some factor has no shock of its own."""
    return np.linalg.cholesky(cov + np.diag(1e-14 * np.diag(cov) + np.finfo(float).tiny))
