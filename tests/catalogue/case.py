"""What every model on the catalogue provides."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm

REFERENCES = Path(__file__).with_name("references.json")
POSITIVE = (0, np.inf)


@dataclass(frozen=True)
class Reference:
    """Posterior moments by name, and the log of the integral of ``exp(model.logp)``."""

    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    log_evidence: float | None


class Case(ABC):
    """A PyMC model, the same density in NumPy, and its posterior found without our sampler.

    The NumPy methods take each free variable by name as an array (draws, size), so that a
    scalar is a column. A case with an exact answer overrides `reference`. The others read what
    `make_references` stored.
    """

    name: str
    point: dict  # A value of each free variable near the posterior mode.
    bounds: dict | None = None  # (lower, upper) of the bounded variables.
    importance_draws = 400_000
    exploring_sweeps = 0  # Of MCMC, to find thin tails for the importance proposal to cover.
    logp_offset = 0.0  # The model's logp minus `log_density`, where PyMC has a constant wrong.

    @abstractmethod
    def build(self) -> pm.Model: ...

    @abstractmethod
    def log_density(self, **values) -> np.ndarray:
        """The log of prior times likelihood, without the Jacobian of any transform."""

    def quantities(self, **values) -> dict[str, np.ndarray]:
        """What to report: arrays (draws, ...) in the shapes of the model's variables."""
        return {name: x.reshape(-1, *np.shape(self.point[name])) for name, x in values.items()}

    def reference(self) -> Reference:
        entry = json.loads(REFERENCES.read_text())[self.name]
        mean, sd = ({name: np.array(x) for name, x in entry[key].items()} for key in ("mean", "sd"))
        return Reference(mean, sd, entry["log_evidence"] + self.logp_offset)

    @property
    def is_stored(self) -> bool:
        return type(self).reference is Case.reference


def total(*terms):
    """Add up log densities over everything but the leading axis."""
    return sum(term.reshape(len(term), -1).sum(axis=1) for term in terms)


def random_stream(seed):
    """NumPy keeps this generator's draws the same in every release, as stored answers need."""
    return np.random.RandomState(seed)
