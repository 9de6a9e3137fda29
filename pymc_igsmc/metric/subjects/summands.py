"""A log density as the arrays whose elements add up to it."""

from collections.abc import Iterator
from functools import reduce
from operator import mul

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum

from pymc_igsmc.batching import structure
from pymc_igsmc.internals import CheckParameterValue

# An impossible input makes their result impossible too, unlike that of a mixture's sum.
_PASS_ON = (ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.Switch, ps.Cast, ps.Identity, ps.Log1mexp)


def summands(density: Variable) -> list[Variable]:
    """PyMC makes all of a variable's elements impossible if one has a bad parameter.

    That would tie the subjects together, so each such condition becomes a summand of its own.
    """
    conditions: list[Variable] = []
    while checks := _checks(density):
        conditions += [x for check in checks for c in check.owner.inputs[1:] for x in _clauses(c)]
        (density,) = graph_replace([density.copy()], {x: x.owner.inputs[0] for x in checks})
    barriers = [pt.switch(x, 0.0, -np.inf) for x in dict.fromkeys(conditions)]
    return [*_split(density), *barriers]


def _scalar_op(x: Variable) -> object:
    return getattr(x.owner.op, "scalar_op", None) if x.owner else None


def _checks(density: Variable) -> list[Variable]:
    """The outermost checks of parameters that decide whether the density is possible."""
    found, seen, waiting = [], set(), [density]
    while waiting:
        x = waiting.pop()
        if x in seen or x.owner is None or getattr(x, "dtype", "") == "bool":
            continue
        seen.add(x)
        if isinstance(x.owner.op, CheckParameterValue):
            found.append(x)
        elif isinstance(x.owner.op, Sum) or isinstance(_scalar_op(x), _PASS_ON):
            waiting += x.owner.inputs
        else:
            waiting += [x.owner.inputs[i] for i in structure.moved_inputs(x.owner) or ()]
    return found


def _clauses(condition: Variable) -> Iterator[Variable]:
    op = condition.owner and condition.owner.op
    if isinstance(op, (All, MakeVector, DimShuffle, *structure.IDENTITIES)) or isinstance(
        _scalar_op(condition), ps.AND
    ):
        for part in condition.owner.inputs:
            yield from _clauses(part)
    else:
        yield pt.as_tensor(condition)


def _split(x: Variable) -> list[Variable]:
    if x.owner is None:
        return [x]
    inputs, scalar_op = x.owner.inputs, _scalar_op(x)
    if isinstance(x.owner.op, Sum | MakeVector | DimShuffle) or isinstance(scalar_op, ps.Identity):
        return [part for inner in inputs for part in _split(inner)]
    if x.ndim:
        return [x]
    if isinstance(scalar_op, ps.Add):
        return [part for inner in inputs for part in _split(inner)]
    if isinstance(scalar_op, ps.Sub | ps.Neg):
        added = _split(inputs[0]) if len(inputs) > 1 else []
        return added + [-part for part in _split(inputs[-1])]
    if isinstance(scalar_op, ps.Cast) and x.dtype.startswith("float"):
        return _split(inputs[0])
    if isinstance(scalar_op, ps.TrueDiv):
        return [part / inputs[1] for part in _split(inputs[0])]
    if isinstance(scalar_op, ps.Mul):
        for i, inner in enumerate(inputs):
            if any(part.ndim for part in _split(inner)):
                return [reduce(mul, inputs[:i] + inputs[i + 1 :], part) for part in _split(inner)]
    return [x]
