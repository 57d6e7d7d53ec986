"""The sections of the report on a fit."""

from collections.abc import Sequence
from typing import cast

import pandas as pd

from tsjax._display import Table
from tsjax.data.grid import frequency_of
from tsjax.measurement.system import floors_of
from tsjax.models.shadow import raised
from tsjax.report import diagnostics, fit, outlook, real, shadow
from tsjax.report._axes import chosen, require_numbers
from tsjax.report.blocks import add_blocks
from tsjax.report.macro import add_macro
from tsjax.report.page import Page, Section
from tsjax.results.distance import AbstractDistanceResult
from tsjax.results.headline import nearest_labels, usual_bands
from tsjax.results.posterior import AbstractPosterior
from tsjax.results.real import has_split
from tsjax.results.result import AbstractResult
from tsjax.results.shadow import lower_bound
from tsjax.results.summary import main_maturities
from tsjax.statistics.long_run import autocorrelations

_CHAINS_SHOWN = 3
_ALIKE = 8  # factors share a plot unless one's range is this many times another's


def fit_page(result: AbstractResult, notes: Sequence[str]) -> Page:
    page = Page(result.summary())
    with page.section("Expectations and term premia", _about_premia(result)) as section:
        bands: pd.DataFrame | bool = False
        with section.attempt("bands for the term premia"):
            bands = require_numbers(
                usual_bands(result, nearest_labels(result.panel)), "term premia"
            )
            section.text.append(_source_of_bands(result))
        page.lead.plot(fit.plot_decomposition, result, bands=bands)
        section.plot(fit.plot_term_premia, result, bands=bands)
    if has_split(result):
        real.fill(page.add(real.TITLE, real.ABOUT), result)
    page.add("Parameters", *notes).tables += page.summary.tables
    _within_sample(page, result)
    add_macro(page, result)
    _outlook(page, result)
    if result.is_sample:
        with page.section("Chain diagnostics", _CHAINS) as section:
            _chains(section, cast(AbstractPosterior, result))
    return page


def _within_sample(page: Page, result: AbstractResult) -> None:
    with page.section("Fit by maturity") as section:
        section.plot(fit.plot_fit, result)
        section.plot(fit.plot_curves, result)
        section.tables.append(_by_maturity(result))
    with page.section("Residuals", _RESIDUALS) as section:
        section.plot(fit.plot_residuals, result)
        section.plot(fit.plot_rmse, result)
        if isinstance(result, AbstractDistanceResult):
            section.plot(diagnostics.plot_moment_errors, result)
    add_blocks(page, result)
    with page.section("Factors") as section:
        ranges = result.factors().max() - result.factors().min()
        for names in [None] if ranges.max() <= _ALIKE * ranges.min() else result.factor_names:
            section.plot(fit.plot_factors, result, factors=names)
    if result.model.has_shadow_rate:
        with page.section("Shadow rate", _SHADOW) as section:
            section.plot(shadow.plot_shadow_rate, result)
            rates = result.shadow_rate(smoothed=False, parameter_uncertainty=False)["estimate"]
            at_bound = rates < lower_bound(result)
            if at_bound.iloc[-1]:
                section.plot(shadow.plot_liftoff, result)
            if at_bound.any():
                section.plot(shadow.plot_liftoff_history, result)


_RESIDUALS = (
    "Long runs of one colour show what the factors miss. If there are such runs, standard errors "
    "that take the residuals for independent noise are too small. QML's default ones allow for "
    "the runs. Grey marks a gap."
)
_SHADOW = (
    "The short rate is the greater of the shadow rate and the bound. Lift-off is the first month "
    "that ends with the shadow rate above the bound. Waits of over ten years are cut off."
)
_CHAINS = (
    "These are the parameters with the fewest effective draws (ESS). Chains that have converged "
    "overlap throughout, and have an R-hat near 1."
)


