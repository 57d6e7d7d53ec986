"""The priors, under a short name: `from tsjax.priors import Normal`."""

from tsjax.inference.priors import *  # noqa: F403
from tsjax.inference.priors import __all__ as __all__
