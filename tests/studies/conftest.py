import functools

import pytest

import tsjax


@pytest.fixture(scope="session")
def vasicek_study():
    """`study` on panels of the shape of `vasicek_panel`, so that all share compiled programs."""
    return functools.partial(
        tsjax.study, tsjax.VasicekFamily(), observations=240, maturities="3M,1Y,5Y,10Y"
    )


@pytest.fixture(scope="session")
def reference(vasicek_study):
    return vasicek_study(replications=64)
