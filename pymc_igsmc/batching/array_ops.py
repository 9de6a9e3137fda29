"""Linear algebra and other whole-array ops over a batch, by the name of PyTensor's class.

Each entry takes the op and the number of axes of its first input, and gives a function of arrays
whose own axes are at full length. A particle whose matrix is singular gets NaN; none raises.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import linalg, sparse, special

from pymc_igsmc.batching.contraction import contract
from pymc_igsmc.batching.program import Recorder, Value
from pymc_igsmc.batching.structure import op_name


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Sum over the first axis of both, which keep their other axes aligned."""
    return contract(a, b, (0,))[0] if len(a) > 1 else (a * b).sum(0)


def _cholesky(a: np.ndarray, lower: bool) -> np.ndarray:
    a = a if lower else a.swapaxes(0, 1)
    factor = np.zeros(a.shape)
    for j in range(len(a)):
        column = a[j:, j] - _dot(factor[j:, :j].swapaxes(0, 1), factor[j, :j, None])
        factor[j:, j] = column / np.sqrt(column[0])
    return factor if lower else factor.swapaxes(0, 1)


def _substitute(a: np.ndarray, b: np.ndarray, lower: bool, unit: bool = False) -> np.ndarray:
    if a.size == len(a) ** 2 and np.diagonal(a).all():
        matrix, columns = a.reshape(a.shape[:2]), b.reshape(len(b), -1)
        options = {"lower": lower, "unit_diagonal": unit, "check_finite": False}
        return linalg.solve_triangular(matrix, columns, **options).reshape(b.shape)
    if not lower:
        return _substitute(a[::-1, ::-1], b[::-1], True, unit)[::-1]
    a = a[:, :, None] if b.ndim == a.ndim else a
    x = np.empty(np.broadcast_shapes(a.shape[1:], b.shape))
    for i in range(len(a)):
        x[i] = (b[i] - _dot(a[i, :i], x[:i])) / (1 if unit else a[i, i])
    return x


def _cholesky_solve(factor: np.ndarray, b: np.ndarray, lower: bool) -> np.ndarray:
    factor = factor if lower else factor.swapaxes(0, 1)
    return _substitute(factor.swapaxes(0, 1), _substitute(factor, b, True), False)


def _stacked(a: np.ndarray) -> np.ndarray:
    return np.moveaxis(a, (0, 1), (-2, -1))


def _inverse(a: np.ndarray) -> np.ndarray:
    sign, log_size = np.linalg.slogdet(_stacked(a))
    regular = ((sign != 0) & np.isfinite(log_size))[..., None, None]
    inverse = np.linalg.inv(np.where(regular, _stacked(a), np.eye(len(a))))
    return np.moveaxis(np.where(regular, inverse, np.nan), (-2, -1), (0, 1))


def _solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    columns = _inverse(a).swapaxes(0, 1)
    return _dot(columns[:, :, None] if b.ndim == a.ndim else columns, b[:, None])


def _linear_solve(op: Any, ndim: int) -> Callable | None:
    if op.assume_a not in ("sym", "her", "pos"):
        return _solve if op.assume_a == "gen" else None

    def from_one_triangle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        is_lower = np.tri(len(a), dtype=bool).reshape(a.shape[:2] + (1,) * (a.ndim - 2))
        return _solve(np.where(is_lower == op.lower, a, a.swapaxes(0, 1)), b)

    return from_one_triangle


def sparse_product(recorder: Recorder, node: Apply, inputs: list[Value]) -> Value | None:
    """A fixed sparse matrix times a dense array, on either side."""
    is_sparse = [sparse.issparse(x.example) for x in inputs]
    if op_name(node.op) not in ("Dot", "StructuredDot") or sum(is_sparse) != 1:
        return None
    on_left = is_sparse[0]
    fixed, dense = inputs if on_left else inputs[::-1]
    matrix, axis = (fixed.example, 0) if on_left else (fixed.example.T, len(dense.shape) - 1)

    def product(x: np.ndarray) -> np.ndarray:
        x = np.moveaxis(x, axis, 0)
        return np.moveaxis((matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]), 0, axis)

    return recorder.apply(product, recorder.dense(dense), key=(fixed.slot, on_left))


def _axes(op: Any, ndim: int) -> tuple[int, ...]:
    axes = range(ndim) if op.axis is None else np.atleast_1d(op.axis)
    return tuple(int(axis) % ndim for axis in axes)


def _cumulative(op: Any, ndim: int) -> Callable | None:
    function = np.cumsum if op.mode == "add" else np.cumprod
    return None if op.axis is None and ndim != 1 else lambda x: function(x, (op.axis or 0) % ndim)


def _softmax_gradient(op: Any, ndim: int) -> Callable:
    return lambda g, shares: shares * (g - (g * shares).sum(_axes(op, ndim), keepdims=True))


ARRAY_OPS: dict[str, Callable[[Any, int], Callable | None]] = {
    "Cholesky": lambda op, _: lambda a: _cholesky(a, op.lower),
    "SolveTriangular": lambda op, _: lambda a, b: _substitute(a, b, op.lower, op.unit_diagonal),
    "CholeskySolve": lambda op, _: lambda a, b: _cholesky_solve(a, b, op.lower),
    "Solve": _linear_solve,
    "MatrixInverse": lambda op, _: _inverse,
    "Det": lambda op, _: lambda a: np.linalg.det(_stacked(a)),
    "CumOp": _cumulative,
    "Softmax": lambda op, ndim: lambda x: special.softmax(x, _axes(op, ndim)),
    "LogSoftmax": lambda op, ndim: lambda x: special.log_softmax(x, _axes(op, ndim)),
    "SoftmaxGrad": _softmax_gradient,
}
