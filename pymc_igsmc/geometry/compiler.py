"""Turn a PyMC model into all that the sampler needs from it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_igsmc.geometry.centring import find_hierarchy
from pymc_igsmc.geometry.evaluator import Evaluator, Recorded
from pymc_igsmc.geometry.levels import Levels
from pymc_igsmc.geometry.points import unconstrain
from pymc_igsmc.geometry.prior import Prior, Sampler, spread
from pymc_igsmc.geometry.recording import N_EXAMPLES, PositionFunction, Recording
from pymc_igsmc.geometry.solves import solve_nodes, tightened
from pymc_igsmc.geometry.symbolic import NO_DERIVATIVE, SymbolicModel
from pymc_igsmc.graph.fusion import fused
from pymc_igsmc.graph.one_by_one import PointFunctions
from pymc_igsmc.smc.population import Detail


class CompiledModel:
    """Records each program when it is first asked for.

    ``for_sampling`` leaves out the variables that can be drawn at the end, and moves priors that
    cannot be drawn from into the tempered part. Without it the split is the model's own. It
    also makes the programs quicker, at the cost of some set-up and of rough higher derivatives.
    """

    def __init__(
        self,
        model: pm.Model,
        *,
        prior_term: str,
        for_sampling: bool,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables. Give its unknowns a prior.")
        self._for_sampling = for_sampling
        functions = PointFunctions(compile_kwargs)
        prior = Prior(model, functions)
        later = prior.predictive() if for_sampling else []
        rvs = [rv for rv in model.free_RVs if rv not in later]
        self.layout = prior.layout(rvs)
        self.shapes = {value.name: prior.pilot[value.name].shape[1:] for value in model.value_vars}
        self.stand_ins = [rv.name for rv in prior.stand_ins]
        self.draw_prior: Sampler = prior.sampler(rvs)
        self.draw_rest: Sampler = prior.sampler(later, given=rvs)

        pilot = self.layout.join(prior.pilot)
        valid = np.isfinite(pilot).all(axis=1)
        self.pilot = pilot[valid] if valid.sum() >= N_EXAMPLES else np.nan_to_num(pilot)
        values = {value.name: value for value in model.value_vars}
        self._recording = Recording(self.layout, values, self.pilot, functions)
        names = [rv.name for rv in rvs]
        self._rvs = dict(zip(names, model.replace_rvs_by_values(rvs), strict=True))
        self.hierarchy = find_hierarchy(model, rvs, self._recording) if for_sampling else None

        stand_ins = prior.stand_ins if for_sampling else {}
        graph = SymbolicModel(model, rvs, stand_ins, self._recording.varying)
        self._factors, self.has_solves = graph.factors, bool(solve_nodes(graph.densities))
        slices = {rv.name: self.layout.slices[prior.name(rv)] for rv in rvs}
        self._levels = Levels(graph, self._recording, prior_term, slices, spread(pilot))
        self._recorded: dict[Detail, Recorded] = {}

    @property
    def unknown(self) -> list[str]:
        """The variables and potentials whose information the metric lacks."""
        return self._levels.unknown

    def evaluator(self, *details: Detail) -> Evaluator:
        for detail in details:
            if detail not in self._recorded:
                program, rank = self._levels.record(detail, hasty=self._for_sampling)
                if self._for_sampling:
                    program = fused(program, *self._recording.examples(rank))
                self._recorded[detail] = Recorded(program, rank)
        return Evaluator(self.layout, {detail: self._recorded[detail] for detail in details})

    @cached_property
    def strict_evaluator(self) -> Evaluator:
        """Values from solves with tolerances a hundred times tighter, to check the usual ones."""
        return Evaluator(self.layout, {Detail.VALUE: self._levels.record(Detail.VALUE, tightened)})

    @cached_property
    def why_no_gradient(self) -> str | None:
        if not self.layout.n_continuous:
            return "the model has no continuous parameter"
        try:
            self.evaluator(Detail.GRADIENT)
        except NO_DERIVATIVE as error:
            return f"an op has no gradient ({str(error).splitlines()[0][:200]})"
        return None

    @cached_property
    def constrain(self) -> tuple[list[str], PositionFunction]:
        """The variables' names, and their values on the model's own scale."""
        return list(self._rvs), self._recording.function(list(self._rvs.values()))

    def unconstrain(self, model: pm.Model, points: Mapping[str, Any]) -> np.ndarray:
        constrained = self.constrain[1](self.pilot[:1])
        shapes = {name: x.shape[1:] for name, x in zip(self._rvs, constrained, strict=True)}
        return unconstrain(model, points, self.layout, shapes, self._recording.functions)

    def factors(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's log density."""
        function = self._recording.function(list(self._factors.values()))
        return dict(zip(self._factors, function(position), strict=True))
