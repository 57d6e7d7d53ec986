"""Intervals and draws that hold where a sample has few half-lives of its slowest factor.

Two things then go wrong with the normal approximation. Mean reversion is overstated, by about
`4 / years` with one factor. And the error of a long-run mean is that of the drift divided by the
speed, so it is understated in just the samples that overstate the speed.

The multiples of the bias below were chosen by simulation, on other draws of the designs in
benchmarks/intervals.py, which measures them. All is NumPy, and no search pays for it.
"""

import functools
import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsjax.models import AbstractModel
from tsjax.statistics.weights import whiten

_Matrix = Float[np.ndarray, "*draws d d"]
_Values = Float[np.ndarray, "*draws names"]
_Cov = Float[np.ndarray, "*draws names names"]

# Below this speed times years, Dickey and Fuller's test at 10% does not reject a random walk.
UNMEASURED = 11.3

_MEDIAN = 0.75  # a speed's median error, as a share of its mean error
_FOR_MEANS = 1.75  # the error of a mean is taken at a speed this many biases below the estimate
_LARGEST = 1.5  # no bias is believed that is more standard errors than this


class Reversion(NamedTuple):
    """Where the drift `kappa (theta - x)` lies among some named estimates.

    For `centred`, the matrices may be stacks, of fits that are alike in all the rest.

    Attributes:
        speeds, entries: the estimates that are in `kappa`, and their places in it, flattened.
        means, factors: likewise for `theta`.
        volatile: which of the `means` are of square-root factors.
        others: the free estimates that are in neither.
        slope: of an entry of `kappa` in its estimate.
        unbiased: whether the bias is out of `kappa` already.
        measured: the `kappa` at which the covariance was taken, if that was another.
        plain: the covariance that the model itself implies, which gives the better bias.
    """

    kappa: _Matrix
    years: float
    speeds: Int[np.ndarray, " speeds"]
    entries: Int[np.ndarray, " speeds"]
    means: Int[np.ndarray, " means"] = np.zeros(0, int)
    factors: Int[np.ndarray, " means"] = np.zeros(0, int)
    volatile: Bool[np.ndarray, " means"] = np.zeros(0, bool)
    others: Int[np.ndarray, " others"] = np.zeros(0, int)
    slope: float = 1.0
    unbiased: bool = False
    measured: _Matrix | None = None
    plain: _Cov | None = None

    @classmethod
    def of(
        cls,
        model: AbstractModel,
        names: Sequence[str],
        values: Any,
        status: Any,
        years: Any,
        plain: _Cov | None = None,
    ) -> "Reversion | None":
        """From the free `kappa_p` and `theta_p` of a model whose factors are affine."""
        if (affine := model.affine_dynamics) is None:
            return None
        kappa, values, status = np.asarray(affine.kappa_p), np.asarray(values), np.asarray(status)
        if not (np.isfinite(kappa).all() and slowest(kappa) > 0):
            return None
        theta, free = np.linalg.solve(kappa, affine.b_p), status == "free"
        priced = (values[:, None] == values[status == "tied"]).any(axis=1)  # by the curve
        means, factors = _locate("theta_p", theta, names, values, free & ~priced)
        volatile = np.asarray(affine.s1)[:, factors].any(axis=0) & (values[means] > 0)
        speeds = _locate("kappa_p", kappa, names, values, free)
        free[speeds[0]] = free[means] = False
        others = np.flatnonzero(free)
        return cls(kappa, float(years), *speeds, means, factors, volatile, others, plain=plain)

    def bias(self, cov: _Cov) -> Float[np.ndarray, "*draws speeds"]:
        """Of the speeds: Pope's formula for a VAR, in continuous time.

        It is written as their covariance times a gradient, so that it vanishes for any speed that
        the curve measures.
        """
        one, lack = np.eye(self.kappa.shape[-1]), 1 / self.years - slowest(self._measured)
        kappa = self._measured + np.maximum(lack, 0)[..., None, None] * one
        gradient = 2 * np.linalg.inv(kappa)
        if self._coupled:
            roots = np.moveaxis(np.linalg.eigvals(kappa), -1, 0)[..., None, None]
            gradient = 0.75 * gradient + np.linalg.inv(kappa + roots * one).sum(axis=0).real
        own = _known(cov if self.plain is None else self.plain)
        own, (i, j) = own[..., self.speeds[:, None], self.speeds], self._places
        bias, se = self.slope * np.sum(own * gradient[..., None, j, i], axis=-1), _errors(own)
        excess = np.abs(bias) / np.where(se > 0, se, np.inf) / _LARGEST
        return bias / excess.max(axis=-1, keepdims=True, initial=1)

    def centred(self, values: _Values, cov: _Cov, z: float) -> tuple[_Values, _Values]:
        """The middle and the half-width of each interval, `z` standard errors long each way."""
        middle, reach, bias = np.array(values), z * _errors(cov), self.bias(cov)
        middle[..., self.speeds] -= _MEDIAN * bias * (not self.unbiased)
        biases = _FOR_MEANS - (self.unbiased and self.measured is None)
        stretch = self._stretch(self._moved(self._measured, -biases * bias, 1 / self.years))
        errors = self._errors_of_means(stretch, cov)
        variance = np.sum(errors @ _known(cov) * errors, axis=-1)
        wider = np.maximum(reach[..., self.means], z * np.sqrt(np.abs(variance)))
        # A square-root factor's variance grows with its mean, so this is Wilson's interval.
        skew = wider**2 / np.where(self.volatile, 2 * values[..., self.means], np.inf)
        middle[..., self.means] += skew
        reach[..., self.means] = np.hypot(wider, skew)
        return middle, reach

    def redrawn(self, draws: _Values, values: _Values, cov: _Cov) -> _Values:
        """From normal draws about `values`, those in which the drift is normal and not the mean.

        An explosive draw is drawn back until it is nearly a random walk. Dropping it would cut off
        the very side on which the truth tends to lie. The bias is removed in so far as the
        half-life is unmeasured; elsewhere that would widen bands and gain no coverage.
        """
        doubt = (UNMEASURED / max(UNMEASURED, self.years * slowest(self.kappa))) ** 2
        shift = _MEDIAN * doubt * self.bias(cov) * (not self.unbiased)
        errors, draws = draws - values, draws.copy()
        kappa = self._moved(self.kappa, errors[:, self.speeds] - shift, 0.1 / self.years)
        steps = (kappa - self.kappa)[:, *self._places] / self.slope
        draws[:, self.speeds] = values[self.speeds] + steps
        stretched = self._errors_of_means(self._stretch(kappa), cov) @ errors[..., None]
        draws[:, self.means] = values[self.means] + stretched[..., 0]
        return draws

    @property
    def _measured(self) -> _Matrix:
        return self.kappa if self.measured is None else self.measured

    @property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(self.entries, self.kappa.shape[-1])

    @property
    def _coupled(self) -> bool:
        return bool(np.count_nonzero(self.kappa) > np.count_nonzero(self.kappa.diagonal(0, -2, -1)))

    def _moved(self, kappa: _Matrix, steps: np.ndarray, least: float) -> _Matrix:
        """As far along `steps` in the speeds as takes no root below `least`, or slower still."""
        change = np.zeros(steps.shape[:-1] + kappa.shape[-2:])
        change[..., *self._places] = self.slope * steps
        if not self._coupled:
            return np.maximum(kappa + change, np.minimum(kappa, least))
        floor, share = np.minimum(least, slowest(kappa)), np.zeros((*steps.shape[:-1], 1, 1))
        for step in 0.5 ** np.arange(12):
            allowed = slowest(kappa + (share + step) * change) >= floor
            share += step * (share < 1) * allowed[..., None, None]
            if share.min() == 1:
                break
        return kappa + share * change

    def _errors_of_means(
        self, stretch: np.ndarray, cov: _Cov
    ) -> Float[np.ndarray, "*draws means names"]:
        """From the errors of all the estimates.

        The part that goes with the `others` moves a factor's origin and not its drift, as when
        the curve cannot tell one factor's level from another's. It is not stretched.
        """
        cov = _known(cov if self.plain is None else self.plain)
        origin, others = np.zeros_like(cov[..., self.means, :]), self.others
        if others.size:
            white = whiten(cov[..., others[:, None], others]).matrix
            origin[..., others] = cov[..., self.means[:, None], others] @ white.mT @ white
        return origin + stretch @ (np.eye(cov.shape[-1])[self.means] - origin)

    def _stretch(self, kappa: _Matrix) -> Float[np.ndarray, "*draws means means"]:
        """Turns errors of the means into those that give the same drift with this `kappa`."""
        return (np.linalg.inv(kappa) @ self._measured)[..., self.factors[:, None], self.factors]


