"""Monte Carlo studies: simulate from a true model, fit, and repeat."""

from tsjax.studies.engine import study
from tsjax.studies.replicate import replicate
from tsjax.studies.result import Study

__all__ = ["Study", "replicate", "study"]
