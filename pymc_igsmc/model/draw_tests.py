"""Statistical tests of whether draws follow a density. Both need the density's values alone."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from pymc_igsmc.model.stand_ins import Continuous

LogDensity = Callable[[np.ndarray], np.ndarray]
_ROUNDS = 12
_MOST_COLUMNS = 50
_STANDARD_ERRORS = 5.0


def is_stationary(
    log_density: LogDensity, draws: np.ndarray, columns: np.ndarray, n_continuous: int
) -> bool:
    """Whether a Metropolis move of these columns leaves the draws' distribution as it is.

    If they follow the density, the expected change of any function is zero. Those tried are the
    ranks of the density and of some columns, and the squares of the ranks.
    """
    rng, current = np.random.default_rng(0), log_density(draws)
    possible = np.isfinite(current)
    if possible.mean() < 0.99:
        return False
    draws, current, n = draws[possible], current[possible], possible.sum()
    watched = rng.permutation(columns)[:_MOST_COLUMNS]
    # Rounding must not rank the points of a flat density.
    seen = np.column_stack([current.round(6), draws[:, watched]])
    ordered = np.sort(seen, axis=0)

    def features(x: np.ndarray) -> np.ndarray:
        ranks = np.column_stack(list(map(np.searchsorted, ordered.T, x.T))) / n - 0.5
        return np.column_stack([ranks, ranks**2])

    before = features(seen)
    change = np.zeros_like(before)
    for _ in range(_ROUNDS):
        # The difference of two draws is symmetric, and follows the correlations and constraints.
        jumps = (draws[rng.permutation(n)] - draws[rng.permutation(n)])[:, columns]
        length = rng.uniform(0.3, 1.7, (n, 1)) / np.sqrt(len(columns))
        whole = rng.random(jumps.shape) < max(length.mean() ** 2, 1 / len(columns))
        proposal = draws.copy()
        proposal[:, columns] += jumps * np.where(columns < n_continuous, length, whole)
        proposed = log_density(proposal)
        chance = np.exp(np.minimum(proposed - current, 0))
        after = features(np.column_stack([proposed.round(6), proposal[:, watched]]))
        change += chance[:, None] * (after - before)
    error = change.std(axis=0) / np.sqrt(n) + 1 / n
    return bool((np.abs(change.mean(axis=0)) <= _STANDARD_ERRORS * error).all())


def may_be_normalised(
    log_density: LogDensity, draws: np.ndarray, columns: slice, cover: Continuous
) -> bool:
    """False if importance sampling shows that the integral over these columns is not 1."""
    position = np.tile(draws, (4, 1))
    position[:, columns], log_cover = cover.sample(np.random.default_rng(0), len(position))
    log_weights = log_density(position) - log_cover
    if not np.isfinite(log_weights).any():
        return True
    total = logsumexp(log_weights)
    error = np.exp(logsumexp(2 * log_weights) / 2 - total)
    return error > 0.3 or abs(total - np.log(len(position))) < 0.02 + _STANDARD_ERRORS * error
