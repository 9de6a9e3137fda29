"""The way of last resort for an op with no batched form: PyTensor's own, point by point."""

import operator
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.tensor.elemwise import Elemwise

from pymc_igsmc.graph import structure
from pymc_igsmc.graph.program import Recorder, Value, is_uniform, unbatched
from pymc_igsmc.graph.random_draws import Randomness

_POINT_COST = 20_000.0
# Neither compiled PyTensor functions nor users' own ops are safe to share between threads.
_lock = threading.Lock()


class LoopsOverDirections(Exception):
    """A forward derivative would have to be evaluated for each direction of each particle."""


class PointFunctions:
    """Functions of one point, compiled once each with the user's ``compile_kwargs``."""

    def __init__(self, compile_kwargs: dict[str, Any] | None) -> None:
        self._options = (compile_kwargs or {}) | {"on_unused_input": "ignore"}
        self._known: dict[tuple, Callable] = {}

    def for_graph(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable:
        return pytensor.function(list(inputs), list(outputs), **self._options)

    def for_node(self, node: Apply) -> Callable:
        key = (node.op, *(variable.type for variable in node.inputs))
        if key not in self._known:
            # A node with fresh inputs, so that no graph is pickled along with it.
            inputs = [variable.type() for variable in node.inputs]
            alone = Apply(node.op, inputs, [variable.type() for variable in node.outputs])
            if isinstance(node.op, HasInnerGraph) or type(node.op).perform is Op.perform:
                self._known[key] = self.for_graph(inputs, alone.outputs)
            else:
                self._known[key] = lambda *values: structure.perform(alone, values)
        return self._known[key]

    def for_elements(self, node: Apply) -> Callable:
        """An elementwise op that NumPy lacks, as a function of flat arrays."""
        key = (node.op, *(variable.dtype for variable in node.inputs))
        if key not in self._known:
            inputs = [pt.vector(dtype=variable.dtype) for variable in node.inputs]
            outputs = Elemwise(node.op.scalar_op)(*inputs, return_list=True)
            self._known[key] = self.for_graph(inputs, outputs)
        return self._known[key]


def _split(recorder: Recorder, results: Value, count: int) -> list[Value]:
    return [recorder.apply(operator.itemgetter(i), results, key=("item", i)) for i in range(count)]


def over_elements(
    recorder: Recorder, function: Callable, node: Apply, inputs: list[Value]
) -> list[Value]:
    dtypes = [variable.dtype for variable in node.inputs]

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        full = np.broadcast_arrays(*arrays)
        with _lock:
            results = function(*(x.astype(t).ravel() for x, t in zip(full, dtypes, strict=True)))
        return [_widened(result).reshape(full[0].shape) for result in results]

    results = recorder.apply(run, *map(recorder.dense, inputs), key=function)
    return _split(recorder, results, len(node.outputs))


def over_points(
    recorder: Recorder,
    function: Callable,
    variables: Sequence[Variable],
    inputs: list[Value],
    n_outputs: int,
) -> list[Value]:
    blanks = [variable.type() for variable in variables]
    ranks = [len(value.shape) for value in inputs]
    if all(map(is_uniform, inputs)) and all(
        np.ndim(value.example) in (0, rank + recorder.rank)
        for value, rank in zip(inputs, ranks, strict=True)
    ):
        results = function(*map(structure.as_declared, blanks, map(unbatched, inputs)))
        return [recorder.constant(result) for result in results]
    inputs = [recorder.dense(value) for value in inputs]
    arrays = [value.example for value in inputs if isinstance(value.example, np.ndarray)]
    if any(n > 1 for array in arrays for n in array.shape[-recorder.rank : -1]):
        raise LoopsOverDirections
    examples = _loop(function, blanks, ranks, None, *(value.example for value in inputs))
    n_batch = max(np.ndim(x.example) - rank for x, rank in zip(inputs, ranks, strict=True))
    blank_results = [
        np.zeros(x.shape[: x.ndim - n_batch], x.dtype) if isinstance(x, np.ndarray) else None
        for x in examples
    ]
    run = partial(_loop, function, blanks, ranks, blank_results)
    results = recorder.apply(run, *inputs, key=function, cost=_POINT_COST)
    return _split(recorder, results, n_outputs)


def _widened(x: Any) -> np.ndarray:
    x = np.asarray(x)
    return x.astype(np.float64 if x.dtype.kind == "f" else x.dtype)


def _loop(
    function: Callable,
    variables: list[Variable],
    ranks: list[int],
    like: list[Any] | None,
    *inputs: Any,
) -> list[Any]:
    """A point at which the function fails numerically gets NaN."""
    randomness = next((x for x in inputs if isinstance(x, Randomness)), None)
    batches = [x.shape[r:] for x, r in zip(inputs, ranks, strict=True) if isinstance(x, np.ndarray)]
    batch = np.broadcast_shapes(*batches, (randomness.n_particles,) if randomness else ())
    full = [
        np.broadcast_to(x, x.shape[:rank] + batch) if isinstance(x, np.ndarray) else x
        for x, rank in zip(inputs, ranks, strict=True)
    ]

    def point(variable: Variable, x: Any, at: tuple[int, ...]) -> Any:
        where: Any = (..., *at)
        if isinstance(x, Randomness):
            return np.random.default_rng(x.rng.integers(2**63))
        return (
            structure.as_declared(variable, np.array(x[where])) if isinstance(x, np.ndarray) else x
        )

    found, failure = {}, None
    with _lock:
        for at in np.ndindex(batch):
            try:
                results = function(*(point(v, x, at) for v, x in zip(variables, full, strict=True)))
                found[at] = [
                    None if isinstance(r, np.random.Generator) else _widened(r) for r in results
                ]
            except (ArithmeticError, IndexError, ValueError) as error:
                failure = error
    like = like or next(iter(found.values()), None)
    if like is None:
        raise failure or ValueError("No points to evaluate.")
    outputs: list[Any] = []
    for k, first in enumerate(like):
        if first is None:
            outputs.append(randomness)
            continue
        outputs.append(
            np.full(first.shape + batch, np.nan if first.dtype.kind == "f" else 0, first.dtype)
        )
        for at, results in found.items():
            outputs[-1][..., *at] = results[k]
    return outputs
