"""The way of last resort for an op with no batched form: PyTensor's own, point by point."""

import copy
import operator
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.tensor.elemwise import Elemwise

from pymc_igsmc.batching import structure
from pymc_igsmc.batching.program import Recorder, Value, is_uniform, unbatched
from pymc_igsmc.batching.random_draws import Randomness
from pymc_igsmc.batching.rewriting import with_checked_indices
from pymc_igsmc.internals import CHECKS_TO_MINUS_INFINITY

_POINT_COST = 20_000.0
# Neither compiled PyTensor functions nor users' own ops are safe to share between threads.
_lock = threading.RLock()


class LoopsOverDirections(Exception):
    """A forward derivative would have to be evaluated for each direction of each particle."""


class VaryingShape(ValueError):
    """An array's shape depends on the point, as with a mask computed from parameters."""


class InvalidGraph(ValueError):
    """PyTensor could not evaluate it either."""


class Perform:
    """An op's own Python implementation. It pickles without a graph, or what ops keep on nodes."""

    def __init__(self, node: Apply) -> None:
        self._parts = node.op, [x.type for x in node.inputs], [x.type for x in node.outputs]

    def __getstate__(self) -> dict:
        return {"_parts": self._parts}

    @cached_property
    def node(self) -> Apply:
        op, inputs, outputs = self._parts
        return Apply(op, [kind() for kind in inputs], [kind() for kind in outputs])

    def __call__(self, *values: Any) -> list[Any]:
        with _lock:
            return structure.perform(self.node, values)


class PointFunctions:
    """Functions of one point, compiled once each with the user's ``compile_kwargs``.

    With ``for_everything``, they are to be used even where an op has a batched form.
    """

    def __init__(self, compile_kwargs: dict[str, Any] | None, for_everything: bool = False) -> None:
        self.compile_kwargs, self.for_everything = compile_kwargs, for_everything
        self._known: dict[tuple, Callable] = {}
        self._shared: dict[Variable, Any] = {}

    def value_of(self, root: Variable) -> Any:
        """A shared variable is read once, so that all programs see the same data."""
        if isinstance(root, Constant):
            return root.data
        if not isinstance(root, SharedVariable):
            raise InvalidGraph(
                f"The graph needs a value for {root}, which is not a variable of this model."
            )
        if root not in self._shared:
            self._shared[root] = copy.copy(root.get_value(borrow=True))
        return self._shared[root]

    def for_graph(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable:
        options = (self.compile_kwargs or {}) | {"on_unused_input": "ignore"}
        options["mode"] = get_mode(options.get("mode")).including(CHECKS_TO_MINUS_INFINITY)
        return _Locked(pytensor.function(list(inputs), with_checked_indices(outputs), **options))

    def for_node(self, node: Apply) -> Callable:
        key = (node.op, *(variable.type for variable in [*node.inputs, *node.outputs]))
        if key not in self._known:
            self._known[key] = perform = Perform(node)
            if isinstance(node.op, HasInnerGraph) or type(node.op).perform is Op.perform:
                self._known[key] = self.for_graph(perform.node.inputs, perform.node.outputs)
        return self._known[key]

    def for_elements(self, node: Apply) -> Callable:
        """An elementwise op that NumPy lacks, as a function of flat arrays."""
        key = (node.op, *(variable.dtype for variable in node.inputs))
        if key not in self._known:
            inputs = [pt.vector(dtype=variable.dtype) for variable in node.inputs]
            outputs = Elemwise(node.op.scalar_op)(*inputs, return_list=True)
            self._known[key] = self.for_graph(inputs, outputs)
        return self._known[key]


class _Locked:
    def __init__(self, function: Callable) -> None:
        self._function = function

    def __call__(self, *values: Any) -> list[Any]:
        with _lock:
            return self._function(*values)


def _split(recorder: Recorder, results: Value, count: int) -> list[Value]:
    return [recorder.apply(operator.itemgetter(i), results, key=("item", i)) for i in range(count)]


def over_elements(
    recorder: Recorder, function: Callable, node: Apply, inputs: list[Value]
) -> list[Value]:
    dtypes = [variable.dtype for variable in node.inputs]

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        full = np.broadcast_arrays(*arrays)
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
    kinds = [variable.type for variable in variables]
    ranks = [len(value.shape) for value in inputs]
    if all(map(is_uniform, inputs)):
        with np.errstate(all="ignore"):
            results = function(*map(structure.as_type, kinds, map(unbatched, inputs)))
        return [recorder.constant(result) for result in results]
    inputs = [recorder.dense(value) for value in inputs]
    arrays = [value.example for value in inputs if isinstance(value.example, np.ndarray)]
    if any(n > 1 for array in arrays for n in array.shape[-recorder.rank : -1]):
        raise LoopsOverDirections
    with np.errstate(all="ignore"):
        examples = _loop(function, kinds, ranks, None, *(value.example for value in inputs))
    blanks = [
        np.zeros(x.shape[: -recorder.rank], x.dtype) if isinstance(x, np.ndarray) else None
        for x in examples
    ]
    run = partial(_loop, function, kinds, ranks, blanks)
    results = recorder.apply(run, *inputs, key=function, cost=_POINT_COST)
    return _split(recorder, results, n_outputs)


def _widened(x: Any) -> np.ndarray:
    x = np.asarray(x)
    return x.astype(np.float64 if x.dtype.kind == "f" else x.dtype)


def _loop(
    function: Callable,
    kinds: list[Any],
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

    def point(kind: Any, x: Any, at: tuple[int, ...]) -> Any:
        where: Any = (..., *at)
        if isinstance(x, Randomness):
            return np.random.default_rng(x.rng.integers(2**63))
        return structure.as_type(kind, np.array(x[where])) if isinstance(x, np.ndarray) else x

    found: dict[tuple[int, ...], list[Any]] = {}
    failure = None
    with _lock:
        for at in np.ndindex(batch):
            try:
                results = function(*(point(v, x, at) for v, x in zip(kinds, full, strict=True)))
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
            if results[k].shape != first.shape:
                raise VaryingShape(
                    f"An op gave a result of shape {first.shape} at one point and of shape "
                    f"{results[k].shape} at another. Make it pad its result to a fixed shape."
                )
            outputs[-1][..., *at] = results[k]
    return outputs
