"""Tempered SMC with moves by subject: few particles on the way, and all the draws at the end."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_igsmc.smc import linalg, weights
from pymc_igsmc.smc.chain import EVIDENCE_STATS, Chain, spaced
from pymc_igsmc.smc.mixing import Mixer
from pymc_igsmc.smc.settings import Settings
from pymc_igsmc.smc.subjects.grouping import Grouping
from pymc_igsmc.smc.subjects.integrals import nested_bridge
from pymc_igsmc.smc.subjects.mixing import mix
from pymc_igsmc.smc.subjects.moves import Moves, StepSizes
from pymc_igsmc.smc.subjects.normals import Approximation
from pymc_igsmc.smc.target import Target

_LEAST_ON_THE_WAY, _FOR_A_SHARED_PARAMETER, _DRAWS_FOR_ONE = 125, 10, 8
_FAR = 2.0


def _anchors(moves: Moves) -> np.ndarray:
    """Where the next stage looks for each subject's peak.

    If the particles are far from the peak that was found, there is a better one where they are.
    """
    is_far = np.abs(np.median(moves.standard, axis=0)).max(axis=1, keepdims=True) > _FAR
    return np.where(is_far, moves.own, moves.conditionals.posterior.mean)


class SubjectChain(Chain):
    """``settings.draws`` is the number of particles on the way."""

    def __init__(
        self, target: Target, settings: Settings, grouping: Grouping, rng: np.random.Generator
    ) -> None:
        self._draws, self._grouping = settings.draws, grouping
        least = max(_LEAST_ON_THE_WAY, _FOR_A_SHARED_PARAMETER * len(grouping.shared))
        few = min(max(least, settings.draws // _DRAWS_FOR_ONE), settings.draws)
        super().__init__(target, replace(settings, draws=few), Mixer([], []), rng)
        self._steps = StepSizes(1.0, 2 / np.sqrt(grouping.sizes))
        self.final["subjects"] = len(grouping.own)

    def begin(self, draw_prior: Callable[[int], np.ndarray], start: np.ndarray | None) -> None:
        few = None if start is None else start[spaced(self.settings.draws, len(start))]
        super().begin(draw_prior, few)

    def move(self) -> None:
        with np.errstate(all="ignore"):
            moves = self._moves()
            mixed = mix(moves, is_last=False)
            self.population.fields["anchors"] = _anchors(moves)
            if self.beta == 1:
                self.parents = spaced(self._draws, len(self.population))
                self.population = self.population[self.parents]
                self.log_weights = weights.equal_log_weights(self._draws)
                self._last_moves = moves = self._moves()
                mixed = mix(moves, is_last=True)
        distinct = linalg.n_distinct(moves.shared)
        stage = self._stage | mixed._asdict() | self.target.take_counts()
        stage |= {"step_size": self._steps.shared, "distinct": distinct}
        self.stages.append({name: float(value) for name, value in stage.items()})
        self._keep()

    def _moves(self) -> Moves:
        population, grouping = self.population, self._grouping
        shared = population.position[:, grouping.shared]
        anchors = population.fields.pop("anchors", None)
        anchors = grouping.own_values(population.position) if anchors is None else anchors
        approximation = Approximation(self.target, grouping, self.beta, shared, anchors)
        _, distinct, copies = np.unique(self.parents, return_index=True, return_inverse=True)
        conditionals = approximation(shared[distinct])[copies]
        return Moves(population, self.parents, approximation, conditionals, self._steps, self.rng)

    @property
    def tempering_se(self) -> float:
        """So few founders say little, so this allows for the correlation between stages."""
        left = min(float(np.median([stage["correlation"] for stage in self.stages])), 0.6)
        return super().tempering_se * float(np.sqrt((1 + left) / (1 - left)))

    def estimate_evidence(self, pareto_shape: Callable[[np.ndarray], float], *_: Any) -> None:
        tempering = estimate = self.log_evidence, self.tempering_se
        if self.settings.bridge:
            with np.errstate(all="ignore"):
                bridged = nested_bridge(self._last_moves, pareto_shape, self.rng)
            self.final["bridged"] = float(bridged is not None)
            if bridged is not None:
                estimate, self.final["pareto_k"] = bridged[:2], bridged.pareto_k
            self.stages[-1]["n_evaluations"] += self.target.take_counts()["n_evaluations"]
        self.final |= dict(zip(EVIDENCE_STATS, (*estimate, *tempering), strict=False))
        del self._last_moves

    def _keep(self) -> None:
        if self.settings.keep_populations:
            position = self.population.position[spaced(self._draws, len(self.population))]
            self.kept.append(np.column_stack([np.full(self._draws, 1 / self._draws), position]))

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        values, arrays = super().state()
        values["subjects"] = {"step_size": self._steps.shared}
        return values, arrays | {"subjects.step_sizes": self._steps.own}

    def restore(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super().restore(values, arrays)
        self._steps = StepSizes(values["subjects"]["step_size"], arrays["subjects.step_sizes"])
