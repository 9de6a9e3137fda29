"""The box between uniform priors' bounds, where ridges are straight that PyMC's logits bend."""

import numpy as np
from scipy.special import expit, log_ndtr, ndtri

_MOST_DISTANCE_FROM_UNIFORM = 0.08


class Box:
    """``bounded`` marks the coordinates that are logits of a uniform variable.

    Each of those has two other forms: its place between the bounds, from -1 to 1, and its normal
    score, under which the prior is standard normal. The rest are the same in every form.
    """

    def __init__(self, bounded: np.ndarray) -> None:
        self.bounded = bounded

    @classmethod
    def of(cls, prior_draws: np.ndarray) -> "Box":
        """Told from the draws, so it does not matter how the model spells such a prior."""
        ranks = (np.arange(len(prior_draws))[:, None] + 0.5) / len(prior_draws)
        distance = np.abs(np.sort(expit(prior_draws), axis=0) - ranks).max(axis=0)
        return cls(distance < _MOST_DISTANCE_FROM_UNIFORM)

    def places(self, position: np.ndarray) -> np.ndarray:
        return np.where(self.bounded, np.tanh(position / 2), position)

    def log_slopes(self, position: np.ndarray) -> np.ndarray:
        """The log of each place's derivative."""
        size = np.abs(position)
        return np.where(self.bounded, np.log(2) - size - 2 * np.log1p(np.exp(-size)), 0)

    def scores(self, position: np.ndarray) -> np.ndarray:
        tail = np.maximum(expit(-np.abs(position)), 1e-300)
        return np.where(self.bounded, np.copysign(ndtri(tail), position), position)

    def position(self, values: np.ndarray, are_scores: np.ndarray | None = None) -> np.ndarray:
        """From places, or from scores where marked. A place beyond a bound is not finite."""
        with np.errstate(all="ignore"):
            position = np.where(self.bounded, 2 * np.arctanh(values), values)
            if are_scores is not None:
                scores = values[are_scores]
                tail = log_ndtr(-np.abs(scores))
                position[are_scores] = np.copysign(tail - np.log1p(-np.exp(tail)), scores)
        return position

    def straight(self, position: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Where a step leads if it goes on straight in the box. Beyond a bound is not finite."""
        with np.errstate(all="ignore"):
            bent = np.log1p(expit(-position) * step) - np.log1p(-expit(position) * step)
        return position + np.where(self.bounded, bent, step)

    def step_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The step with which `straight` leads from one to the other."""
        with np.errstate(all="ignore"):
            step = np.expm1(end - start) * expit(-end) / expit(-start)
        return np.where(self.bounded, step, end - start)
