"""Dynamics, pricing and simulation."""

from tsjax.models.affine import Affine as Affine
from tsjax.models.base import AbstractModel as AbstractModel
from tsjax.models.ckls import CKLS as CKLS
from tsjax.models.discrete import DiscreteGaussian as DiscreteGaussian
from tsjax.models.grid import PricingGrid as PricingGrid
from tsjax.models.quadratic import Quadratic as Quadratic
from tsjax.models.shadow import Shadow as Shadow
from tsjax.models.state_space import AbstractLaw as AbstractLaw
from tsjax.models.state_space import AbstractStateSpace as AbstractStateSpace
from tsjax.models.state_space import NormalLaw as NormalLaw
