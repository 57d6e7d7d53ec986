"""From a model and a panel to a likelihood and estimates of the factors."""

from tsjax.filters.base import AbstractFilter, States
from tsjax.filters.central import CentralDifferenceFilter
from tsjax.filters.exact import ExactYields
from tsjax.filters.iterated import IteratedSigmaPointFilter
from tsjax.filters.kalman import KalmanFilter
from tsjax.filters.likelihood import loglik, usual_filter
from tsjax.filters.particles import AbstractParticleFilter
from tsjax.filters.proposals import BootstrapFilter, CentralDifferenceParticleFilter
from tsjax.filters.twisted import ParticleFilter

__all__ = [
    "AbstractFilter",
    "AbstractParticleFilter",
    "BootstrapFilter",
    "CentralDifferenceFilter",
    "CentralDifferenceParticleFilter",
    "ExactYields",
    "IteratedSigmaPointFilter",
    "KalmanFilter",
    "ParticleFilter",
    "States",
    "loglik",
    "usual_filter",
]
