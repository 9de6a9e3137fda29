"""The sensitivity equations of every order, by one recursion.

Differentiating the equations of order k along one more direction gives those of order k + 1.
PyTensor supplies the partial derivatives of the elementary functions, and this module chains them.
"""

from collections.abc import Container, Sequence
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_igsmc.ode.elementary import SMOOTH
from pymc_igsmc.ode.tracing import Traced, Tracer
from pymc_igsmc.scalar.expressions import Expressions


@cache
def _partials(name: str, n_args: int) -> tuple[list[Variable], list[Variable]]:
    args = [pt.dscalar() for _ in range(n_args)]
    return args, pytensor.grad(SMOOTH[name](*args), args)


def differentiate(
    e: Expressions, outputs: Sequence[int], direction: int, parameters: Container[int]
) -> list[int]:
    """Differentiate along direction number ``direction``, which moves the given parameters."""
    bit = 1 << direction
    tangent: dict[int, int] = {}
    for expression in e.needed(outputs):
        name, args, data = e.operations[expression]
        tangents = [tangent[arg] for arg in args]
        if name == "state":
            tangent[expression] = e.variable(name, data[0], data[1] | bit)
        elif name == "parameter" and data[1] == 0 and data[0] in parameters:
            tangent[expression] = e.variable(name, data[0], bit)
        elif any(t != e.zero for t in tangents):
            tangent[expression] = _chain(e, name, args, tangents)
        else:
            tangent[expression] = e.zero
    return [tangent[output] for output in outputs]


def _chain(e: Expressions, name: str, args: Sequence[int], tangents: Sequence[int]) -> int:
    if name in ("add", "sub", "neg"):
        return e(name, *tangents)
    if name == "select":
        return e(name, args[0], *tangents[1:])
    if name == "abs":
        return e("select", e("lt", args[0], e.zero), e("neg", tangents[0]), tangents[0])
    if name == "mul":
        partials = [args[1], args[0]]
    elif name in SMOOTH:
        inputs, outputs = _partials(name, len(args))
        given = {x: Traced(np.array(arg)) for x, arg in zip(inputs, args, strict=True)}
        partials = [int(partial) for partial in Tracer(e).trace(outputs, given)]
    else:  # comparisons, rounding and table look-ups are constant almost everywhere
        return e.zero
    # A partial derivative can be infinite at a point that solutions start from or rest at, as
    # for x**n or sqrt(x) at 0. Counting it as zero there leaves the integral unchanged.
    result = e.zero
    for partial, tangent in zip(partials, tangents, strict=True):
        if tangent != e.zero:
            result = e("add", result, e("mul", e.finite_or_zero(partial), tangent))
    return result
