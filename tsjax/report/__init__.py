"""Plots. Each takes matplotlib axes, or makes its own without pyplot, and returns them."""

from tsjax.report.hjm import plot_local_time, plot_volatility, plot_volatility_surface

__all__ = ["plot_local_time", "plot_volatility", "plot_volatility_surface"]
