"""The simulation designs of the paper on near-unit roots. Its percent numbers are used as given."""

import jax.random as jr
import numpy as np
from real_data import data_folder

import tsjax

WEEK = 7 / 365
MATURITIES = np.array([1 / 12, 1 / 4, 1 / 2, 1, 2, 3, 5, 7, 10, 20])
NOISE_SD = np.sqrt([69, 72, 76, 86, 107, 130, 183, 238, 302, 183]) / 100

FAMILY = (
    tsjax.SummedFamily(3, 1, noise="maturity")
    .fix({f"kappa_{m}_{ij}": 0 for m in "qp" for ij in (21, 23, 31)}, beta=0)
    .tie(kappa_q_32="kappa_p_32")
)
TRUTH = {
    "theta_q": np.array([2.0, 0, 0]),
    "theta_p": np.array([1.5, 0, 0]),
    "kappa_q": np.array([[0.5, 0, 0], [0, 0.7, 0], [0, 0.1, 1.0]]),
    "kappa_p": np.array([[0.7, 0, 0], [0, 0.8, 0], [0, 0.1, 0.9]]),
    "beta": np.zeros((3, 3)),
    "delta0": 1.0,
    "sigma": np.array([0.25, 0.4, 0.5]),
    "noise_sd": NOISE_SD,
}


def table_3(seed):
    """500 weeks of ten yields from the A1(3) model of Table 3, and the factors."""
    return tsjax.simulate(FAMILY.build(TRUTH), 500, MATURITIES, WEEK, NOISE_SD, key=jr.key(seed))


def table_4():
    """The paper's 413 weeks of H.15 yields, as percent numbers."""
    file = data_folder() / "panels" / "h15_weekly_2001_2013.csv"
    whole = tsjax.read_yields(file, notify=lambda _: None)
    return tsjax.Panel(100 * whole.yields[:413], whole.maturities, WEEK)
