"""A Fisher metric as a sum of weighted squares, and how an information matrix becomes one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable


class Term(NamedTuple):
    """Adds ``sum(row(u) * weight * row(v))`` to the metric in the directions u and v.

    The row is linear in the tangents. The weight has none, and is never negative.
    """

    row: TensorVariable
    weight: TensorVariable


# The directional derivative of an expression, or None if no continuous parameter moves it.
Tangent = Callable[[TensorVariable], TensorVariable | None]

# Expressions and numbers. None on the diagonal marks a parameter that has no Fisher information.
Matrix = Sequence[Sequence[Any]]

# A second derivative raises a divisor to the fourth power, which must not underflow. This is an
# array because PyTensor rounds a Python float to floatX.
TINY = np.array(1e-60)


def double(x: Any) -> TensorVariable:
    """PyMC may store a parameter such as ``sigma=20`` in a type too small for its square."""
    return pt.as_tensor_variable(x).astype("float64")


def parameters(rv: TensorVariable) -> list[TensorVariable]:
    return list(rv.owner.op.dist_params(rv.owner))


def batch_shape(rv: TensorVariable) -> tuple:
    """The shape of the independent draws. Unlike ``rv.shape``, it never asks for a draw."""
    op = rv.owner.op
    ndim = rv.ndim - op.ndim_supp
    static = rv.type.shape[:ndim]
    if None not in static:
        return static
    size = op.size_param(rv.owner)
    if isinstance(size, TensorVariable):
        lengths = [size[axis] for axis in range(ndim)]
    else:
        cores = op.ndims_params if isinstance(op, RandomVariable) else [0] * len(parameters(rv))
        batches = [p[(..., *[0] * core)] for p, core in zip(parameters(rv), cores, strict=True)]
        lengths = pt.broadcast_shape(*batches)
    return tuple(n if known is None else known for n, known in zip(lengths, static, strict=True))


def unpadded(x: TensorVariable) -> TensorVariable:
    """Undo the leading axes of length 1 that a random variable gives to its parameters."""
    while x.owner and isinstance(x.owner.op, DimShuffle) and x.owner.op.is_left_expand_dims:
        x = x.owner.inputs[0]
    return x


def term(row: TensorVariable, weight: Any, shape: tuple) -> Term:
    """A term that is counted once for each element of ``shape``."""
    return Term(pt.atleast_Nd(row, n=len(shape)), pt.broadcast_to(double(weight), shape))


def _is_zero(entry: Any) -> bool:
    return not isinstance(entry, TensorVariable) and bool(np.all(entry == 0))


def factorise(
    matrix: Matrix, tangents: Sequence[TensorVariable | None], shape: tuple
) -> list[Term] | None:
    """The terms of an LDL^T factorisation, or None if a parameter without information moves."""
    moving = {i: t for i, t in enumerate(tangents) if t is not None}
    if any(matrix[i][i] is None for i in moving):
        return None
    # A row mixes in the later tangents only, so the smallest go last and stay small.
    order = sorted(moving, key=lambda i: -moving[i].type.broadcastable.count(False))
    entries = {
        (i, j): double(matrix[max(i, j)][min(i, j)])
        for k, j in enumerate(order)
        for i in order[k:]
        if not _is_zero(matrix[max(i, j)][min(i, j)])
    }
    terms = []
    for k, j in enumerate(order):
        if (j, j) not in entries:
            continue
        pivot, row = entries[j, j], moving[j]
        coupled = [i for i in order[k + 1 :] if (i, j) in entries]
        for position, i in enumerate(coupled):
            factor = pt.switch(pivot > TINY, entries[i, j] / pt.maximum(pivot, TINY), 0)
            row = row + factor * moving[i]
            for later in coupled[position:]:
                entries[later, i] = entries.get((later, i), 0) - factor * entries[later, j]
        terms.append(term(row, pt.maximum(pivot, 0), shape))
    return terms
