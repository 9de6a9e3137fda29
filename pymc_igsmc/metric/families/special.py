"""Functions that several families' formulas share."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_igsmc.metric.terms import TINY, double

# Information is infinite where a probability or a mean count is 0.
_LEAST_MEAN = np.array(1e-30)


def floored(mean: TensorVariable) -> TensorVariable:
    return pt.maximum(mean, _LEAST_MEAN)


def reciprocal(variance: TensorVariable) -> TensorVariable:
    """A variance that a solver's error left at or below 0 tells nothing."""
    return (variance > 0) / floored(variance)


def log(x: TensorVariable) -> TensorVariable:
    return pt.log(pt.maximum(x, TINY))


def trigamma_excess(x: TensorVariable) -> TensorVariable:
    """``trigamma(x) - 1 / x`` without cancellation: eight recurrences, then Stirling's series."""
    shifted = x[..., None] + np.arange(8.0)
    r = 1 / (x + 8)
    square = r * r
    series = 1 + square * (square * (1 - square * 7 / 5) / 7 - double(1) / 5)
    return (1 / (shifted * shifted * (shifted + 1))).sum(axis=-1) + square * (3 + r * series) / 6


def trigamma(x: TensorVariable) -> TensorVariable:
    return 1 / x + trigamma_excess(x)
