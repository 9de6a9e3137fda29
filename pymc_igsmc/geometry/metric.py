"""Record the sums that turn the terms of the metric into matrices and their derivatives.

The batch axes are the directions (u, v, w, x) and the particles, of which a program has as many
as it needs. A term's row comes in along u, and its derivatives along w and x.
"""

from dataclasses import replace

import numpy as np

from pymc_igsmc.graph.contraction import record_contraction
from pymc_igsmc.graph.program import Recorder, Value

_LARGEST_STORED_OUTER_PRODUCT = 2e7


def _along_v(recorder: Recorder, x: Value) -> Value:
    u = -recorder.rank
    return recorder.apply(lambda a: a.swapaxes(u, u + 1), x, key="u to v", shape=x.shape)


def _total(recorder: Recorder, a: Value, b: Value) -> Value:
    axes = tuple(range(len(a.shape)))
    summed = record_contraction(recorder, a, b, axes)
    return recorder.apply(lambda x: x.squeeze(axes), summed, key=("squeeze", axes), shape=())


def _symmetrised(recorder: Recorder, x: Value) -> Value:
    return recorder.apply(np.add, x, _along_v(recorder, x))


def gram(recorder: Recorder, row: Value, weight: Value) -> Value:
    """The sum over elements of ``row(u) * weight * row(v)``."""
    shape = np.broadcast_shapes(row.shape, weight.shape)
    row, weight = replace(row, shape=shape), replace(weight, shape=shape)
    other, n_directions = _along_v(recorder, row), row.example.shape[-recorder.rank]
    if row.constant and row.example.size * n_directions <= _LARGEST_STORED_OUTER_PRODUCT:
        # As in a regression: the products are taken once, and each particle only weights them.
        return _total(recorder, recorder.apply(np.multiply, row, other, shape=shape), weight)
    unvaried = tuple(i for i in range(len(shape)) if row.example.shape[i] == 1)
    weight = record_contraction(
        recorder, weight, recorder.constant(np.ones((1,) * len(shape))), unvaried
    )
    weighted = recorder.apply(np.multiply, row, weight, shape=weight.shape)
    return _total(recorder, weighted, replace(other, shape=weight.shape))


def gram_derivative(recorder: Recorder, root: Value, d_root: Value) -> Value:
    """The derivative along w of the sum of ``root(u) * root(v)``."""
    return _symmetrised(recorder, _total(recorder, d_root, _along_v(recorder, root)))


def gram_second_derivative(recorder: Recorder, root: Value, d_root: Value, dd_root: Value) -> Value:
    w = 2 - recorder.rank
    along_x = recorder.apply(
        lambda a: a.swapaxes(w, w + 1), d_root, key="w to x", shape=d_root.shape
    )
    first = _total(recorder, dd_root, _along_v(recorder, root))
    second = _total(recorder, d_root, _along_v(recorder, along_x))
    return _symmetrised(recorder, recorder.apply(np.add, first, second))
