"""Whether a run moves a population's subjects one by one."""

from typing import Any, Protocol

import numpy as np

from pymc_igsmc.geometry.compiler import CompiledModel
from pymc_igsmc.geometry.evaluator import Evaluator
from pymc_igsmc.smc.chain import Chain
from pymc_igsmc.smc.settings import Settings
from pymc_igsmc.smc.target import Target


class SubjectsInteract(Exception):
    """The subjects proved not to be independent given the shared parameters."""


class SubjectPlan(Protocol):
    evaluator: Evaluator

    def chain(self, target: Target, settings: Settings, rng: np.random.Generator) -> Chain: ...


def plan_subjects(
    compiled: CompiledModel, settings: Settings, prior_term: str, checkpoint: Any
) -> SubjectPlan | None:
    return None
