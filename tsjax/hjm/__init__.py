"""Kernel estimators of a single-factor Heath-Jarrow-Morton model, and tests of its restrictions.

The method is that of Jeffrey, Linton and Nguyen (2000). Every function but `analyse` works under
`jit` and `vmap`, and checks its arguments wherever they are concrete.
"""

from tsjax.hjm.analysis import Analysis, analyse
from tsjax.hjm.diffusion import local_time, volatility
from tsjax.hjm.drifts import drift, no_arbitrage_volatility, price_of_risk
from tsjax.hjm.restrictions import specification_tests
from tsjax.hjm.results import Restriction, SpecificationTests, Surface
from tsjax.hjm.simulation import simulate

__all__ = [
    "Analysis",
    "Restriction",
    "SpecificationTests",
    "Surface",
    "analyse",
    "drift",
    "local_time",
    "no_arbitrage_volatility",
    "price_of_risk",
    "simulate",
    "specification_tests",
    "volatility",
]
