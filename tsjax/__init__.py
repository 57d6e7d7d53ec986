"""Dynamic term structure models, estimated in JAX."""

from tsjax import hjm
from tsjax._numerics import xla as _xla
from tsjax.data import Panel, read_yields, write_yields
from tsjax.errors import FitWarning, InputError
from tsjax.estimators import (
    QML,
    AbstractEstimator,
    AbstractResult,
    QMLResult,
    fit,
    likelihood_ratio,
    load,
)
from tsjax.families import (
    AbstractFamily,
    AffineFamily,
    CIRFamily,
    GaussianFamily,
    Parameter,
    VasicekFamily,
)
from tsjax.filters import AbstractFilter, KalmanFilter, States, loglik
from tsjax.models import AbstractModel, Affine, simulate

__version__ = "0.1.0"

__all__ = [
    "QML",
    "AbstractEstimator",
    "AbstractFamily",
    "AbstractFilter",
    "AbstractModel",
    "AbstractResult",
    "Affine",
    "AffineFamily",
    "CIRFamily",
    "FitWarning",
    "GaussianFamily",
    "InputError",
    "KalmanFilter",
    "Panel",
    "Parameter",
    "QMLResult",
    "States",
    "VasicekFamily",
    "fit",
    "hjm",
    "likelihood_ratio",
    "load",
    "loglik",
    "read_yields",
    "simulate",
    "write_yields",
]

_xla.default_to_float64()
_xla.tune_for_small_programs()
