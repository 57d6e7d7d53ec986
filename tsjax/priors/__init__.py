"""Priors, to be attached by name: `Bayes(priors={"kappa_p": Normal(0, 2) * Shrinkage(0.995)})`."""

import typing as _typing

from tsjax.priors.base import AbstractDistribution as AbstractDistribution
from tsjax.priors.base import AbstractJointPrior as AbstractJointPrior
from tsjax.priors.base import AbstractPrior as AbstractPrior
from tsjax.priors.curve import MeanCurve as MeanCurve
from tsjax.priors.curve import StableUnderQ as StableUnderQ
from tsjax.priors.defaults import Scales as Scales
from tsjax.priors.defaults import default_priors as default_priors
from tsjax.priors.distributions import Flat as Flat
from tsjax.priors.distributions import Gamma as Gamma
from tsjax.priors.distributions import InverseGamma as InverseGamma
from tsjax.priors.distributions import LogNormal as LogNormal
from tsjax.priors.distributions import Normal as Normal
from tsjax.priors.distributions import Uniform as Uniform
from tsjax.priors.distributions import Variance as Variance
from tsjax.priors.joint import EigenvaluePenalty as EigenvaluePenalty
from tsjax.priors.joint import Feller as Feller
from tsjax.priors.joint import Rank as Rank
from tsjax.priors.joint import SchotmanVanDijk as SchotmanVanDijk
from tsjax.priors.joint import Shrinkage as Shrinkage
from tsjax.priors.unit_root import near_unit_root as near_unit_root

if not _typing.TYPE_CHECKING:  # a type checker cannot read this, and goes by the imports
    __all__ = [name for name in dir() if callable(globals()[name])]
