"""Priors, to be attached by name: `Bayes(priors={"kappa_p": Normal(0, 2) * Shrinkage(0.995)})`."""

from tsjax.inference.priors.base import (
    AbstractDistribution,
    AbstractJointPrior,
    AbstractPrior,
    Product,
    Subject,
)
from tsjax.inference.priors.curve import MeanCurve, StableUnderQ
from tsjax.inference.priors.defaults import Scales, default_priors
from tsjax.inference.priors.distributions import (
    Flat,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    Uniform,
    Variance,
)
from tsjax.inference.priors.joint import (
    EigenvaluePenalty,
    Feller,
    Rank,
    SchotmanVanDijk,
    Shrinkage,
)
from tsjax.inference.priors.prior import Prior

__all__ = [
    "AbstractDistribution",
    "AbstractJointPrior",
    "AbstractPrior",
    "EigenvaluePenalty",
    "Feller",
    "Flat",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "MeanCurve",
    "Normal",
    "Prior",
    "Product",
    "Rank",
    "Scales",
    "SchotmanVanDijk",
    "Shrinkage",
    "StableUnderQ",
    "Subject",
    "Uniform",
    "Variance",
    "default_priors",
]
