"""What a summary and a report open with: the latest yields in their parts, and how sure that is."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy  # whose `special` is slow to load, and loads on first use
from jaxtyping import Array, Float

from tsjax._display import Table, cell
from tsjax._numerics.kept import brief
from tsjax._numerics.linalg import semidefinite_root
from tsjax._numerics.staging import compiled, xp
from tsjax.data import Panel, maturity_label
from tsjax.measurement.system import floors_of
from tsjax.models import AbstractModel, Affine, DiscreteGaussian
from tsjax.models.shadow import raised
from tsjax.results.fit import AbstractFit
from tsjax.results.frames import tails_of
from tsjax.results.persistence import slowest_speed
from tsjax.results.tables import years_spanned
from tsjax.statistics.unit_root import UNMEASURED, slowest

USUAL_YEARS = (2.0, 5.0, 10.0)
_FEW_MATURITIES = 40
_DRAWS = 2**15
_TAILS = tails_of(0.95)
_RANDOM_WALK = 0.5  # the speed times the years of data, below which the two cannot be told apart


def nearest_labels(panel: Panel, wanted: Sequence[float] = USUAL_YEARS) -> list[str]:
    """Of the observed maturities."""
    years = np.asarray(panel.maturities)[~np.isnan(np.asarray(panel.yields)).all(axis=0)]
    nearest = np.abs(np.log(np.divide.outer(wanted, years))).argmin(axis=1)
    return [maturity_label(years) for years in years[np.unique(nearest)]]


def usual_bands(result: AbstractFit, labels: list[str] | None = None) -> pd.DataFrame:
    """`term_premium_bands`, with at least these of the panel's maturities."""
    labels = labels if len(result.panel.labels) > _FEW_MATURITIES else None
    return result._remembered(f"bands {labels}", 0, lambda: result.term_premium_bands(labels))


def latest_premia(result: AbstractFit, bands: bool) -> tuple[Table, list[str]]:
    """The table, and the reason if it lacks its bands."""
    panel, labels, doubts = result.panel, nearest_labels(result.panel), []
    last = np.flatnonzero(~np.isnan(np.asarray(panel.yields)).all(axis=1))[-1]
    fitted, premia = 100 * result.fitted()[labels], 100 * result.term_premia()[labels]
    table = pd.DataFrame({"yield": fitted.iloc[last]}).rename_axis("maturity")
    table["expectations"] = table["yield"] - premia.iloc[last]
    table["premium"] = premia.iloc[last]
    if bands:
        try:
            ends = 100 * usual_bands(result, labels).iloc[last]
            table["95% band"] = [
                f"{ends['lower', n]:z.2f} to {ends['upper', n]:z.2f}" for n in labels
            ]
        except Exception as error:  # they must not cost the estimates
            doubts.append(f"The term premia have no bands. {error}")
    if (before := _a_year_before(panel, last)) is not None:
        table["change in a year"] = [
            cell(x, "+z.2f") for x in premia.iloc[last] - premia.iloc[before]
        ]
    date = panel.dates.astype(str)[last]
    when = f"on {date}" if isinstance(panel.dates, pd.DatetimeIndex) else f"in period {date}"
    title = f"Fitted yields {when}: expected short rates plus term premium (% a year)"
    return Table.of(title, table, "z.2f"), doubts


def _a_year_before(panel: Panel, row: int) -> int | None:
    dates = panel.dates
    if not isinstance(dates, pd.DatetimeIndex):
        before = row - round(1 / float(panel.dt))
        return before if 0 <= before < row else None
    gaps = np.abs(np.asarray(panel.days) - (np.asarray(panel.days)[row] - 365.25))
    return int(gaps.argmin()) if gaps.min() <= 7 else None


def key_facts(result: AbstractFit, bands: bool) -> dict[str, str]:
    speed, _ = slowest_speed(result.model, result.panel)
    facts = {}
    if speed > 0:
        rates, lives = _about_the_long_run(result, speed) if bands else ("", "")
        facts["Long-run short rate"] = f"{100 * _long_run_rate(result):z.2f}%{rates}"
        facts["Longest half-life"] = f"{np.log(2) / speed:.3g} years{lives}"
    elif speed <= 0:
        facts["Long-run short rate"] = "none, as the factors are not stationary"
    return facts | {"Fit": f"{overall_rmse_bp(result):.1f} bp RMSE"}


def overall_rmse_bp(result: AbstractFit) -> float:
    return 1e4 * float(np.nanmean(result.residuals() ** 2)) ** 0.5


def _about_the_long_run(result: AbstractFit, speed: float) -> tuple[str, str]:
    """How sure the rate and the half-life are, in words, by the draws of the premia's bands."""
    if not isinstance(result.model, Affine | DiscreteGaussian):
        return "", ""
    models: Any = result._draws(0)[0]
    rates, speeds = _linear_long_run(models)
    (low, high), (slow, fast) = 100 * np.quantile(rates, _TAILS), np.quantile(speeds, _TAILS)
    if result.is_sample:
        least, most = np.log(2) / fast, np.log(2) / slow
        return f" (95% band {low:z.1f} to {high:z.1f})", f" (95% band {least:.3g} to {most:.3g})"
    # A point estimate's draws are made for the premia. Near a unit root their means have no bounds.
    # The least of several roots is biased down, so the estimate too must fail a unit root test.
    years = years_spanned(result.estimated_on or result.panel)
    if slow * years < _RANDOM_WALK and speed * years < UNMEASURED:
        return ", poorly measured", ", but the data allow a random walk"
    return "", ""


def _linear_long_run(model: Affine | DiscreteGaussian) -> tuple[Any, Any]:
    """The mean short rate and the slowest speed, of one model or of each in a stack."""
    own: Any = jax.device_get(model)
    if isinstance(model, Affine):
        kappa, drift = own.kappa_p, own.b_p
    else:
        kappa, drift = (np.eye(own.mu.shape[-1]) - own.phi) / own.dt, own.mu / own.dt
    means = np.linalg.solve(kappa, drift[..., None])[..., 0]
    return own.delta0 + np.sum(own.delta1 * means, axis=-1), slowest(kappa)


def _long_run_rate(result: AbstractFit) -> float:
    """With a dated lower bound where it last stood."""
    model, panel, floors = result.model, result.panel, floors_of(result.panel)
    if isinstance(model, Affine | DiscreteGaussian):
        return float(_linear_long_run(model)[0])
    rng, levels = np.random.default_rng(0), scipy.special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    shocks = rng.permuted(np.tile(levels, (model.factors, 1)), axis=1).T
    shocks = shocks @ np.linalg.inv(np.linalg.cholesky(shocks.T @ shocks / _DRAWS)).T
    model = raised(model, None if floors is None else floors[-1])
    return float(_mean_rate(model, panel.maturities, panel.dt, shocks))


@compiled
@brief()
def _mean_rate(model: AbstractModel, maturities: Any, dt: Any, shocks: Array) -> Float[Array, ""]:
    """Over normal factors with the stationary moments: exact if the rate is at most quadratic."""
    start = model.state_space(maturities, dt).start()
    root = semidefinite_root(start.cov, xp.diag(start.cov))
    return model.short_rate(start.mean + shocks @ root.T).mean()
