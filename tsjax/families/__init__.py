"""Sets of models to search: parameterisations, restrictions and starting values."""

from tsjax.families.base import AbstractFamily
from tsjax.families.canonical import AffineFamily
from tsjax.families.gaussian import GaussianFamily
from tsjax.families.independent import CIRFamily, VasicekFamily
from tsjax.families.parameters import Parameter
from tsjax.families.summed import SummedFamily

__all__ = [
    "AbstractFamily",
    "AffineFamily",
    "CIRFamily",
    "GaussianFamily",
    "Parameter",
    "SummedFamily",
    "VasicekFamily",
]
