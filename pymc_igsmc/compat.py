"""What differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable


@cache
def pareto_shape() -> Callable[[np.ndarray], float]:
    """ArviZ's estimate of Pareto's k, as a function of log weights."""
    try:
        from arviz_stats.base import array_stats
    except ImportError:
        from arviz import psislw

        return lambda log_weights: float(psislw(log_weights.copy())[1])
    # This one takes log likelihoods, whose negatives are the log weights.
    return lambda log_weights: float(array_stats.psislw(-log_weights)[1])


def observed_variables(model: pm.Model) -> list[Variable]:
    """PyMC 5 lists each a second time after a posterior predictive sample."""
    return list(dict.fromkeys(model.observed_RVs))
