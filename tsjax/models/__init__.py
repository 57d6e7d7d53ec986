"""Dynamics, pricing and simulation."""

from tsjax.models.affine import Affine
from tsjax.models.base import AbstractModel
from tsjax.models.panels import simulate

__all__ = ["AbstractModel", "Affine", "simulate"]
