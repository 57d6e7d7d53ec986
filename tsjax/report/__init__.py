"""The HTML report, and its plots.

Each plot takes matplotlib axes, or makes its own without pyplot, and returns them.
"""

from tsjax.report.diagnostics import plot_moment_errors, plot_posterior, plot_trace
from tsjax.report.fit import (
    plot_curves,
    plot_decomposition,
    plot_factors,
    plot_fit,
    plot_residuals,
    plot_rmse,
    plot_term_premia,
)
from tsjax.report.hjm import plot_local_time, plot_volatility, plot_volatility_surface
from tsjax.report.outlook import plot_forecast, plot_impulse_responses, plot_negative_rates
from tsjax.report.shadow import plot_liftoff, plot_liftoff_history, plot_shadow_rate
from tsjax.report.study import plot_coverage, plot_sampling_distribution
from tsjax.report.writing import ReportWarning, write_report

__all__ = [
    "ReportWarning",
    "plot_coverage",
    "plot_curves",
    "plot_decomposition",
    "plot_factors",
    "plot_fit",
    "plot_forecast",
    "plot_impulse_responses",
    "plot_liftoff",
    "plot_liftoff_history",
    "plot_local_time",
    "plot_moment_errors",
    "plot_negative_rates",
    "plot_posterior",
    "plot_residuals",
    "plot_rmse",
    "plot_sampling_distribution",
    "plot_shadow_rate",
    "plot_term_premia",
    "plot_trace",
    "plot_volatility",
    "plot_volatility_surface",
    "write_report",
]
