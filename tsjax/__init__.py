"""Dynamic term structure models, estimated in JAX."""

from tsjax._numerics.xla import default_to_float64
from tsjax.data import Panel, read_yields
from tsjax.filters import KalmanFilter, loglik
from tsjax.models import Affine, simulate

default_to_float64()
