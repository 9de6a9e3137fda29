"""Importance weights and resampling. Log weights are kept normalised: their exponents sum to 1."""

from collections.abc import Callable

import numpy as np


def log_sum_exp(values: np.ndarray) -> float:
    """Like SciPy's, without the overhead that dominates it on a few thousand values."""
    top = values.max()
    if not np.isfinite(top):
        return float(top)
    return float(top + np.log(np.exp(values - top).sum()))


def equal_log_weights(n: int) -> np.ndarray:
    return np.full(n, -np.log(n))


def reweight(log_weights: np.ndarray, log_increments: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the new log weights and the log of the ratio of normalising constants.

    A NaN increment is a zero weight. Its share of the old weight is lost from the ratio.
    """
    updated = log_weights + np.where(np.isnan(log_increments), -np.inf, log_increments)
    log_ratio = log_sum_exp(updated)
    if not np.isfinite(log_ratio):
        raise FloatingPointError("Every particle has zero weight, or one has infinite weight.")
    return updated - log_ratio, log_ratio


def effective_sample_size(log_weights: np.ndarray) -> float:
    return float(1 / np.exp(2 * log_weights).sum())


def _invert(log_weights: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    cumulative = np.cumsum(np.exp(log_weights))
    # Rounding must neither run off the end nor pick a trailing particle of zero weight.
    last = np.searchsorted(cumulative, cumulative[-1])
    return np.minimum(np.searchsorted(cumulative, quantiles * cumulative[-1], side="right"), last)


def systematic(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n = len(log_weights)
    return _invert(log_weights, (rng.random() + np.arange(n)) / n)


def multinomial(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _invert(log_weights, np.sort(rng.random(len(log_weights))))


# Each returns the parents' indices in ascending order, so that siblings are neighbours.
RESAMPLERS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "systematic": systematic,
    "multinomial": multinomial,
}
