"""Changes in a panel from each yield to the next one observed, as samples to regress."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tsjax.data import Panel
from tsjax.hjm.kernels import Sample
from tsjax.hjm.splines import forward_rates, interpolate

Curve = Literal["yield", "forward"]
Level = Literal["short", "own"]
Drift = Literal["constant_maturity", "fixed_date", "excess"]
_Table = Float[Array, "dates maturities"]


class Changes(eqx.Module):
    """Row `i` holds the changes that start on date `i`. Where there is none, `span` is zero."""

    maturities: Float[Array, " maturities"]
    short: Int[Array, ""]  # the short rate's column
    level: Float[Array, " dates"] | _Table  # what to condition on
    start: _Table  # NaN where missing
    change: _Table
    span: _Table  # in years
    bond_start: _Table | None = None  # see `following_bonds`

    @eqx.filter_jit
    def following_bonds(self) -> "Changes":
        """Add the starting yield of the bond that ends each span at the column's maturity.

        Interpolating at the start, and not at the end, adds no error to the shock, and no bond
        matures on the way.
        """
        yields, _ = interpolate(self.maturities, self.start, self.maturities + self.span)
        return dataclasses.replace(self, bond_start=yields)

    def aligned(self) -> "Changes":
        """Only the changes that span the same dates as the short rate's: rows never overlap."""
        span = jnp.where(self.span == self.span[:, self.short, None], self.span, 0.0)
        return dataclasses.replace(self, span=span)

    def squares(self) -> Sample:
        """Squared changes a year. Their variance does not depend on the span, nor their mass."""
        return Sample(self.level, self._per_year(self.change**2), (self.span > 0).astype(float))

    def drifts(self, kind: Drift) -> Sample:
        """Changes a year, weighted by their precision, which is in proportion to the span."""
        if kind == "constant_maturity":
            return Sample(self.level, self._per_year(self.change), self.span)

        assert self.bond_start is not None, "call following_bonds first"
        span = jnp.where(jnp.isnan(self.bond_start), 0.0, self.span)
        start, before = jnp.nan_to_num(self.start), jnp.nan_to_num(self.bond_start)
        value = self._per_year(start + self.change - before)
        if kind == "excess":
            # This is minus the log return over the short rate, divided by tau. It says nothing
            # of the bond that stands in for the short rate, or of shorter ones.
            value -= (before - self.level[:, None]) / self.maturities
            span = jnp.where(jnp.arange(len(self.maturities)) > self.short, span, 0.0)
        return Sample(self.level, value, span)

    def _per_year(self, amount: _Table) -> _Table:
        return jnp.where(self.span > 0, amount / jnp.where(self.span > 0, self.span, 1.0), 0.0)


@eqx.filter_jit
def changes_of(
    panel: Panel, short: Int[Array, ""], max_gap: Float[Array, ""], curve: Curve, level: Level
) -> Changes:
    """A change bridges missing dates if it then spans no more than `max_gap` years."""
    start = panel.yields if curve == "yield" else forward_rates(panel.maturities, panel.yields)
    given = panel.yields[:, short] if level == "short" else start
    dates, seen = len(start), ~jnp.isnan(start)

    row = jnp.arange(dates)[:, None]
    # `lax.cummin` would take time in proportion to the square of the dates on a CPU.
    _, following = jax.lax.scan(
        lambda later, here: (jnp.minimum(later, here), later),
        jnp.full(start.shape[1], dates),
        jnp.where(seen, row, dates),
        reverse=True,
    )
    span = (following - row) * panel.dt
    valid = seen & (following < dates) & (span <= max_gap * (1 + 1e-9))
    valid &= ~jnp.isnan(given).reshape(dates, -1)
    filled = jnp.where(seen, start, 0.0)
    change = jnp.take_along_axis(filled, following, axis=0, mode="clip") - filled
    change, span = jnp.where(valid, change, 0.0), jnp.where(valid, span, 0.0)
    return Changes(panel.maturities, short, jnp.nan_to_num(given), start, change, span)
