"""What a family, a panel and an estimator must satisfy before a search."""

from typing import Any

import numpy as np

from tsjax._numerics.staging import constant, xp
from tsjax._numerics.xla import warn_if_float32
from tsjax.data import Panel
from tsjax.errors import InputError, require_count
from tsjax.estimators.base import AbstractEstimator
from tsjax.estimators.pairs import require_pair
from tsjax.families import AbstractFamily
from tsjax.families.space import ParameterSpace
from tsjax.results.applying import require_decimals

_FEWEST_DATES = 12


def check_arguments(caller: str, family: Any, panel: Any, estimator: Any, seed: Any) -> None:
    for argument, kind, hint in (
        (family, AbstractFamily, "a family such as GaussianFamily(3)"),
        (panel, Panel, "a Panel from read_yields or Panel.from_frame"),
        (estimator, AbstractEstimator, "an estimator such as QML()"),
    ):
        if not isinstance(argument, kind):
            given = "a class" if isinstance(argument, type) else type(argument).__name__
            raise InputError(f"{caller} expected {hint}, but got {given}.")
    require_count("seed", seed, 0)
    warn_if_float32()


def checked_space(
    family: AbstractFamily, panel: Panel, estimator: AbstractEstimator
) -> ParameterSpace:
    """What the estimator will search, if it fits the family and the panel is large enough."""
    require_maturities(int(_seen(panel).any(axis=0).sum()), family.factors)
    require_pair(family, panel, estimator)
    for block in panel.blocks:
        block.check(panel)
    space = estimator.parameter_space(family, panel)
    if panel.observations < (needed := _fewest_dates(space)):
        raise InputError(
            f"Too few dates: the panel has {panel.observations}, and a {space.family.name} model "
            f"with {_count(space)} parameters needs at least {needed}. Use a longer sample, a "
            "higher frequency or fewer factors."
        )
    space.check_ties(panel)
    return space


def usable(panel: Panel, space: ParameterSpace) -> Any:
    """Whether the yields, which may be traced, would pass the checks here, but for their units."""
    seen, yields = _seen(panel), xp.asarray(constant(panel.yields))
    enough = seen.any(axis=1).sum() >= _fewest_dates(space)
    enough &= seen.any(axis=0).sum() >= space.family.factors
    return enough & _moves(yields) & ~xp.isinf(yields).any()


def require_maturities(count: int, factors: int) -> None:
    if count < factors:
        raise InputError(
            f"Fewer maturities than factors: the panel has yields at {count} and the "
            f"model has {factors} factors. Add maturities, or use fewer factors."
        )


def check_yields(panel: Panel, check_units: bool) -> None:
    if check_units:
        require_decimals(panel)
    if panel.observations > 1 and not _moves(np.asarray(panel.yields)):
        raise InputError("The yields never change, so there are no dynamics to estimate.")


def _count(space: ParameterSpace) -> int:
    return int(np.sum(~space.of_noise))


def _fewest_dates(space: ParameterSpace) -> int:
    return max(_count(space) + 2, _FEWEST_DATES)


def _seen(panel: Panel) -> Any:
    return ~xp.isnan(xp.asarray(panel.yields))


def _moves(yields: Any) -> Any:
    return xp.any(yields > xp.where(xp.isnan(yields), np.inf, yields).min(axis=0))
