"""Whether a run moves a population's subjects one by one."""

import logging
import os
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pymc_igsmc.metric.compiler import CompiledModel
from pymc_igsmc.metric.subjects.evaluator import SubjectEvaluator
from pymc_igsmc.metric.subjects.programs import subject_evaluator
from pymc_igsmc.sampling.checkpoint_files import read_checkpoint
from pymc_igsmc.smc.settings import Settings
from pymc_igsmc.smc.subjects.chain import SubjectChain
from pymc_igsmc.smc.target import Target

logger = logging.getLogger("pymc.igsmc")

_LEAST_SUBJECTS, _LEAST_DRAWS = 5, 100
# With fewer parameters of the subjects' own, moving all at once is as quick.
_LEAST_OWN = 20

_found: "weakref.WeakKeyDictionary[CompiledModel, SubjectEvaluator | None]"
_found = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class SubjectPlan:
    evaluator: SubjectEvaluator

    def chain(self, target: Target, settings: Settings, rng: np.random.Generator) -> SubjectChain:
        return SubjectChain(target, settings, self.evaluator.grouping, rng)


def plan_subjects(
    compiled: CompiledModel, settings: Settings, prior_term: str, checkpoint: Any
) -> SubjectPlan | None:
    """None if the options or a checkpoint ask for other moves, or the model has no subjects."""
    if settings.against_search or settings.search or prior_term != "spread":
        return None
    if settings.draws < _LEAST_DRAWS or compiled.layout.size <= _LEAST_OWN:
        return None
    if _holds_plain_run(checkpoint):
        return None
    if compiled not in _found:
        try:
            _found[compiled] = subject_evaluator(compiled, _LEAST_SUBJECTS)
        except Exception as error:  # an op may refuse the points or the derivatives that we try
            logger.debug(f"Looking for subjects failed: {error!r}")
            _found[compiled] = None
    evaluator = _found[compiled]
    if evaluator is None or evaluator.grouping.sizes.sum() < _LEAST_OWN:
        return None
    grouping = evaluator.grouping
    logger.info(
        f"Moving {len(grouping.own)} subjects one by one, since they are independent given "
        f"{len(grouping.shared)} shared parameters."
    )
    return SubjectPlan(evaluator)


def _holds_plain_run(checkpoint: Any) -> bool:
    """A run goes on with the moves that it began with."""
    if not isinstance(checkpoint, str | os.PathLike):
        return False
    paths = sorted(Path(checkpoint).glob("chain-*.npz"))
    return any("subjects" not in read_checkpoint(path).header["chain"] for path in paths)
