"""What the fit of a shadow-rate model says about the shadow rate and about lift-off."""

from statistics import NormalDist
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsjax._numerics.staging import jit
from tsjax.analysis.liftoff import waiting_times
from tsjax.data import Panel
from tsjax.errors import InputError, require_count
from tsjax.filters import States, usual_filter
from tsjax.measurement.padding import pads
from tsjax.measurement.system import dated
from tsjax.models import Shadow
from tsjax.results.fit import AbstractFit
from tsjax.results.frames import tails_of

SHADOW_FILES = ("shadow_rate.csv", "liftoff.csv", "liftoff_history.csv")

_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_MONTHS = 120
_BAND_DRAWS = 2000


def shadow_rate(
    result: AbstractFit,
    *,
    smoothed: bool = True,
    level: float = 0.95,
    parameter_uncertainty: bool | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The shadow rate, for a fit of a `ShadowFamily`.

    Args:
        smoothed: given the whole panel or, if False, the yields up to each date.
        level: the probability between `lower` and `upper`.
        parameter_uncertainty: whether the band allows for it, as well as for uncertain factors. By
            default a sampler's does.
        seed: for any draws of the parameters.

    Returns:
        Its `estimate`, `lower` and `upper` by date, in decimals.
    """
    model = _model(result)
    require_count("seed", seed, 0)
    tails = tails_of(level)
    mean, sd = _moments(*jax.device_get((model, result.smoothed if smoothed else result.filtered)))
    if result.is_sample if parameter_uncertainty is None else parameter_uncertainty:
        draws = result._draws(seed)
        drawn = _moments_of_each(*draws, result.panel, result._smooth_filter, smoothed)
        means, sds = jax.device_get(drawn)
        z = np.random.default_rng(seed).normal(size=(-(-_BAND_DRAWS // len(means)), len(means), 1))
        lower, upper = np.quantile(means + z * sds, tails, axis=(0, 1))
    else:
        lower, upper = (mean + NormalDist().inv_cdf(tail) * sd for tail in tails)
    return pd.DataFrame({"estimate": mean, "lower": lower, "upper": upper}, result.panel.dates)


def liftoff(
    result: AbstractFit,
    date: Any = None,
    *,
    above: float | None = None,
    lasting: int = 1,
    months: int = _MONTHS,
    **outlook: Any,
) -> pd.DataFrame:
    """The distribution of the month in which the short rate leaves its bound, under P.

    The rate is read once a month, whatever the panel's frequency.

    Args:
        date: by default the last. The factors are those filtered up to it.
        above: the level that the shadow rate must pass, in decimals; by default the bound.
        lasting: at how many readings in a row it must be above that.
        months: how far to look ahead.
        outlook: `parameter_uncertainty`, `paths` and `seed`, as for `outlook`.

    Returns:
        By months after `date`, the `probability` of lift-off and the `cumulative` one. Month 0
        means that the rate is off the bound already.
    """
    _check(result, above, lasting, months)
    view = result.outlook(**outlook)
    row = view.row(date)
    (waits,) = waiting_times(view.ensemble, [row], above, lasting, months, view.paths, view.seed)
    counts = np.bincount(waits, minlength=months + 2)[:-1]
    columns = {"probability": counts / len(waits), "cumulative": counts.cumsum() / len(waits)}
    table = pd.DataFrame(columns).rename_axis("months")
    if isinstance(origin := result.panel.dates[row], pd.Timestamp):
        offset = pd.offsets.MonthEnd if origin.is_month_end else lambda n: pd.DateOffset(months=n)
        table.insert(0, "date", pd.DatetimeIndex([origin + offset(n) for n in table.index]))
    return table


def liftoff_history(
    result: AbstractFit,
    *,
    above: float | None = None,
    lasting: int = 1,
    months: int = _MONTHS,
    **outlook: Any,
) -> pd.DataFrame:
    """The wait for `liftoff`, from each month that ended at the bound.

    Args:
        above, lasting, months, outlook: as for `liftoff`.

    Returns:
        Months, by date and quantile: 0.1, 0.25, 0.5, 0.75 and 0.9. A wait beyond `months` is
        infinite.
    """
    _check(result, above, lasting, months)
    dates = result.panel.dates
    if isinstance(dates, pd.DatetimeIndex):
        month = dates.to_period("M")
    else:
        month = pd.Index(np.floor(np.arange(len(dates)) * 12 * float(result.panel.dt) + 1e-6))
    rates = shadow_rate(result, smoothed=False, parameter_uncertainty=False)["estimate"]
    rows = np.flatnonzero(~month.duplicated(keep="last") & (rates < lower_bound(result)))
    view = result.outlook(**outlook)
    waits = waiting_times(view.ensemble, rows, above, lasting, months, view.paths, view.seed)
    found = [np.quantile(wait, _QUANTILES, method="inverted_cdf") for wait in waits]
    table = pd.DataFrame(found, dates[rows], _QUANTILES, dtype=float)
    return table.mask(table > months, np.inf)


def shadow_facts(result: AbstractFit) -> dict[str, str]:
    """For the summary. This and the next two give nothing for other models."""
    if not result.model.has_shadow_rate:
        return {}
    rates, bound = shadow_rate(result, parameter_uncertainty=False), lower_bound(result)
    model = _model(result)
    path = rates["estimate"].set_axis(rates.index.astype(str))
    facts = {
        "At the bound": f"{describe_bound(bound)}, on {(path < bound).mean():.0%} of dates",
        "Shadow rate": f"{path.iloc[-1]:.2%} last, lowest {path.min():.2%} on {path.idxmin()}",
    }
    if result.panel.lower_bound is not None:
        facts["Dated bound"] = f"the given rates, plus lower_bound ({model.lower_bound:+.2%})"
    if path.iloc[-1] < bound[-1]:
        waits = _quantiles(liftoff(result))
        low, median, high = (f"{waits[q]:.0f}".replace("inf", f"over {_MONTHS}") for q in waits)
        facts["Months to lift-off"] = f"median {median}, 80% interval {low} to {high}"
    return facts


def shadow_record(result: AbstractFit) -> dict[str, Any]:
    """For JSON, in decimals."""
    if not result.model.has_shadow_rate:
        return {}
    rates, chances = shadow_rate(result), liftoff(result)
    dates = rates.index.astype(str).tolist()
    return {
        "shadow_rate": {"dates": dates, **rates.to_dict("list")},
        "liftoff": {
            "from": dates[-1],
            "quantiles": {str(level): wait for level, wait in _quantiles(chances).items()},
            "months": chances.index.tolist(),
            "probability": chances["probability"].tolist(),
        },
    }


def shadow_tables(result: AbstractFit) -> dict[str, pd.DataFrame]:
    """By file name, with rates in percent."""
    if not result.model.has_shadow_rate:
        return {}
    rates = shadow_rate(result)
    if result.panel.lower_bound is not None:
        rates["bound"] = lower_bound(result)
    tables = (
        (100 * rates).round(6).add_suffix("_percent"),
        liftoff(result),
        liftoff_history(result).rename(columns=lambda level: f"months_q{100 * level:.0f}"),
    )
    return dict(zip(SHADOW_FILES, tables, strict=True))


def _model(result: AbstractFit) -> Shadow:
    if not result.model.has_shadow_rate:
        raise InputError(
            f"A {result.description} model has no shadow rate or lift-off. Fit ShadowFamily()."
        )
    return cast(Shadow, result.model)


def lower_bound(result: AbstractFit) -> Float[np.ndarray, " dates"]:
    return np.full(len(result.panel.days), dated(_model(result), result.panel).lower_bound)


def describe_bound(bound: Any) -> str:
    return " to ".join(dict.fromkeys(f"{end:.2%}" for end in (np.min(bound), np.max(bound))))


def _check(result: AbstractFit, above: float | None, lasting: int, months: int) -> None:
    _model(result)
    require_count("lasting", lasting, 1, 120)
    require_count("months", months, 1, 1200)
    if above is not None and not abs(above) < 0.2:
        raise InputError(f"above is a rate in decimals, such as 0.0025, not {above}.")


def _quantiles(chances: pd.DataFrame) -> dict[float, float]:
    months = np.append(chances.index, np.inf)
    return {q: float(months[chances["cumulative"].searchsorted(q)]) for q in _QUANTILES[::2]}


def _moments(model: Shadow, states: States) -> tuple[Any, Any]:
    """The shadow rate's mean and standard deviation. NumPy or JAX arrays will do."""
    delta0, delta1 = model.gaussian.delta0, model.gaussian.delta1
    return delta0 + states.mean @ delta1, abs(states.cov @ delta1 @ delta1) ** 0.5


@pads(axis=1)
@jit
def _moments_of_each(
    models: Any, noise_sds: Any, panel: Panel, filter: Any, smoothed: bool
) -> tuple[Float[Array, "models dates"], Float[Array, "models dates"]]:
    def moments(one: tuple[Shadow, Array]) -> tuple[Array, Array]:
        model, noise_sd = one
        states = (filter or usual_filter(model)).states(model, panel, noise_sd)
        return _moments(model, states[smoothed])

    return jax.lax.map(moments, (models, noise_sds))
