"""The random search of Hlouskova and Sögner's Appendix F, which starts their chain."""

from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tsjax._numerics import staging
from tsjax._numerics.staging import xp
from tsjax.estimators.gmm.conditions import AbstractConditions
from tsjax.estimators.quasi_bayes.boxes import Band
from tsjax.families.parameters import entry_ending
from tsjax.families.space import ParameterSpace, Point
from tsjax.optimise.distance import AbstractDistance
from tsjax.optimise.multistart import batch_values

_TIED = 0.8
_TRIES = 20  # for each candidate, since most fall outside the prior

_Points = Float[np.ndarray, "points free"]


def draw_candidates(
    space: ParameterSpace, centre: Point, band: Band | None, count: int, key: PRNGKeyArray
) -> tuple[_Points, Bool[np.ndarray, " points"]]:
    """Draws around `centre`, most of them with `theta_p = theta_q`, and which the prior allows."""
    shocks = staging.random(jr.normal, key, [1], (_TRIES * count, len(centre)))
    signed = (space.lower >= 0) | (space.upper <= 0)
    xs = xp.where(signed, centre * xp.exp(shocks), centre + xp.abs(centre) * shocks)

    sources = np.arange(len(centre))
    for i, name in enumerate(space.free):
        ending = entry_ending("theta_p", name)
        if ending is not None and f"theta_q{ending}" in space.free:
            sources[i] = space.free.index(f"theta_q{ending}")
    xs = xp.where(staging.random(jr.uniform, key, [2], (len(xs), 1)) < _TIED, xs[:, sources], xs)

    allowed = xp.all((xs >= space.lower) & (xs <= space.upper), axis=1)
    allowed &= True if band is None else band.holds(xs)
    first = xp.argsort(~allowed, stable=True)[:count]
    return xs[first], allowed[first]


class _Unweighted(AbstractDistance):
    conditions: AbstractConditions

    def residuals(self, x: Point) -> Float[Array, " moments"]:
        return self.conditions.means(x)[0]


def ranked(conditions: AbstractConditions, xs: _Points, allowed: Any) -> tuple[_Points, Any]:
    """Best first under the identity weight, and how many have a finite criterion."""
    values = xp.where(allowed, batch_values(_Unweighted(conditions), xs), np.inf)
    return xs[xp.argsort(values)], xp.isfinite(values).sum()
