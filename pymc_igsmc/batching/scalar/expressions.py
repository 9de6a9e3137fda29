"""Straight-line scalar code: a list of operations in which equal subexpressions are one entry."""

import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pymc_igsmc.batching.traversal import post_order

MAX_OPERATIONS = 200_000

_FOLDS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}
_TESTS: dict[str, Any] = {
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
}
_LARGEST_UNROLLED_POWER = 16


class Operation(NamedTuple):
    name: str
    args: tuple[int, ...] = ()
    data: Any = None


class Expressions:
    """An expression is an index into ``operations``; its arguments have smaller indices.

    Truth values are the numbers 0 and 1. A variable has a kind, and two integers as its data.

    A right-hand side's variables have an index, and a bit mask of the directions along which they
    are differentiated. `ode.equations.variables` lists their kinds.
    """

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._known: dict[Operation, int] = {}
        self._finite: set[int] = set()
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def _add(self, operation: Operation, finite: bool) -> int:
        if operation not in self._known:
            if len(self.operations) >= MAX_OPERATIONS:
                raise ValueError(
                    f"The right-hand side and its derivatives need more than {MAX_OPERATIONS:,} "
                    "scalar operations. Use fewer states, or a sparser coupling between them."
                )
            self._known[operation] = len(self.operations)
            self.operations.append(operation)
        if finite:
            self._finite.add(self._known[operation])
        return self._known[operation]

    def constant(self, value: float) -> int:
        return self._add(Operation("constant", (), float(value)), math.isfinite(value))

    def variable(self, kind: str, index: int, directions: int = 0) -> int:
        return self._add(Operation(kind, (), (index, directions)), True)

    def value(self, expression: int) -> float | None:
        """The value of a constant, and None for anything else."""
        name, _, data = self.operations[expression]
        return data if name == "constant" else None

    def __call__(self, name: str, *args: int, data: Any = None) -> int:
        """Apply an operation, simplifying where that is plain."""
        values = [self.value(arg) for arg in args]
        if name in _FOLDS and None not in values:
            return self.constant(_FOLDS[name](*values))  # type: ignore[operator]
        if name in _TESTS and None not in values:
            return self.constant(_TESTS[name](*values))
        if name in ("add", "mul"):
            args = tuple(sorted(args))  # zero and one come first
            if args[0] == self.zero:
                return args[1] if name == "add" else self.zero
            if name == "mul" and args[0] == self.one:
                return args[1]
        elif name == "sub" and self.zero in args:
            return args[0] if args[1] == self.zero else self("neg", args[1])
        elif name == "div" and values[1]:
            return self("mul", args[0], self.constant(1 / values[1]))
        elif name == "select" and (values[0] is not None or args[1] == args[2]):
            return args[1] if values[0] else args[2]
        elif name == "pow" and values[1] is not None:
            if values[1] == 0.5:
                return self("sqrt", args[0])
            if values[1].is_integer() and abs(values[1]) <= _LARGEST_UNROLLED_POWER:
                return self._power(args[0], int(values[1]))
        return self._add(
            Operation(name, args, data), name in _FOLDS and self._finite.issuperset(args)
        )

    def _power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self("div", self.one, self._power(base, -exponent))
        if exponent == 0:
            return self.one
        half = self._power(base, exponent // 2)
        square = self("mul", half, half)
        return self("mul", square, base) if exponent % 2 else square

    def finite_or_zero(self, expression: int) -> int:
        if expression in self._finite:
            return expression
        is_finite = self("lt", self("abs", expression), self.constant(math.inf))
        return self._add(Operation("select", (is_finite, expression, self.zero)), True)

    def needed(self, outputs: Iterable[int], known: Container[int] = ()) -> list[int]:
        """What the outputs depend on beyond what is known, each entry after its arguments."""
        return post_order(outputs, lambda i: self.operations[i].args[::-1], known)

    def substitute(self, outputs: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
        new = dict(replacements)
        for expression in self.needed(outputs, known=replacements):
            name, args, data = self.operations[expression]
            if any(arg in new for arg in args):
                new[expression] = self(name, *(new.get(arg, arg) for arg in args), data=data)
        return [new.get(output, output) for output in outputs]

    def reach(self, outputs: Sequence[int], bits: Callable[[Operation], int]) -> list[int]:
        """For each output, the union of the bits of all the operations behind it."""
        found: dict[int, int] = {}
        for expression in self.needed(outputs):
            operation = self.operations[expression]
            found[expression] = bits(operation)
            for arg in operation.args:
                found[expression] |= found[arg]
        return [found[output] for output in outputs]
