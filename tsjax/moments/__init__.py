"""Moments of yields: polynomials that a user composes, in the sample and under an affine model."""

from tsjax.moments.algebra import Moment, component, level, pricing_error, shock, shock_covariance
from tsjax.moments.sets import MomentSet, default, paper

__all__ = [
    "Moment",
    "MomentSet",
    "component",
    "default",
    "level",
    "paper",
    "pricing_error",
    "shock",
    "shock_covariance",
]
