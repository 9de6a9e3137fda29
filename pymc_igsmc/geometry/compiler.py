"""Turn a PyMC model into programs for each level of detail."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_igsmc.geometry import metric
from pymc_igsmc.geometry.centring import location_and_scale
from pymc_igsmc.geometry.evaluator import N_AXES, Evaluator, Recorded
from pymc_igsmc.geometry.families import Term
from pymc_igsmc.geometry.layout import Layout, particles_first
from pymc_igsmc.geometry.points import unconstrain
from pymc_igsmc.geometry.prior import Prior, Sampler, spread
from pymc_igsmc.geometry.solves import SolveRule, solve_nodes, tightened
from pymc_igsmc.geometry.symbolic import NO_DERIVATIVE, Source, SymbolicModel
from pymc_igsmc.graph.one_by_one import LoopsOverDirections, PointFunctions
from pymc_igsmc.graph.program import Recorder, Value
from pymc_igsmc.graph.translator import Translator
from pymc_igsmc.ode.op import Solve
from pymc_igsmc.smc.population import Detail
from pymc_igsmc.smc.target import Hierarchy

PRIOR_TERMS = ("spread", "hessian")
_N_EXAMPLES = 4


class CompiledModel:
    """Records each program when it is first asked for.

    ``for_sampling`` leaves out the variables that can be drawn at the end, and moves priors that
    cannot be drawn from into the tempered part. Without it the split is the model's own.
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
        self._functions = PointFunctions(compile_kwargs)
        self._prior_term = prior_term
        prior = Prior(model, self._functions)
        later = prior.predictive() if for_sampling else []
        rvs = [rv for rv in model.free_RVs if rv not in later]
        self.layout = prior.layout(rvs)
        self.shapes = {value.name: prior.pilot[value.name].shape[1:] for value in model.value_vars}
        self.stand_ins = [rv.name for rv in prior.stand_ins]
        self.draw_prior: Sampler = prior.sampler(rvs)
        self.draw_rest: Sampler = prior.sampler(later, given=rvs)

        pilot = self.layout.join(prior.pilot)
        self._value_names = {rv.name: prior.name(rv) for rv in rvs}
        self._spread = spread(pilot)
        valid = np.isfinite(pilot).all(axis=1)
        self.pilot = pilot[valid] if valid.sum() >= _N_EXAMPLES else np.nan_to_num(pilot)
        by_name = {value.name: value for value in model.value_vars}
        self._inputs = [by_name[name] for name in self.layout.shapes]
        self._rvs = dict(
            zip([rv.name for rv in rvs], model.replace_rvs_by_values(rvs), strict=True)
        )
        self._graph = SymbolicModel(
            model, rvs, prior.stand_ins if for_sampling else {}, self._varying
        )
        self.hierarchy = self._hierarchy(model, rvs) if for_sampling else None
        self.has_solves = bool(solve_nodes(self._graph.densities))
        self.unknown = list(self._graph.unknown)
        self._recorded: dict[Detail, Recorded] = {}

    def evaluator(self, *details: Detail) -> Evaluator:
        for detail in details:
            if detail not in self._recorded:
                self._recorded[detail] = self._record(detail)
        return Evaluator(self.layout, {detail: self._recorded[detail] for detail in details})

    @cached_property
    def strict_evaluator(self) -> Evaluator:
        """Values from solves with tolerances a hundred times tighter, to check the usual ones."""
        return Evaluator(self.layout, {Detail.VALUE: self._record(Detail.VALUE, tightened)})

    @cached_property
    def why_no_gradient(self) -> str | None:
        if not self.layout.n_continuous:
            return "the model has no continuous parameter"
        try:
            self.evaluator(Detail.GRADIENT)
        except NO_DERIVATIVE as error:
            return f"an op has no gradient ({str(error).splitlines()[0][:200]})"
        return None

    def function(self, outputs: Sequence[Variable]) -> "PositionFunction":
        """Any expressions of the value variables, as a function of positions."""
        recorder, translate = self._translator(1, SolveRule([]))
        results = [recorder.dense(value) for value in translate(outputs)]
        return PositionFunction(self.layout, recorder.finish(results))

    @cached_property
    def constrain(self) -> tuple[list[str], "PositionFunction"]:
        """The variables' names, and their values on the model's own scale."""
        return list(self._rvs), self.function(list(self._rvs.values()))

    def _hierarchy(self, model: pm.Model, rvs: Sequence[Variable]) -> Hierarchy | None:
        size = self.layout.n_continuous
        by_value = {model.rvs_to_values[rv]: location_and_scale(model, rv) for rv in rvs}
        pairs = [(value, by_value[value]) for value in self._graph.continuous]
        if not pairs or set(rvs).isdisjoint(ancestors([scale for _, (_, scale) in pairs])):
            return None
        vectors = [
            pt.concatenate(
                [(pt.zeros(self.layout.shapes[v.name]) + pair[k]).ravel() for v, pair in pairs]
            )
            for k in (0, 1)
        ]
        vectors = model.replace_rvs_by_values(vectors)
        if solve_nodes(vectors):
            return None
        function = self.function(vectors)
        locations, scales = function(self.pilot[0] + 0.1 * np.eye(1 + size, self.layout.size, -1))
        scaled = ~np.isclose(scales[1:], scales[0], rtol=1e-9, atol=0, equal_nan=True)
        shifted = ~np.isclose(locations[1:], locations[0], rtol=1e-9, atol=0, equal_nan=True)
        depth, reached = 0, scaled.any(axis=0)
        while reached.any() and depth < size:
            depth, reached = depth + 1, (scaled | shifted)[reached].any(axis=0)
        return Hierarchy(function, np.flatnonzero(scaled.any(axis=1)), depth) if depth else None

    def unconstrain(self, model: pm.Model, points: Mapping[str, Any]) -> np.ndarray:
        constrained = self.constrain[1](self.pilot[:1])
        shapes = {name: x.shape[1:] for name, x in zip(self._rvs, constrained, strict=True)}
        return unconstrain(model, points, self.layout, shapes, self._functions)

    def factors(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's log density."""
        factors = self._graph.factors
        return dict(zip(factors, self.function(list(factors.values()))(position), strict=True))

    def _varying(self, inputs: Variable) -> list[int]:
        (values,) = self.function([inputs])(self.pilot)
        varies = (values != values[0]).reshape(-1, values.shape[-1]).any(axis=0)
        return np.flatnonzero(varies).tolist()

    def _translator(self, rank: int, rule: SolveRule) -> tuple[Recorder, Translator]:
        recorder = Recorder(rank, _N_EXAMPLES)
        examples = self.layout.program_inputs(self.pilot[:_N_EXAMPLES], rank)
        values = {x: recorder.input(e) for x, e in zip(self._inputs, examples, strict=True)}
        size = self.layout.n_continuous
        for axis in range(rank - 1):
            batch = tuple(size if i == axis else 1 for i in range(rank))
            for value, direction in zip(
                self._graph.continuous, self._graph.directions[axis], strict=True
            ):
                unit = np.eye(size)[self.layout.slices[value.name]]
                shape = self.layout.shapes[value.name] + batch
                values[direction] = recorder.constant(unit.reshape(shape), batched=True)
        return recorder, Translator(recorder, values, self._functions, {Solve: rule})

    @cached_property
    def _terms(self) -> list[tuple[bool, Term]]:
        """The terms of the metric, less those whose forward derivative is missing or too slow."""

        def usable(sources: list[Source]) -> list[tuple[bool, Term]] | None:
            try:
                terms = self._graph.terms(sources)
                rows = [term.row for _, term in terms]
                self._translator(2, SolveRule(rows))[1](rows)
            except (*NO_DERIVATIVE, LoopsOverDirections):
                return None
            return terms

        sources = [s for s in self._graph.sources if s.tempered or self._prior_term == "spread"]
        together = usable(sources)
        if together is not None:
            return together
        apart = [usable([source]) for source in sources]
        self.unknown += [s.name for s, terms in zip(sources, apart, strict=True) if terms is None]
        return [term for terms in apart if terms for term in terms]

    @cached_property
    def _constant_prior_term(self) -> np.ndarray:
        """The precision of each coordinate's prior draws.

        The members of a hierarchy keep only a trace of it. Their conditional terms say more, and
        together they would pin their common mean down as its prior does not.
        """
        precision = self._spread[: self.layout.n_continuous] ** -2.0
        for source in self._graph.sources:
            if source.name in self._value_names and source.name not in self.unknown:
                at = self.layout.slices[self._value_names[source.name]]
                precision[at] *= 0.1 / max(len(precision[at]), 1)
        return precision

    @cached_property
    def _roots(self) -> list[Variable]:
        return [term.row * pt.sqrt(term.weight + 1e-300) for _, term in self._terms]

    @cached_property
    def _d_roots(self) -> list[Variable]:
        return self._graph.along(2, self._roots)

    @cached_property
    def _hessians(self) -> list[Variable]:
        return self._graph.along(1, self._graph.gradients)

    def _graphs(self, detail: Detail) -> dict[str, list[Variable]]:
        graph = self._graph
        wanted = {"values": graph.densities}
        if detail >= Detail.GRADIENT:
            wanted["gradients"] = graph.gradients
        if detail >= Detail.METRIC:
            wanted["rows"] = [term.row for _, term in self._terms]
            wanted["weights"] = [term.weight for _, term in self._terms]
        if detail >= Detail.METRIC_DERIVATIVE:
            wanted |= {"roots": self._roots, "d_roots": self._d_roots}
        if detail >= Detail.HESSIAN:
            wanted["hessians"] = self._hessians
        if detail >= Detail.METRIC_SECOND_DERIVATIVE:
            wanted["dd_roots"] = graph.along(3, self._d_roots)
        if detail >= Detail.METRIC and self._prior_term == "hessian":
            wanted["prior"] = graph.along(1, [-graph.gradients[0]])
            for direction in range(2, _rank(detail) - 1):
                wanted["prior"] += graph.along(direction, wanted["prior"][-1:])
        return wanted

    def _record(self, detail: Detail, change: Callable | None = None) -> Recorded:
        graphs, rank, size = self._graphs(detail), _rank(detail), self.layout.n_continuous
        flat = [x for group in graphs.values() for x in group]
        rule = SolveRule(flat, change)
        recorder, translate = self._translator(rank, rule)
        translated = iter(translate(flat))
        found = {name: [next(translated) for _ in group] for name, group in graphs.items()}

        def along_u(vector: Value) -> Value:
            """A vector over the coordinates, moved onto the first axis of directions."""
            return recorder.apply(_drop_first_direction, recorder.dense(vector), shape=())

        def matrix(diagonal: np.ndarray) -> Value:
            shape = (size, size, *[1] * (rank - 2))
            return recorder.constant(np.diag(diagonal).reshape(shape), batched=True)

        zero = recorder.constant(np.zeros(()))
        prior_terms = [along_u(x) for x in found.get("prior", [])]
        if detail >= Detail.METRIC and not prior_terms:
            prior_terms = [matrix(self._constant_prior_term), zero, zero]

        def metric_part(tempered: bool, start: Value) -> Value:
            terms = zip(self._terms, found["rows"], found["weights"], strict=True)
            return metric.gram(recorder, start, [(r, w) for (t, _), r, w in terms if t == tempered])

        def summed(order: int, function: Callable, *names: str) -> list[Value]:
            parts: tuple[list, list] = ([prior_terms[order]], [])
            for (tempered, _), *args in zip(self._terms, *map(found.get, names), strict=True):  # type: ignore[call-overload]
                parts[tempered].append(function(recorder, *args))
            return [reduce(lambda a, b: recorder.apply(np.add, a, b), p or [zero]) for p in parts]

        levels: list[Callable[[], list[Value]]] = [
            lambda: found["values"],
            lambda: [along_u(x) for x in found["gradients"]],
            lambda: [metric_part(False, prior_terms[0]), metric_part(True, matrix(np.zeros(size)))],
            lambda: summed(1, metric.gram_derivative, "roots", "d_roots"),
            lambda: [along_u(x) for x in found["hessians"]],
            lambda: summed(2, metric.gram_second_derivative, "roots", "d_roots", "dd_roots"),
        ]
        none = recorder.constant(np.zeros((), bool))
        failed = reduce(
            lambda a, b: recorder.apply(np.logical_or, a, b), rule.failures.values(), none
        )
        outputs = [value for level in levels[: detail + 1] for value in level()]
        return Recorded(recorder.finish([failed, *outputs]), rank)


def _rank(detail: Detail) -> int:
    return 1 + max(N_AXES[level] for level in Detail if level <= detail)


def _drop_first_direction(x: np.ndarray) -> np.ndarray:
    return x[:, 0]


class PositionFunction:
    def __init__(self, layout: Layout, program: Callable[..., list[np.ndarray]]) -> None:
        self._layout, self._program = layout, program

    def __call__(self, position: np.ndarray) -> list[np.ndarray]:
        results = self._program(*self._layout.program_inputs(position, 1))
        return [particles_first(result, len(position)) for result in results]
