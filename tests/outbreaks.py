"""SIR outbreaks by SciPy, against which fits are checked."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
DAYS = np.arange(1.0, 15.0)
RATES = ["beta", "gamma"]


def outbreak(beta, gamma, times=DAYS, start=(762, 1, 0)):
    """S, I and R at `times`, from `start` at time 0."""

    def slope(t, y):
        new = beta * y[0] * y[1] / sum(start)
        return -new, new - gamma * y[1], gamma * y[1]

    span = 0, times[-1]
    return solve_ivp(slope, span, start, "DOP853", t_eval=times, rtol=1e-11, atol=1e-14).y


def in_bed(values=IN_BED, times=DAYS):
    """A table for the influenza model, to be fitted with `origin=0`."""
    return pd.DataFrame({"in_bed": values}, index=times)
