"""A fit's forecasts of the yields, and the shape of the changes that it implies."""

from statistics import NormalDist
from typing import cast

import numpy as np
import pandas as pd

from tsjax._numerics.staging import key_of
from tsjax.analysis.forecasts import Linear, forecast_moments
from tsjax.analysis.scenarios import Shape, shape_of_changes
from tsjax.errors import require_count
from tsjax.filters import States
from tsjax.results.fit import AbstractFit
from tsjax.results.frames import Maturities, describe_draws, stack_frames, tails_of


def forecast(
    result: AbstractFit,
    steps: int,
    maturities: Maturities = None,
    *,
    level: float = 0.95,
    parameter_uncertainty: bool | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Forecast the yields after the last date.

    The intervals allow for today's uncertain factors, future shocks and measurement noise. An
    affine model with known parameters gets exact moments and normal intervals. Anything else is
    simulated, and its intervals are quantiles.

    Args:
        steps: how many of the panel's periods ahead.
        maturities: labels such as "3M,10Y", or years; by default the panel's.
        level: the probability between `lower` and `upper`.
        parameter_uncertainty: whether to average over `parameter_draws`. By default a sampler's
            result does, and a point estimate is taken as known.
        seed: for any simulation.

    Returns:
        A frame whose `["mean"]`, `["sd"]`, `["lower"]` and `["upper"]` are each in decimals, by
        future date and maturity.
    """
    require_count("steps", steps, 1)
    years, tails = result._years(maturities), tails_of(level)
    uncertain = result.is_sample if parameter_uncertainty is None else parameter_uncertainty
    if result.model.has_linear_yields and not uncertain:
        last = States(*(np.asarray(moment)[-1] for moment in result.filtered))
        linear = cast(Linear, result.model)
        moments = forecast_moments(linear, last, years, result.panel.dt, int(steps))
        mean, variance = map(np.asarray, moments)
        sd = np.sqrt(variance + result.noise_at(years) ** 2)
        lower, upper = (mean + NormalDist().inv_cdf(tail) * sd for tail in tails)
        parts = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    else:
        draws = result.outlook(parameter_uncertainty=uncertain, seed=seed).draws(steps, years)
        noisy = draws + np.random.default_rng(seed).normal(0, result.noise_at(years), draws.shape)
        parts = describe_draws(noisy, tails) | {"mean": draws.mean(axis=0)}
    return stack_frames(parts, result.panel.future_dates(steps), years, "statistic")


def implied_moments(result: AbstractFit, *, paths: int = 1_000_000, seed: int = 0) -> pd.DataFrame:
    """Compare one period's changes in the yields, in `model` and in the data.

    Args:
        paths: how many to simulate, from the stationary distribution and without noise.
        seed: for those.

    Returns:
        The `sd`, in decimals, `skewness` and `kurtosis` of each, by maturity. A normal kurtosis
        is 3.
    """
    require_count("paths", paths, 2)
    panel, changes = result.panel, result.panel.to_frame().diff()
    implied = shape_of_changes(result.model, panel.maturities, panel.dt, int(paths), key_of(seed))
    powers = np.array([(changes**k).mean() for k in range(1, 5)])
    shapes = {"model": implied, "data": Shape.from_powers(powers)}
    rows = {
        (name, source): np.asarray(getattr(shape, name))
        for name in ("sd", "skewness", "kurtosis")
        for source, shape in shapes.items()
    }
    return pd.DataFrame(rows, changes.columns).T