def interval_ends(
    values: _Values, cov: _Cov, level: float, reversion: Reversion | None
) -> tuple[_Values, _Values]:
    z = NormalDist().inv_cdf((1 + level) / 2)
    if reversion is None:
        middle, reach = values, z * _errors(cov)
    else:
        middle, reach = reversion.centred(values, cov, z)
    return middle - reach, middle + reach


def ends_of_each(
    fits: Sequence[tuple[_Values, _Cov, Reversion | None]], level: float
) -> list[Float[np.ndarray, "2 names"]]:
    """`interval_ends`, at once for all the fits that differ only in `kappa` and `plain`."""
    alike: dict[tuple, list[int]] = {}
    for i, (values, _, one) in enumerate(fits):
        parts = one._replace(kappa=np.array(one._coupled), plain=None) if one else ()
        rest = (part.tobytes() if isinstance(part, np.ndarray) else part for part in parts)
        alike.setdefault((len(values), *rest), []).append(i)
    found: dict[int, np.ndarray] = {}
    for rows in alike.values():
        estimates, covs, each = zip(*(fits[i] for i in rows), strict=True)
        if stack := each[0]:
            kappa, plain = map(np.array, zip(*((r.kappa, r.plain) for r in each), strict=True))
            stack = stack._replace(kappa=kappa, plain=plain)
        ends = interval_ends(np.array(estimates), np.array(covs), level, stack)
        found.update(zip(rows, np.stack(ends, axis=1), strict=True))
    return [found[i] for i in range(len(fits))]


