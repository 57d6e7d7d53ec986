"""The outlook of affine models, exact where it can be and otherwise simulated in NumPy."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import jax
import numpy as np
from jaxtyping import Float

from tsjax.analysis.affine_scenarios import Step, root
from tsjax.analysis.ensemble import pick
from tsjax.analysis.forecasts import Linear
from tsjax.analysis.scenarios import JUMPS
from tsjax.results.outlook import Outlook

# SciPy's take longer to import than these do to run.
_ndtr = np.vectorize(NormalDist().cdf, [float])
_ndtri = np.vectorize(lambda p: NormalDist().inv_cdf(p) if 0 < p < 1 else (p - 0.5) * np.inf)


class AffineOutlook(Outlook):
    """For plots, which cannot wait for compiling.

    Impulse responses are exact. So are a Gaussian model's chances and, with known parameters, its
    quantiles. Square-root factors take steps that are exact in their first two moments.
    """

    def _draws(self, row: int, steps: int, years: np.ndarray, every: int = 1) -> np.ndarray:
        rng, yields = np.random.default_rng(self.seed), []
        for model, mean, cov in self._members(row):
            step, (intercept, slopes) = self._step(model, every), self._loadings(model, years)
            today, *later = rng.normal(size=(1 + steps, self._paths_each, model.factors))
            xs = [step.inside(mean + today @ root(cov).T)]
            for shocks in later:
                xs.append(step.draw(xs[-1], shocks))
            yields.append(intercept + np.stack(xs[1:], axis=1) @ slopes.T)
        return np.concatenate(yields)

    def _quantiles(
        self, row: int, steps: int, years: np.ndarray, probabilities: Sequence[float], every: int
    ) -> Float[np.ndarray, "probabilities steps maturities"]:
        (model, mean, cov), *others = self._members(row)
        if others or not model.is_gaussian:
            return super()._quantiles(row, steps, years, probabilities, every)
        step, (intercept, slopes) = self._step(model, every), self._loadings(model, years)
        moments = []
        for _ in range(steps):
            mean, cov = step.drift + step.flow @ mean, step.flow @ cov @ step.flow.T + step.cov0
            moments.append((intercept + slopes @ mean, np.sum(slopes @ cov * slopes, axis=1)))
        means, variances = np.swapaxes(moments, 0, 1)
        return means + np.multiply.outer(_ndtri(probabilities), np.sqrt(variances))

    def _chance(
        self, years: np.ndarray, steps: int, threshold: float, rows: slice
    ) -> Float[np.ndarray, " dates"]:
        rng, chances = np.random.default_rng(self.seed), []
        for model, mean, cov in self._members(rows):
            (intercept,), (slopes,) = self._loadings(model, years)
            if model.is_gaussian:
                step = self._step(model, steps)
                reach = slopes @ step.flow
                sd = np.sqrt(reach @ cov @ reach + slopes @ step.cov0 @ slopes)
                chance = _ndtr((threshold - intercept - slopes @ step.drift - mean @ reach) / sd)
            else:
                step = self._step(model, steps / JUMPS)
                today, *later = rng.normal(size=(1 + JUMPS, self._paths_each, model.factors))
                x = step.inside(mean[:, None] + today @ root(cov).mT)
                for shocks in later:
                    x = step.draw(x, shocks)
                ahead = intercept + x @ slopes
                chance = np.where(np.isnan(ahead), np.nan, ahead < threshold).mean(axis=1)
            chances.append(chance)
        return np.mean(chances, axis=0)

    def _responses(
        self, row: int, steps: int, years: np.ndarray, size: float
    ) -> Float[np.ndarray, "horizons factors maturities"]:
        """The drift and the yields are linear, so only the impact depends on today's factors."""
        responses = []
        for model, mean, _ in self._members(row):
            step = self._step(model, 1)
            x = step.inside(mean)
            moves = [step.inside(x + size * root(step.cov(x)).T) - x]
            for _ in range(steps):
                moves.append(moves[-1] @ step.flow.T)
            responses.append(np.array(moves) @ self._loadings(model, years)[1].T)
        return np.mean(responses, axis=0)

    @property
    def _paths_each(self) -> int:
        return -(-self.paths // len(self.ensemble.noise_sds))

    def _members(self, rows: int | slice) -> Iterator[tuple[Linear, np.ndarray, np.ndarray]]:
        """Each model, with the mean and covariance of its filtered factors."""
        models, _, filtered, _ = jax.device_get(self.ensemble)
        for i, (mean, cov) in enumerate(zip(*filtered, strict=True)):
            yield pick(models, i), mean[rows], cov[rows]

    def _step(self, model: Linear, periods: float) -> Step:
        return Step.of(model, periods * float(self.panel.dt))

    def _loadings(self, model: Linear, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Padded to as many maturities as the panel has, for which the code is already compiled."""
        padded = np.resize(years, max(len(years), len(self.panel.maturities)))
        intercept, slopes = jax.device_get(model.loadings(padded))
        return intercept[: len(years)], slopes[: len(years)]
