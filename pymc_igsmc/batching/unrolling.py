"""NumPy's arithmetic on arrays of scalar expressions, skipping whatever is known to be zero."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_igsmc.batching.scalar.expressions import MAX_OPERATIONS, Expressions

# An array of expressions, shaped like the array it stands for but with a single particle.
Labels = np.ndarray
ZERO, ONE = 0, 1  # the first two of any `Expressions`


class TooLarge(Exception):
    """Unrolling would take longer than it is likely to save."""


class Unroller:
    def __init__(self) -> None:
        self.e = Expressions()
        self.is_exact = False  # whether zero times NaN or infinity must be NaN for now

    def reserve(self, count: int) -> None:
        if len(self.e.operations) + count > MAX_OPERATIONS:
            raise TooLarge

    def constants(self, values: Any) -> Labels:
        distinct, inverse = np.unique(np.asarray(values, dtype=float), return_inverse=True)
        self.reserve(len(distinct))
        labels = np.array([self.e.constant(value) for value in distinct.tolist()], dtype=int)
        return labels[inverse].reshape(np.shape(values))

    def variables(self, number: int, shape: tuple[int, ...]) -> Labels:
        self.reserve(math.prod(shape))
        labels = [self.e.variable("input", number, row) for row in range(math.prod(shape))]
        return np.array(labels, dtype=int).reshape(shape)

    def __call__(self, name: str, *args: Labels | int) -> Labels:
        """Apply an operation of `Expressions` to each element."""
        full = np.broadcast_arrays(*args)
        todo = np.any([x != ZERO for x in full], axis=0) | (name not in ("add", "sub", "neg"))
        if name == "mul":
            todo = (full[0] != ZERO) & (full[1] != ZERO)
        elif name == "div" and not self.is_exact:
            todo = full[0] != ZERO
        # A division or a power may add a few operations besides its own.
        self.reserve(int(todo.sum()) * {"div": 2, "pow": 10}.get(name, 1))
        result = np.full(todo.shape, ZERO)
        rows = zip(*(x[todo].tolist() for x in full), strict=True)
        result[todo] = [self.e(name, *row) for row in rows]
        if self.is_exact and name == "mul":
            result[~todo] = self._zero_times((full[0] + full[1])[~todo])
        return result

    def _zero_times(self, x: Labels) -> Labels:
        e, (distinct, inverse) = self.e, np.unique(x, return_inverse=True)
        self.reserve(4 * len(distinct))
        products = [ZERO if e.finite_or_zero(i) == i else e("sub", i, i) for i in distinct.tolist()]
        return np.array(products, dtype=int)[inverse]

    def accumulate(self, start: Labels, into: np.ndarray, a: Labels, b: Labels | int) -> Labels:
        """``start`` with each ``a * b`` added at the flat position ``into``. These broadcast."""
        into, a, b = np.broadcast_arrays(into, a, b)
        if self.is_exact:
            skipped, a, b = (a == ZERO) | (b == ZERO), a.copy(), b.copy()
            a[skipped], b[skipped] = self._zero_times((a + b)[skipped]), ONE
        todo, e, totals = (a != ZERO) & (b != ZERO), self.e, start.ravel().tolist()
        self.reserve(2 * int(todo.sum()))
        for i, x, y in zip(*(v[todo].tolist() for v in (into, a, b)), strict=True):
            if totals[i] == ZERO or ONE in (x, y):
                totals[i] = e("add", totals[i], e("mul", x, y))
            else:
                totals[i] = e("fma", min(x, y), max(x, y), totals[i])
        return np.array(totals, dtype=int).reshape(start.shape)

    def contract(self, a: Labels, b: Labels | int, axes: tuple[int, ...]) -> Labels:
        """``(a * b).sum(axes, keepdims=True)``."""
        full = np.broadcast_shapes(a.shape, np.shape(b))
        if math.prod(full) > 20 * MAX_OPERATIONS:
            raise TooLarge
        shape = tuple(1 if i in axes else n for i, n in enumerate(full))
        into = np.arange(math.prod(shape)).reshape(shape)
        return self.accumulate(np.full(shape, ZERO), into, a, b)


# What a recorded call does to labels.
Rule = Callable[..., Labels]


def _named(name: str) -> Rule:
    return lambda u, *args: u(name, *args)


def _or_nan(u: Unroller, b: Labels, result: Labels) -> Labels:
    return u("select", u("ne", b, b), b, result)


def sigmoid(u: Unroller, x: Labels) -> Labels:
    return u("div", ONE, u("add", ONE, u("exp", u("neg", x))))


def reciprocal(u: Unroller, x: Labels) -> Labels:
    return u("div", ONE, x)


def every(u: Unroller, x: Labels, axes: tuple[int, ...]) -> Labels:
    return u("eq", u.contract(u("eq", x, ZERO), ONE, axes), ZERO)


def maximum(u: Unroller, a: Labels, b: Labels) -> Labels:
    return _or_nan(u, b, u("select", u("lt", a, b), b, a))


def largest(u: Unroller, x: Labels, axes: tuple[int, ...]) -> Labels:
    for axis in axes:
        while x.shape[axis] > 1:  # the halves overlap if the length is odd
            half = np.arange((x.shape[axis] + 1) // 2)
            x = maximum(u, x.take(half, axis), x.take(-1 - half, axis))
    return x


_OF_FLOATS: dict[Any, Rule] = {
    np.add: _named("add"),
    np.subtract: _named("sub"),
    np.multiply: _named("mul"),
    np.divide: _named("div"),
    np.negative: _named("neg"),
    np.absolute: _named("abs"),
    np.sqrt: _named("sqrt"),
    np.exp: _named("exp"),
    np.log: _named("log"),
    np.reciprocal: reciprocal,
    np.square: lambda u, x: u("mul", x, x),
    np.maximum: maximum,
    np.minimum: lambda u, a, b: _or_nan(u, b, u("select", u("lt", b, a), b, a)),
}
_OF_TRUTH_VALUES: dict[Any, Rule] = {
    np.bitwise_and: _named("mul"),
    np.bitwise_or: lambda u, a, b: u("select", a, ONE, b),
    np.invert: lambda u, x: u("eq", x, ZERO),
}
_OF_ANY_TYPE: dict[Any, Rule] = {
    np.where: _named("select"),
    np.less: _named("lt"),
    np.less_equal: _named("le"),
    np.greater: lambda u, a, b: u("lt", b, a),
    np.greater_equal: lambda u, a, b: u("le", b, a),
    np.equal: _named("eq"),
    np.not_equal: _named("ne"),
    np.isnan: lambda u, x: u("ne", x, x),
    np.isinf: lambda u, x: u("eq", u("abs", x), u.constants(np.inf)),
}


def numpy_rule(function: Callable, dtype: np.dtype) -> Rule | None:
    """The rule for one of NumPy's own functions, given the type of its result."""
    own = {"f": _OF_FLOATS, "b": _OF_TRUTH_VALUES}.get(dtype.kind, {})
    return own.get(function) or _OF_ANY_TYPE.get(function)