def _by_maturity(result: AbstractResult) -> Table:
    names = main_maturities(result.panel)
    errors = 1e4 * result.residuals()[names]
    columns = {
        "dates": errors.count(),
        "mean yield (%)": result.panel.to_frame("percent")[names].mean(),
        "RMSE (bp)": result.rmse_bp()[names],
        "mean residual (bp)": errors.mean(),
        "largest (bp)": errors.abs().max(),
        "autocorrelation": autocorrelations(errors),
    }
    forms = dict(zip(columns, ["d", ".2f", ".1f", "z.1f", ".1f", "z.2f"], strict=True))
    return Table.of("Residuals by maturity", pd.DataFrame(columns).rename_axis("maturity"), forms)


def _about_premia(result: AbstractResult) -> str:
    part = "includes" if result.model.premia_include_convexity else "leaves out"
    return (
        "A yield is the short rate expected on average over its life, plus a term premium. "
        f"The premium here {part} convexity."
    )


def _source_of_bands(result: AbstractResult) -> str:
    if result.is_sample:
        return (
            "The bands are over the sampler's draws of the parameters, and the factors given each. "
            "The lines are those of one model, at or near the mean of the draws."
        )
    text = (
        "The bands allow for the uncertainty of the estimates and of the factors, and for a slow "
        "factor that may be a random walk. They do not allow for a wrong model."
    )
    held = result.se.index[result.se.isna() & (result.table["status"] != "fixed")[result.se.index]]
    if len(held):
        text += f" They may be too narrow, as there is no standard error for {', '.join(held)}."
    return text


def _outlook(page: Page, result: AbstractResult) -> None:
    names, paths = chosen(result.panel, None, (0.25, 10)), outlook.fan_paths(result)
    how = f"from {paths:,} simulated paths" if paths else "exact"
    known = "allow for uncertain parameters" if result.is_sample else "take parameters as known"
    fans = (
        f"The fans are {how}. They allow for today's uncertain factors and for future shocks, "
        f"{known}, and leave out measurement noise."
    )
    with page.section("Forecasts", fans) as section:
        for name in names:
            section.plot(outlook.plot_forecast, result, maturity=name)
    with page.section("Negative rates") as section:
        models = result.parameter_draws()[0] if result.is_sample else result.model
        floors = floors_of(result.panel)
        if raised(models, None if floors is None else floors.min()).rules_out_negative_rates():
            section.text.append("In this model the short rate cannot be negative.")
        else:
            paths = outlook.chance_paths(result)
            how = f" Each is from {paths:,} simulated paths." if paths else ""
            section.text.append(_NEGATIVE + how)
            section.plot(outlook.plot_negative_rates, result)
    period = frequency_of(float(result.panel.dt)) or "one period's"
    with page.section("Impulse responses", _RESPONSES.format(period)) as section:
        for name in names:
            section.plot(outlook.plot_impulse_responses, result, maturity=name)


_NEGATIVE = (
    "Each date's chance uses the yields up to that date, with parameters from the whole sample."
)
_RESPONSES = (
    "Each shock strikes on the last date, and is a standard deviation of {} changes. Correlated "
    "shocks are separated in the order of the factors (Cholesky), so the first includes what it "
    "shares with the others. The parameters are taken as known."
)


def _chains(section: Section, result: AbstractPosterior) -> None:
    for name in diagnostics.slowest_parameters(result)[:_CHAINS_SHOWN]:
        section.plot(diagnostics.plot_trace, result, parameter=name)
        section.plot(diagnostics.plot_posterior, result, parameter=name)
    free = result.table["status"] == "free"
    columns = {"rhat": "R-hat", "ess": "ESS", "mcse": "Monte Carlo error", "geweke": "Geweke z"}
    table = result._interval().set_axis(["2.5%", "median", "97.5%"], axis=1)
    table = table.join(result.table.filter(columns).rename(columns=columns))[free]
    forms = {"R-hat": ".3f", "ESS": ".0f", "Monte Carlo error": ".2g", "Geweke z": ".2f"}
    section.tables.append(Table.of("Intervals and diagnostics", table, forms))
    if priors := getattr(result, "prior_text", None):
        rows = [list(item) for item in priors.items()]
        section.tables.append(Table("Priors", ["quantity", "prior"], rows))
