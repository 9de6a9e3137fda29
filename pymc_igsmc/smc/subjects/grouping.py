"""Which coordinates are shared, and which are each subject's own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


class SubjectsInteract(Exception):
    """The subjects proved not to be independent given the shared parameters."""

    def __init__(self) -> None:
        super().__init__(
            "The model's subjects seemed independent given its shared parameters, but at some "
            "point one changed the density of another. So the run was begun again, with slower "
            "moves of all parameters at once."
        )


@dataclass(frozen=True)
class Grouping:
    """``own`` has a row of coordinates for each subject, and -1 pads the shorter rows.

    Arrays of the subjects' own values are (particles, subjects, width), and zero where padded. The
    field ``parts`` of a population is (particles, 2, subjects + 1): each subject's log prior and
    log likelihood, and last what belongs to none.
    """

    shared: np.ndarray
    own: np.ndarray

    @cached_property
    def used(self) -> np.ndarray:
        return self.own >= 0

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.used.sum(axis=1)

    @cached_property
    def padding(self) -> np.ndarray:
        """What completes a subject's matrix: ones on the diagonal where it is padded."""
        return np.eye(self.own.shape[1]) * ~self.used[:, None]

    @cached_property
    def subject_of(self) -> np.ndarray:
        """For each coordinate. The shared ones get the number of subjects."""
        subjects = np.full(len(self.shared) + self.sizes.sum(), len(self.own))
        subjects[self.own[self.used]] = np.nonzero(self.used)[0]
        return subjects

    @cached_property
    def _order(self) -> np.ndarray:
        coordinates = np.append(self.shared, self.own)
        return np.argsort(coordinates)[np.count_nonzero(~self.used) :]

    def own_values(self, position: np.ndarray) -> np.ndarray:
        values = position.take(self.own, axis=1)
        values[:, ~self.used] = 0
        return values

    def position(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.hstack([shared, own.reshape(len(own), -1)]).take(self._order, axis=1)

    def noise(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((n, *self.own.shape)) * self.used


def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether log densities are the same but for rounding, which a solve may amplify."""
    with np.errstate(invalid="ignore"):
        close = np.abs(first - second) <= 1e-6 * (1 + np.minimum(np.abs(first), np.abs(second)))
    return close | (first == second)


def require_same(first: np.ndarray, second: np.ndarray) -> None:
    if not agree(first, second).all():
        raise SubjectsInteract
