"""Whether indirect inference can work as it is set up, and if not, what to change."""

import numpy as np

from tsjax.errors import InputError
from tsjax.estimators.indirect.calibration import Calibration
from tsjax.estimators.indirect.series import Series, usable_dates
from tsjax.statistics.weights import whiten

_COLLINEAR = 1e-12  # the ratio of the least to the greatest eigenvalue of a correlation matrix
_SMALLER = 'Use fewer lags, maturities or components, or series="curve".'


def require_series(kind: str, available: int, wanted: int, factors: int) -> None:
    """`wanted` series, of the `available` that the panel has, must be able to show the factors."""
    if wanted > available:
        raise InputError(
            f"The panel's maturities give only {available} series for series={kind!r}, and "
            f"{wanted} are needed. Add maturities, or use fewer components or factors."
        )
    if wanted < factors and kind != "short-rate":
        covariances, loadings = wanted * (wanted + 1) // 2, wanted * factors
        raise InputError(
            f"{wanted} series cannot show {factors} factors: their {covariances} covariances leave "
            f"{loadings - covariances} of the {loadings} loadings undetermined. Use at least "
            f"{factors} series or components, or fewer factors."
        )


def require_sample(yields: np.ndarray, series: Series, leading: int, lags: int) -> None:
    """The data must be able to fit a VAR in the first `leading` series."""
    usable, needed = usable_dates(yields, lags).sum(), 2 * (1 + leading * lags) + leading + 5
    if usable < needed:
        raise InputError(
            f"Only {usable} dates have every yield, both then and at {lags} lags. A VAR in "
            f"{leading} series needs {needed}. Fill the gaps or lengthen the sample. {_SMALLER}"
        )
    complete = yields[~np.isnan(yields).any(axis=1)] - series.mean
    rotation = np.asarray(series.rotation)[:, :leading]
    values = complete @ rotation
    # Scaling to unit variance would make a series of rounding errors look like any other.
    real = np.linalg.norm(rotation, axis=0) * np.abs(complete).max() < _COLLINEAR**-0.5
    if not real.all() or not whiten(values.T @ values, _COLLINEAR).kept.all():
        raise InputError(
            f"The auxiliary model's covariance is singular: its {leading} series are constant or "
            "are combinations of fewer, as yields without measurement error are. Use "
            'series="curve", or fewer maturities, components or factors.'
        )


def singular_simulations(series: int, factors: int) -> InputError:
    return InputError(
        f"The auxiliary model cannot be fitted to the simulations: {series} series driven by "
        f'{factors} factors have a singular covariance. Use matching="score", or '
        'measurement_error=True, or series="curve" with the default components.'
    )


def require_usable(calibration: Calibration, optimal: bool) -> None:
    if not np.isfinite(calibration.cov).all():
        raise InputError(
            f"The auxiliary model fits the data exactly, or could not be fitted at all. {_SMALLER}"
        )
    count, rank = len(calibration.cov), int(whiten(calibration.cov).kept.sum())
    if optimal and (rank < count or calibration.target.exact.any()):
        raise InputError(
            f"There is no optimal weight: the covariance of the {count} auxiliary statistics is "
            "singular. Either the dates are too few, or the yields have no measurement error and "
            f'some statistics are exact. Use weight="identity". {_SMALLER}'
        )


def require_enough_statistics(parameters: int, statistics: int) -> None:
    if parameters > statistics:
        raise InputError(
            f"The model has {parameters} parameters to estimate, but the auxiliary model has only "
            f"{statistics} statistics to match. Fix {parameters - statistics} of them, or use more "
            'maturities, components or lags, or auxiliary="garch". With a single yield, use '
            'series="short-rate".'
        )
