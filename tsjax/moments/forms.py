"""Linear forms in one date's yields, and the weights that a panel gives them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax.data import maturity_label
from tsjax.data.maturities import locate
from tsjax.errors import InputError

Yields = Float[Array | np.ndarray, "dates maturities"]


class Form(NamedTuple):
    """A linear function of one date's yields. The panel or the model may decide its weights.

    | kind | it is |
    |---|---|
    | level, centred | the yield at `maturity` |
    | component | the principal component whose number is in `numbers` |
    | error | the yield at `maturity` less the model's |
    | drift | the model's expected change in that component over the next period |
    | covariance | the model's covariance of the next shocks to the two components in `numbers` |

    For the last three, the model reads its factors from the first `factors` components.
    """

    kind: str
    maturity: float = 0.0
    numbers: tuple[int, ...] = ()
    factors: int = 0
    among: tuple[float, ...] = ()  # the maturities that components are made of; empty for all

    def basis(self) -> list["Form"]:
        return [Form("component", numbers=(k + 1,), among=self.among) for k in range(self.factors)]

    def columns(self, years: Sequence[float]) -> tuple[list[int], list[int]]:
        """The position of its own maturity, if it has one, and those of its components'."""
        count = max((self.factors, *self.numbers))
        own = [] if self.numbers else locate([self.maturity], np.array(years))
        among = locate(self.among or years, np.array(years)) if count else []
        if count > len(among):
            names = ", ".join(maturity_label(years[i]) for i in among)
            raise InputError(f"The yields at {names} have no component number {count}.")
        return own, among


class Weights(NamedTuple):
    """Forms as `offsets + weights @ yields`, after a first that is the constant one."""

    offsets: Float[Array | np.ndarray, " forms"]
    weights: Float[Array | np.ndarray, "forms maturities"]
    uses: Bool[np.ndarray, "forms maturities"]

    def series(self, yields: Yields) -> Float[Array | np.ndarray, "dates forms"]:
        xp: Any = yields.__array_namespace__()
        missing = xp.isnan(yields)
        values = self.offsets + xp.where(missing, 0.0, yields) @ self.weights.T
        return xp.where(missing @ self.uses.T, xp.nan, values)


def weigh(forms: Sequence[Form], years: Sequence[float], yields: Yields) -> Weights:
    """Of levels, components and errors. An error starts as a residual of the panel's own."""
    xp: Any = yields.__array_namespace__()
    unit, bases = np.eye(len(years)), {}
    rows = [(xp.ones(()), xp.zeros(len(years)), np.zeros(len(years), dtype=bool))]
    for form in forms:
        own, among = form.columns(years)
        uses = np.isin(np.arange(len(years)), own + among)
        mean, cov = _mean_and_cov(yields, uses)
        if among and form.among not in bases:
            bases[form.among] = _components(yields, unit[:, among])
        weight = unit[own[0]] if own else bases[form.among][:, form.numbers[0] - 1]
        if form.kind == "error":
            basis = bases[form.among][:, : form.factors]
            weight = weight - basis @ xp.linalg.pinv(basis.T @ cov @ basis) @ basis.T @ cov @ weight
        rows.append((-(weight @ mean) * (form.kind != "level"), weight, uses))
    offsets, weights, used = zip(*rows, strict=True)
    return Weights(xp.stack(offsets), xp.stack(weights), np.stack(used))


def _mean_and_cov(yields: Yields, columns: np.ndarray) -> tuple[Any, Any]:
    """Of the chosen columns, over the dates that have them all; zero for the others."""
    xp: Any = yields.__array_namespace__()
    counted = ~(xp.isnan(yields) & columns).any(axis=1, keepdims=True) & columns
    dates = xp.maximum(counted.any(axis=1).sum(), 1)
    mean = xp.where(counted, yields, 0.0).sum(axis=0) / dates
    centred = xp.where(counted, yields - mean, 0.0)
    return mean, centred.T @ centred / dates


def _components(yields: Yields, pick: np.ndarray) -> Any:
    """Loadings in columns, largest variance first, each positive at the longest maturity."""
    xp: Any = yields.__array_namespace__()
    _, cov = _mean_and_cov(yields, pick.sum(axis=1) > 0)
    axes = xp.linalg.eigh(pick.T @ cov @ pick)[1][:, ::-1]
    return pick @ (axes * xp.where(axes[-1] < 0, -1, 1))
