"""A population: one record of arrays, each with a row per particle."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np


class Detail(IntEnum):
    """How much is known about a particle. Each level includes those below it."""

    VALUE = 0
    GRADIENT = 1
    METRIC = 2
    METRIC_DERIVATIVE = 3
    HESSIAN = 4
    METRIC_SECOND_DERIVATIVE = 5

    @property
    def field(self) -> str:
        return self.name.lower()


class Population:
    """Holds ``position``, ``detail``, ``outcome`` and a field for each level of detail.

    Those fields have the prior's and the likelihood's part on their second axis, so resampling is
    an index and a new beta needs no evaluation. Derivatives cover the continuous coordinates,
    which come first in ``position``; the axes of differentiation come last.
    """

    EVALUATED, SOLVE_FAILED, LIKELIHOOD_NAN = range(3)  # the outcomes

    def __init__(self, **fields: np.ndarray) -> None:
        self.fields = fields

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, index: Any) -> "Population":
        return Population(**{name: field[index] for name, field in self.fields.items()})

    @property
    def position(self) -> np.ndarray:
        return self.fields["position"]

    @property
    def log_prior(self) -> np.ndarray:
        return self.fields["value"][:, 0]

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.fields["value"][:, 1]

    def tempered(self, detail: Detail, beta: float) -> np.ndarray:
        """The log density of prior * likelihood**beta, or its gradient, metric, ..."""
        parts = self.fields[detail.field]
        if beta == 0:  # 0 * -inf is not 0
            return parts[:, 0].copy()
        total = parts[:, 1] * beta
        total += parts[:, 0]
        return total

    def update(self, rows: np.ndarray, other: "Population", source: Any = slice(None)) -> None:
        """Overwrite these rows with the ``source`` rows of another population."""
        for name, field in other.fields.items():
            if name not in self.fields:
                self.fields[name] = np.zeros((len(self), *field.shape[1:]), field.dtype)
            self.fields[name][rows] = field[source]

    @staticmethod
    def concatenate(parts: list["Population"]) -> "Population":
        if len(parts) == 1:
            return parts[0]
        names = parts[0].fields
        return Population(**{n: np.concatenate([part.fields[n] for part in parts]) for n in names})


Evaluate = Callable[[np.ndarray, Detail], Population]
