"""The unconstrained coordinates in which samplers move."""

from tsjax.inference.coordinates.base import AbstractChart, Coordinates
from tsjax.inference.coordinates.charts import choose_chart

__all__ = ["AbstractChart", "Coordinates", "choose_chart"]
