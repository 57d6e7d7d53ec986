"""Panels of yields, and the files they come from."""

from tsjax.data.grid import FREQUENCIES, date_grid
from tsjax.data.maturities import maturity_label, parse_maturity
from tsjax.data.panel import Panel
from tsjax.data.read import read_yields
from tsjax.data.write import write_yields

__all__ = [
    "FREQUENCIES",
    "Panel",
    "date_grid",
    "maturity_label",
    "parse_maturity",
    "read_yields",
    "write_yields",
]