def slowest(kappa: _Matrix) -> Any:
    return (np.linalg.eigvals(kappa).real if kappa.shape[-1] > 1 else kappa[..., 0]).min(axis=-1)


def _errors(cov: _Cov) -> _Values:
    return np.sqrt(cov.diagonal(0, -2, -1))


def _known(cov: _Cov) -> _Cov:
    return np.where(np.isfinite(cov), cov, 0.0)


def _locate(
    name: str, array: np.ndarray, names: Sequence[str], values: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are named for entries of `array` and equal them, and those entries."""
    rows, entries = _named(name, array.shape, tuple(names))
    kept = usable[rows] & (np.abs(array.ravel()[entries] - values[rows]) < 1e-6)
    return rows[kept], entries[kept]


@functools.lru_cache
def _named(name: str, shape: tuple[int, ...], names: tuple[str, ...]) -> np.ndarray:
    found = []
    for row, own in enumerate(names):
        if named := re.fullmatch(rf"{name}(?:_([1-9])([1-9])?)?", own):
            i = int(named[1] or 1) - 1
            index = (i, int(named[2] or i + 1) - 1)[: len(shape)]
            if max(index) < shape[0]:
                found.append((row, np.ravel_multi_index(index, shape)))
    return np.array(found, int).reshape(-1, 2).T
