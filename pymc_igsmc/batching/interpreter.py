"""A graph run for one point by each op's own Python code, which is what we check ourselves by."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import graph_inputs, io_toposort
from pytensor.scalar import Add, Mul

from pymc_igsmc.batching.one_by_one import Perform, PointFunctions
from pymc_igsmc.batching.structure import as_type


class Failure(NamedTuple):
    """Takes the place of an op's results if it raised, and of all that follows from them."""

    op: Op
    error: Exception


class _Step(NamedTuple):
    op: Op
    inputs: list[int]
    outputs: list[int]
    function: Callable[..., Sequence[Any]]


class Reference:
    """A flat list of ops, which needs no compilation and pickles quickly however deep the graph.

    Shared variables count as constants.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], functions: PointFunctions
    ) -> None:
        self._types = [x.type for x in inputs]
        self._n_inputs = len(inputs)
        self._constants: dict[int, Any] = {}
        self._steps: list[_Step] = []
        self._outputs = self._add({x: i for i, x in enumerate(inputs)}, outputs, functions)

    def _add(
        self, slots: dict[Variable, int], outputs: Sequence[Variable], functions: PointFunctions
    ) -> list[int]:
        def new_slot(variable: Variable) -> int:
            self._types.append(variable.type)
            return slots.setdefault(variable, len(self._types) - 1)

        for root in graph_inputs(outputs):
            if root not in slots:
                self._constants[new_slot(root)] = functions.value_of(root)
        for node in io_toposort([], outputs):
            given = [slots[x] for x in node.inputs]
            if isinstance(node.op, OpFromGraph):
                inner = dict(zip(node.op.inner_inputs, given, strict=True))
                results = self._add(inner, node.op.inner_outputs, functions)
                slots.update(zip(node.outputs, results, strict=True))
            else:
                results = [new_slot(x) for x in node.outputs]
                self._steps.append(_Step(node.op, given, results, _function(node, functions)))
        return [slots[x] for x in outputs]

    @property
    def is_single_precision(self) -> bool:
        """Whether any op rounds to less than float64."""
        types = (self._types[slot] for step in self._steps for slot in step.outputs)
        return any(getattr(kind, "dtype", None) in ("float16", "float32") for kind in types)

    def __call__(self, *inputs: np.ndarray) -> list[Any]:
        values = self.all_values(*inputs)
        return [values[slot] for slot in self._outputs]

    def all_values(self, *inputs: np.ndarray) -> dict[int, Any]:
        """By the numbers that `graph` gives the variables."""
        values = self._constants | {i: as_type(self._types[i], x) for i, x in enumerate(inputs)}
        with np.errstate(all="ignore"):
            for step in self._steps:
                results = _run(step, [values[slot] for slot in step.inputs])
                values.update(zip(step.outputs, results, strict=True))
        return values

    def graph(self) -> tuple[list[Variable], list[Variable], dict[Variable, int]]:
        """Fresh inputs and outputs, and the number of each variable in the order of computing."""
        variables = {i: self._types[i]() for i in range(self._n_inputs)}
        variables |= {i: self._types[i].make_constant(x) for i, x in self._constants.items()}
        for step in self._steps:
            variables |= {i: self._types[i]() for i in step.outputs}
            Apply(step.op, *([variables[i] for i in part] for part in (step.inputs, step.outputs)))
        inputs, outputs = range(self._n_inputs), self._outputs
        numbers = {variable: i for i, variable in variables.items()}
        return [variables[i] for i in inputs], [variables[i] for i in outputs], numbers


def _run(step: _Step, inputs: list[Any]) -> Sequence[Any]:
    count = len(step.outputs)
    if type(step.op).__name__ == "IfElse" and not isinstance(inputs[0], Failure):
        return inputs[1 : 1 + count] if inputs[0] else inputs[1 + count :]
    for x in inputs:
        if isinstance(x, Failure):
            return [x] * count
    try:
        return step.function(*inputs)
    except Exception as error:  # a user's op may raise anything
        return [Failure(step.op, error.with_traceback(None))] * count


def _function(node: Apply, functions: PointFunctions) -> Callable[..., Sequence[Any]]:
    scalar_op = getattr(node.op, "scalar_op", None)
    if isinstance(scalar_op, Add | Mul) and len(node.inputs) > 2:
        # PyTensor would loop over the elements in Python, and refuse over 32 terms.
        combine = np.add if isinstance(scalar_op, Add) else np.multiply
        return partial(_combined, combine, node.outputs[0].dtype)
    if getattr(node.op, "can_be_replaced_by_ninf", False):
        return _checked
    return Perform(node) if type(node.op).__name__ == "IfElse" else functions.for_node(node)


def _combined(combine: np.ufunc, dtype: str, *terms: np.ndarray) -> list[np.ndarray]:
    return [np.asarray(reduce(partial(combine, dtype=dtype), terms))]


def _checked(log_density: np.ndarray, *conditions: Any) -> list[np.ndarray]:
    """As in the functions that PyMC compiles, a parameter out of range gives zero density."""
    return [log_density if all(conditions) else np.full(log_density.shape, -np.inf)]
