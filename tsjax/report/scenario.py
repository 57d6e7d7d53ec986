"""The report of a scenario."""

from collections.abc import Sequence

import pandas as pd

from tsjax.data.maturities import parse_maturities
from tsjax.report._axes import GREY, Axes, band, label, line, percent_at
from tsjax.report.page import Page
from tsjax.results.scenario_tables import Scenario

_TITLES = {
    "yields": "The {} yield",
    "expected_short_rates": "Expected short rates over {}",
    "term_premia": "The {} term premium",
}
_MOST_YIELDS, _HISTORY = 6, 3  # the latter in years, at least


def scenario_page(scenario: Scenario, notes: Sequence[str]) -> Page:
    page, labels = Page(scenario.summary()), list(scenario.yields["mean"])
    wanted = [labels[0], labels[-1], *scenario.given, labels[len(labels) // 2]]
    drawn = [name for name in dict.fromkeys(wanted) if name in labels][:_MOST_YIELDS]
    about = (
        "The given yields count as observations with the fit's measurement error. The baseline is "
        "the forecast with nothing given, and dotted lines are the ends of its band."
    )
    with page.section("Yields", about) as section:
        for name in sorted(drawn, key=parse_maturities):
            section.plot(plot_scenario, scenario, "yields", name)
    with page.section("Expectations and premia") as section:
        for quantity in ("expected_short_rates", "term_premia"):
            section.plot(plot_scenario, scenario, quantity, labels[-1])
    page.add("Tables", *notes).tables.extend(page.summary.tables)
    return page


def plot_scenario(scenario: Scenario, quantity: str, name: str, ax: Axes) -> Axes:
    """A fan chart of one quantity at one maturity, after its recent history."""
    fit = scenario._fit
    history = getattr(fit, "fitted" if quantity == "yields" else quantity)
    rows = max(len(scenario.given), round(_HISTORY / float(fit.panel.dt)))
    past = percent_at(history, fit.panel, [name])[name].iloc[-rows - 1 :]

    def from_today(table: pd.DataFrame) -> pd.DataFrame:
        ahead = 100 * table.xs(name, axis=1, level="maturity")
        return pd.concat([pd.DataFrame(past.iloc[-1], past.index[-1:], ahead.columns), ahead])

    after, before = from_today(getattr(scenario, quantity)), from_today(scenario.baseline[quantity])
    line(ax, past, color="0.15", label="Fitted")
    line(ax, after["mean"], color="C0", label="Scenario", zorder=3)
    band(ax, after["lower"], after["upper"], "C0", label=f"{100 * scenario.level:g}%")
    line(ax, before["mean"], "--", color=GREY, label="Baseline")
    for end in ("lower", "upper"):
        line(ax, before[end], ":", color=GREY, lw=0.8)
    if quantity == "yields" and name in scenario.given:
        line(
            ax,
            100 * scenario.given[name].dropna(),
            "o",
            color="C1",
            ms=3.5,
            label="Given",
            zorder=4,
        )
    return label(ax, _TITLES[quantity].format(name), past.index, "% a year")
