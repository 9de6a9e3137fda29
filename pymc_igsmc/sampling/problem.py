"""Everything that a chain needs from the model, prepared once in the parent process."""

import hashlib
import logging
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_igsmc.compat import observed_variables
from pymc_igsmc.geometry.compiler import CompiledModel
from pymc_igsmc.geometry.evaluator import N_AXES, Evaluator
from pymc_igsmc.geometry.families import registry_version
from pymc_igsmc.geometry.layout import Layout
from pymc_igsmc.geometry.prior import Sampler
from pymc_igsmc.geometry.recording import PositionFunction
from pymc_igsmc.geometry.symbolic import NO_DERIVATIVE
from pymc_igsmc.graph.one_by_one import LoopsOverDirections
from pymc_igsmc.smc.chain import MOST_PRIOR_BATCHES
from pymc_igsmc.smc.drift import drift_detail, jacobian_detail
from pymc_igsmc.smc.population import Detail, Population
from pymc_igsmc.smc.settings import Settings
from pymc_igsmc.smc.target import Hierarchy

logger = logging.getLogger("pymc.igsmc")

MOST_PARAMETERS_WITH_METRIC = 100
_MOST_DERIVATIVES_STORED = 1e8

_compiled: "weakref.WeakKeyDictionary[pm.Model, dict]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Problem:
    """It holds no graph, so it is quick to pickle."""

    evaluator: Evaluator
    strict_evaluator: Evaluator | None
    metric_is_complete: bool
    hierarchy: Hierarchy | None
    shapes: dict[str, tuple[int, ...]]  # of all value variables, in the model's order
    draw_prior: Sampler
    draw_rest: Sampler
    constrain: tuple[list[str], PositionFunction] | None

    @property
    def layout(self) -> Layout:
        return self.evaluator.layout

    def prior_positions(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.layout.join(self.draw_prior(rng, n))

    def all_values(self, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rows as PyMC wants them, with the variables that were left out drawn now."""
        values = self.layout.split(position) | self.draw_rest(rng, len(position), position)
        return Layout(self.shapes, set()).join(values)

    def start_positions(self, start: Mapping[str, Any], n: int) -> np.ndarray:
        values = {}
        for name, shape in self.layout.shapes.items():
            if name not in start:
                raise ValueError(
                    f"start has no '{name}'. It needs the variables on their transformed scale: "
                    f"{', '.join(self.layout.shapes)}."
                )
            given = np.asarray(start[name], dtype=float)
            if given.ndim == 0 or len(given) < n or given[0].size != np.prod(shape):
                raise ValueError(
                    f"start['{name}'] has shape {given.shape}. Give one row for each of the "
                    f"draws, shape {(n, *shape)}."
                )
            values[name] = given[:n]
        return self.layout.join(values)


def prepare(
    model: pm.Model, settings: Settings, prior_term: str, compile_kwargs: dict[str, Any] | None
) -> Problem:
    for rv in model.free_RVs:
        if isinstance(rv.owner.op, FlatRV | HalfFlatRV):
            raise ValueError(
                f"'{rv.name}' has a flat prior. SMC starts from prior draws, and the evidence "
                "needs a proper prior: give it a wide Normal or HalfNormal instead."
            )
    compiled = _compile(model, prior_term, compile_kwargs)
    _refuse_impossible_data(compiled, settings.draws)
    details = _details(compiled, settings)
    try:
        evaluator = compiled.evaluator(*details)
    except (*NO_DERIVATIVE, LoopsOverDirections) as error:
        if max(details) <= Detail.METRIC and prior_term == "spread":
            raise
        raise ValueError(
            f"These settings need higher derivatives than this model's ops have ({error!r}). Use "
            "MMALAKernel with its default drift and prior_term."
        ) from error
    if compiled.stand_ins:
        logger.info(
            f"The prior of {', '.join(compiled.stand_ins)} cannot be drawn from exactly, so "
            "tempering starts from a stand-in. The posterior and the evidence are unaffected."
        )
    if compiled.unknown and max(details) >= Detail.METRIC:
        logger.info(
            f"No Fisher information for {', '.join(compiled.unknown)}: that part of the metric is "
            "estimated from the population's gradients at each stage."
        )
    return Problem(
        evaluator,
        compiled.strict_evaluator if compiled.has_solves else None,
        not compiled.unknown,
        compiled.hierarchy,
        compiled.shapes,
        compiled.draw_prior,
        compiled.draw_rest,
        compiled.constrain if settings.keep_populations else None,
    )


def _compile(model: pm.Model, prior_term: str, options: dict[str, Any] | None) -> CompiledModel:
    """Reuse the last compilation if nothing that went into it has changed."""
    rvs = [*model.free_RVs, *observed_variables(model)]
    variables, values = [*rvs, *model.potentials], [model.rvs_to_values[rv] for rv in rvs]
    data = hashlib.sha256()
    for root in graph_inputs([*variables, *values]):
        if isinstance(root, SharedVariable) and not isinstance(root.type, RandomType):
            data.update(digest(root.get_value(borrow=True)).encode())
    key = (*variables, *values, data.digest(), prior_term, registry_version(), repr(options))
    if key not in _compiled.get(model, {}):
        compiled = CompiledModel(
            model, prior_term=prior_term, for_sampling=True, compile_kwargs=options
        )
        _compiled[model] = {key: compiled}
    return _compiled[model][key]


def digest(values: Any) -> str:
    array = np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    return hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()


def _details(compiled: CompiledModel, settings: Settings) -> list[Detail]:
    size = compiled.layout.n_continuous
    if settings.proposal == "random walk" or not size:
        return [Detail.VALUE]
    if compiled.why_no_gradient:
        logger.info(f"Using gradient-free moves, because {compiled.why_no_gradient}.")
        return [Detail.VALUE]
    detail = (jacobian_detail if settings.proposal == "ozaki" else drift_detail)(settings.drift)
    if detail == Detail.METRIC and size > MOST_PARAMETERS_WITH_METRIC:
        logger.info(
            f"With {size} parameters a metric for each particle costs too much, so Hamiltonian "
            "moves on the population's covariance take its place."
        )
        return [Detail.VALUE, Detail.GRADIENT]
    stored = settings.draws * size ** max(N_AXES[level] for level in Detail if level <= detail)
    if detail > Detail.METRIC and stored > _MOST_DERIVATIVES_STORED:
        raise ValueError(
            f"The metric's derivatives for {size} parameters and {settings.draws} draws would take "
            f"{16 * stored / 1e9:.1f} GB a population. Use MMALAKernel with drift='simplified'."
        )
    return [
        Detail.VALUE,
        *([Detail.GRADIENT, Detail.METRIC] if settings.extra_moves else []),
        detail,
    ]


def _refuse_impossible_data(compiled: CompiledModel, draws: int) -> None:
    evaluate, rng = compiled.evaluator(Detail.VALUE), np.random.default_rng(0)
    first = evaluate(compiled.pilot[:16], Detail.VALUE)
    population, tried = first, 0
    while not np.isfinite(population.log_likelihood).any():
        failed = (population.fields["outcome"] == Population.SOLVE_FAILED).mean() > 0.5
        if tried >= draws * (1 if failed else MOST_PRIOR_BATCHES // 2):
            factors = compiled.factors(population.position[:64])
            culprits = [f"'{name}'" for name, x in factors.items() if not np.isfinite(x).any()]
            culprits = culprits or [
                f"'{name}'" for name, x in factors.items() if not np.isfinite(x).all()
            ]
            advice = (
                "The ODE solves fail: see ODE.solve(...).status, then raise max_steps or mend the "
                "equations or the priors."
                if failed
                else "Look for data outside the distribution's support, such as a zero under a "
                "LogNormal, for NaN in predictors, and for priors that rule the data out."
            )
            raise ValueError(
                f"The density of {', '.join(culprits) or 'the data'} is zero or NaN at all of "
                f"{tried:,} prior draws. {advice}"
            )
        population = evaluate(compiled.layout.join(compiled.draw_prior(rng, draws)), Detail.VALUE)
        tried += draws
