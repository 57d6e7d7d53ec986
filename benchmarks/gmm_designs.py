"""The simulation design of Hlouskova and Sögner, and the figures that they report for it."""

import jax
import jax.random as jr
import numpy as np
import pandas as pd

import tsjax

FAMILY = tsjax.SummedFamily(3, 1)
MATURITIES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20])
DATES = 500

# The standard deviations in Tables 1 and 2. Table 1's row for kappa_p_32 repeats kappa_p_22's.
PAPER = pd.DataFrame(
    {
        "theta_q_1": (3.50, 1.52),
        "theta_p_1": (1.06, 0.54),
        "kappa_q_11": (1.58, 1.10),
        "kappa_q_21": (0.13, 0.32),
        "kappa_q_22": (1.15, 1.16),
        "kappa_q_33": (1.24, 1.01),
        "kappa_p_11": (1.49, 1.59),
        "kappa_p_22": (1.29, 1.06),
        "kappa_p_33": (1.19, 1.26),
        "beta_21": (0.17, 0.13),
        "delta0": (0.84, 0.50),
        "sigma_1": (0.31, 0.34),
        "sigma_2": (0.33, 0.36),
        "sigma_3": (0.35, 0.36),
    },
    index=[1, 2],
)


def truth(table):
    """Of Table 1 or 2, in percent numbers."""
    return {
        "theta_q": np.array([10.0 if table == 1 else 1.5, 0, 0]),
        "theta_p": np.array([1.5, 0, 0]),
        "kappa_q": np.array([[1, 0, 0], [-0.2, 1, 0], [-0.02, -0.04, 0.8]]),
        "kappa_p": np.array([[1, 0, 0], [-0.02, 0.7, 0], [-0.01, -0.01, 0.7]]),
        "beta": np.array([[0, 0, 0], [0.1, 0, 0], [0.01, 0, 0]]),
        "delta0": np.array(2.0),
        "sigma": np.array([0.7, 1, 0.8]),
        "noise_sd": np.array(0.0067**0.5),
    }


def in_papers_order(estimates):
    """The paper puts the faster Gaussian factor second, and the family puts it third."""
    swap = str.maketrans("23", "32")
    return estimates.rename(columns=lambda name: name.translate(swap))


@jax.jit
def _draw(values, dt, key):
    model = FAMILY.build(values)
    return tsjax.simulate(model, DATES, MATURITIES, dt, values["noise_sd"], key=key)[0]


def panel(values, replication, dt=1.0):
    return _draw(values, dt, jr.key(replication))
