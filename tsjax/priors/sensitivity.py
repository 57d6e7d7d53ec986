"""How much a posterior owes to its prior, from the draws alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsjax.priors import Shrinkage
from tsjax.statistics.long_run import autocorrelations

_NEAR = 0.25  # of the slowest root's posterior standard deviation
# A Gaussian cut off at its peak has 12% of its mass that near; cut one deviation away, 6%.
_PILED = 0.1
_FEWEST_KEPT = 30


def prior_sensitivity(
    draws: Float[np.ndarray, "draws n"],
    names: Sequence[str],
    log_priors: Float[np.ndarray, " draws"],
    allowed: np.ndarray | None = None,
) -> pd.DataFrame:
    """The change in each posterior mean and deviation, as parts of that deviation.

    `mean` and `sd` are derivatives in the power to which the prior is raised; see Kallioinen and
    others, "Detecting and Diagnosing Prior and Likelihood Sensitivity with Power-Scaling". No power
    moves a cut-off, so `cutoff` is the change in the mean when only the `allowed` draws are kept.
    """
    spread = draws.std(axis=0)
    z = (draws - draws.mean(axis=0)) / np.where(np.ptp(draws, axis=0) > 0, spread, np.nan)
    tilt = (log_priors - log_priors.mean()) / len(draws)
    enough = allowed is not None and allowed.sum() >= _FEWEST_KEPT
    cutoff = z[allowed].mean(axis=0) if enough else np.nan
    return pd.DataFrame({"mean": tilt @ z, "sd": tilt @ z**2 / 2, "cutoff": cutoff}, names)


def about_cutoff(
    shrinkage: Shrinkage, frame: pd.DataFrame, dt: float, slowest: np.ndarray
) -> list[str]:
    """Warnings, given each draw's slowest root under P."""
    found, floor = [], shrinkage.slowest
    per_step, own = np.exp(-floor * dt), autocorrelations(frame).dropna()
    if own.max() > per_step:
        found.append(
            f"The prior's cut-off allows an autocorrelation of at most {per_step:.5f} a step, but "
            f"that of {own.idxmax()} is {own.max():.5f}, and noise only lowers that. "
            "Raise the cut-off of Shrinkage."
        )
    near = np.mean(slowest - floor < _NEAR * slowest.std())
    if floor > 0 and near > _PILED:
        found.append(
            f"The posterior piles up against the prior's cut-off, a half-life of "
            f"{np.log(2) / floor:.3g} years: {near:.0%} of draws lie within a quarter of a "
            "standard deviation of it. The prior, not the data, then limits theta_p, term premia "
            "and long forecasts. See sensitivity()."
        )
    return found
