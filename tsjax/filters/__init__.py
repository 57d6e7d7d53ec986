"""From a model and a panel to a likelihood and estimates of the factors."""

from tsjax.filters.base import AbstractFilter, States
from tsjax.filters.kalman import KalmanFilter
from tsjax.filters.likelihood import loglik

__all__ = ["AbstractFilter", "KalmanFilter", "States", "loglik"]
