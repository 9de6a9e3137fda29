"""ODE solutions for the reference answers, from the right-hand sides that the models use."""

import numpy as np
from scipy.integrate import odeint


def accurate(func, y0, theta, times):
    """One solution from t = 0 by SciPy, as (times, states)."""
    grid = np.append(0, times)
    return odeint(func, y0, grid, args=(np.array(theta, float),), rtol=1e-11, atol=1e-16)[1:]


def runge_kutta(func, y0, theta, times, step):
    """Classical fixed-step solutions from t = 0 for a batch, as (draws, times, states)."""
    p = np.ascontiguousarray(theta.T)
    y = np.array(np.broadcast_to(y0, (len(theta), np.shape(y0)[-1])).T, float, order="C")
    solution = []
    for start, end in zip([0, *times[:-1]], times, strict=True):
        count = max(1, round((end - start) / step))
        h = (end - start) / count
        for t in start + h * np.arange(count):
            k1 = np.array(func(y, t, p))
            k2 = np.array(func(y + h / 2 * k1, t + h / 2, p))
            k3 = np.array(func(y + h / 2 * k2, t + h / 2, p))
            k4 = np.array(func(y + h * k3, t + h, p))
            y = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        solution.append(y)
    return np.transpose(solution, (2, 0, 1))


def measured(values):
    """Keep four significant digits, so that simulated data do not depend on a solver's rounding."""
    return np.vectorize(lambda x: float(f"{x:.4g}"))(values)
