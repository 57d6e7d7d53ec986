"""Sets of models to search: parameterisations, restrictions and starting values."""

from tsjax.families.afns import AFNSFamily
from tsjax.families.base import AbstractFamily
from tsjax.families.canonical import AffineFamily
from tsjax.families.ckls import CKLSFamily
from tsjax.families.gaussian import GaussianFamily
from tsjax.families.independent import CIRFamily, VasicekFamily
from tsjax.families.longstaff_schwartz import LongstaffSchwartzFamily
from tsjax.families.parameters import Parameter
from tsjax.families.quadratic import QuadraticFamily
from tsjax.families.shadow import ShadowFamily
from tsjax.families.summed import SummedFamily

__all__ = [
    "AFNSFamily",
    "AbstractFamily",
    "AffineFamily",
    "CIRFamily",
    "CKLSFamily",
    "GaussianFamily",
    "LongstaffSchwartzFamily",
    "Parameter",
    "QuadraticFamily",
    "ShadowFamily",
    "SummedFamily",
    "VasicekFamily",
]
