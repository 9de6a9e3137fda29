"""A model's log densities, the terms of its metric, and their derivatives, for one point."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.math import Prod
from pytensor.tensor.random.type import RandomType

from pymc_igsmc.compat import observed_variables
from pymc_igsmc.geometry.families import likelihood_terms
from pymc_igsmc.geometry.hierarchy import prior_terms
from pymc_igsmc.geometry.prior import StandIn, as_tensor, is_discrete
from pymc_igsmc.geometry.solves import for_sampling, solve_nodes
from pymc_igsmc.geometry.terms import Term
from pymc_igsmc.graph.forward import pushforward
from pymc_igsmc.ode.op import Solve

# What PyTensor raises when an op has no derivative.
NO_DERIVATIVE = (NotImplementedError, NullTypeGradError)


class Source(NamedTuple):
    """One variable's share of the metric. Its rows hold placeholders for tangents."""

    name: str
    tempered: bool
    terms: list[Term]
    tangents_of: dict[Variable, Variable]


class SymbolicModel:
    """``varying(inputs)`` must say which elements of an ODE's inputs depend on the position."""

    def __init__(
        self,
        model: pm.Model,
        rvs: Sequence[Variable],
        stand_ins: Mapping[Variable, StandIn],
        varying: Callable[[Variable], Sequence[int]],
    ) -> None:
        self.continuous = [model.rvs_to_values[rv] for rv in rvs if not is_discrete(rv)]
        # One set of directions for each order of derivative that the metric's derivatives need.
        self.directions = [[value.type() for value in self.continuous] for _ in range(4)]
        observed = observed_variables(model)
        factors = [*rvs, *observed, *model.potentials]
        densities = [as_tensor(density).sum() for density in model.logp(factors, sum=False)]
        parts: tuple[list, list] = ([], [])
        for factor, density in zip(factors, densities, strict=True):
            parts[factor not in rvs or factor in stand_ins].append(density)
        for rv, stand_in in stand_ins.items():
            parts[0].append(stand_in.log_density(model.rvs_to_values[rv]))
            parts[1].append(-parts[0][-1])
        totals = [pt.add(*part, pt.zeros((), "float64")) for part in parts]

        self.sources: list[Source] = []
        self.unknown = [factor.name for factor in [*stand_ins, *model.potentials]]
        moving = {rv for rv in rvs if not is_discrete(rv)}
        for rv in [*rvs, *observed]:
            source = _source(rv, moving, rv not in rvs, rv in stand_ins)
            if source is None:
                self.unknown.append(rv.name)
            elif source.terms:
                self.sources.append(source)

        # Rewriting them as one graph is what lets them share a single solve.
        pieces = [x for s in self.sources for x in [*sum(s.terms, ()), *s.tangents_of.values()]]
        outputs = [*totals, *densities, *model.replace_rvs_by_values(pieces)]
        simplified = iter(_simplify(outputs, varying))
        self.densities = [next(simplified), next(simplified)]
        self.factors = {factor.name: next(simplified) for factor in factors}
        _refuse_randomness(self.factors)
        self.sources = [
            source._replace(
                terms=[Term(next(simplified), next(simplified)) for _ in source.terms],
                tangents_of={key: next(simplified) for key in source.tangents_of},
            )
            for source in self.sources
        ]

    @cached_property
    def gradients(self) -> list[Variable]:
        """Those of the log prior and the log likelihood, as vectors."""
        options = {"disconnected_inputs": "ignore"}
        by_variable = [pytensor.grad(d, self.continuous, **options) for d in self.densities]
        return [pt.concatenate([as_tensor(g).ravel() for g in part]) for part in by_variable]

    def along(self, direction: int, outputs: Sequence[Variable]) -> list[Variable]:
        """Forward derivatives along one of the sets of directions."""
        return pushforward(list(outputs), self.continuous, self.directions[direction])

    def terms(self, sources: Sequence[Source]) -> list[tuple[bool, Term]]:
        """Whether each term is tempered, and the term with its row along the first directions."""
        wanted = {key: x for source in sources for key, x in source.tangents_of.items()}
        for node in io_toposort([], list(wanted.values())):
            loops = isinstance(node.op, HasInnerGraph) and not isinstance(node.op, OpFromGraph)
            if loops and set(ancestors(node.inputs)).intersection(self.continuous):
                raise NotImplementedError(f"{node.op} is too slow in forward mode.")
        listed = [(source.tempered, term) for source in sources for term in source.terms]
        if not listed:
            return []
        tangents = self.along(0, list(wanted.values()))
        known = {k: t.astype(k.dtype) for k, t in zip(wanted, tangents, strict=True)}
        known = {k: pt.specify_shape(t, k.type.shape) if k.ndim else t for k, t in known.items()}
        rows = graph_replace([term.row for _, term in listed], known, strict=False)
        return [(t, Term(row, term.weight)) for (t, term), row in zip(listed, rows, strict=True)]


def _source(rv: Variable, moving: set[Variable], observed: bool, replaced: bool) -> Source | None:
    tangents_of: dict[Variable, Variable] = {}

    def tangent(expression: Variable) -> Variable | None:
        if is_discrete(expression) or moving.isdisjoint(ancestors([expression])):
            return None
        placeholder = expression.type()
        tangents_of[placeholder] = expression
        return placeholder

    if observed and moving.isdisjoint(ancestors(rv.owner.inputs)):
        return Source(rv.name, True, [], {})
    terms = likelihood_terms(rv, tangent) if observed else prior_terms(rv, tangent)
    return None if terms is None else Source(rv.name, observed or replaced, terms, tangents_of)


def _refuse_randomness(factors: Mapping[str, Variable]) -> None:
    for name, density in factors.items():
        if any(isinstance(x.type, RandomType) for x in ancestors([density])):
            raise ValueError(
                f"The log density of '{name}' is random, as that of a pm.Simulator or a minibatch "
                "is. Sample this model with kernel=pm.smc.IMH."
            )


def _simplify(
    outputs: Sequence[Variable], varying: Callable[[Variable], Sequence[int]]
) -> list[Variable]:
    """Apply the rewrites that keep log densities stable, and fit each solve to the sampler."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    query = RewriteDatabaseQuery(include=["canonicalize", "stabilize", "lower_xtensor", "merge"])
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        optdb.query(query).rewrite(graph)
    for node in graph.toposort():
        if isinstance(node.op, Prod):  # the form that allows for zeros has no forward derivative
            plain = pt.prod(node.inputs[0], node.op.axis, no_zeros_in_input=True)
            graph.replace(node.outputs[0], plain.astype(node.outputs[0].dtype))
    for node in solve_nodes(graph.outputs):
        if node.op.order == 0:
            solver = for_sampling(node.op.solver, varying(node.inputs[0]))
            graph.replace(node.outputs[0], Solve(solver)(node.inputs[0]), import_missing=True)
    return list(graph.outputs)
